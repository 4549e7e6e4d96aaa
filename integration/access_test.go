package integration

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	secretWord    = "open-sesame-7731"
	needsPassword = `-"NOAUTH Authentication required."`
	wrongPassword = `-"WRONGPASS invalid username-password pair or user is disabled."`
)

func TestOnlyThePasswordOpensAConnection(t *testing.T) {
	t.Parallel()
	c := startServer(t, "--requirepass", secretWord).Dial(2)
	for _, guess := range []string{"", secretWord[1:], secretWord[:15], secretWord + "\x00", strings.ToUpper(secretWord)} {
		c.Expect(wrongPassword, "AUTH", guess)
		c.Expect(wrongPassword, "HELLO", "3", "AUTH", "default", guess, "SETNAME", "guest")
	}
	c.Expect(wrongPassword, "AUTH", "admin", secretWord)
	c.Expect(`-"NOAUTH HELLO must be called with the client already authenticated"*`, "HELLO", "3")
	c.Expect(needsPassword, "PING")

	c.Expect(`+"OK"`, "AUTH", "default", secretWord)
	c.Expect("$-1", "CLIENT", "GETNAME") // the refused HELLOs changed nothing
	c.Expect(wrongPassword, "AUTH", "wrong")
	c.Expect(`+"PONG"`, "PING")
	c.Expect(`+"RESET"`, "RESET")
	c.Expect(needsPassword, "PING")
	c.Do("HELLO", "3", "AUTH", "default", secretWord)
	c.Expect("#t", "BF.ADD", "k", "x")
}

func TestNoCommandRunsBeforeAuth(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--requirepass", secretWord)
	admin, guest := s.Dial(2), s.Dial(2)
	admin.Expect(`+"OK"`, "AUTH", secretWord)
	names := regexp.MustCompile(`[^"\s\[\]]+`).FindAllString(admin.Do("COMMAND", "LIST"), -1)
	refusal := regexp.MustCompile(`^-".*(NOAUTH Authentication required|wrong number of arguments|unknown subcommand)`)
	for _, name := range names {
		for args := strings.Split(name, "|"); len(args) < 6 && !slices.Contains([]string{"auth", "hello", "quit", "reset"}, name); args = append(args, "1") {
			if reply := guest.Do(args...); !refusal.MatchString(reply) {
				t.Errorf("%q answers %s", args, reply)
			}
		}
	}
	admin.Expect(":0", "DBSIZE")
	if len(names) < 100 {
		t.Errorf("only %d commands were tried", len(names))
	}
}

func TestOnlySmallFramesBeforeAuth(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--requirepass", secretWord)
	for input, want := range map[string]string{
		"*11\r\n":                         "unauthenticated multibulk length",
		"*2\r\n$4\r\nAUTH\r\n$16385\r\n":  "unauthenticated bulk length",
		strings.Repeat("x", 70_000):       "too big inline request",
		"AUTH " + secretWord[1:] + " '\n": "unbalanced quotes",
	} {
		c := s.Dial(2)
		c.Expect(wrongPassword, "AUTH", strings.Repeat("x", 16384))
		c.Send(input)
		c.expectReplies(protocolError(want))
		c.ExpectClosed()
	}
}

func TestRepliesDoNotPileUpBeforeAuth(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--requirepass", secretWord)
	admin := s.Dial(2)
	admin.Expect(`+"OK"`, "AUTH", secretWord)
	s.Dial(2).sendRepeated(strings.Repeat("HELLO\r\n", 1000), 150) // 30 MB of errors
	admin.awaitInfo("evicted_clients", 1, 1)
}

func TestPasswordIsNeverShown(t *testing.T) {
	t.Parallel()
	file := filepath.Join(t.TempDir(), "password")
	if err := os.WriteFile(file, []byte("\ufeff"+secretWord+"\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, source := range [][]string{{"--requirepass", secretWord}, {"--requirepass-file", file}} {
		s := startServer(t, append(source, "--loglevel", "debug", "--slowlog-log-slower-than", "0")...)
		c := s.Dial(2)
		c.Expect(needsPassword, "PING")
		c.Expect(wrongPassword, "AUTH", secretWord+"!")
		c.Expect(`+"OK"`, "AUTH", secretWord)
		c.Do("HELLO", "2", "AUTH", "default", secretWord)
		c.Send("MULTI\r\nAUTH default " + secretWord + "\r\nCONFIG SET timeout 0 requirepass " + secretWord + "2\r\nEXEC\r\n")
		c.expectReplies(`+"OK"`, `+"QUEUED"`, `+"QUEUED"`, `[ +"OK" +"OK" ]`)
		shown := c.Do("CONFIG", "SET", "requirepass", secretWord, "timeout", "soon")
		for _, command := range []string{"SLOWLOG GET -1", "CONFIG GET * requirepass", "INFO everything", "CLIENT LIST"} {
			shown += c.Do(strings.Fields(command)...)
		}
		s.Stop()
		shown += s.Log()
		if strings.Contains(shown, secretWord) || !strings.Contains(shown, `[ "AUTH" "(redacted)" ]`) {
			t.Errorf("%s: wanted AUTH in SLOWLOG, and the password nowhere:\n%s", source[0], shown)
		}
	}
}

func TestChangingThePasswordKeepsOpenConnections(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	old := s.Dial(2)
	old.Expect(`+"OK"`, "CONFIG", "SET", "requirepass", secretWord)
	old.Expect(`+"PONG"`, "PING")
	guest := s.Dial(2)
	guest.Expect(needsPassword, "PING")
	old.Expect(`+"OK"`, "CONFIG", "SET", "requirepass", "second")
	guest.Expect(wrongPassword, "AUTH", secretWord)
	old.Expect(`+"OK"`, "CONFIG", "SET", "requirepass", "")
	guest.Expect(`+"PONG"`, "PING")
}

func TestConfigSetCannotChooseFiles(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c, elsewhere := s.Dial(2), t.TempDir()
	before := c.Do("CONFIG", "GET", "*")
	for _, name := range []string{
		"dir", "DIR", "dbfilename", "appendfilename", "appenddirname", "logfile", "pidfile", "unixsocket", "config",
		"requirepass-file", "tls-cert-file", "tls-key-file", "tls-ca-cert-file",
	} {
		c.Expect(`-"ERR "*`, "CONFIG", "SET", "timeout", "1000", name, elsewhere)
	}
	c.Expect(`-"ERR "*`, "CONFIG", "REWRITE")
	c.Expect(before, "CONFIG", "GET", "*")
	c.Expect(`+"OK"`, "SAVE")
	if strays, err := os.ReadDir(elsewhere); len(strays) > 0 || err != nil {
		t.Errorf("found %v, error %v", strays, err)
	}
}

// An identity is a certificate for 127.0.0.1 and its key, in memory and in files.
type identity struct {
	tls.Certificate
	certFile, keyFile string
}

// newIdentity makes an authority if issuer is nil.
func newIdentity(t *testing.T, issuer *identity, validUntil time.Time) *identity {
	public, private, _ := ed25519.GenerateKey(rand.Reader) // it never fails
	cert := &x509.Certificate{NotAfter: validUntil, IPAddresses: []net.IP{{127, 0, 0, 1}}, IsCA: issuer == nil, BasicConstraintsValid: true}
	cert.Subject.CommonName = "leaf"
	if issuer == nil {
		cert.Subject.CommonName, issuer = "authority", &identity{Certificate: tls.Certificate{Leaf: cert, PrivateKey: private}}
	}
	der, certErr := x509.CreateCertificate(rand.Reader, cert, issuer.Leaf, public, issuer.PrivateKey)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	dir := t.TempDir()
	id := &identity{certFile: filepath.Join(dir, "cert.pem"), keyFile: filepath.Join(dir, "key.pem")}
	err := errors.Join(certErr, keyErr,
		os.WriteFile(id.certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), 0o600),
		os.WriteFile(id.keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	if err == nil {
		id.Certificate, err = tls.LoadX509KeyPair(id.certFile, id.keyFile)
	}
	if err != nil {
		t.Fatal(err)
	}
	return id
}

// A tlsServer has a TLS port beside its plain one.
type tlsServer struct {
	*instance
	authority *identity
	port      string
}

func startTLSServer(t *testing.T, authority *identity, flags ...string) tlsServer {
	own, port := newIdentity(t, authority, time.Now().Add(time.Hour)), freePort(t)
	return tlsServer{startServer(t, append(flags, "--tls-port", port, "--tls-cert-file", own.certFile, "--tls-key-file", own.keyFile)...), authority, port}
}

func (s tlsServer) add(t *testing.T, item string, adjust func(*redis.Options)) error {
	roots := x509.NewCertPool()
	roots.AddCert(s.authority.Leaf)
	return s.Client(3, func(o *redis.Options) {
		o.Addr, o.TLSConfig, o.DialTimeout, o.DialerRetries = "127.0.0.1:"+s.port, &tls.Config{RootCAs: roots}, patience, 1
	}, adjust).BFAdd(t.Context(), "k", item).Err()
}

func TestTLSWithAPassword(t *testing.T) {
	t.Parallel()
	s := startTLSServer(t, newIdentity(t, nil, time.Now().Add(time.Hour)), "--requirepass", secretWord)
	for name, adjust := range map[string]func(*redis.Options){
		"no password": func(*redis.Options) {},
		"plain text":  func(o *redis.Options) { o.Password, o.TLSConfig = secretWord, nil },
		"TLS 1.1": func(o *redis.Options) {
			o.Password, o.TLSConfig.MinVersion, o.TLSConfig.MaxVersion = secretWord, tls.VersionTLS10, tls.VersionTLS11
		},
	} {
		if s.add(t, name, adjust) == nil {
			t.Errorf("%s is accepted", name)
		}
	}
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		if err := s.add(t, tls.VersionName(version), func(o *redis.Options) { o.Password, o.TLSConfig.MaxVersion = secretWord, version }); err != nil {
			t.Error(err)
		}
	}
	plain := s.Dial(2)
	plain.Expect(`+"OK"`, "AUTH", secretWord)
	plain.Expect(":2", "BF.CARD", "k")
}

func TestTLSWithClientCertificates(t *testing.T) {
	t.Parallel()
	later := time.Now().Add(time.Hour)
	authority := newIdentity(t, nil, later)
	s := startTLSServer(t, authority, "--tls-ca-cert-file", authority.certFile)
	for name, id := range map[string]*identity{
		"valid":      newIdentity(t, authority, later),
		"expired":    newIdentity(t, authority, time.Now().Add(-time.Hour)),
		"a stranger": newIdentity(t, newIdentity(t, nil, later), later),
		"none":       {},
	} {
		err := s.add(t, name, func(o *redis.Options) {
			o.TLSConfig.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &id.Certificate, nil }
		})
		if (err == nil) != (name == "valid") {
			t.Errorf("%s: error %v", name, err)
		}
	}
	s.Dial(2).Expect(":1", "BF.CARD", "k")
}

func TestBadAccessFilesStopTheStart(t *testing.T) {
	t.Parallel()
	later := time.Now().Add(time.Hour)
	one, other := newIdentity(t, nil, later), newIdentity(t, nil, later)
	withKey := []string{"--tls-port", freePort(t), "--tls-cert-file", one.certFile, "--tls-key-file"}
	for cause, flags := range map[string][]string{
		"does not match":     slices.Concat(withKey, []string{other.keyFile}),
		"no PEM certificate": slices.Concat(withKey, []string{one.keyFile, "--tls-ca-cert-file", one.keyFile}),
		"tls-port":           {"--tls-ca-cert-file", one.certFile},
		"requirepass-file":   {"--requirepass-file", os.DevNull},
	} {
		r := runWinnow(t, slices.Concat([]string{"serve", "--port", freePort(t)}, flags)...)
		if r.Code == 0 || !strings.Contains(r.Stderr, cause) || strings.Count(r.Stderr, "\n") != 1 {
			t.Errorf("wanted one line with %q, got exit code %d and %q", cause, r.Code, r.Stderr)
		}
	}
}
