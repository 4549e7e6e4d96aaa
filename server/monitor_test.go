package server

import (
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/internal/vfs"
)

// A monitored server has metrics-addr set, on a directory that can stall or fail.
type monitored struct {
	*Server
	t    *testing.T
	url  string
	disk *waywardDir
	rdb  *redis.Client
}

type waywardDir struct {
	vfs.Dir
	stall atomic.Pointer[chan struct{}] // List and Create wait for it to close
	full  atomic.Bool
}

func (d *waywardDir) hold() (release func()) {
	stall := make(chan struct{})
	d.stall.Store(&stall)
	return func() { close(stall) }
}

func (d *waywardDir) wait() {
	if stall := d.stall.Load(); stall != nil {
		<-*stall
	}
}

func (d *waywardDir) List() ([]string, error) {
	d.wait()
	return d.Dir.List()
}

func (d *waywardDir) Create(name string) (vfs.File, error) {
	d.wait()
	file, err := d.Dir.Create(name)
	return waywardFile{file, d}, err
}

type waywardFile struct {
	vfs.File
	dir *waywardDir
}

func (f waywardFile) Write(b []byte) (int, error) {
	if f.dir.full.Load() {
		return 0, syscall.ENOSPC
	}
	return f.File.Write(b)
}

func newMonitored(t *testing.T) *monitored {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return &monitored{t: t, url: "http://" + l.Addr().String(), disk: &waywardDir{}}
}

func (m *monitored) metricsAddr() string { return strings.TrimPrefix(m.url, "http://") }

func (m *monitored) open(log io.Writer) (err error) {
	env := realEnvironment()
	env.openDir = func(path string) (_ vfs.Dir, err error) {
		m.disk.Dir, err = vfs.Make(path)
		return m.disk, err
	}
	settings := map[string]string{"dir": m.t.TempDir(), "metrics-addr": m.metricsAddr(), "maxmemory": "1gb"}
	if m.Server, err = start(Options{Addr: "127.0.0.1:0", Settings: settings, Log: log}, env); err != nil {
		return err
	}
	m.rdb = redis.NewClient(&redis.Options{Addr: m.Addr().String(), MaxRetries: -1, ReadTimeout: time.Minute})
	m.t.Cleanup(func() { _, _ = m.rdb.Close(), m.Close() })
	return nil
}

func startMonitored(t *testing.T, log io.Writer) *monitored {
	m := newMonitored(t)
	if err := m.open(log); err != nil {
		t.Fatal(err)
	}
	return m
}

// get returns the status and the body, or the error as text.
func (m *monitored) get(path string) string {
	response, err := http.Get(m.url + path)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body) // a short body fails the comparison
	return response.Status + "\n" + string(body)
}

// await waits until one answer from path has all the lines.
func (m *monitored) await(path string, lines ...string) {
	m.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		page, absent := "\n"+m.get(path), []string(nil)
		for _, line := range lines {
			if !strings.Contains(page, "\n"+line+"\n") {
				absent = append(absent, line)
			}
		}
		if absent == nil {
			return
		} else if time.Now().After(deadline) {
			m.t.Fatalf("%s lacks %q:%s", path, absent, page)
		}
	}
}

func (m *monitored) do(args ...any) {
	m.t.Helper()
	if err := m.rdb.Do(m.t.Context(), args...).Err(); err != nil {
		m.t.Fatalf("%.5v: %v", args, err)
	}
}

func TestHealthFromLoadingToLastSnapshot(t *testing.T) {
	t.Parallel()
	m, finished := newMonitored(t), make(chan error)
	release := m.disk.hold()
	go func() { finished <- m.open(nil) }()
	m.await("/readyz", "503 Service Unavailable", "loading")
	m.await("/healthz", "200 OK")
	m.await("/metrics", "winnow_loading 1")
	if page := m.get("/metrics"); strings.Contains(page, "winnow_filter") {
		t.Errorf("filters were counted while loading:\n%s", page)
	}
	release()
	if err := <-finished; err != nil {
		t.Fatal(err)
	}
	m.await("/readyz", "200 OK", "ready")
	m.await("/metrics", "winnow_loading 0")

	m.do("BF.ADD", "k", "a")
	release = m.disk.hold()
	go func() { finished <- m.Close() }()
	m.await("/readyz", "503 Service Unavailable", "stopping")
	m.await("/healthz", "200 OK")
	release()
	if err := <-finished; err != nil {
		t.Fatal(err)
	}
	if got := m.get("/healthz"); strings.HasPrefix(got, "200") {
		t.Error("/healthz answers after Close")
	}
}

func TestStillReadyWhileRefusingWrites(t *testing.T) {
	t.Parallel()
	m := startMonitored(t, nil)
	m.disk.full.Store(true)
	for _, command := range [][]any{{"BF.ADD", "k", "a"}, {"BF.ADD", "k", "b"}, {"SAVE"}} {
		if m.rdb.Do(t.Context(), command...).Err() == nil {
			t.Fatalf("%v worked on a full disk", command)
		}
	}
	m.await("/readyz", "200 OK", "ready, but refusing writes")
	m.await("/metrics", "winnow_writes_refused 1", "winnow_snapshot_last_failed 1", `winnow_error_replies_total{code="MISCONF"} 1`)
	m.disk.full.Store(false)
	m.do("SAVE")
	m.await("/readyz", "200 OK", "ready")
	m.await("/metrics", "winnow_writes_refused 0", "winnow_snapshot_last_failed 0")
}

func TestMetricsPortInUse(t *testing.T) {
	t.Parallel()
	first, second := startMonitored(t, nil), newMonitored(t)
	second.url = first.url
	err := second.open(nil)
	if !errors.Is(err, syscall.EADDRINUSE) || !strings.HasPrefix(err.Error(), "metrics-addr: ") {
		t.Fatalf("the start gave %v", err)
	}
	if second.disk.Dir != nil {
		t.Error("the data directory was opened all the same")
	}
}

func TestFailedStartFreesMetricsPort(t *testing.T) {
	t.Parallel()
	m := newMonitored(t)
	settings := map[string]string{"dir": os.DevNull, "metrics-addr": m.metricsAddr()}
	if _, err := Start(Options{Addr: "127.0.0.1:0", Settings: settings}); err == nil {
		t.Fatal("the server started without a directory")
	}
	if err := m.open(nil); err != nil {
		t.Fatal(err)
	}
}

func TestSilentConnectionsMakeWayForHealthChecks(t *testing.T) {
	t.Parallel()
	m := startMonitored(t, nil)
	var silent []net.Conn
	for range 2 * maxHTTPConnections {
		nc, err := net.Dial("tcp", m.metricsAddr())
		if err != nil {
			t.Fatal(err)
		}
		defer nc.Close()
		silent = append(silent, nc)
	}
	if got := m.get("/healthz"); !strings.HasPrefix(got, "200") {
		t.Errorf("/healthz gave %s", got)
	}
	for _, nc := range silent[:maxHTTPConnections] {
		_ = nc.SetReadDeadline(time.Now().Add(httpTimeout / 2))
		if _, err := nc.Read(make([]byte, 1)); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("a connection past the limit is still open")
		}
	}
}
