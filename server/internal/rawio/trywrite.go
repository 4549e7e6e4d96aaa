package rawio

import (
	"errors"
	"net"
	"syscall"
)

// A TryWriter writes to a connection of Go's without waiting, for one goroutine at a time.
type TryWriter struct {
	raw syscall.RawConn // nil if the connection has no descriptor

	// attempt works on the fields below it. It is made once, since a closure for each write would allocate.
	attempt func(fd uintptr) bool
	bytes   []byte
	written int
	err     error
}

// NewTryWriter works on every system. For a connection without a descriptor, such as one with TLS, nothing ever fits.
func NewTryWriter(nc net.Conn) *TryWriter {
	w := new(TryWriter)
	if sc, ok := nc.(syscall.Conn); ok {
		w.raw, _ = sc.SyscallConn() // without it, nothing fits
	}
	w.attempt = func(fd uintptr) bool {
		w.written, w.err = syscall.Write(int(fd), w.bytes)
		return true
	}
	return w
}

// TryWrite writes what fits, which may be nothing.
func (w *TryWriter) TryWrite(b []byte) (int, error) {
	if w.raw == nil {
		return 0, nil
	}
	w.bytes = b
	err := w.raw.Write(w.attempt)
	w.bytes = nil
	switch {
	case err != nil:
		return 0, err
	case errors.Is(w.err, syscall.EAGAIN) || errors.Is(w.err, syscall.EINTR):
		return 0, nil
	}
	return max(w.written, 0), w.err
}
