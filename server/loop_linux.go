package server

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"winnow/commands"
	"winnow/internal/config"
)

const (
	// patience is how often the watchdog looks at a busy loop.
	patience = 4 * time.Millisecond
	// groupInput is how much input may be served before the replies that wait are
	// sent. Much less costs more writes and wakings; much more leaves clients idle.
	groupInput = 48 << 10
)

// A loop serves many sockets on one goroutine, its leader. For each round of
// ready sockets that costs one wait and one write to the log, where a goroutine
// for each would cost one of both per command.
//
// Any command may turn out slow: it waits for a lock or the disk, or sets up a
// huge filter. A watchdog then appoints a new leader, and the old one finishes
// its own socket and leaves. While several are stuck, each turn gets a goroutine.
type loop struct {
	server      *Server
	epoll, bell int // writing to bell ends a wait
	running     sync.WaitGroup
	unpark      chan struct{}
	events      [256]unix.EpollEvent

	mu      sync.Mutex
	sockets map[int32]*socket
	round   []*socket // being served; those from next on have yet to be
	next    int
	ready   []*socket // the next round
	readers *group
	writers *group // whose replies wait for the log too
	spare   *group

	term    int    // names the leader
	steps   uint64 // rises while the leader gets on
	stuck   int    // former leaders that have not finished
	polling bool
	parked  bool // the watchdog is asleep
	stopped bool
}

// A group is replies that leave together, which wakes their clients less often.
type group struct {
	members []member
	replies []byte
	input   int
}

type member struct {
	sock    *socket
	outcome commands.Outcome
	end     int // of its replies in the group's
}

func newLoop(s *Server) (*loop, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("epoll: %w", err)
	}
	l := &loop{server: s, epoll: epoll, unpark: make(chan struct{}, 1), sockets: map[int32]*socket{}, readers: new(group), writers: new(group)}
	if l.bell, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err == nil {
		err = l.watch(l.bell, unix.EPOLLIN)
	}
	if err != nil {
		l.close()
		return nil, fmt.Errorf("eventfd: %w", err)
	}
	l.running.Go(func() { l.lead(0) })
	l.running.Go(l.watchdog)
	return l, nil
}

func (l *loop) watch(fd int, events uint32) error {
	return unix.EpollCtl(l.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events | unix.EPOLLET, Fd: int32(fd)})
}

func (l *loop) ring() { _, _ = unix.Write(l.bell, []byte{1, 0, 0, 0, 0, 0, 0, 0}) } // its counter cannot fill

func (l *loop) add(sock *socket) {
	l.mu.Lock()
	l.sockets[int32(sock.fd)] = sock
	l.mu.Unlock()
	if err := l.watch(sock.fd, unix.EPOLLIN|unix.EPOLLOUT|unix.EPOLLRDHUP); err != nil {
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

// lead runs with the lock held, except while a step works or waits.
func (l *loop) lead(term int) {
	w := l.server.workers.Get().(*worker)
	defer l.server.workers.Put(w)
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.term == term && (!l.stopped || l.readers.due(true) || l.writers.due(true)) {
		l.steps++
		switch endOfRound := l.next == len(l.round) || l.stopped; {
		case l.readers.due(endOfRound || l.writers.due(false)): // their invalidations go before a write is acknowledged
			l.answer(l.take(&l.readers))
		case l.writers.due(endOfRound):
			l.answerWriters()
		case endOfRound:
			l.poll()
		default:
			l.serveNext(w, term)
		}
	}
	if l.term != term {
		l.stuck--
	}
}

// poll starts the next round.
func (l *loop) poll() {
	timeout := -1
	if len(l.ready) > 0 {
		timeout = 0
	}
	l.polling = true
	l.mu.Unlock()
	n, err := unix.EpollWait(l.epoll, l.events[:], timeout)
	if err != nil && !errors.Is(err, unix.EINTR) {
		panic(fmt.Sprintf("epoll_wait: %v", err)) // only a wrong descriptor or buffer can cause it
	}
	l.mu.Lock()
	l.polling = false
	l.rouseWatchdog()
	for _, event := range l.events[:max(n, 0)] {
		if sock := l.sockets[event.Fd]; sock != nil {
			sock.hup = sock.hup || event.Events&(unix.EPOLLRDHUP|unix.EPOLLHUP|unix.EPOLLERR) != 0
			l.schedule(sock)
		}
	}
	clear(l.round)
	l.round, l.ready, l.next = l.ready, l.round[:0], 0
}

func (l *loop) schedule(sock *socket) {
	if sock.busy {
		sock.again = true
		return
	}
	sock.busy, l.ready = true, append(l.ready, sock)
	if l.polling {
		l.ring()
	}
}

// release ends a socket's turn.
func (l *loop) release(sock *socket) {
	sock.busy = false
	if sock.again {
		l.schedule(sock)
	}
}

func (l *loop) serveNext(w *worker, term int) {
	sock := l.round[l.next]
	l.next++
	if l.stuck < 2 {
		l.serve(sock, w, term)
		return
	}
	l.running.Go(func() {
		w := l.server.workers.Get().(*worker)
		defer l.server.workers.Put(w)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.serve(sock, w, -1)
	})
}

// serve gives a socket its turn. Only the leader may leave replies waiting.
func (l *loop) serve(sock *socket, w *worker, term int) {
	hup := sock.hup
	sock.again = false
	l.mu.Unlock()
	t := sock.serve(w, hup)
	if t.over {
		l.remove(sock)
	}
	l.mu.Lock()
	sock.again = sock.again || t.again
	switch {
	case t.over:
	case t.read == 0:
		l.release(sock)
	case l.term == term && t.Position != 0:
		l.writers.add(sock, t)
	case l.term == term && len(t.Replies) <= readSize:
		l.readers.add(sock, t)
	default:
		l.mu.Unlock()
		sock.conn.answer(t.Outcome)
		l.mu.Lock()
		l.release(sock)
	}
}

func (g *group) add(sock *socket, t turn) {
	g.replies, g.input = append(g.replies, t.Replies...), g.input+t.read
	g.members = append(g.members, member{sock, t.Outcome, len(g.replies)})
}

// due reports whether a group's replies should be sent now.
func (g *group) due(endOfRound bool) bool {
	return len(g.members) > 0 && (endOfRound || g.input >= groupInput)
}

// take replaces a group by an empty one.
func (l *loop) take(at **group) *group {
	g := *at
	*at, l.spare = l.spare, nil
	if *at == nil {
		*at = new(group)
	}
	return g
}

func (l *loop) answerWriters() {
	g := l.take(&l.writers)
	if l.server.config.Load().AppendFsync != config.FsyncAlways {
		l.answer(g)
		return
	}
	l.running.Go(func() { // readers need not wait for the sync
		l.mu.Lock()
		defer l.mu.Unlock()
		l.answer(g)
	})
}

func (l *loop) answer(g *group) {
	l.mu.Unlock()
	start := 0
	for _, m := range g.members {
		m.outcome.Replies, start = g.replies[start:m.end], m.end
		m.sock.conn.answer(m.outcome) // the first writer writes the log for them all
	}
	l.mu.Lock()
	for _, m := range g.members {
		l.release(m.sock)
	}
	clear(g.members)
	if cap(g.replies) <= 4*readSize {
		*g, l.spare = group{members: g.members[:0], replies: g.replies[:0]}, g
	}
}

func (l *loop) rouseWatchdog() {
	if l.parked {
		l.parked = false
		l.unpark <- struct{}{}
	}
}

func (l *loop) watchdog() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.stopped {
		seen := l.steps
		l.mu.Unlock()
		time.Sleep(patience)
		l.mu.Lock()
		switch {
		case l.steps != seen || l.stopped:
		case l.polling:
			l.parked = true
			l.mu.Unlock()
			<-l.unpark
			l.mu.Lock()
		default:
			l.term++
			l.stuck++
			term := l.term
			l.running.Go(func() { l.lead(term) })
		}
	}
}

// stop returns when every command that had begun has been answered.
func (l *loop) stop() {
	l.mu.Lock()
	l.stopped = true
	l.rouseWatchdog()
	l.mu.Unlock()
	l.ring()
	l.running.Wait()
}

// close follows stop.
func (l *loop) close() {
	for _, sock := range l.sockets {
		sock.conn.close()
	}
	_, _ = unix.Close(l.epoll), unix.Close(l.bell)
}
