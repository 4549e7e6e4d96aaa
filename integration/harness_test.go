// Package integration tests the built winnow binary from outside.
//
// The harness, which is safe under t.Parallel and cleans up after each test:
//
//	s := startServer(t, "--maxmemory", "64mb")       a server that answers PING
//	s := launch{Env: ..., Flags: ...}.start(t)       the same, with more choices
//	s.Addr  s.Port  s.Dir  s.URL()  s.PID()  s.Log()
//	s.Kill()  s.Stop()  s.Wait()  s.Restart(flags...)
//	rdb := s.Client(3)                               go-redis, without retries
//	c := s.Dial(2)                                   a raw connection: see rawconn_test.go
//	c.Expect(`[ :1 :1 ]`, "BF.MADD", "k", "a", "b")
//	r := runWinnow(t, "ping", "--url", s.URL())      r.Stdout, r.Stderr, r.Code
//	r := runCommand(t, cmd)                          any command, as from winnowCommand or exec.Command
//	path := needProgram(t, "redis-cli")              skips the test without it; fails it in CI
//	eventually(t, "the key to expire", func() bool { ... })
//
// Under go test -race the binary has the race detector too, and a report from it fails the test.
package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// patience bounds every wait. Only a failing test ever uses it up.
const patience = 60 * time.Second

var (
	winnowBinary string
	raceEnabled  = builtWithRace()
)

func builtWithRace() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "winnow-integration")
	if err == nil {
		err = buildWinnow(dir)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		_ = os.RemoveAll(dir)
		os.Exit(1)
	}
	defer os.RemoveAll(dir)
	m.Run()
}

func buildWinnow(dir string) error {
	winnowBinary = filepath.Join(dir, "winnow")
	race := "-race=" + strconv.FormatBool(raceEnabled)
	// With its profile, the binary would share no compiled package with the tests.
	if out, err := exec.Command("go", "build", race, "-pgo=off", "-o", winnowBinary, "../cmd/winnow").CombinedOutput(); err != nil {
		return fmt.Errorf("building winnow: %w\n%s", err, out)
	}
	return nil
}

// watchSources lists the source directories while a test runs. That is how go
// test learns that a cached result is stale once one of them changes.
var watchSources = sync.OnceFunc(func() {
	for _, dir := range []string{"cmd", "server", "commands", "store", "persistence", "internal", "packed", "examples"} {
		_ = filepath.WalkDir(filepath.Join("..", dir), func(string, fs.DirEntry, error) error { return nil })
	}
})

// winnowCommand prepares the binary to run in an empty directory, without the caller's WINNOW_ and REDIS_ variables.
func winnowCommand(t testing.TB, args ...string) *exec.Cmd {
	watchSources()
	cmd := exec.Command(winnowBinary, args...)
	cmd.Dir = t.TempDir()
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "WINNOW_") || strings.HasPrefix(v, "REDIS_") })
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0")
	return cmd
}

// An outcome is what a finished program left. Code is -1 if a signal ended it.
type outcome struct {
	Stdout, Stderr string
	Code           int
}

func runWinnow(t testing.TB, args ...string) outcome {
	t.Helper()
	return runCommand(t, winnowCommand(t, args...))
}

// runCommand runs cmd to its end, capturing the outputs that the caller has not set.
func runCommand(t testing.TB, cmd *exec.Cmd) outcome {
	t.Helper()
	return startProcess(t, cmd).Wait()
}

// A process is a program running in the background. The end of the test kills it.
type process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr sharedText
	exited         chan struct{}
}

func startProcess(t testing.TB, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, exited: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.stderr
	}
	cmd.WaitDelay = time.Second
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // the exit code says it all
		close(p.exited)
	}()
	t.Cleanup(p.finish)
	return p
}

func (p *process) finish() {
	p.Kill()
	switch log := p.Log(); {
	case strings.Contains(log, "WARNING: DATA RACE"):
		p.t.Errorf("%v reported a data race:\n%s", p.cmd.Args, log)
	case p.t.Failed() && log != "":
		p.t.Logf("standard error of %v:\n%s", p.cmd.Args, log[max(0, len(log)-8000):])
	}
}

func (p *process) PID() int { return p.cmd.Process.Pid }

// Log returns the standard error so far.
func (p *process) Log() string { return p.stderr.String() }

func (p *process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Signal does nothing if the process has ended.
func (p *process) Signal(signal os.Signal) { _ = p.cmd.Process.Signal(signal) }

// Kill is kill -9, and waits for the end.
func (p *process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.exited
}

// Stop sends SIGTERM and requires a clean exit.
func (p *process) Stop() {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	if code := p.Wait().Code; code != 0 {
		p.t.Fatalf("exit code %d after SIGTERM", code)
	}
}

// Wait waits for the process to end by itself.
func (p *process) Wait() outcome {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatalf("%v is still running after %v", p.cmd.Args, patience)
	}
	return outcome{p.stdout.String(), p.stderr.String(), p.cmd.ProcessState.ExitCode()}
}

type sharedText struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (s *sharedText) Write(b []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(b)
}

func (s *sharedText) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

// A launch says how to start a server. The harness gives --port and --dir.
type launch struct {
	Flags   []string
	Env     []string // NAME=value
	Dir     string   // the data directory; by default a new one
	WorkDir string   // the working directory; by default a new, empty one
	Loading bool     // do not wait for the data to load: LOADING is an answer too
}

// An instance is a running winnow serve.
type instance struct {
	*process
	launch
	Addr, Port string
}

func startServer(t testing.TB, flags ...string) *instance {
	t.Helper()
	return launch{Flags: flags}.start(t)
}

func (l launch) start(t testing.TB) *instance {
	t.Helper()
	if l.Dir == "" {
		l.Dir = t.TempDir()
	}
	s := &instance{launch: l, Port: freePort(t)}
	s.boot(t)
	return s
}

// Restart starts the server again on the same directory, after a Stop if it is
// running, with flags added to its earlier ones. Addr changes only if another
// program has taken the port, and Log starts afresh.
func (s *instance) Restart(flags ...string) {
	s.t.Helper()
	if s.Running() {
		s.Stop()
	}
	s.Flags = slices.Concat(s.Flags, flags)
	s.boot(s.t)
}

func (s *instance) boot(t testing.TB) {
	t.Helper()
	for range 5 {
		s.Addr = "127.0.0.1:" + s.Port
		cmd := winnowCommand(t, slices.Concat([]string{"serve", "--port", s.Port, "--dir", s.Dir}, s.Flags)...)
		cmd.Env = append(cmd.Env, s.Env...)
		if s.WorkDir != "" {
			cmd.Dir = s.WorkDir
		}
		s.process = startProcess(t, cmd)
		eventually(t, "winnow to answer PING", func() bool { return !s.Running() || s.answers() })
		if s.Running() {
			return
		}
		if !strings.Contains(s.Log(), "address already in use") {
			break
		}
		s.Port = freePort(t)
	}
	t.Fatalf("winnow did not start:\n%s", s.Log())
}

// answers reports whether this server, and not another that won its port, is ready.
func (s *instance) answers() bool {
	nc, err := net.Dial("tcp", s.Addr)
	if err != nil {
		return false
	}
	defer nc.Close()
	c := newRawConn(s.t, nc)
	pong, pingErr := c.Try("PING")
	info, infoErr := c.Try("INFO", "server")
	if errors.Join(pingErr, infoErr) != nil || strings.HasPrefix(pong, `-"LOADING`) && !s.Loading {
		return false
	}
	if info[0] == '-' { // it wants a password, and says so while it loads too
		return s.Loading || strings.Contains(s.Log(), "ready to accept connections")
	}
	return strings.Contains(info, fmt.Sprintf(`process_id:%d\r`, s.PID()))
}

func (s *instance) URL() string { return "redis://" + s.Addr }

// Client returns a go-redis client on protocol 2 or 3 that never sends a command twice.
func (s *instance) Client(protocol int, adjust ...func(*redis.Options)) *redis.Client {
	options := &redis.Options{Addr: s.Addr, Protocol: protocol, MaxRetries: -1, ReadTimeout: patience, WriteTimeout: patience}
	for _, f := range adjust {
		f(options)
	}
	client := redis.NewClient(options)
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

// Dial opens a raw connection, and says HELLO 3 on it if protocol is 3.
func (s *instance) Dial(protocol int) *rawConn {
	s.t.Helper()
	c := dialRaw(s.t, "tcp", s.Addr)
	if protocol == 3 {
		if got := c.Do("HELLO", "3"); got[0] != '{' {
			s.t.Fatalf("HELLO 3: %s", got)
		}
	}
	return c
}

var portsGiven sync.Map

// freePort returns a loopback port that is free now, and that no other test has been given.
func freePort(t testing.TB) string {
	t.Helper()
	for {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		port := strconv.Itoa(l.Addr().(*net.TCPAddr).Port)
		_ = l.Close()
		if _, given := portsGiven.LoadOrStore(port, true); !given {
			return port
		}
	}
}

// eventually polls until done reports true.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", patience, what)
		}
		time.Sleep(pause)
	}
}

// needProgram returns the path of a program on PATH.
func needProgram(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		missing(t, name+" is not on PATH")
	}
	return path
}

// missing skips a test for want of something that CI installs, so there it fails the test.
func missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatal(reason + ", and CI must run every test")
	}
	t.Skip(reason)
}
