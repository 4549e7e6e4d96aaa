package server

import (
	"sync"
	"sync/atomic"
	"time"
)

// A transport carries a connection's bytes. Its methods never wait.
type transport interface {
	// tryWrite writes what fits, which may be nothing.
	tryWrite(b []byte) (int, error)
	// backlog says that replies have been queued. The transport sends them as the client reads.
	backlog()
	// closeWrite tells the client that no more replies will come.
	closeWrite()
	// abort breaks the connection, so that whoever serves it closes it.
	abort()
	close()
}

// chunkSize is the size of the pieces in which replies queue.
const chunkSize = 32 << 10

// An outbox sends a connection's replies, and queues those that the client is not
// reading yet. The server goes on reading meanwhile, since some clients write a
// whole pipeline before they read anything.
//
// Replies come from the one goroutine that is serving the connection, which calls
// hold before it runs commands and send with their replies. Pushes come from any
// goroutine, and wait in pushes until sendPushes or send moves them on. During a
// hold only send does. An invalidation therefore never overtakes the reply that it
// invalidates, which the client would then cache for good.
//
// Bytes go straight to the transport while the queue is empty. What does not fit
// is queued, and so is everything after it. The transport is told through backlog,
// and one goroutine at a time then empties the queue with head and sent.
//
// A connection ends in one of two ways. finish lets the queue drain and gives the
// client time to read it; Kill drops it. Either way, the goroutine that serves the
// connection then finds its input ended, and calls close.
//
// mu guards the fields below it, and every use of the transport except the
// draining. Push runs under the store's locks, so nothing that can wait is done
// under mu, and no other lock is taken. Every byte in queue and pushes is charged
// to outBytes and to the clients' total.
type outbox struct {
	transport transport
	clients   *clients
	outBytes  atomic.Int64
	killed    atomic.Bool

	mu     sync.Mutex
	queue  [][]byte
	pushes []byte
	held   bool
	ending time.Duration // if not 0, no more is sent after the queue, and the client has that long to close
	closed bool
}

// hold keeps pushes back until the next send.
func (o *outbox) hold() {
	o.mu.Lock()
	o.held = true
	o.mu.Unlock()
}

func (o *outbox) isHeld() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.held
}

// Push implements commands.Conn.
func (o *outbox) Push(message []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.killed.Load() {
		o.pushes = append(o.pushes, message...)
		o.charge(len(message))
	}
}

func (o *outbox) sendPushes() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !o.held {
		o.writePushes()
	}
}

// send ends a hold. It sends the replies, and then the pushes that waited for them.
func (o *outbox) send(replies []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.held = false
	o.write(replies)
	o.writePushes()
}

// sendNow sends whole replies without ending a hold.
func (o *outbox) sendNow(replies []byte) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.write(replies)
}

func (o *outbox) writePushes() {
	if pushes := o.pushes; pushes != nil {
		o.pushes = nil
		o.charge(-len(pushes))
		o.write(pushes)
	}
}

func (o *outbox) write(b []byte) {
	if len(b) == 0 || o.ending != 0 || o.killed.Load() {
		return
	}
	if len(o.queue) > 0 {
		o.enqueue(b)
		return
	}
	if n, err := o.transport.tryWrite(b); err != nil {
		o.kill()
	} else if n < len(b) {
		o.enqueue(b[n:])
		o.transport.backlog()
	}
}

func (o *outbox) enqueue(b []byte) {
	o.charge(len(b))
	for len(b) > 0 {
		last := len(o.queue) - 1
		if last < 0 {
			o.queue = append(o.queue, make([]byte, 0, min(len(b), chunkSize)))
		} else if len(o.queue[last]) == cap(o.queue[last]) {
			o.queue = append(o.queue, make([]byte, 0, chunkSize))
		}
		tail := &o.queue[len(o.queue)-1]
		n := min(len(b), cap(*tail)-len(*tail))
		*tail = append(*tail, b[:n]...)
		b = b[n:]
	}
}

func (o *outbox) charge(delta int) {
	o.outBytes.Add(int64(delta))
	o.clients.charge(int64(delta))
}

// head returns the next bytes to send, or nil. They stay queued until sent is called.
func (o *outbox) head() []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) == 0 {
		return nil
	}
	return o.queue[0]
}

// sent takes n bytes of the head off the queue, and reports whether any are left.
func (o *outbox) sent(n int) (more bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) == 0 {
		return false // it was killed meanwhile
	}
	o.charge(-n)
	o.queue[0] = o.queue[0][n:]
	if len(o.queue[0]) == 0 {
		o.queue[0] = nil // so that the chunk can be collected
		o.queue = o.queue[1:]
	}
	if len(o.queue) > 0 {
		return true
	}
	o.queue = nil
	o.endIfDue()
	return false
}

// finish ends the replies after those that are queued, and kills the connection that much later.
func (o *outbox) finish(grace time.Duration) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.ending = grace
	if len(o.queue) == 0 {
		o.endIfDue()
	}
}

func (o *outbox) endIfDue() {
	if o.ending != 0 && !o.killed.Load() {
		o.transport.closeWrite()
		time.AfterFunc(o.ending, o.Kill)
	}
}

// Kill implements commands.Conn.
func (o *outbox) Kill() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.kill()
}

func (o *outbox) kill() {
	if !o.killed.Swap(true) && !o.closed {
		o.transport.abort()
	}
	o.queue, o.pushes = nil, nil
	o.charge(-int(o.outBytes.Load()))
}

// close holds the lock, so that nothing uses a descriptor that the system has given to another.
func (o *outbox) close() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.closed = true
	o.kill()
	o.transport.close()
}
