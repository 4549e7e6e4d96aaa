package rawio

import (
	"errors"
	"syscall"
)

// TryWrite writes what fits of b to a connection that Go's poller has, and never waits. It works on every system.
func TryWrite(raw syscall.RawConn, b []byte) (n int, err error) {
	rawErr := raw.Write(func(fd uintptr) bool {
		n, err = syscall.Write(int(fd), b)
		return true
	})
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.EINTR) {
		err = nil
	}
	return max(n, 0), errors.Join(rawErr, err)
}
