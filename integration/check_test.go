package integration

import (
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"
)

// expectCheck runs winnow check, and requires its exit code and some of its words.
func expectCheck(t *testing.T, code int, args []string, words ...string) (output string) {
	t.Helper()
	return expectExit(t, code, append([]string{"check"}, args...), words...)
}

func expectExit(t *testing.T, code int, args []string, words ...string) (output string) {
	t.Helper()
	r := runWinnow(t, args...)
	output = r.Stdout + r.Stderr
	for _, w := range words {
		if r.Code != code || !strings.Contains(output, w) {
			t.Fatalf("winnow %q should exit with %d and say %q; it exits with %d and says:\n%s", args, code, w, r.Code, output)
		}
	}
	return output
}

// sampleData returns the files of a killed server. The snapshot holds the keys
// big and small, and the log changes both and creates two more.
func sampleData(t *testing.T) map[string]string {
	s := startServer(t, "--appendfsync", "always")
	c := s.Dial(2)
	c.Expect("[ :1 ]", "BF.INSERT", "big", "CAPACITY", "100000", "ITEMS", "a")
	c.Expect(":1", "BF.ADD", "small", "a")
	c.Expect(`+"OK"`, "SAVE")
	for _, key := range []string{"early", "big", "middle", "small"} {
		c.Expect(":1", "BF.ADD", key, "b")
	}
	s.Kill()
	return dataFiles(t, s.Dir)
}

func flipByte(data string, at int) string {
	return data[:at] + string([]byte{data[at] ^ 0x40}) + data[at+1:]
}

// expectRefusal requires that a start and a check both fail with those words, and change no file.
func expectRefusal(t *testing.T, files map[string]string, name string, words ...string) (dir string) {
	t.Helper()
	dir = dataDirWith(t, files)
	words = append(words, filepath.Join(dir, name))
	expectExit(t, 1, []string{"serve", "--port", freePort(t), "--dir", dir}, words...)
	expectCheck(t, 1, []string{dir}, words...)
	if !maps.Equal(files, dataFiles(t, dir)) {
		t.Fatal("the files were changed")
	}
	return dir
}

// expectRepair requires exactly those losses, and returns a connection to a server on the repaired data.
func expectRepair(t *testing.T, files map[string]string, name string, lost ...string) *rawConn {
	t.Helper()
	dir := expectRefusal(t, files, name, "winnow check --repair")
	var got []string
	for line := range strings.Lines(expectCheck(t, 0, []string{"--repair", dir}, "repaired: ")) {
		if loss, ok := strings.CutPrefix(strings.TrimSpace(line), "lost: "); ok {
			got = append(got, loss)
		}
	}
	if strings.Join(got, "\n") != strings.Join(lost, "\n") {
		t.Fatalf("the losses should be\n%s\nbut are\n%s", strings.Join(lost, "\n"), strings.Join(got, "\n"))
	}
	expectCheck(t, 0, []string{dir}, "OK: ")
	c := launch{Dir: dir}.start(t).Dial(2)
	c.Expect(`+"OK"`, "SAVE")
	aside := map[string]string{}
	for name, data := range dataFiles(t, dir) {
		if original, _, ok := strings.Cut(name, ".damaged-"); ok {
			aside[original] = data
		}
	}
	if !maps.Equal(aside, files) {
		t.Fatal("the originals were not left aside as they were")
	}
	return c
}

// expectItems takes, for each key, whether it holds a and whether it holds b.
func expectItems(c *rawConn, big, small, early, middle string) {
	c.t.Helper()
	for key, want := range map[string]string{"big": big, "small": small, "early": early, "middle": middle} {
		c.Expect(fmt.Sprintf("[ :%c :%c ]", want[0], want[1]), "BF.MEXISTS", key, "a", "b")
	}
}

func TestCheckAndRepair(t *testing.T) {
	heavy(t)
	sample, log := sampleData(t), logFile(2)
	run := func(name string, test func(t *testing.T, files map[string]string)) {
		t.Run(name, func(t *testing.T) { test(t, maps.Clone(sample)) })
	}
	run("sound data is left alone", func(t *testing.T, files map[string]string) {
		dir := dataDirWith(t, files)
		expectCheck(t, 0, []string{dir}, "OK: 4 keys")
		expectCheck(t, 0, []string{"--repair", dir}, "OK: 4 keys")
		if !maps.Equal(files, dataFiles(t, dir)) {
			t.Fatal("the files were changed")
		}
	})
	run("torn end", func(t *testing.T, files map[string]string) {
		files[log], _, _ = strings.Cut(files[log], "small")
		dir := dataDirWith(t, files)
		expectCheck(t, 0, []string{dir}, log+" has a torn end", "OK: 4 keys")
		s := launch{Dir: dir}.start(t)
		expectItems(s.Dial(2), "11", "10", "01", "01")
		s.Kill()
		if !strings.Contains(s.Log(), "torn end") || !strings.Contains(s.Log(), log) {
			t.Fatal("the cut was not reported")
		}
		if strings.Contains(expectCheck(t, 0, []string{dir}, "OK: 4 keys"), "torn") {
			t.Fatal("the torn end is still there")
		}
	})
	run("a table in the snapshot", func(t *testing.T, files map[string]string) {
		files[snapshotFile] = flipByte(files[snapshotFile], 50000)
		expectItems(expectRepair(t, files, snapshotFile, `key "big" in database 0`), "00", "11", "01", "01")
	})
	run("a name in the snapshot", func(t *testing.T, _ map[string]string) {
		s := startServer(t, "--appendonly", "no")
		s.Dial(2).Expect(":1", "BF.ADD", "small", "a")
		s.Dial(2).Expect(":1", "COPY", "small", "nameless", "DB", "1")
		s.Stop()
		snapshot := dataFiles(t, s.Dir)[snapshotFile]
		c := expectRepair(t, map[string]string{snapshotFile: flipByte(snapshot, strings.Index(snapshot, "nameless"))}, snapshotFile,
			"the keys whose names were in the damaged bytes: 1 of the snapshot's 2")
		expectItems(c, "00", "10", "00", "00")
	})
	run("the snapshot's header", func(t *testing.T, files map[string]string) {
		files[snapshotFile] = flipByte(files[snapshotFile], 13)
		expectItems(expectRepair(t, files, snapshotFile), "11", "11", "01", "01")
	})
	run("a snapshot cut short", func(t *testing.T, files map[string]string) {
		files[snapshotFile] = files[snapshotFile][:50000]
		c := expectRepair(t, files, snapshotFile,
			"any keys in the missing end of the snapshot; their names and number went with it", `key "big" in database 0`)
		expectItems(c, "00", "11", "01", "01")
	})
	run("a missing snapshot", func(t *testing.T, files map[string]string) {
		delete(files, snapshotFile)
		c := expectRepair(t, files, log, "every key created before "+log, `key "big" in database 0`, `key "small" in database 0`)
		expectItems(c, "00", "00", "01", "01")
	})
	run("the middle of the log", func(t *testing.T, files map[string]string) {
		const frameHeader = 32
		frame := strings.Index(files[log], "middle") - 3 - frameHeader
		files[log] = flipByte(files[log], frame+frameHeader)
		c := expectRepair(t, files, log,
			fmt.Sprintf("the log from there on, %d bytes", len(files[log])-frame),
			fmt.Sprintf("changes to any key, in the %d of them that cannot be read", frameHeader+int(files[log][frame])),
			`the later changes to key "small" in database 0`)
		expectItems(c, "11", "10", "01", "00")
	})
}

func TestRedisDataIsNotServedAsEmpty(t *testing.T) {
	t.Parallel()
	expectRefusal(t, map[string]string{"dump.rdb": "REDIS0012"}, "dump.rdb", "Redis's data", "winnow migrate")
}

func TestDirectoryOfARunningServerIsRefused(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.Dial(2).Expect(":1", "BF.ADD", "k", "a")
	for _, args := range [][]string{{"serve", "--port", freePort(t), "--dir"}, {"check"}, {"check", "--repair"}} {
		expectExit(t, 1, append(args, s.Dir), s.Dir+" is in use by another winnow process")
	}
	s.Kill()
	s.Restart()
	s.Dial(2).Expect(":1", "BF.EXISTS", "k", "a")
}

func TestCheckOfTheWrongDirectorySaysSo(t *testing.T) {
	t.Parallel()
	empty := t.TempDir()
	expectCheck(t, 0, []string{empty}, "no snapshot and no log: a server would start empty")
	expectCheck(t, 1, []string{filepath.Join(empty, "absent")}, "no such file or directory")
}
