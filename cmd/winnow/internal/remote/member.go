package remote

import (
	"context"
	"net"

	"github.com/redis/go-redis/v9"
)

// Alone returns the server itself, with clients that follow no redirect.
func (s Server) Alone() Server {
	s.routes = nil
	return s
}

// InProcess returns a server that is reached through dial and not over a network. name stands for it in messages.
func InProcess(name string, dial func() net.Conn) Server {
	dialer := func(context.Context, string, string) (net.Conn, error) { return dial(), nil }
	return Server{options: redis.Options{Addr: name, Dialer: dialer}}
}

// At returns another member of the server's group or cluster, which has the same password and TLS settings.
// Its clients talk to that member alone, and follow no redirect.
func (s Server) At(address string) Server {
	s.routes = nil
	s.options.Network = "tcp"
	s.options.Addr = address
	s.fromSettings = false
	if s.options.TLSConfig != nil {
		s.options.TLSConfig = s.options.TLSConfig.Clone()
		s.options.TLSConfig.ServerName, _, _ = net.SplitHostPort(address)
	}
	return s
}
