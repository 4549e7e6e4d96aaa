package integration

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// smallDisk mounts an empty file system of that many megabytes.
func smallDisk(t *testing.T, megabytes int) string {
	t.Helper()
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%dm,mode=0700", megabytes)); err != nil {
		t.Skipf("mounting a small file system needs root: %v", err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

// addBatch adds 2,000 new items, and returns the reply.
func addBatch(c *rawConn, key string, batch int) (string, error) {
	args := []string{"BF.MADD", key}
	for i := range 2000 {
		args = append(args, strconv.Itoa(2000*batch+i))
	}
	return c.Try(args...)
}

func TestLogIsFoldedBeforeItFillsASmallDisk(t *testing.T) {
	heavy(t)
	s := launch{Dir: smallDisk(t, 16)}.start(t)
	c := s.Dial(2)
	c.Expect(`+"OK"`, "BF.RESERVE", "data", "0.01", "2200000")
	for batch := range 20 {
		if _, err := addBatch(c, "data", batch); err != nil {
			t.Fatal(err)
		}
	}
	// Each of these logs the long name twice, and leaves the data as it was: 60 MB in all.
	name := strings.Repeat("k", 100_000)
	for range 300 {
		c.Expect(":1", "PFADD", name)
		c.Expect(":1", "DEL", name)
	}
	s.Kill()
	s.Restart()
	s.Dial(2).Expect("[ :1 :1 ]", "BF.MEXISTS", "data", "0", "39999")
}

// addUntilRefused fills a filter until the disk is full.
func addUntilRefused(t *testing.T, c *rawConn, key string) {
	t.Helper()
	for batch := range 2000 {
		reply, err := addBatch(c, key, batch)
		switch {
		case err != nil:
			t.Fatalf("a full disk should be a refusal, not a lost connection: %v", err)
		case strings.HasPrefix(reply, `-"MISCONF`) && strings.Contains(reply, "no space left"):
			return
		}
	}
	t.Fatal("writes are still acknowledged")
}

func TestDeletingIsAWayOutWhenTheDataOutgrowsTheDisk(t *testing.T) {
	heavy(t)
	s := launch{Dir: smallDisk(t, 4)}.start(t)
	c := s.Dial(2)
	c.Expect(":1", "BF.ADD", "kept", "a")
	c.Expect(":1", "BF.ADD", "small", "a")
	c.Expect(`+"OK"`, "BF.RESERVE", "large", "0.01", "10000000")
	addUntilRefused(t, c, "large")
	c.Expect(":1", "DEL", "small")

	s.Kill()
	s.Restart()
	c = s.Dial(2)
	c.Expect(":0", "EXISTS", "small")
	c.Expect(":1", "DEL", "large")
	eventually(t, "writes to be accepted", func() bool { return c.Do("BF.ADD", "kept", "b") == ":1" })
	s.Kill()
	s.Restart()
	s.Dial(2).Expect("[ :1 :1 ]", "BF.MEXISTS", "kept", "a", "b")
}

func TestDeletingWorksOnADiskThatAnotherProgramFilled(t *testing.T) {
	t.Parallel()
	s := launch{Dir: smallDisk(t, 8)}.start(t)
	c := s.Dial(2)
	c.Expect(`+"OK"`, "BF.RESERVE", "large", "0.01", "2000000")
	if err := os.WriteFile(filepath.Join(s.Dir, "junk"), make([]byte, 8<<20), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk: %v", err)
	}
	addUntilRefused(t, c, "large")
	c.Expect(`+"OK"`, "FLUSHALL")
	eventually(t, "writes to be accepted", func() bool { return c.Do("BF.ADD", "new", "a") == ":1" })
}

func TestDeletingIsAWayOutAfterAWriteLargerThanTheDisk(t *testing.T) {
	t.Parallel()
	s := launch{Dir: smallDisk(t, 4)}.start(t)
	name := strings.Repeat("k", 5<<20)
	if reply, err := s.Dial(2).Try("PFADD", name); err == nil {
		t.Fatalf("a write that no file can hold was answered: %.80s", reply)
	}
	c := s.Dial(2)
	c.Expect(`-"MISCONF"*`, "BF.ADD", "new", "a")
	c.Expect(`+"OK"`, "FLUSHALL")
	c.Expect(":1", "BF.ADD", "new", "a")
	s.Kill()
	s.Restart()
	s.Dial(2).Expect(`[ "new" ]`, "KEYS", "*")
}

func TestRepairByRootLeavesTheFilesToTheirOwner(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("only root can write to another user's files")
	}
	const service = 999
	s := startServer(t)
	s.Dial(2).Expect(":1", "BF.ADD", "k", "a")
	s.Stop()
	snapshot := filepath.Join(s.Dir, "snapshot.winnow")
	if err := errors.Join(os.Truncate(snapshot, 40), os.Chown(snapshot, service, service)); err != nil {
		t.Fatal(err)
	}
	if r := runWinnow(t, "check", "--repair", s.Dir); r.Code != 0 || !strings.Contains(r.Stdout, "repaired") {
		t.Fatalf("%+v", r)
	}
	var stat unix.Stat_t
	if err := unix.Stat(snapshot, &stat); err != nil || stat.Uid != service || stat.Gid != service {
		t.Fatalf("the new snapshot belongs to %d:%d (%v)", stat.Uid, stat.Gid, err)
	}
}
