package server

import (
	"errors"
	"net"
	"runtime"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"

	"winnow/commands"
	"winnow/server/internal/rawio"
)

// loops are the event loops that serve plain connections.
type loops struct {
	all  []*loop
	next atomic.Uint32
}

// start leaves half the processors to the rest of the program, and to clients on the same machine.
// Under a low limit on open files, the loops take at most a sixteenth of it.
func (ls *loops) start(s *Server) error {
	if s.noLoops {
		return nil
	}
	for range max(min(runtime.GOMAXPROCS(0)/2, fileLimit()/16/filesPerLoop), 1) {
		l, err := newLoop(s)
		if err != nil {
			ls.stop()
			ls.close()
			return err
		}
		ls.all = append(ls.all, l)
	}
	return nil
}

// files returns how many descriptors the loops hold for themselves.
func (ls *loops) files() int { return filesPerLoop * len(ls.all) }

func (ls *loops) stop() {
	for _, l := range ls.all {
		l.stop()
	}
}

func (ls *loops) close() {
	for _, l := range ls.all {
		l.close()
	}
}

// adopt moves a connection from Go's poller to a loop. If it cannot, it leaves the connection as it was.
func (ls *loops) adopt(nc net.Conn, from origin) bool {
	if len(ls.all) == 0 {
		return false
	}
	fd, err := duplicate(nc)
	if err != nil {
		return false
	}
	l := ls.all[int(ls.next.Add(1))%len(ls.all)]
	sock := &socket{fd: fd}
	sock.conn = l.server.newConn(nc.RemoteAddr(), nc.LocalAddr(), sock, from)
	_ = nc.Close() // the duplicate keeps it open
	l.add(sock)
	return true
}

func duplicate(nc net.Conn) (fd int, err error) {
	raw, err := nc.(syscall.Conn).SyscallConn()
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, errors.Join(controlErr, err)
}

// A socket is a connection that a loop serves.
type socket struct {
	conn *conn
	fd   int
	eof  bool // the client has closed its side

	// The loop's lock guards these.
	busy  bool // it is waiting for its turn, having it, or waiting for the log
	again bool // it needs another turn after this one
	// shortReads says that a read which does not fill its buffer may still have left something.
	shortReads bool
}

// A turn is the result of serving a socket once.
type turn struct {
	commands.Outcome
	read  int  // bytes
	again bool // it may have more input
	over  bool // it must be closed
}

// serve sends what is queued, reads once and runs what has arrived. epoll tells
// only of new input, so the socket needs another turn unless the read took
// everything. One that does not fill its buffer has, except under shortReads.
func (sock *socket) serve(w *worker, shortReads bool) turn {
	c := sock.conn
	sock.drain()
	if sock.eof || c.killed.Load() {
		return turn{over: c.head() == nil}
	}
	in := c.space(w)
	n, err := rawio.Recv(sock.fd, in[len(in):cap(in)])
	if err != nil || n == 0 {
		c.keep(in)
	}
	switch {
	case errors.Is(err, unix.EAGAIN):
		return turn{}
	case err != nil:
		return turn{over: true}
	case n == 0:
		sock.eof = true
		return turn{over: c.head() == nil}
	}
	in = in[:len(in)+n]
	return turn{Outcome: c.run(w, in, n), read: n, again: shortReads || len(in) == cap(in)}
}

func (sock *socket) drain() {
	c := sock.conn
	for head := c.head(); head != nil; head = c.head() {
		n, err := sock.tryWrite(head)
		if err != nil {
			c.Kill()
		}
		if n == 0 {
			return
		}
		c.touch()
		c.sent(n)
	}
}

func (sock *socket) tryWrite(b []byte) (int, error) {
	n, err := rawio.Send(sock.fd, b)
	if errors.Is(err, unix.EAGAIN) {
		return 0, nil
	}
	return n, err
}

// backlog has nothing to do: a write that falls short makes epoll tell when there is room.
func (sock *socket) backlog() {}

// These fail only if the client has gone, which epoll tells too.
func (sock *socket) closeWrite() { _ = unix.Shutdown(sock.fd, unix.SHUT_WR) }
func (sock *socket) abort()      { _ = unix.Shutdown(sock.fd, unix.SHUT_RDWR) }
func (sock *socket) close()      { _ = unix.Close(sock.fd) }
