package server

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"winnow/commands"
)

const (
	// watchdogPeriod is how often the watchdog looks at a busy loop.
	watchdogPeriod = 4 * time.Millisecond
	// maxStuckOwners is how many former owners may be blocked before each turn gets a goroutine of its own.
	maxStuckOwners = 2
	// notOwner is the generation of a goroutine that serves one turn and does not own the loop.
	notOwner = -1
	// filesPerLoop counts a loop's epoll and wake descriptors.
	filesPerLoop = 2
)

// A loop serves many sockets on one goroutine, its owner. A round of ready
// sockets then costs one wait and one write to the log, where a goroutine for
// each socket would cost one of both for every command.
//
// The owner repeats these steps:
//
//  1. poll waits for epoll, and makes a round of the sockets that are ready.
//  2. serve gives each socket of the round one turn: it reads once and runs the
//     commands that have arrived. The replies are put in a replyBatch: writers if
//     they must wait for the log, else readers.
//  3. At the end of the round, or earlier if much input has been served, answer
//     sends the readers' replies and then the writers'. Readers go first because
//     their invalidations must leave before the write that caused them is acknowledged.
//
// A socket is busy from the moment that it is scheduled until its replies have
// been sent. Only one goroutine works on a busy socket, and it is not read again
// until it is released, which keeps its replies in order. epoll reports edges, so an
// event for a busy socket is remembered in again, and release schedules it anew.
//
// Any step may turn out slow: a command waits for a lock or sets up a huge
// filter, or the disk stalls. The watchdog sees that steps has not risen for a
// period, raises generation and starts a new owner, which goes on with the same
// round and batches. The old owner notices when it next has the lock. It answers
// its own socket directly, since only the owner may add to a batch, and exits.
// While the loop is idle the watchdog is parked, and poll wakes it.
//
// mu guards every field below it, and the sockets' flags. The methods expect it to
// be held unless they take it, and they release it around all that can block:
// polling, running commands and sending. No other lock is taken under it.
type loop struct {
	server  *Server
	epollFD int
	wakeFD  int // writing to it ends a poll
	running sync.WaitGroup
	unpark  chan struct{}
	events  [256]unix.EpollEvent // used by whoever is polling

	mu      sync.Mutex
	sockets map[int32]*socket
	round   []*socket // being served; those from next on have yet to be
	next    int
	ready   []*socket // the next round
	readers *replyBatch
	writers *replyBatch
	spare   *replyBatch // an empty one for reuse, or nil

	generation int    // that of the present owner
	steps      uint64 // rises while the owner makes progress
	stuck      int    // former owners that have not finished
	polling    bool
	parked     bool // the watchdog is waiting on unpark
	stopped    bool
}

func newLoop(s *Server) (*loop, error) {
	epollFD, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("epoll: %w", err)
	}
	l := &loop{
		server: s, epollFD: epollFD, unpark: make(chan struct{}, 1), sockets: map[int32]*socket{},
		readers: new(replyBatch), writers: new(replyBatch),
	}
	if l.wakeFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err == nil {
		err = l.watch(l.wakeFD, unix.EPOLLIN)
	}
	if err != nil {
		l.close()
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	l.running.Go(func() { l.own(0) })
	l.running.Go(l.watchdog)
	return l, nil
}

func (l *loop) watch(fd int, events uint32) error {
	return unix.EpollCtl(l.epollFD, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events | unix.EPOLLET, Fd: int32(fd)})
}

// interruptPoll adds one to wakeFD's counter, which is too large ever to fill.
func (l *loop) interruptPoll() { _, _ = unix.Write(l.wakeFD, []byte{1, 0, 0, 0, 0, 0, 0, 0}) }

// shortReadEvents say that a read can stop short of the input: at the end of it, or at a byte sent as urgent.
const shortReadEvents = unix.EPOLLRDHUP | unix.EPOLLHUP | unix.EPOLLERR | unix.EPOLLPRI

func (l *loop) add(sock *socket) {
	l.mu.Lock()
	l.sockets[int32(sock.fd)] = sock
	l.mu.Unlock()
	if err := l.watch(sock.fd, unix.EPOLLIN|unix.EPOLLOUT|shortReadEvents); err != nil {
		l.server.logger.Warn().Err(err).Msg("cannot watch a new connection")
		l.remove(sock)
	}
}

func (l *loop) remove(sock *socket) {
	l.mu.Lock()
	delete(l.sockets, int32(sock.fd))
	l.mu.Unlock()
	sock.conn.close()
}

// own runs the loop until it stops or the watchdog appoints another owner.
func (l *loop) own(generation int) {
	w := l.server.workers.Get().(*worker)
	defer l.server.workers.Put(w)
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.generation == generation {
		l.steps++
		endOfRound := l.next == len(l.round) || l.stopped
		writersDue := l.writers.due(endOfRound)
		switch {
		case l.readers.due(endOfRound || writersDue):
			l.answer(l.takeBatch(&l.readers))
		case writersDue:
			l.answerWriters()
		case l.stopped:
			return
		case endOfRound:
			l.poll()
		default:
			l.serveNext(w, generation)
		}
	}
	l.stuck--
}

// poll starts the next round.
func (l *loop) poll() {
	timeout := -1
	if len(l.ready) > 0 {
		timeout = 0
	}
	l.polling = true
	l.mu.Unlock()
	n, err := unix.EpollWait(l.epollFD, l.events[:], timeout)
	if err != nil && !errors.Is(err, unix.EINTR) {
		panic(fmt.Sprintf("epoll_wait: %v", err)) // only a wrong descriptor or buffer can cause it
	}
	l.mu.Lock()
	l.polling = false
	l.unparkWatchdog()
	for _, event := range l.events[:max(n, 0)] {
		if sock := l.sockets[event.Fd]; sock != nil {
			sock.shortReads = sock.shortReads || event.Events&shortReadEvents != 0
			l.schedule(sock)
		}
	}
	clear(l.round)
	l.round, l.ready = l.ready, l.round[:0]
	l.next = 0
}

// schedule gives a socket a turn in the next round, or if it is busy, one after it is released.
func (l *loop) schedule(sock *socket) {
	if sock.busy {
		sock.again = true
		return
	}
	sock.busy = true
	l.ready = append(l.ready, sock)
	if l.polling {
		l.interruptPoll()
	}
}

// release ends a socket's turn.
func (l *loop) release(sock *socket) {
	sock.busy = false
	if sock.again {
		l.schedule(sock)
	}
}

func (l *loop) serveNext(w *worker, generation int) {
	sock := l.round[l.next]
	l.next++
	if l.stuck < maxStuckOwners {
		l.serve(sock, w, generation)
		return
	}
	// Many commands are blocking, and each would hold up the loop until the watchdog noticed.
	l.running.Go(func() {
		w := l.server.workers.Get().(*worker)
		defer l.server.workers.Put(w)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.serve(sock, w, notOwner)
	})
}

// serve gives a socket its turn.
func (l *loop) serve(sock *socket, w *worker, generation int) {
	shortReads := sock.shortReads
	sock.again = false
	l.mu.Unlock()
	t := sock.serve(w, shortReads)
	if t.over {
		l.remove(sock)
	}
	l.mu.Lock()
	sock.again = sock.again || t.again
	isOwner := l.generation == generation
	switch {
	case t.over:
	case t.read == 0:
		l.release(sock)
	case sock.conn.isSuspended():
		l.resumeAside(sock, t.Outcome)
	case isOwner && sock.conn.mustWait(t.Outcome):
		l.writers.add(sock, t)
	case isOwner && len(t.Replies) <= readSize: // a larger reply is not worth copying
		l.readers.add(sock, t)
	default:
		l.mu.Unlock()
		sock.conn.answer(t.Outcome)
		l.mu.Lock()
		l.release(sock)
	}
}

// resumeAside ends the turn of a suspended connection on another goroutine, since it waits for other members.
func (l *loop) resumeAside(sock *socket, o commands.Outcome) {
	o.Replies = bytes.Clone(o.Replies) // the runner goes on to the next socket
	l.running.Go(func() {
		sock.conn.answer(o)
		sock.conn.resume()
		l.mu.Lock()
		defer l.mu.Unlock()
		l.release(sock)
	})
}

func (l *loop) unparkWatchdog() {
	if l.parked {
		l.parked = false
		l.unpark <- struct{}{} // the channel has room, since the watchdog parks only after it has received
	}
}

func (l *loop) watchdog() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.stopped {
		seen := l.steps
		l.mu.Unlock()
		time.Sleep(watchdogPeriod)
		l.mu.Lock()
		switch {
		case l.steps != seen || l.stopped:
		case l.polling:
			l.parked = true
			l.mu.Unlock()
			<-l.unpark
			l.mu.Lock()
		default:
			l.generation++
			l.stuck++
			generation := l.generation
			l.running.Go(func() { l.own(generation) })
		}
	}
}

// stop returns when every command that had begun has been answered.
func (l *loop) stop() {
	l.mu.Lock()
	l.stopped = true
	l.unparkWatchdog()
	l.mu.Unlock()
	l.interruptPoll()
	l.running.Wait()
}

// close closes the sockets of a loop that has stopped.
func (l *loop) close() {
	for _, sock := range l.sockets {
		sock.conn.close()
	}
	_ = unix.Close(l.epollFD)
	_ = unix.Close(l.wakeFD)
}
