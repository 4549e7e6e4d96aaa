package peer

import (
	"bufio"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"winnow/internal/replication"
	"winnow/internal/wire"
)

// After the handshake, the dialer sends items, and the acceptor only signs of life.
//
//	report  | 1 | length 4 | state, as text | applied |
//	message | 2 | length 4 | a Raft message without its entries | count 4 | entry | ... |
//	entry   | type 1 | term 8 | index 8 | length 4 | data |
//
// Entries stand apart so that their data is not copied into a message first.
const (
	itemReport  = 1
	itemMessage = 2

	entryHeaderSize = 21
	maxItemSize     = 1 << 20
	maxEntries      = 1 << 20
	bufferSize      = 64 << 10
)

// Silence is how long either side waits for a byte before it gives the
// connection up. TCP alone would take minutes to notice a cut, and as long to recover from one.
const Silence = 2 * time.Second

// KeepAlive is how often each side sends something.
const KeepAlive = 200 * time.Millisecond

// A Report tells the other members how one is doing.
type Report struct {
	State   replication.State
	Applied uint64
}

// Patient wraps a connection so that each read and write fails after Silence without progress.
type Patient struct{ net.Conn }

func (c Patient) Read(b []byte) (int, error) {
	_ = c.SetReadDeadline(time.Now().Add(Silence))
	return c.Conn.Read(b)
}

func (c Patient) Write(b []byte) (written int, err error) {
	for written < len(b) && err == nil {
		_ = c.SetWriteDeadline(time.Now().Add(5 * Silence)) // the reader may be waiting for its disk
		var n int
		n, err = c.Conn.Write(b[written:min(written+4*bufferSize, len(b))])
		written += n
	}
	return written, err
}

// Abort closes a connection at once. It skips TLS's own goodbye, which can wait for the other side.
func Abort(conn net.Conn) {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	_ = conn.Close()
}

// A Writer sends items. An error is kept, and Flush returns it.
type Writer struct{ *bufio.Writer }

// NewWriter returns a Writer to w.
func NewWriter(w io.Writer) *Writer { return &Writer{Writer: bufio.NewWriterSize(w, bufferSize)} }

var le = binary.LittleEndian

// itemHeadSize is the kind and the length.
const itemHeadSize = 5

// endItem fills in the head of the item that begins at dst[start].
func endItem(dst []byte, start int) []byte {
	le.PutUint32(dst[start+1:], uint32(len(dst)-start-itemHeadSize))
	return dst
}

// appendMessageHead appends a message up to its first entry.
func appendMessageHead(dst []byte, m *raftpb.Message) []byte {
	start, entries := len(dst), m.Entries
	m.Entries = nil
	dst, _ = proto.MarshalOptions{}.MarshalAppend(append(dst, itemMessage, 0, 0, 0, 0), m) // a message has no field that can be invalid
	m.Entries = entries
	return le.AppendUint32(endItem(dst, start), uint32(len(entries)))
}

func appendEntryHead(dst []byte, e *raftpb.Entry) []byte {
	dst = le.AppendUint64(append(dst, byte(e.GetType())), e.GetTerm())
	return le.AppendUint32(le.AppendUint64(dst, e.GetIndex()), uint32(len(e.Data)))
}

// AppendMessage appends what WriteMessage would send.
func AppendMessage(dst []byte, m *raftpb.Message) []byte {
	dst = appendMessageHead(dst, m)
	for _, e := range m.Entries {
		dst = append(appendEntryHead(dst, e), e.Data...)
	}
	return dst
}

// WriteReport queues a report.
func (w *Writer) WriteReport(r Report) {
	item := wire.AppendBytes(append(w.AvailableBuffer(), itemReport, 0, 0, 0, 0), string(r.State))
	_, _ = w.Write(endItem(wire.AppendUint(item, r.Applied), 0))
}

// WriteMessage queues a message.
func (w *Writer) WriteMessage(m *raftpb.Message) {
	_, _ = w.Write(appendMessageHead(w.AvailableBuffer(), m))
	for _, e := range m.Entries {
		_, _ = w.Write(appendEntryHead(w.AvailableBuffer(), e))
		_, _ = w.Write(e.Data)
	}
}

// A Reader receives items.
type Reader struct {
	*bufio.Reader
	scratch []byte
}

// NewReader returns a Reader of r.
func NewReader(r io.Reader) *Reader { return &Reader{Reader: bufio.NewReaderSize(r, bufferSize)} }

var errMalformed = errors.New("a member sent a malformed message")

// take returns bytes that are good until its next call.
func (r *Reader) take(n uint32) ([]byte, error) {
	if n > maxItemSize {
		return nil, errMalformed
	}
	if int(n) > cap(r.scratch) {
		r.scratch = make([]byte, n)
	}
	_, err := io.ReadFull(r, r.scratch[:n])
	return r.scratch[:n], err
}

// Next returns the next message, or nil and the next report.
func (r *Reader) Next() (*raftpb.Message, Report, error) {
	head, err := r.take(itemHeadSize)
	if err != nil {
		return nil, Report{}, err
	}
	kind := head[0]
	body, err := r.take(le.Uint32(head[1:]))
	switch {
	case err != nil:
		return nil, Report{}, err
	case kind == itemReport:
		fields := wire.NewReader(body)
		report := Report{State: replication.State(fields.Bytes()), Applied: fields.Uint()}
		return nil, report, fields.Err() // a later release may add fields
	case kind != itemMessage:
		return nil, Report{}, errMalformed
	}
	m := new(raftpb.Message)
	if err := proto.Unmarshal(body, m); err != nil {
		return nil, Report{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	if m.Entries, err = r.readEntries(); err != nil {
		return nil, Report{}, err
	}
	return m, Report{}, nil
}

func (r *Reader) readEntries() (entries []*raftpb.Entry, _ error) {
	b, err := r.take(4)
	if err != nil {
		return nil, err
	}
	count := le.Uint32(b)
	if count > maxEntries {
		return nil, errMalformed
	}
	for range count {
		b, err := r.take(entryHeaderSize)
		if err != nil {
			return nil, err
		}
		e := &raftpb.Entry{Type: raftpb.EntryType(b[0]).Enum(), Term: new(le.Uint64(b[1:])), Index: new(le.Uint64(b[9:]))}
		if e.Data, err = r.readData(int(le.Uint32(b[17:]))); err != nil {
			return nil, err
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// readData takes memory as the bytes arrive, so that a wrong length costs little.
func (r *Reader) readData(size int) (data []byte, _ error) {
	for len(data) < size {
		next := make([]byte, min(size, max(maxItemSize, 8*len(data))))
		if _, err := io.ReadFull(r, next[copy(next, data):]); err != nil {
			return nil, err
		}
		data = next
	}
	return data, nil
}
