package server

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"winnow/internal/spare"
	"winnow/server/internal/peer"
	"winnow/server/internal/rawio"
)

const (
	// idleReadSize is the buffer in which a stream waits for input.
	idleReadSize     = 1 << 10
	handshakeTimeout = 10 * time.Second
)

// A stream is a connection with a goroutine of its own: one with TLS, or any on a system without epoll.
type stream struct {
	nc      net.Conn
	direct  *rawio.TryWriter
	records *recordConn // beneath nc, or nil without TLS
	conn    *conn
	writing sync.WaitGroup
	// sealed is how many bytes at the head of the queue have been encrypted, and wait in records.
	sealed int
}

func newStream(nc net.Conn) *stream {
	st := &stream{nc: nc, direct: rawio.NewTryWriter(nc)}
	if secure, ok := nc.(*tls.Conn); ok {
		st.records, _ = secure.NetConn().(*recordConn)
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
	if st.records != nil {
		st.records.neverWaits.Store(true)
	}
	buffer := spare.Get(idleReadSize)
	for {
		buf := buffer.Bytes[:cap(buffer.Bytes)]
		n, err := st.nc.Read(buf)
		if n > 0 {
			st.feed(buf[:n])
		}
		switch {
		case err != nil:
			return err
		case n == len(buf) && n < smallInput:
			buffer.Free()
			buffer = spare.Get(smallInput)
		case n < idleReadSize/4 && len(buf) > idleReadSize:
			buffer.Free()
			buffer = spare.Get(idleReadSize)
		}
		st.conn.reading = cap(buffer.Bytes) - idleReadSize
		st.conn.charge(cap(st.conn.pending()))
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
	if st.records == nil || !st.records.neverWaits.Load() {
		return st.direct.TryWrite(b)
	}
	for chunk := range slices.Chunk(b, chunkSize) {
		if _, err := st.nc.Write(chunk); err != nil {
			return n, err
		}
		if st.records.hasUnsent() {
			// The chunk counts as unwritten, so it becomes the head of the queue, and is charged until it has left.
			st.sealed = len(chunk)
			break
		}
		n += len(chunk)
	}
	return n, nil
}

func (st *stream) backlog() { st.writing.Go(st.drain) }

func (st *stream) drain() {
	for more := true; more; {
		n, err := st.writeHead()
		if err != nil {
			st.conn.Kill()
			return
		}
		st.conn.touch()
		more = st.conn.sent(n)
	}
}

// writeHead sends the head of the queue, and waits for as long as that takes.
func (st *stream) writeHead() (n int, err error) {
	n = st.sealed
	st.sealed = 0
	if n == 0 {
		n, err = st.nc.Write(st.conn.head())
	}
	if err == nil && st.records != nil {
		err = st.records.flush()
	}
	return n, err
}

// closeWrite has a goroutine of its own because under TLS it sends a message.
func (st *stream) closeWrite() {
	go func() {
		closeWrite(st.nc)
		if st.records != nil {
			// crypto/tls leaves a deadline that has passed. These fail only if the client has gone.
			_ = st.records.SetWriteDeadline(time.Time{})
			_ = st.records.flush()
		}
	}()
}

func closeWrite(nc net.Conn) {
	if half, ok := nc.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // the client has gone, which the reader finds too
	}
}

func (st *stream) abort() { st.close() }

func (st *stream) close() { peer.Abort(st.nc) }
