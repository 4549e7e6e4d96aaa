package integration

import (
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

var writePackedKeys = flag.String("write-packed-keys", "", "have TestPackedKeysAreStored keep its data directory at this new `path`")

// requireAnswersOfFixture requires that the keys hold the items of packedFixture, and err where that file does.
func requireAnswersOfFixture(t *testing.T, s *instance, keys ...string) {
	t.Helper()
	lines := packedFixtureLines(3000)
	found := strings.Join(lines[:600], "") + lines[2580] + lines[2891]
	packedList{asked: strings.Join(lines, ""), found: found}.requireIn(t, s, keys...)
}

func checkStoredPackedKeys(t *testing.T, dir string) {
	dir = dataDirWith(t, dataFiles(t, dir))
	expectCheck(t, 0, []string{dir}, "OK: ")
	requireAnswersOfFixture(t, launch{Dir: dir}.start(t), "saved", "logged")
}

// With -write-packed-keys this makes a fixture. That of a released format is never made again.
func TestPackedKeysAreStored(t *testing.T) {
	t.Parallel()
	path, _ := filepath.Abs(packedFixture)
	s, l := startServer(t), packedList{path: path}
	c := s.Dial(2)
	l.importAs(t, s, "saved")
	c.Expect(`+"OK"`, "SAVE")
	l.importAs(t, s, "logged")
	c.Send("SHUTDOWN NOSAVE\r\n")
	s.Wait()
	checkStoredPackedKeys(t, s.Dir)
	if *writePackedKeys != "" && !t.Failed() {
		if err := os.CopyFS(*writePackedKeys, os.DirFS(s.Dir)); err != nil {
			t.Fatal(err)
		}
	}
}

func TestPackedKeysOfFormat2StillLoad(t *testing.T) {
	t.Parallel()
	checkStoredPackedKeys(t, "testdata/format-2-packed")
}

// Dumps that earlier releases wrote must load for ever, so this file is never rewritten.
func TestVersion1DumpOfAPackedKeyLoads(t *testing.T) {
	t.Parallel()
	const recording = "testdata/dumps/v1/bf-packed.json"
	s := startServer(t)
	if _, err := os.Stat(recording); err != nil && *updateDumps {
		path, _ := filepath.Abs(packedFixture)
		packedList{path: path}.importAs(t, s, "bf-packed")
		layoutKey(t, s, "", "bf-packed").record(recording)
	}
	k, file := readDumpFile(t, s.Client(3), "v1/bf-packed")
	k.load(file.Chunks...).requireAnswers(file)
	requireAnswersOfFixture(t, s, k.name)
}
