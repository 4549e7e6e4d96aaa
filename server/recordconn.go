package server

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"

	"winnow/server/internal/rawio"
)

// maxUnsent is more than the records of one chunk of replies. Only a client that
// asks for new keys over and over, and reads nothing, can reach it.
const maxUnsent = 2 * chunkSize

var errUnread = errors.New("the client leaves TLS records unread")

// A recordConn is the connection beneath TLS. crypto/tls cannot resume a write that
// fell short, so each reply would need a goroutine to wait in. A recordConn takes
// every write whole instead: it sends what fits, and keeps the rest for flush.
//
// Until neverWaits is set, which is after the handshake, it is an ordinary connection.
// From then on the socket is written by Write only while unsent is empty, and by
// flush only while it is not, which keeps the records in order. Write runs under the
// locks of crypto/tls and of the outbox, so mu is never held across a wait.
// flushMu is held for the whole of a flush, and is taken before mu.
type recordConn struct {
	net.Conn
	neverWaits atomic.Bool
	flushMu    sync.Mutex

	mu     sync.Mutex // guards the fields below
	direct *rawio.TryWriter
	unsent []byte
}

func newRecordConn(nc net.Conn) *recordConn {
	return &recordConn{Conn: nc, direct: rawio.NewTryWriter(nc)}
}

func (r *recordConn) Write(b []byte) (n int, err error) {
	if !r.neverWaits.Load() {
		return r.Conn.Write(b)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.unsent) > maxUnsent {
		return 0, errUnread
	}
	if len(r.unsent) == 0 {
		n, err = r.direct.TryWrite(b)
	}
	if err != nil {
		return n, err
	}
	r.unsent = append(r.unsent, b[n:]...)
	return len(b), nil
}

func (r *recordConn) hasUnsent() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.unsent) > 0
}

// flush waits until all that has been written is sent.
func (r *recordConn) flush() error {
	r.flushMu.Lock()
	defer r.flushMu.Unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(r.unsent) > 0 {
		records := r.unsent
		r.mu.Unlock()
		n, err := r.Conn.Write(records)
		r.mu.Lock()
		r.unsent = r.unsent[n:]
		if err != nil {
			return err
		}
	}
	r.unsent = nil
	return nil
}
