package server

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// The endpoints take no password, so their clients may hold little, and not for long.
const (
	httpTimeout        = 10 * time.Second
	httpIdleTimeout    = 2 * time.Minute
	maxHTTPHeader      = 16 << 10
	maxHTTPConnections = 16
)

// A monitor serves /metrics, /healthz and /readyz. Without metrics-addr it does nothing.
type monitor struct {
	listener net.Listener
	http     http.Server
	filters  atomic.Pointer[filterStats] // nil until the first is complete

	mu    sync.Mutex
	conns []net.Conn // oldest first
}

func (m *monitor) listen(addr string) (err error) {
	if addr == "" {
		return nil
	}
	network := "tcp"
	if ap, err := netip.ParseAddrPort(addr); err == nil && ap.Addr().Is4() {
		network = "tcp4" // see listenTCP
	}
	if m.listener, err = net.Listen(network, addr); err != nil {
		return fmt.Errorf("metrics-addr: %w", err)
	}
	return nil
}

// serve needs the keeper, but not the data.
func (m *monitor) serve(s *Server) {
	if m.listener == nil {
		return
	}
	m.http = http.Server{
		Handler: s.endpoints(), ConnState: m.limitConnections, ErrorLog: log.New(io.Discard, "", 0),
		ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, IdleTimeout: httpIdleTimeout, MaxHeaderBytes: maxHTTPHeader,
	}
	go func() { _ = m.http.Serve(m.listener) }() // it returns when close is called
	s.logger.Info().Stringer("listen", m.listener.Addr()).Msg("serving /metrics, /healthz and /readyz")
}

func (m *monitor) close() {
	if m.listener != nil {
		_ = m.listener.Close() // Serve may not have it yet
		_ = m.http.Close()
	}
}

// limitConnections closes the oldest, not the newest, so that idle ones cannot shut out a health check.
func (m *monitor) limitConnections(nc net.Conn, state http.ConnState) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.conns = slices.DeleteFunc(m.conns, func(c net.Conn) bool { return c == nc })
	if state != http.StateClosed {
		m.conns = append(m.conns, nc)
	}
	if len(m.conns) > maxHTTPConnections {
		_ = m.conns[0].Close()
		m.conns = slices.Delete(m.conns, 0, 1)
	}
}

func (s *Server) endpoints() http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(prometheus.CollectorFunc(s.collect),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxHTTPConnections}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "alive") })
	mux.HandleFunc("GET /readyz", s.readiness)
	return mux
}

// readiness stays 200 while writes are refused: reads still work, and no other server has the data.
func (s *Server) readiness(w http.ResponseWriter, _ *http.Request) {
	switch {
	case s.isStopping():
		http.Error(w, "stopping", http.StatusServiceUnavailable)
	case s.lacksData():
		http.Error(w, "loading", http.StatusServiceUnavailable)
	case s.member != nil && !s.member.GroupStatus().Ready:
		http.Error(w, "not level with a leader of the group", http.StatusServiceUnavailable)
	case s.files.WriteError() != nil:
		fmt.Fprintln(w, "ready, but refusing writes")
	default:
		fmt.Fprintln(w, "ready")
	}
}
