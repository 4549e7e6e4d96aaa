package remote

import "net"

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
