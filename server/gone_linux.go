package server

import "golang.org/x/sys/unix"

func (sock *socket) clientHasClosed() bool { return peerHasClosed(sock.fd) }

// peerHasClosed sees the end of a socket's input, even behind bytes that have not been read.
func peerHasClosed(fd int) bool {
	ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
	return err == nil && ready > 0
}
