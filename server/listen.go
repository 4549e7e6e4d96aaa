package server

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"syscall"
	"time"

	"winnow/internal/config"
)

type listener struct {
	net.Listener
	secure bool // it serves TLS
}

func (s *Server) listen(addr string) error {
	cfg := s.config.Load()
	var err error
	if addr != "" {
		err = s.listenOn("tcp", addr, false)
	} else if cfg.Port != 0 {
		err = s.listenTCP(cfg, cfg.Port, false)
	}
	if err == nil && cfg.TLSPort != 0 {
		err = s.listenTLS(cfg)
	}
	if err == nil && cfg.UnixSocket != "" {
		err = s.listenUnix(cfg.UnixSocket, cfg.UnixSocketPerm)
	}
	if err == nil && len(s.listeners) == 0 {
		return errors.New("there is nothing to listen on: port is 0, and neither tls-port nor unixsocket is set")
	}
	return err
}

func (s *Server) listenOn(network, addr string, secure bool) error {
	l, err := net.Listen(network, addr)
	if err == nil {
		s.listeners = append(s.listeners, listener{l, secure})
	}
	return err
}

// listenTCP listens on each address of bind, but for the optional ones that this machine lacks.
func (s *Server) listenTCP(cfg *config.Config, port int, secure bool) error {
	var skipped []error
	for _, host := range cfg.Bind {
		err := s.listenOn(networkOf(host), net.JoinHostPort(host, strconv.Itoa(port)), secure)
		if err == nil {
			continue
		}
		if !slices.Contains(cfg.OptionalBind, host) || !isAbsentAddress(err) {
			return err
		}
		s.logger.Info().Str("address", host).Msg("not listening on an optional address, which this machine lacks")
		skipped = append(skipped, err)
	}
	if len(skipped) == len(cfg.Bind) {
		return fmt.Errorf("this machine has none of the addresses of bind: %w", skipped[0])
	}
	return nil
}

// networkOf names the family of an address, or Go would take 0.0.0.0 to mean IPv6 as well.
func networkOf(host string) string {
	ip, err := netip.ParseAddr(host)
	switch {
	case err != nil:
		return "tcp"
	case ip.Is4():
		return "tcp4"
	}
	return "tcp6"
}

// isAbsentAddress reports whether listening failed because the machine lacks the address, or its whole family.
func isAbsentAddress(err error) bool {
	causes := []error{syscall.EADDRNOTAVAIL, syscall.EAFNOSUPPORT, syscall.EPROTONOSUPPORT, syscall.ENOPROTOOPT}
	return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}

func (s *Server) listenTLS(cfg *config.Config) error {
	certs, err := loadCertificates(cfg, nil)
	if err != nil {
		return err
	}
	s.certificates.Store(certs)
	return s.listenTCP(cfg, cfg.TLSPort, true)
}

// removeStaleSocket removes what a killed server left, and nothing that is in use or is not a socket.
func removeStaleSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != os.ModeSocket {
		return
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if it stays, listening fails and says so
	}
}

func (s *Server) closeListeners() {
	for _, l := range s.listeners {
		_ = l.Close()
	}
}

func (s *Server) addresses() (list []string) {
	for _, l := range s.listeners {
		list = append(list, l.Addr().String())
	}
	return list
}

// acceptPause keeps a server that is out of file descriptors from spinning.
const acceptPause = 100 * time.Millisecond

func (s *Server) accept(l listener) {
	for failing := false; ; {
		nc, err := l.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err == nil:
			s.welcome(nc, l.secure)
		case !failing:
			s.logger.Warn().Err(err).Msg("cannot accept connections")
		}
		failing = err != nil
		if failing {
			time.Sleep(acceptPause)
		}
	}
}

const (
	errMaxClients = "ERR max number of clients reached"
	errProtected  = "DENIED winnow is running in protected mode: it has no password, so it accepts connections only from its own host. " +
		"Set requirepass; or, if no untrusted host can reach it, set protected-mode to no."
)

// mayConnect applies protected-mode.
func mayConnect(cfg *config.Config, remote net.Addr) bool {
	tcp, isTCP := remote.(*net.TCPAddr)
	return !cfg.ProtectedMode || cfg.Password != "" || !isTCP || tcp.IP.IsLoopback()
}

func (s *Server) welcome(nc net.Conn, secure bool) {
	if secure {
		nc = tls.Server(newRecordConn(nc), s.certificates.Load().config)
	}
	if s.member != nil || s.cluster != nil {
		s.sortConnection(nc)
	} else {
		s.admitClient(nc, origin{})
	}
}

// An origin is what is known of a client's connection before it is served.
type origin struct {
	fromMember bool   // another member opened it, to forward a client's commands
	firstBytes []byte // that have been read already
}

func (s *Server) admitClient(nc net.Conn, from origin) {
	if !from.fromMember && !mayConnect(s.config.Load(), nc.RemoteAddr()) && s.users.Latest().AreOpen("") {
		s.turnAway(nc, errProtected)
		return
	}
	if !s.clients.reserve(s.maxClients()) {
		s.turnAway(nc, errMaxClients)
		return
	}
	s.traffic.accepted.Add(1)
	if _, secure := nc.(*tls.Conn); secure || !s.loops.adopt(nc, from) {
		s.serveStream(nc, from)
	}
}

// maxTurningAway is how many refused clients are given a moment to read why.
const maxTurningAway = 16

// turnAway tells a client why, and reads what it has sent: closing with unread
// input resets the connection, and the reason might be lost.
func (s *Server) turnAway(nc net.Conn, reason string) {
	s.traffic.rejected.Add(1)
	message := []byte("-" + reason + "\r\n")
	if s.clients.turningAway.Add(1) > maxTurningAway {
		s.clients.turningAway.Add(-1)
		_, _ = newStream(nc).tryWrite(message)
		_ = nc.Close()
		return
	}
	go func() {
		defer s.clients.turningAway.Add(-1)
		defer nc.Close()
		_ = nc.SetDeadline(time.Now().Add(time.Second))
		_, err := nc.Write(message)
		closeWrite(nc)
		for buf := make([]byte, 512); err == nil; {
			_, err = nc.Read(buf)
		}
	}()
}
