package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// runClientScript runs a script of testdata, which ends by printing OK if its checks held.
func runClientScript(t *testing.T, interpreter, script, serverURL string) {
	t.Helper()
	if _, err := os.Stat(script); err != nil { // this also ties go test's cached result to the script
		t.Fatal(err)
	}
	r := runCommand(t, exec.Command(interpreter, script, serverURL))
	if r.Code != 0 || !strings.HasSuffix(r.Stderr+r.Stdout, "OK\n") {
		t.Errorf("%s exited with %d:\n%s", script, r.Code, r.Stdout)
	}
}

func TestNodeClients(t *testing.T) {
	t.Parallel()
	node := needProgram(t, "node")
	if _, err := os.Stat("testdata/node/node_modules"); err != nil {
		missing(t, "npm ci has not been run in integration/testdata/node")
	}
	for _, client := range []string{"node-redis", "ioredis"} {
		t.Run(client, func(t *testing.T) {
			t.Parallel()
			runClientScript(t, node, "testdata/node/"+client+".js", startServer(t).URL())
		})
	}
}

func TestRedisPy(t *testing.T) {
	t.Parallel()
	python := needProgram(t, "python3")
	if exec.Command(python, "-c", "import redis").Run() != nil {
		missing(t, "python3 cannot import redis")
	}
	for name, serve := range map[string]func(*testing.T) string{
		"defaults": func(t *testing.T) string { return startServer(t).URL() },
		"RESP3":    func(t *testing.T) string { return startServer(t).URL() + "?protocol=3" },
		"TLS":      serveRedisPyOverTLS,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			runClientScript(t, python, "testdata/python/helpers.py", serve(t))
		})
	}
}

// serveRedisPyOverTLS asks for a password and a client certificate too.
func serveRedisPyOverTLS(t *testing.T) string {
	cert, key := writeSelfSigned(t)
	port := freePort(t)
	startServer(t, "--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert, "--requirepass", "s3cret")
	query := url.Values{"ssl_ca_certs": {cert}, "ssl_certfile": {cert}, "ssl_keyfile": {key}}
	return "rediss://:s3cret@127.0.0.1:" + port + "?" + query.Encode()
}

// writeSelfSigned makes one certificate that serves as authority, server and client.
func writeSelfSigned(t *testing.T) (certFile, keyFile string) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: "winnow test"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	write := func(kind string, der []byte, err error) string {
		path := filepath.Join(t.TempDir(), "file.pem")
		if err == nil {
			err = os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
		return path
	}
	certDER, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	keyDER, keyErr := x509.MarshalPKCS8PrivateKey(key)
	return write("CERTIFICATE", certDER, certErr), write("PRIVATE KEY", keyDER, keyErr)
}
