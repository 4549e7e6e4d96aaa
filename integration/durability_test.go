package integration

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

const snapshotFile = "snapshot.winnow"

func logFile(number int) string { return fmt.Sprintf("log-%08d.winnow", number) }

// dataFiles returns the content of each file. It leaves out those that a running server removes meanwhile.
func dataFiles(t testing.TB, dir string) map[string]string {
	t.Helper()
	entries, err := os.ReadDir(dir)
	if err != nil {
		t.Fatal(err)
	}
	files := map[string]string{}
	for _, e := range entries {
		if data, err := os.ReadFile(filepath.Join(dir, e.Name())); err == nil {
			files[e.Name()] = string(data)
		}
	}
	return files
}

func dataDirWith(t testing.TB, files map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(data), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func awaitPersistence(t *testing.T, c *rawConn, field string) {
	t.Helper()
	eventually(t, field, func() bool { return strings.Contains(c.Do("INFO", "persistence"), field+`\r`) })
}

func TestEveryWayOfStoppingSaves(t *testing.T) {
	t.Parallel()
	for name, stop := range map[string]func(*instance){
		"SIGTERM":  func(s *instance) { s.Signal(syscall.SIGTERM) },
		"SIGINT":   func(s *instance) { s.Signal(syscall.SIGINT) },
		"SHUTDOWN": func(s *instance) { s.Dial(2).Send("SHUTDOWN\r\n") },
	} {
		t.Run(name, func(t *testing.T) {
			s := startServer(t, "--appendonly", "no")
			c := s.Dial(2)
			c.Expect(`+"OK"`, "SELECT", "15")
			c.Expect("[ :1 :1 ]", "CF.INSERT", "k", "ITEMS", "a", "a")
			c.Expect(":1", "PEXPIREAT", "k", "4000000000000")
			stop(s)
			if s.Wait().Code != 0 {
				t.Fatal("the server did not exit cleanly")
			}
			s.Restart()
			c = s.Dial(2)
			c.Expect(`+"OK"`, "SELECT", "15")
			c.Expect(":2", "CF.COUNT", "k", "a")
			c.Expect(":4000000000000", "PEXPIRETIME", "k")
		})
	}
}

func TestShutdownNosaveKeepsOnlyTheLog(t *testing.T) {
	t.Parallel()
	for appendonly, want := range map[string]string{"yes": ":1", "no": ":0"} {
		s := startServer(t, "--appendonly", appendonly)
		c := s.Dial(2)
		c.Expect(":1", "BF.ADD", "k", "a")
		c.Send("SHUTDOWN NOSAVE\r\n")
		if code := s.Wait().Code; code != 0 || dataFiles(t, s.Dir)[snapshotFile] != "" {
			t.Fatalf("appendonly %s: exit code %d, or a snapshot was taken", appendonly, code)
		}
		s.Restart()
		s.Dial(2).Expect(want, "BF.EXISTS", "k", "a")
	}
}

func TestSnapshotIntervalSavesOnlyChanges(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--appendonly", "no", "--snapshot-interval", "1s")
	c := s.Dial(2)
	c.Expect(":1", "BF.ADD", "k", "a")
	awaitPersistence(t, c, "rdb_saves:1")
	time.Sleep(1500 * time.Millisecond)
	awaitPersistence(t, c, "rdb_saves:1")
	s.Kill()
	s.Restart()
	s.Dial(2).Expect(":1", "BF.EXISTS", "k", "a")
}

func TestDeadlinePassesWhileTheServerIsDown(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	c.Send("MULTI\r\nCF.INSERT brief PX 50 ITEMS a\r\nCF.INSERT kept PX 50 ITEMS a\r\nPERSIST kept\r\n")
	for range 4 {
		c.Reply()
	}
	c.Expect("[ [ :1 ] [ :1 ] :1 ]", "EXEC")
	s.Kill()
	time.Sleep(60 * time.Millisecond)
	s.Restart()
	s.Dial(2).Expect(`[ "kept" ]`, "KEYS", "*")
}

func TestSwitchingTheLogBetweenRunsLosesNothing(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for i, next := range []string{"no", "yes", "no", "no", "yes", "yes"} {
		c := s.Dial(2)
		c.Expect(fmt.Sprintf(":%d", i), "CF.COUNT", "k", "a")
		c.Expect(":1", "CF.ADD", "k", "a")
		if strings.Contains(c.Do("CONFIG", "GET", "appendonly"), "yes") {
			s.Kill()
		}
		s.Restart("--appendonly", next)
	}
	s.Dial(2).Expect(":6", "CF.COUNT", "k", "a")
}

func TestLogFoldsAsItGrows(t *testing.T) {
	t.Parallel()
	const foldSize, rounds = 64 << 10, 8
	s := startServer(t, "--auto-aof-rewrite-min-size", strconv.Itoa(foldSize), "--snapshot-interval", "0")
	c := s.Dial(2)
	insert := append([]string{"CF.INSERT", "k", "ITEMS"}, slices.Repeat([]string{"a"}, foldSize/8)...)
	for round := range rounds {
		c.Expect("*", insert...)
		awaitPersistence(t, c, fmt.Sprintf("rdb_saves:%d", round+1))
		files := dataFiles(t, s.Dir)
		if size := len(strings.Join(slices.Collect(maps.Values(files)), "")); len(files) != 2 || size > foldSize {
			t.Fatalf("after a fold %v hold %d bytes", slices.Sorted(maps.Keys(files)), size)
		}
	}
	s.Kill()
	s.Restart()
	s.Dial(2).Expect(fmt.Sprintf(":%d", rounds*foldSize/8), "CF.COUNT", "k", "a")
}

func TestDataIsPrivateToItsOwner(t *testing.T) {
	t.Parallel()
	s := launch{Dir: filepath.Join(t.TempDir(), "new", "data")}.start(t)
	s.Dial(2).Expect(`+"OK"`, "SAVE")
	for name, want := range map[string]fs.FileMode{"": 0o700, "..": 0o700, snapshotFile: 0o600, logFile(2): 0o600} {
		if info, err := os.Stat(filepath.Join(s.Dir, name)); err != nil || info.Mode().Perm() != want {
			t.Errorf("%q should have mode %v: %v, %v", name, want, info, err)
		}
	}
}

// The procedure of docs/persistence.md: SAVE, copy the snapshot, check it, start on it.
func TestBackupOfARunningServerRestores(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--snapshot-interval", "1s")
	admin, writer, saver := s.Dial(2), s.Dial(2), s.Dial(2)
	admin.Expect(`+"OK"`, "BF.RESERVE", "k", "0.001", "1000000")
	var acked atomic.Int64
	var wg sync.WaitGroup
	wg.Go(func() { saveUntilKilled(saver) })
	wg.Go(func() {
		for ; ; acked.Add(1) {
			if _, err := writer.Try("BF.ADD", "k", fmt.Sprint(acked.Load())); err != nil {
				return
			}
		}
	})
	eventually(t, "some adds", func() bool { return acked.Load() > 200 })
	query := []string{"BF.MEXISTS", "k"}
	for n := range acked.Load() {
		query = append(query, fmt.Sprint(n))
	}
	admin.Expect(`+"OK"`, "SAVE")
	backup := dataDirWith(t, map[string]string{snapshotFile: dataFiles(t, s.Dir)[snapshotFile]})
	s.Kill()
	wg.Wait()

	expectCheck(t, 0, []string{backup}, "OK: 1 keys, from a snapshot and 0 bytes of log")
	restored := launch{Dir: backup}.start(t)
	restored.Dial(2).Expect("["+strings.Repeat(" :1", len(query)-2)+" ]", query...)
	restored.Dial(2).Expect(":1", "CF.ADD", "later", "a")
	restored.Kill()
	restored.Restart()
	restored.Dial(2).Expect(":2", "EXISTS", "k", "later")
}
