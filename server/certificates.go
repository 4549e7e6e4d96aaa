package server

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"time"

	"winnow/internal/config"
	"winnow/internal/periodic"
)

// certificatePeriod is how often the TLS files are read, to see whether they have been renewed.
const certificatePeriod = 2 * time.Second

// certificates are the TLS files as they were read at one time. New connections
// use the latest that were sound, and open ones keep what they began with.
type certificates struct {
	config *tls.Config
	files  tlsFiles
}

// tlsFiles are the contents of the TLS files. Comparing contents also notices a
// renewal that keeps the size and time, or swaps a link as Kubernetes does.
type tlsFiles struct{ cert, key, authority []byte }

func (f tlsFiles) equal(other tlsFiles) bool {
	return bytes.Equal(f.cert, other.cert) && bytes.Equal(f.key, other.key) && bytes.Equal(f.authority, other.authority)
}

// readTLSFiles keeps from last what came from a pipe, which can be read only once.
func readTLSFiles(cfg *config.Config, last tlsFiles) (f tlsFiles, err error) {
	read := func(setting, path string, before []byte) []byte {
		if err != nil || path == "" {
			return nil
		}
		if before != nil && config.IsPipe(path) {
			return before
		}
		contents, readErr := os.ReadFile(path)
		if readErr != nil {
			err = fmt.Errorf("%s: %w", setting, readErr)
		}
		return contents
	}
	f.cert = read("tls-cert-file", cfg.TLSCertFile, last.cert)
	f.key = read("tls-key-file", cfg.TLSKeyFile, last.key)
	f.authority = read("tls-ca-cert-file", cfg.TLSCACertFile, last.authority)
	return f, err
}

var clientAuthTypes = map[config.ClientAuth]tls.ClientAuthType{
	config.ClientAuthRequired: tls.RequireAndVerifyClientCert,
	config.ClientAuthOptional: tls.VerifyClientCertIfGiven,
	config.ClientAuthNone:     tls.NoClientCert,
}

// loadCertificates reads the TLS files. It returns last itself, which may be nil, if they have not changed.
func loadCertificates(cfg *config.Config, last *certificates) (*certificates, error) {
	var lastFiles tlsFiles
	if last != nil {
		lastFiles = last.files
	}
	files, err := readTLSFiles(cfg, lastFiles)
	if err != nil || last != nil && files.equal(lastFiles) {
		return last, err
	}
	pair, err := tls.X509KeyPair(files.cert, files.key)
	if err != nil {
		return last, fmt.Errorf("tls-cert-file and tls-key-file: %w", err)
	}
	tlsConfig := &tls.Config{Certificates: []tls.Certificate{pair}, MinVersion: tls.VersionTLS12}
	if cfg.TLS13Only {
		tlsConfig.MinVersion = tls.VersionTLS13
	}
	if cfg.TLSCACertFile != "" {
		tlsConfig.ClientAuth = clientAuthTypes[cfg.TLSClientAuth]
		tlsConfig.ClientCAs = x509.NewCertPool()
		if !tlsConfig.ClientCAs.AppendCertsFromPEM(files.authority) {
			return last, fmt.Errorf("tls-ca-cert-file: %s holds no PEM certificate", cfg.TLSCACertFile)
		}
	}
	return &certificates{config: tlsConfig, files: files}, nil
}

// expiry returns when the first of the certificates in the server's chain expires.
func (c *certificates) expiry() (earliest time.Time) {
	for _, der := range c.config.Certificates[0].Certificate {
		cert, err := x509.ParseCertificate(der)
		if err == nil && (earliest.IsZero() || cert.NotAfter.Before(earliest)) {
			earliest = cert.NotAfter
		}
	}
	return earliest
}

// useCertificates makes new connections use c. The caller holds reloadMu.
func (s *Server) useCertificates(c *certificates) {
	if s.certificates.Swap(c) != c {
		s.logger.Info().Time("expires", c.expiry()).Msg("using the renewed TLS files")
	}
}

// watchCertificates picks up renewed TLS files, until the server stops.
func (s *Server) watchCertificates() {
	var lastProblem string
	failures := 0
	periodic.Run(s.stopping, certificatePeriod, nil, func() {
		s.reloadMu.Lock()
		defer s.reloadMu.Unlock()
		c, err := loadCertificates(s.config.Load(), s.certificates.Load())
		if err == nil {
			lastProblem = ""
			s.useCertificates(c)
			return
		}
		if err.Error() != lastProblem {
			lastProblem = err.Error()
			failures = 0
		}
		failures++
		if failures == 2 { // the first look may have fallen between the writing of two files
			s.logger.Error().Err(err).Msg("the TLS files have changed and cannot be used: keeping the old ones")
		}
	})
}
