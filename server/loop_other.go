//go:build !linux

package server

import "net"

// Without epoll there are no loops, and every connection is a stream.
type loops struct{}

func (loops) start(*Server) error         { return nil }
func (loops) adopt(net.Conn, origin) bool { return false }
func (loops) files() int                  { return 0 }
func (loops) stop()                       {}
func (loops) close()                      {}
