package integration

import (
	"crypto/tls"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// startAsRedis starts "winnow redis-server" on loopback, with input as its standard input.
func startAsRedis(t *testing.T, input string, args ...string) *instance {
	t.Helper()
	s := &instance{launch: launch{Dir: t.TempDir()}, Port: lastingPort(t)}
	s.Addr = "127.0.0.1:" + s.Port
	line := append(append([]string{"redis-server"}, args...), "--bind", "127.0.0.1", "--port", s.Port, "--dir", s.Dir)
	cmd := winnowCommand(t, line...)
	cmd.Stdin = strings.NewReader(input)
	s.process = awaitReady(t, cmd)
	return s
}

func awaitReady(t *testing.T, cmd *exec.Cmd) *process {
	t.Helper()
	p := startProcess(t, cmd)
	eventually(t, "winnow to start", func() bool { return !p.Running() || strings.Contains(p.Log(), "ready to accept") })
	if !p.Running() {
		t.Fatal("winnow did not start")
	}
	return p
}

// sampleRedisConf finds the file that was installed with Redis: conda's, or Debian's.
func sampleRedisConf(t *testing.T) string {
	beside := filepath.Join(filepath.Dir(needProgram(t, "redis-server")), "../etc/redis.conf")
	for _, path := range []string{beside, "/etc/redis/redis.conf"} {
		if _, err := os.ReadFile(path); err == nil {
			return path
		}
	}
	missing(t, "there is no sample redis.conf")
	return ""
}

func TestRedisOwnSampleConfStartsTheServer(t *testing.T) {
	t.Parallel()
	s := startAsRedis(t, "", sampleRedisConf(t), "--daemonize", "no", "--logfile", "")
	c := s.Dial(2)
	c.Expect(":1", "BF.ADD", "k", "x")
	expectSetting(c, "appendonly", "no")
	log := s.Log()
	if strings.Count(log, "WRN") != 1 || !strings.Contains(log, "appendonly is no") || strings.Count(log, "client-output-buffer-limit") != 1 {
		t.Errorf("the log is:\n%s", log)
	}
}

// What a real Redis shows is what its CONFIG REWRITE may put in a file, so each name must be known.
func TestEveryDirectiveOfRedisIsTakenAtItsDefault(t *testing.T) {
	t.Parallel()
	port := lastingPort(t)
	peer := startProcess(t, exec.Command(needProgram(t, "redis-server"), "--bind", "127.0.0.1", "--port", port, "--dir", t.TempDir()))
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:" + port})
	defer client.Close()
	eventually(t, "Redis to start", func() bool { return strings.Contains(peer.stdout.String(), "Ready to accept") })
	values, err := client.ConfigGet(t.Context(), "*").Result()
	if err != nil || len(values) < 150 {
		t.Fatal(len(values), err)
	}
	var conf strings.Builder
	for name, value := range values {
		conf.WriteString(name + ` "` + value + "\"\n")
	}
	s := startAsRedis(t, conf.String(), "-")
	for _, name := range []string{"save", "maxmemory", "appendonly", "appendfsync", "maxclients", "dbfilename", "tls-auth-clients"} {
		expectSetting(s.Dial(2), name, values[name])
	}
	if strings.Count(s.Log(), "WRN") != 1 {
		t.Errorf("only appendonly should draw a warning:\n%s", s.Log())
	}
}

func TestUserDirectivesGuardTheServer(t *testing.T) {
	t.Parallel()
	conf := fileHolding(t, "redis.conf", "user default off\r\nuser ann on \">open sesame\" ~app:* +@bloom\r\n")
	s := startAsRedis(t, "", conf, "--user", "root", "on", ">"+secretWord, "~*", "+@all", "-flushall")
	ann, root := s.Dial(2), s.Dial(2)
	ann.Expect(`-"NOAUTH"*`, "BF.ADD", "app:k", "x")
	ann.Expect(`+"OK"`, "AUTH", "ann", "open sesame")
	ann.Expect(":1", "BF.ADD", "app:k", "x")
	ann.Expect(`-"NOPERM"*`, "BF.ADD", "other", "x")
	root.Expect(`+"OK"`, "AUTH", "root", secretWord)
	root.Expect(`-"NOPERM"*`, "FLUSHALL")
	root.Expect(`[ ]`, "CONFIG", "GET", "user")

	// A reload takes the settings, and cannot open the server by dropping its users.
	if err := os.WriteFile(conf, []byte("timeout 500\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	s.Signal(syscall.SIGHUP)
	eventually(t, "the reload", func() bool { return strings.Contains(s.Log(), "reloaded the settings") })
	expectSetting(root, "timeout", "500")
	s.Dial(2).Expect(`-"NOAUTH"*`, "DBSIZE")
	if log := s.Log(); !strings.Contains(log, "only after a restart setting=user") || strings.Contains(log, secretWord) {
		t.Errorf("the log is:\n%s", log)
	}
	runWinnow(t, "--port", freePort(t), "--user", "ann", "on", "-flushal").failsWith(t, `the directive for the user "ann": word 4, "-flushal"`)
}

func TestPasswordFromStandardInputOutlivesAReload(t *testing.T) {
	t.Parallel()
	s := startAsRedis(t, "requirepass "+secretWord, "-")
	s.Signal(syscall.SIGHUP)
	eventually(t, "the reload", func() bool { return strings.Contains(s.Log(), "reloaded the settings") })
	s.Dial(2).Expect(`-"NOAUTH"*`, "DBSIZE")
}

func TestSavePairsWaitForTheirChanges(t *testing.T) {
	t.Parallel()
	few, enough := startAsRedis(t, "", "--save", "1", "1000"), startAsRedis(t, "", "--save", "3600", "1", "1", "2")
	for _, s := range []*instance{few, enough} {
		s.Dial(2).Expect(":1", "BF.ADD", "a", "x")
		s.Dial(2).Expect(":1", "BF.ADD", "b", "x")
	}
	eventually(t, "a snapshot", func() bool { return strings.Contains(enough.Log(), "saved a snapshot") })
	if strings.Contains(few.Log(), "saved a snapshot") {
		t.Error("two changes passed for a thousand")
	}
}

func TestBindSkipsOnlyOptionalAddressesThatTheMachineLacks(t *testing.T) {
	t.Parallel()
	const absent = "192.0.2.250" // reserved for documentation
	s := startServer(t, "--bind", "-"+absent+" 127.0.0.1")
	expectSetting(s.Dial(2), "bind", "-"+absent+" 127.0.0.1")
	runWinnow(t, "--port", freePort(t), "--bind", "127.0.0.1", absent).failsWith(t, absent)
	runWinnow(t, "--port", freePort(t), "--loglevel", "warning", "--bind", "-"+absent).failsWith(t, "has none of the addresses")
	runWinnow(t, "--port", s.Port, "--bind", "-127.0.0.1").failsWith(t, "already in use")
}

func TestTLSDirectivesChooseWhoGetsIn(t *testing.T) {
	t.Parallel()
	later := time.Now().Add(time.Hour)
	authority := newIdentity(t, nil, later)
	clients := map[string]*identity{"none": {}, "stranger": newIdentity(t, newIdentity(t, nil, later), later)}
	for mode, admitted := range map[string]string{"optional": "none", "no": "none stranger"} {
		s := startTLSServer(t, authority, "--tls-ca-cert-file", authority.certFile, "--tls-auth-clients", mode, "--tls-protocols", "TLSv1.3")
		for name, id := range clients {
			err := s.add(t, name, func(o *redis.Options) {
				o.TLSConfig.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &id.Certificate, nil }
			})
			if (err == nil) != strings.Contains(admitted, name) {
				t.Errorf("with %s, %s got the error %v", mode, name, err)
			}
		}
		if s.add(t, "old", func(o *redis.Options) { o.TLSConfig.MaxVersion = tls.VersionTLS12 }) == nil {
			t.Error("TLS 1.2 is accepted")
		}
	}
}

func TestSystemdHearsThatTheServerIsReady(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "sock") // A socket's path must be short.
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(dir)
	socket, err := net.ListenPacket("unixgram", filepath.Join(dir, "s"))
	if err != nil {
		t.Fatal(err)
	}
	defer socket.Close()
	launch{Env: []string{"NOTIFY_SOCKET=" + socket.LocalAddr().String()}}.start(t)
	_ = socket.SetDeadline(time.Now().Add(patience))
	message := make([]byte, 64)
	n, _, err := socket.ReadFrom(message)
	if string(message[:n]) != "READY=1" {
		t.Errorf("got %q, %v", message[:n], err)
	}
}
