package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"

	"winnow/internal/config"
	"winnow/internal/replication"
	"winnow/server/internal/replica"
)

// loneHost adds replication.Replica to the host of a server that is in no group.
type loneHost struct{ host }

func (h loneHost) Link() (replication.Link, bool) { return h.follower.Link() }

func (h loneHost) Follow(address string) (changed bool, _ error) {
	defer h.showPrimary()
	return h.follower.Follow(address)
}

func (h loneHost) Promote() error {
	defer h.showPrimary()
	return h.follower.Promote()
}

func (s *Server) newFollower() *replica.Follower {
	return replica.New(replica.Options{
		Store: s.store, Engine: s.engine, Files: s.keeper, Dir: s.dir, Config: s.config.Load,
		Dial: s.dialPrimary, Port: s.tcpPort(), Logger: s.logger,
	})
}

// startFollower must come between loading the data and admitting clients.
func (s *Server) startFollower() error {
	if s.follower == nil {
		return nil
	}
	defer s.showPrimary()
	return s.follower.Start()
}

// showPrimary makes CONFIG GET tell whom the server follows now.
func (s *Server) showPrimary() {
	_ = s.changeConfig(func(current *config.Config) (*config.Config, error) {
		link, _ := s.follower.Link()
		return current.Following(link.Address), nil
	})
}

// primaryLink reports false if the server follows nobody.
func (s *Server) primaryLink() (_ replication.Link, follows bool) {
	if s.follower == nil {
		return replication.Link{}, false
	}
	return s.follower.Link()
}

// lacksData reports whether clients are answered LOADING.
func (s *Server) lacksData() bool {
	link, follows := s.primaryLink()
	return s.loading.Load() || follows && !link.Whole
}

func (s *Server) dialPrimary(ctx context.Context, address string) (net.Conn, error) {
	cfg := s.config.Load()
	if !cfg.Primary.TLS {
		return s.dial(ctx, address)
	}
	tlsConfig, err := s.primaryTLS(cfg)
	if err != nil {
		return nil, err
	}
	tlsConfig.ServerName, _ = replication.SplitAddress(address)
	nc, err := s.dial(ctx, address)
	if err != nil {
		return nil, err
	}
	secure := tls.Client(nc, tlsConfig)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = nc.Close()
		return nil, fmt.Errorf("TLS: %w", err)
	}
	return secure, nil
}

// primaryTLS reads the TLS files afresh, so that each connection has the renewed ones.
func (s *Server) primaryTLS(cfg *config.Config) (*tls.Config, error) {
	var last tlsFiles
	if certs := s.certificates.Load(); certs != nil {
		last = certs.files
	}
	files, err := readTLSFiles(cfg, last)
	if err != nil {
		return nil, err
	}
	tlsConfig := &tls.Config{MinVersion: tls.VersionTLS12}
	if cfg.TLS13Only {
		tlsConfig.MinVersion = tls.VersionTLS13
	}
	if cfg.TLSCertFile != "" {
		pair, err := tls.X509KeyPair(files.cert, files.key)
		if err != nil {
			return nil, fmt.Errorf("tls-cert-file and tls-key-file: %w", err)
		}
		tlsConfig.Certificates = []tls.Certificate{pair}
	}
	if cfg.TLSCACertFile != "" {
		tlsConfig.RootCAs = x509.NewCertPool()
		if !tlsConfig.RootCAs.AppendCertsFromPEM(files.authority) {
			return nil, fmt.Errorf("tls-ca-cert-file: %s holds no PEM certificate", cfg.TLSCACertFile)
		}
	}
	return tlsConfig, nil
}

// replicaMetrics describe the link to the primary.
func replicaMetrics(w metricWriter, link replication.Link) {
	w.flag("replica_link_up", "1 if the primary's writes are arriving.", link.State == replication.LinkUp)
	w.gauge("replica_offset_bytes", "How much of the primary's stream has been applied.", float64(link.Offset))
	w.counter("replica_full_syncs_total", "Snapshots loaded from the primary.", float64(link.FullSyncs))
	w.counter("replica_partial_syncs_total", "Times that the stream has resumed without a snapshot.", float64(link.Resumptions))
	w.gauge("replica_skipped_keys", "About how many of the primary's keys are of other types, and so not copied.", float64(link.SkippedKeys))
}
