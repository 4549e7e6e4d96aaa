package resp

import (
	"encoding/binary"
	"math"
	"slices"
	"strconv"

	"github.com/tidwall/redcon"
)

// MaxReplies is how many bytes of replies a client may leave unread.
const MaxReplies = 256 << 20

// freeReplies is how much a Writer gathers between two calls of Afford.
const freeReplies = 256 << 10

// A Writer gathers replies, in RESP2 or RESP3.
type Writer struct {
	Buf []byte
	V3  bool
	// Afford, if set, is told as Buf grows large how many more bytes it holds, and may refuse them.
	Afford func(bytes int) bool
	// Overflowed is set once Buf has been refused or has passed MaxReplies, and been thrown away.
	Overflowed bool

	afforded int
}

// room returns Buf, emptied if the reply can no longer be sent: a command can
// then run to its end without holding memory that is of no use.
func (w *Writer) room() []byte {
	if len(w.Buf) > w.afforded+freeReplies {
		w.account()
	}
	return w.Buf
}

func (w *Writer) account() {
	if w.Overflowed || len(w.Buf) > MaxReplies || w.Afford != nil && !w.Afford(len(w.Buf)-w.afforded) {
		w.Buf, w.Overflowed = nil, true
	}
	w.afforded = len(w.Buf)
}

// OK writes +OK.
func (w *Writer) OK() { w.Buf = redcon.AppendOK(w.room()) }

// Status writes a simple string. Line breaks become spaces.
func (w *Writer) Status(s string) { w.Buf = redcon.AppendString(w.room(), s) }

// Error writes an error. Line breaks become spaces.
func (w *Writer) Error(s string) { w.Buf = redcon.AppendError(w.room(), s) }

// Int writes an integer.
func (w *Writer) Int(n int64) { w.Buf = redcon.AppendInt(w.room(), n) }

// Uint writes an integer, at most the largest that clients can read.
func (w *Writer) Uint(n uint64) { w.Int(int64(min(n, math.MaxInt64))) }

// Bit writes 1 or 0, as an integer in both protocols.
func (w *Writer) Bit(b bool) {
	if b {
		w.Int(1)
	} else {
		w.Int(0)
	}
}

// Bulk writes a bulk string.
func (w *Writer) Bulk(b []byte) { w.Buf = redcon.AppendBulk(w.room(), b) }

// String writes a bulk string.
func (w *Writer) String(s string) { w.Buf = redcon.AppendBulkString(w.room(), s) }

// Text writes text for people: a verbatim string in RESP3.
func (w *Writer) Text(s string) {
	if !w.V3 {
		w.String(s)
		return
	}
	w.head('=', len(s)+4)
	w.Buf = append(append(append(w.Buf, "txt:"...), s...), "\r\n"...)
}

// Null writes the reply for a missing string.
func (w *Writer) Null() {
	if w.V3 {
		w.Buf = append(w.room(), "_\r\n"...)
	} else {
		w.Buf = redcon.AppendNull(w.room())
	}
}

// NullArray writes the reply for a missing array.
func (w *Writer) NullArray() {
	if w.V3 {
		w.Null()
	} else {
		w.Array(-1)
	}
}

// Float writes a double, which in RESP2 is a bulk string.
func (w *Writer) Float(x float64) {
	if w.V3 {
		w.Buf = append(appendFloat(append(w.room(), ','), x), "\r\n"...)
		return
	}
	var buf [32]byte
	w.Bulk(appendFloat(buf[:0], x))
}

// Bools writes a boolean for each flag, which in RESP2 is 1 or 0. Either way it
// is four bytes, stored at once and with no branch on the answer.
func (w *Writer) Bools(flags ...bool) {
	no, yes := binary.LittleEndian.Uint32([]byte(":0\r\n")), binary.LittleEndian.Uint32([]byte(":1\r\n"))
	if w.V3 {
		no, yes = binary.LittleEndian.Uint32([]byte("#f\r\n")), binary.LittleEndian.Uint32([]byte("#t\r\n"))
	}
	start := len(w.room())
	w.Buf = slices.Grow(w.Buf, 4*len(flags))[:start+4*len(flags)]
	out := w.Buf[start:]
	for i, flag := range flags {
		reply := no
		if flag {
			reply = yes
		}
		binary.LittleEndian.PutUint32(out[4*i:], reply)
	}
}

// Array starts an array of n replies.
func (w *Writer) Array(n int) { w.Buf = redcon.AppendArray(w.room(), n) }

// Map starts a map of n pairs, which in RESP2 is an array of 2n replies.
func (w *Writer) Map(n int) {
	if w.V3 {
		w.head('%', n)
	} else {
		w.Array(2 * n)
	}
}

// Set starts a set of n replies, which in RESP2 is an array.
func (w *Writer) Set(n int) {
	if w.V3 {
		w.head('~', n)
	} else {
		w.Array(n)
	}
}

// Push starts a RESP3 message of n parts that answers no command.
func (w *Writer) Push(n int) { w.head('>', n) }

func (w *Writer) head(marker byte, n int) {
	w.Buf = append(strconv.AppendInt(append(w.room(), marker), int64(n), 10), "\r\n"...)
}
