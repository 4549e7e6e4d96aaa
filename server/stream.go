package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"syscall"
	"time"

	"winnow/server/internal/peer"
)

const (
	// idleReadSize is the buffer in which a stream waits for input.
	idleReadSize     = 1 << 10
	handshakeTimeout = 10 * time.Second
)

// A stream is a connection with a goroutine of its own: one with TLS, or any on a system without epoll.
type stream struct {
	nc      net.Conn
	raw     syscall.RawConn // nil under TLS
	conn    *conn
	writing sync.WaitGroup
}

func newStream(nc net.Conn) *stream {
	st := &stream{nc: nc}
	if sc, ok := nc.(syscall.Conn); ok {
		st.raw, _ = sc.SyscallConn() // without it, every reply goes through the queue
	}
	return st
}

func (s *Server) serveStream(nc net.Conn, from origin) {
	st := newStream(nc)
	st.conn = s.newConn(nc.RemoteAddr(), nc.LocalAddr(), st, from)
	go func() {
		defer st.conn.close()
		if err := handshake(nc); err != nil {
			s.logger.Debug().Err(err).Str("client", st.conn.remote).Msg("TLS handshake failed")
		} else if errors.Is(st.serve(), io.EOF) {
			st.conn.finish(linger)
			st.writing.Wait() // a client that has closed its own side still gets its replies
		}
	}()
}

// handshake completes TLS, if the connection has it.
func handshake(nc net.Conn) error {
	secure, ok := nc.(*tls.Conn)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), handshakeTimeout)
	defer cancel()
	return secure.HandshakeContext(ctx)
}

// serve waits in a buffer of its own, which follows the size of the client's requests.
func (st *stream) serve() error {
	buf := make([]byte, idleReadSize)
	for {
		n, err := st.nc.Read(buf)
		if n > 0 {
			st.feed(buf[:n])
		}
		switch {
		case err != nil:
			return err
		case n == len(buf) && n < smallInput:
			buf = make([]byte, smallInput)
		case n < idleReadSize/4 && len(buf) > idleReadSize:
			buf = make([]byte, idleReadSize)
		}
		st.conn.reading = len(buf) - idleReadSize
		st.conn.charge(cap(st.conn.partial))
	}
}

// feed runs commands, unless the server is stopping.
func (st *stream) feed(fresh []byte) {
	c, s := st.conn, st.conn.server
	if s.isStopping() || !s.gate.enter() {
		return
	}
	defer s.gate.leave()
	w := s.workers.Get().(*worker)
	c.answer(c.run(w, append(c.space(w), fresh...), len(fresh)))
	s.workers.Put(w)
	c.resume()
}

func (st *stream) tryWrite(b []byte) (n int, err error) {
	if st.raw == nil {
		return 0, nil
	}
	if rawErr := st.raw.Write(func(fd uintptr) bool {
		n, err = syscall.Write(int(fd), b)
		return true
	}); rawErr != nil {
		return 0, rawErr
	}
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EINTR) {
		err = nil
	}
	return max(n, 0), err
}

func (st *stream) backlog() { st.writing.Go(st.drain) }

func (st *stream) drain() {
	for more := true; more; {
		n, err := st.nc.Write(st.conn.head())
		if err != nil {
			st.conn.Kill()
			return
		}
		st.conn.touch()
		more = st.conn.sent(n)
	}
}

// closeWrite has a goroutine of its own because under TLS it sends a message.
func (st *stream) closeWrite() { go closeWrite(st.nc) }

func closeWrite(nc net.Conn) {
	if half, ok := nc.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // the client has gone, which the reader finds too
	}
}

func (st *stream) abort() { st.close() }

func (st *stream) close() { peer.Abort(st.nc) }
