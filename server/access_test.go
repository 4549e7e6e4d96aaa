package server

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"net"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"winnow/internal/config"
)

// shortSocketPath avoids t.TempDir, whose names can be too long for a socket.
func shortSocketPath(t *testing.T) string {
	dir, err := os.MkdirTemp("", "winnow")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return filepath.Join(dir, "socket")
}

// serveTLSAlone adds the settings for TLS on a free port, with httptest's certificate, and returns a client's.
func serveTLSAlone(t *testing.T, settings map[string]string) *tls.Config {
	donor := httptest.NewTLSServer(nil)
	defer donor.Close()
	key, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...)
	path := filepath.Join(t.TempDir(), "server.pem")
	if err = errors.Join(err, os.WriteFile(path, both, 0o600)); err != nil {
		t.Fatal(err)
	}
	settings["port"], settings["tls-port"] = "0", strconv.Itoa(donor.Listener.Addr().(*net.TCPAddr).Port)
	settings["tls-cert-file"], settings["tls-key-file"] = path, path
	roots := x509.NewCertPool()
	roots.AddCert(donor.Certificate())
	return &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"}
}

func tcpFrom(ip string) net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(ip), 50000))
}

func TestProtectedModeGoesByTheAddress(t *testing.T) {
	t.Parallel()
	for ip, own := range map[string]bool{
		"127.0.0.1": true, "127.8.9.10": true, "::1": true, "::ffff:127.0.0.1": true,
		"192.0.2.7": false, "10.0.0.1": false, "128.0.0.1": false, "0.0.0.0": false,
		"2001:db8::1": false, "fe80::1%eth0": false, "::ffff:192.0.2.7": false, "::127.0.0.1": false,
	} {
		if got := mayConnect(&config.Config{ProtectedMode: true}, tcpFrom(ip)); got != own {
			t.Errorf("%s, without a password: admitted %v", ip, got)
		}
		if !mayConnect(&config.Config{ProtectedMode: true, Password: "x"}, tcpFrom(ip)) || !mayConnect(&config.Config{}, tcpFrom(ip)) {
			t.Errorf("%s is refused with a password set, or with protected-mode off", ip)
		}
	}
	if !mayConnect(&config.Config{ProtectedMode: true}, &net.UnixAddr{Net: "unix"}) {
		t.Error("a Unix socket is refused")
	}
}

// A farConn is a loopback connection that claims to come from another host.
type farConn struct{ *net.TCPConn }

func (farConn) RemoteAddr() net.Addr { return tcpFrom("192.0.2.7") }

func (r *rig) callAsAnotherHost() *caller {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		r.t.Fatal(err)
	}
	defer l.Close()
	c := newCaller(r.t, callAt(r.t, "tcp", l.Addr().String()))
	nc, err := l.Accept()
	if err != nil {
		r.t.Fatal(err)
	}
	r.welcome(farConn{nc.(*net.TCPConn)}, false)
	return c
}

func TestProtectedModeExplainsItselfAndFollowsTheSettings(t *testing.T) {
	t.Parallel()
	r := newRig(t, "loop")
	reply, _ := io.ReadAll(r.callAsAnotherHost().send("BF.ADD k x\r\n"))
	if text := string(reply); !strings.HasPrefix(text, "-DENIED ") || !strings.Contains(text, "requirepass") || strings.Count(text, "\r\n") != 1 {
		t.Fatalf("another host is told %q", reply)
	}
	admin := r.call().send("EXISTS k\r\nCONFIG SET protected-mode no\r\n").expect(":0\r\n+OK\r\n")
	r.callAsAnotherHost().send("PING\r\n").expect("+PONG\r\n")
	admin.send("CONFIG SET protected-mode yes requirepass sesame\r\n").expect("+OK\r\n")
	r.callAsAnotherHost().send("PING\r\nAUTH sesame\r\nPING\r\n").expect("-NOAUTH Authentication required.\r\n+OK\r\n+PONG\r\n")
	admin.send("CONFIG SET requirepass ''\r\n").expect("+OK\r\n")
	r.callAsAnotherHost().expect("-DENIED ")
}

func TestPasswordGuardsEveryCarrier(t *testing.T) {
	onEachCarrier(t, func(_ *testing.T, r *rig) {
		requests, replies := echoes(2, 100_000)
		r.call().send("BF.ADD k x\r\nAUTH sesame\r\nEXISTS k\r\n" + requests).expect("-NOAUTH Authentication required.\r\n+OK\r\n:0\r\n" + replies)
		r.call().send(requests).expect("-ERR Protocol error: unauthenticated bulk length\r\n").expectEnd()
	}, "requirepass", "sesame")
}

func TestMaxClientsIsExplainedOnEveryCarrier(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		first := r.call().send("PING\r\n").expect("+PONG\r\n")
		r.call().send("PING\r\n").expect("-ERR max number of clients reached\r\n").expectEnd()
		_ = first.Close()
		waitUntil(t, "the first client to go", func() bool { return len(r.clients.list()) == 0 })
		r.call().send("PING\r\n").expect("+PONG\r\n")
	}, "maxclients", "1")
}

func TestUnfinishedHandshakesHoldUpNobody(t *testing.T) {
	t.Parallel()
	r := newRig(t, "tls")
	silent := newCaller(t, callAt(t, "tcp", r.Addr().String()))
	newCaller(t, callAt(t, "tcp", r.Addr().String())).send("BF.ADD k x\r\n").expectEnd()
	r.call().send("EXISTS k\r\n").expect(":0\r\n")
	if err := r.Close(); err != nil {
		t.Fatal(err)
	}
	silent.expectEnd()
}

func TestOnlyAStaleSocketIsReplaced(t *testing.T) {
	t.Parallel()
	startOn := func(socket string) error {
		s, err := Start(Options{Settings: map[string]string{"dir": t.TempDir(), "port": "0", "unixsocket": socket}})
		if err != nil {
			return err
		}
		return s.Close()
	}
	socket := shortSocketPath(t)
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: socket})
	if err != nil {
		t.Fatal(err)
	}
	if startOn(socket) == nil {
		t.Error("a socket in use was taken over")
	}
	l.SetUnlinkOnClose(false)
	_ = l.Close()
	if err := errors.Join(startOn(socket), os.WriteFile(socket, []byte("precious"), 0o600)); err != nil {
		t.Fatalf("over a stale socket: %v", err)
	}
	err = startOn(socket)
	if text, _ := os.ReadFile(socket); err == nil || string(text) != "precious" {
		t.Errorf("over a file: error %v, and the file holds %q", err, text)
	}
}
