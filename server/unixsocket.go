package server

import (
	"fmt"
	"io/fs"
	"math"
	"net"
	"os"
	"syscall"
)

// listenUnix listens at path. The socket gets the permissions perm, or if that is 0, those that the umask leaves.
func (s *Server) listenUnix(path string, perm fs.FileMode) error {
	removeStaleSocket(path)
	if perm == 0 {
		return s.listenOn("unix", path, false)
	}
	l, err := listenWithPermissions(path, perm)
	if err != nil {
		return fmt.Errorf("unixsocket %s: %w", path, err)
	}
	s.listeners = append(s.listeners, listener{Listener: l})
	return nil
}

// listenWithPermissions sets the permissions between bind and listen, while
// nobody can connect yet. Setting them after net.Listen would let others in for
// a moment, and changing the umask would affect the whole process.
func listenWithPermissions(path string, perm fs.FileMode) (net.Listener, error) {
	socket, err := newUnixSocket()
	if err != nil {
		return nil, err
	}
	defer socket.Close() // The listener has a descriptor of its own.
	// Linux gives the file this mode less the umask, so there it never even looks too open. Other systems refuse the call.
	_ = socket.Chmod(perm)
	if err := syscall.Bind(int(socket.Fd()), &syscall.SockaddrUnix{Name: path}); err != nil {
		return nil, os.NewSyscallError("bind", err)
	}
	l, err := openBoundSocket(socket, path, perm)
	if err != nil {
		_ = os.Remove(path) // If it stays, the next start removes it.
	}
	return l, err
}

func newUnixSocket() (*os.File, error) {
	// The lock keeps a child process from inheriting the descriptor before it is marked.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	syscall.CloseOnExec(fd)
	return os.NewFile(uintptr(fd), "unixsocket"), nil
}

func openBoundSocket(socket *os.File, path string, perm fs.FileMode) (net.Listener, error) {
	const backlog = math.MaxUint16 // The kernel lowers it to its own limit.
	if err := os.Chmod(path, perm); err != nil {
		return nil, err
	}
	if err := syscall.Listen(int(socket.Fd()), backlog); err != nil {
		return nil, os.NewSyscallError("listen", err)
	}
	l, err := net.FileListener(socket)
	if err != nil {
		return nil, err
	}
	l.(*net.UnixListener).SetUnlinkOnClose(true)
	return l, nil
}
