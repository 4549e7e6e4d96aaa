package group

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"winnow/server/internal/peer"
	"winnow/server/internal/rawio"
)

// maxDirectBytes is the most data in a message that its sender writes to the socket itself.
const maxDirectBytes = 32 << 10

// A lane is one connection of a link, and the messages that wait for it.
//
// Its goroutine dials, and writes what is queued. Waking that goroutine costs more
// than a small message does, so while nothing is queued the sender tries to write
// to the socket itself, without waiting. If only a part fits, it leaves the rest
// for the goroutine, which writes that before anything else.
//
// mu is held while the connection is written, and guards the fields below it. A sender only ever tries it.
type lane struct {
	purpose peer.Purpose
	queue   chan *raftpb.Message // nil stands for the rest of a direct write
	queued  atomic.Int32         // counts a message until it has been written or dropped

	mu      sync.Mutex
	direct  *rawio.TryWriter // nil without a connection, and under TLS
	encoded []byte
	rest    []byte // the end of encoded, if it is still to be written
}

func newLane(purpose peer.Purpose) *lane {
	return &lane{purpose: purpose, queue: make(chan *raftpb.Message, 256)}
}

// send reports false if the message was dropped because the queue is full. Its calls do not overlap.
func (l *lane) send(m *raftpb.Message) bool {
	switch tried, whole := l.writeDirectly(m); {
	case whole:
		return true
	case tried:
		m = nil
	}
	l.queued.Add(1)
	select {
	case l.queue <- m:
		return true
	default:
		l.queued.Add(-1)
		return false
	}
}

func (l *lane) writeDirectly(m *raftpb.Message) (tried, whole bool) {
	size := 0
	for _, e := range m.Entries {
		size += len(e.Data)
	}
	if size > maxDirectBytes || l.queued.Load() > 0 || !l.mu.TryLock() {
		return false, false
	}
	defer l.mu.Unlock()
	if l.direct == nil {
		return false, false
	}
	l.encoded = peer.AppendMessage(l.encoded[:0], m)
	written, _ := l.direct.TryWrite(l.encoded) // the goroutine meets the same failure with the rest
	l.rest = l.encoded[written:]
	return true, len(l.rest) == 0
}

// attach lets senders write to conn, or with nil stops them.
func (l *lane) attach(conn net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.direct = nil
	l.rest = nil
	if _, plain := conn.(syscall.Conn); plain {
		l.direct = rawio.NewTryWriter(conn)
	}
}

// write runs fill, which gives out something to send, after any rest of a direct write. It then flushes out.
func (l *lane) write(out *peer.Writer, fill func()) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, _ = out.Write(l.rest) // Flush returns the error
	l.rest = nil
	fill()
	return out.Flush()
}

// writeQueued writes a message that has been taken from the queue, and those behind it.
func (l *lane) writeQueued(out *peer.Writer, first *raftpb.Message) error {
	behind := len(l.queue)
	defer l.queued.Add(-1 - int32(behind))
	return l.write(out, func() {
		if first != nil {
			out.WriteMessage(first)
		}
		for range behind {
			if m := <-l.queue; m != nil {
				out.WriteMessage(m)
			}
		}
	})
}

func (l *lane) dropQueued() {
	for range len(l.queue) {
		<-l.queue
		l.queued.Add(-1)
	}
}

// runLane is a lane's goroutine. It keeps the connection open until ctx is cancelled.
func (n *node) runLane(ctx context.Context, to *link, l *lane) {
	for ctx.Err() == nil {
		conn, card, err := n.dial(ctx, to.address, l.purpose, to.id)
		if ctx.Err() == nil {
			n.noteDial(to, card, err)
		}
		if err == nil {
			n.feedLane(ctx, conn, l)
		}
		l.dropQueued()
		if l.purpose == peer.Entries {
			n.reportUnreachable(to.id)
		}
		select {
		case <-ctx.Done():
		case <-time.After(redialPause):
		}
	}
}

// feedLane sends the queue and regular reports until the connection fails, and closes it.
func (n *node) feedLane(ctx context.Context, conn net.Conn, l *lane) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { peer.Abort(conn) })
	n.running.Go(func() {
		_, _ = io.Copy(io.Discard, peer.Patient{Conn: conn}) // it ends when the signs of life do
		cancel()
	})
	ticker := time.NewTicker(peer.KeepAlive)
	defer ticker.Stop()
	out := peer.NewWriter(peer.Patient{Conn: conn})
	writeReport := func() { out.WriteReport(n.report()) }
	err := l.write(out, writeReport) // first, so that the other side has a link to answer on
	l.attach(conn)
	defer l.attach(nil)
	for err == nil {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			err = l.write(out, writeReport)
		case m := <-l.queue:
			err = l.writeQueued(out, m)
		}
	}
}
