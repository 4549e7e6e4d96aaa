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

// doubleFrom is the size from which a Writer's buffer doubles. append would grow
// it by a quarter at a time, and leave four times its size behind as garbage.
const doubleFrom = 1 << 20

// A Writer gathers replies, in RESP2 or RESP3.
type Writer struct {
	Buf []byte
	V3  bool
	// Afford, if set, is told as Buf grows large how many more bytes it holds, and may refuse them.
	Afford func(bytes int) bool
	// Overflowed is set once Buf has been refused or has passed MaxReplies, and been thrown away.
	Overflowed bool

	afforded int // how much of Buf has been charged
}

// room returns Buf for a short reply to be appended to, after charging what it
// has gathered. Once the replies can no longer be sent it empties Buf now and
// then, so a command can run to its end without holding memory that is of no use.
func (w *Writer) room() []byte {
	if len(w.Buf) > w.afforded+freeReplies {
		w.charge(len(w.Buf))
	}
	return w.Buf
}

// reserve reports whether n more bytes may be written. Whatever can be long asks
// first, so that memory that is refused is never taken.
func (w *Writer) reserve(n int) bool {
	size := len(w.Buf) + n
	if size <= w.afforded+freeReplies {
		return !w.Overflowed
	}
	return w.charge(size)
}

// charge asks for Buf to hold size bytes. If it may not, the Writer overflows.
func (w *Writer) charge(size int) bool {
	if w.Overflowed || size > MaxReplies || w.Afford != nil && !w.Afford(size-w.afforded) {
		w.Overflow()
		return false
	}
	w.afforded = size
	if need := size + freeReplies; size > doubleFrom && need > cap(w.Buf) {
		w.Buf = append(make([]byte, 0, max(need, min(2*cap(w.Buf), MaxReplies))), w.Buf...)
	}
	return true
}

// Overflow throws the replies away, and sets Overflowed.
func (w *Writer) Overflow() {
	if w.Overflowed {
		w.Buf = w.Buf[:0] // it is small by now, and the replies still to come can reuse it
	} else {
		w.Buf = nil
	}
	w.afforded = 0
	w.Overflowed = true
}

// Insert puts bytes that are already encoded before Buf[at].
func (w *Writer) Insert(at int, encoded []byte) {
	if w.reserve(len(encoded)) {
		w.Buf = slices.Insert(w.Buf, at, encoded...)
	}
}

// InsertArray makes an array of the n replies that have been written from Buf[at] on.
// It lets a command write what it finds before it knows how many there will be.
func (w *Writer) InsertArray(at, n int) {
	var head [maxLengthLine]byte
	w.Insert(at, redcon.AppendArray(head[:0], n))
}

// OK writes +OK.
func (w *Writer) OK() { w.Buf = redcon.AppendOK(w.room()) }

// Status writes a simple string. Line breaks become spaces.
func (w *Writer) Status(s string) { w.Buf = redcon.AppendString(w.room(), s) }

// Queued writes +QUEUED n times.
func (w *Writer) Queued(n int) {
	const reply = "+QUEUED\r\n"
	if !w.reserve(n * len(reply)) {
		return
	}
	buf := w.Buf
	for range n {
		buf = append(buf, reply...)
	}
	w.Buf = buf
}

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
func (w *Writer) Bulk(b []byte) {
	if w.reserve(len(b)) {
		w.Buf = redcon.AppendBulk(w.Buf, b)
	}
}

// String writes a bulk string.
func (w *Writer) String(s string) {
	if w.reserve(len(s)) {
		w.Buf = redcon.AppendBulkString(w.Buf, s)
	}
}

// Text writes text for people: a verbatim string in RESP3, and a bulk string in RESP2.
func (w *Writer) Text(s string) {
	start := w.BeginText()
	w.AppendText(s)
	w.EndText(start)
}

// BeginText starts a Text that comes in pieces. Its result must be given to EndText.
func (w *Writer) BeginText() (start int) {
	start = len(w.Buf)
	if w.V3 {
		w.AppendText("txt:")
	}
	return start
}

// AppendText writes the next piece of a text.
func (w *Writer) AppendText(s string) {
	if w.reserve(len(s)) {
		w.Buf = append(w.Buf, s...)
	}
}

// EndText ends a text, and puts its length before it.
func (w *Writer) EndText(start int) {
	marker := byte('$')
	if w.V3 {
		marker = '='
	}
	var head Writer
	head.head(marker, len(w.Buf)-start)
	w.Insert(start, head.Buf)
	w.AppendText("\r\n")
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
	if !w.reserve(4 * len(flags)) {
		return
	}
	start := len(w.Buf)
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
