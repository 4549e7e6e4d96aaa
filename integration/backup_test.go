package integration

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
)

func requireEntries(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	var got []string
	for _, e := range entries {
		got = append(got, e.Name())
	}
	if err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("%s holds %q (%v), and should hold %q", dir, got, err, want)
	}
}

// checkBackupUnderWrites keeps two counts equal, in one large key and one small, while it backs up through source.
func checkBackupUnderWrites(t *testing.T, written, source *instance) (snapshot []byte) {
	t.Helper()
	c := written.Dial(2)
	c.Expect(`+"OK"`, "CMS.INITBYDIM", "large", "400000", "2")
	c.Expect(`+"OK"`, "CMS.INITBYDIM", "small", "10", "2")
	var acknowledged atomic.Int64
	var stop atomic.Bool
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		const script = "redis.call('CMS.INCRBY', KEYS[1], 'n', 1, ARGV[1], 1) return redis.call('CMS.INCRBY', KEYS[2], 'n', 1)"
		for !stop.Load() {
			if reply, err := c.Try("EVAL", script, "2", "large", "small", fmt.Sprint(acknowledged.Load())); err != nil || reply[0] != '[' {
				t.Errorf("a write: %s, %v", reply, err)
				return
			}
			acknowledged.Add(1)
		}
	}()
	eventually(t, "writes", func() bool { return acknowledged.Load() > 100 })
	dir := filepath.Join(t.TempDir(), "backups", "first")
	before := acknowledged.Load()
	r := runWinnow(t, "backup", dir, "--url", source.URL())
	stop.Store(true)
	<-stopped
	if r.Code != 0 || !strings.HasPrefix(r.Stdout, "2 keys, ") {
		t.Fatalf("%+v", r)
	}
	requireEntries(t, filepath.Dir(dir), "first")
	requireEntries(t, dir, "snapshot.winnow")
	snapshot, _ = os.ReadFile(filepath.Join(dir, "snapshot.winnow"))

	restored := launch{Dir: dir}.start(t).Client(2)
	large, small := restored.CMSQuery(t.Context(), "large", "n").Val(), restored.CMSQuery(t.Context(), "small", "n").Val()
	if len(large) != 1 || len(small) != 1 || large[0] != small[0] || small[0] < before {
		t.Fatalf("the backup counts %v and %v, after %d acknowledged writes", large, small, before)
	}
	return snapshot
}

func TestBackupOfALoneServer(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	checkBackupUnderWrites(t, s, s)
}

func TestBackupOfAGroupThroughAFollower(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	g.Leader().Dial(2).Expect(`+"OK"`, "ACL", "SETUSER", "someone-private", "on", ">secret")
	snapshot := checkBackupUnderWrites(t, g.Leader().instance, g.Followers()[0].instance)
	if bytes.Contains(snapshot, []byte("someone-private")) {
		t.Error("the backup holds the group's users")
	}
}

// spoilingProxy passes connections on to a server. It flips a bit in, or cuts off, what comes back after so many bytes.
func spoilingProxy(t *testing.T, server string, after int64, cut bool) (url string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	relay := func(client net.Conn) {
		defer client.Close()
		upstream, err := net.Dial("tcp", server)
		if err != nil {
			return
		}
		go func() {
			_, _ = io.Copy(upstream, client)
			_ = upstream.Close()
		}()
		_, _ = io.CopyN(client, upstream, after)
		next := make([]byte, 1)
		if _, err := upstream.Read(next); err == nil && !cut {
			next[0] ^= 4
			_, _ = io.Copy(client, io.MultiReader(bytes.NewReader(next), upstream))
		}
	}
	go func() {
		for client, err := l.Accept(); err == nil; client, err = l.Accept() {
			go relay(client)
		}
	}()
	return "redis://" + l.Addr().String()
}

func TestAFailedBackupLeavesNothing(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	c.Expect("*", "BF.INSERT", "k", "CAPACITY", "100000", "ITEMS", "a")
	c.Expect(`+"OK"`, "ACL", "SETUSER", "tenant", "on", ">p", "+@all", "~k*")
	c.Expect(`+"OK"`, "ACL", "SETUSER", "app", "on", ">p", "+@all", "-@admin", "~*")
	c.Expect(`+"OK"`, "ACL", "SETUSER", "keeper", "on", ">p", "+snapshot", "%R~*")
	parent := t.TempDir()
	for url, want := range map[string]string{
		"redis://tenant:p@" + s.Addr:            "the right to read them all",
		"redis://app:p@" + s.Addr:               "NOPERM",
		spoilingProxy(t, s.Addr, 50_000, false): "a checksum does not match",
		spoilingProxy(t, s.Addr, 50_000, true):  "closed the connection",
	} {
		for _, dir := range []string{filepath.Join(parent, "new"), parent} {
			if r := runWinnow(t, "backup", dir, "--url", url); r.Code != 1 || !strings.Contains(r.Stderr, want) {
				t.Errorf("%s: wanted %q, got %+v", url, want, r)
			}
			requireEntries(t, parent)
		}
	}
	if r := runWinnow(t, "backup", parent, "--url", "redis://keeper:p@"+s.Addr); r.Code != 0 {
		t.Fatalf("%+v", r)
	}
	if r := runWinnow(t, "backup", parent, "--url", s.URL()); r.Code != 1 || !strings.Contains(r.Stderr, "is not empty") {
		t.Errorf("%+v", r)
	}
}
