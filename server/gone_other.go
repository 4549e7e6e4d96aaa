//go:build !linux

package server

import (
	"errors"
	"syscall"
)

// peerHasClosed sees the end of a socket's input, unless unread bytes come before it.
func peerHasClosed(fd int) bool {
	n, _, err := syscall.Recvfrom(fd, make([]byte, 1), syscall.MSG_PEEK)
	return n == 0 && err == nil || errors.Is(err, syscall.ECONNRESET)
}
