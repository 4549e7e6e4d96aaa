package integration

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

func putFile(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// hangUp sends SIGHUP, and returns what the server logs about it.
func (s *instance) hangUp(t *testing.T) (logged string) {
	t.Helper()
	before := len(s.Log())
	s.Signal(syscall.SIGHUP)
	eventually(t, "the reload to be logged", func() bool {
		logged = s.Log()[before:]
		return strings.Contains(logged, "reloaded the settings") || strings.Contains(logged, "could not reload")
	})
	return logged
}

func requireParts(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is not in:\n%s", part, text)
		}
	}
}

func TestSIGHUPAppliesWhatChangedInTheFiles(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	settings, password := filepath.Join(dir, "config.yaml"), filepath.Join(dir, "password")
	putFile(t, settings, "maxmemory: 100mb\ntimeout: 500\n")
	putFile(t, password, "first-secret\n")
	s := launch{WorkDir: dir, Flags: []string{"--requirepass-file", password, "--maxclients", "77"}}.start(t)
	c := s.Dial(2)
	c.Expect(`+"OK"`, "AUTH", "first-secret")
	c.Expect(`+"OK"`, "CONFIG", "SET", "timeout", "600")

	putFile(t, settings, "maxmemory: 200mb\ntimeout: 500\nmaxclients: 5\nlogformat: json\nappendonly: no\n"+
		"templates:\n  - prefix: 'big:'\n    capacity: 5000\n")
	putFile(t, password, "second-secret\r\n")
	logged := s.hangUp(t)
	requireParts(t, logged, "setting=maxmemory value=209715200", "setting=requirepass\n", "setting=templates", "only after a restart setting=logformat")
	if strings.Contains(logged, "-secret") {
		t.Fatalf("a password is in the log:\n%s", logged)
	}
	c.Expect(`[ "maxmemory" "209715200" ]`, "CONFIG", "GET", "maxmemory")
	c.Expect(`[ "timeout" "600" ]`, "CONFIG", "GET", "timeout")
	c.Expect(`[ "maxclients" "77" ]`, "CONFIG", "GET", "maxclients")
	awaitPersistence(t, c, "aof_enabled:0")
	c.Expect(":1", "BF.ADD", "big:one", "a")
	c.Expect("[ :5000 ]", "BF.INFO", "big:one", "CAPACITY")
	s.Dial(2).Expect(`-"WRONGPASS"*`, "AUTH", "first-secret")
	s.Dial(2).Expect(`+"OK"`, "AUTH", "second-secret")

	// Each of these has one good change beside the fault, which must not be made either.
	putFile(t, settings, "maxmemory: 300mb\ntimeout: soon\n")
	requireParts(t, s.hangUp(t), "nothing has changed", "line 2: timeout")
	putFile(t, settings, "maxmemory: 300mb\n")
	putFile(t, password, "")
	requireParts(t, s.hangUp(t), "nothing has changed", "requirepass-file")
	c.Expect(`[ "maxmemory" "209715200" ]`, "CONFIG", "GET", "maxmemory")
	s.Dial(2).Expect(`+"OK"`, "AUTH", "second-secret")
}

func TestRenewedCertificateIsPickedUp(t *testing.T) {
	t.Parallel()
	dir, tlsPort, metricsAddr := t.TempDir(), freePort(t), "127.0.0.1:"+freePort(t)
	// As in a Kubernetes volume, the files are reached through one link, which a renewal replaces.
	renew := func() (certFile, keyFile string) {
		cert, key := writeSelfSigned(t)
		volume, next := filepath.Dir(cert), filepath.Join(dir, "next")
		err := errors.Join(os.Rename(key, filepath.Join(volume, "key.pem")), os.Symlink(volume, next), os.Rename(next, filepath.Join(dir, "current")))
		if err != nil {
			t.Fatal(err)
		}
		return filepath.Join(dir, "current", filepath.Base(cert)), filepath.Join(dir, "current", "key.pem")
	}
	certFile, keyFile := renew()
	s := startServer(t, "--tls-port", tlsPort, "--tls-cert-file", certFile, "--tls-key-file", keyFile, "--metrics-addr", metricsAddr)
	connect := func() (*rawConn, *x509.Certificate) {
		nc, err := tls.Dial("tcp", "127.0.0.1:"+tlsPort, &tls.Config{InsecureSkipVerify: true})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = nc.Close() })
		return newRawConn(t, nc), nc.ConnectionState().PeerCertificates[0]
	}
	open, first := connect()

	renew()
	eventually(t, "the renewal to be noticed", func() bool { return strings.Contains(s.Log(), "using the renewed TLS files") })
	_, second := connect()
	renew()
	s.hangUp(t)
	_, third := connect()
	putFile(t, keyFile, "half a file")
	requireParts(t, s.hangUp(t), "nothing has changed", "tls-key-file")
	if _, fourth := connect(); first.Equal(second) || second.Equal(third) || !third.Equal(fourth) {
		t.Fatal("each sound renewal, and no other, should change the certificate")
	}
	open.Expect(`+"PONG"`, "PING")

	response, err := http.Get("http://" + metricsAddr + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	page, _ := io.ReadAll(response.Body)
	expiry := strconv.FormatFloat(float64(third.NotAfter.Unix()), 'g', -1, 64)
	requireParts(t, string(page), fmt.Sprintf("winnow_tls_certificate_expiry_timestamp_seconds %s\n", expiry))
}
