package server

import (
	"crypto/tls"
	"syscall"
)

// A closeSensor is a transport that can tell, without reading, that the client has closed its side.
type closeSensor interface{ clientHasClosed() bool }

// Gone reports whether a command that waits, such as WAIT, should give up. Nobody
// reads the connection meanwhile, so its end would not be noticed otherwise.
// Only the goroutine that is serving the connection may call it.
func (c *conn) Gone() bool {
	if c.killed.Load() || c.server.isStopping() {
		return true
	}
	sensor, ok := c.transport.(closeSensor)
	return ok && sensor.clientHasClosed()
}

func (st *stream) clientHasClosed() bool {
	nc := st.nc
	if secure, ok := nc.(*tls.Conn); ok {
		nc = secure.NetConn()
	}
	sc, ok := nc.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := sc.SyscallConn()
	if err != nil {
		return true
	}
	closed := false
	err = raw.Control(func(fd uintptr) { closed = peerHasClosed(int(fd)) })
	return closed || err != nil
}
