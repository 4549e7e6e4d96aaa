package integration

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

const redisFiles = "testdata/redis-files"

// redisDir returns a new directory with the files of those folders.
func redisDir(t *testing.T, folders ...string) string {
	t.Helper()
	dir := t.TempDir()
	for _, folder := range folders {
		addRedisFiles(t, dir, folder)
	}
	return dir
}

func addRedisFiles(t *testing.T, dir, folder string) {
	t.Helper()
	for name, data := range filesUnder(t, filepath.Join(redisFiles, folder)) {
		if filepath.Ext(name) != ".json" {
			placeFile(t, filepath.Join(dir, name), data)
		}
	}
}

func placeFile(t *testing.T, path, data string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(data), 0o600)); err != nil {
		t.Fatal(err)
	}
}

func filesUnder(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		data, err := os.ReadFile(filepath.Join(dir, name))
		files[name] = string(data)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

// readRecorded decodes a JSON file into rows, and leaves them empty if there is no such file.
func readRecorded[Row any](t *testing.T, path string) (rows []Row) {
	t.Helper()
	data, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(data, &rows)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	return rows
}

// A recordedAnswer is a row of expected.json or near.json.
type recordedAnswer struct {
	db      int
	command []string
	reply   json.RawMessage
}

func (a *recordedAnswer) UnmarshalJSON(row []byte) error {
	return json.Unmarshal(row, &[]any{&a.db, &a.command, &a.reply})
}

// recordedTokens returns a reply in JSON as a rawConn would give it, but with no mark on a simple string.
func recordedTokens(reply json.RawMessage) string {
	var text string
	var list []json.RawMessage
	switch {
	case string(reply) == "null":
		return "$-1"
	case json.Unmarshal(reply, &text) == nil:
		return strconv.Quote(text)
	case json.Unmarshal(reply, &list) != nil:
		return ":" + string(reply)
	}
	tokens := []string{"["}
	for _, item := range list {
		tokens = append(tokens, recordedTokens(item))
	}
	return strings.Join(append(tokens, "]"), " ")
}

// expectRedisAnswers asks what Redis was asked about the files of a folder.
func expectRedisAnswers(t *testing.T, c *rawConn, folder string) {
	t.Helper()
	for _, a := range readRecorded[recordedAnswer](t, filepath.Join(redisFiles, folder, "near.json")) {
		c.Expect(`+"OK"`, "SELECT", strconv.Itoa(a.db))
		tolerance := (floatsIn(c.Do("TDIGEST.MAX", a.command[1]))[0] - floatsIn(c.Do("TDIGEST.MIN", a.command[1]))[0]) / 100
		got, want := floatsIn(c.Do(a.command...)), floatsIn(recordedTokens(a.reply))
		if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) <= tolerance }) {
			t.Errorf("%q: got %v, and Redis %v", a.command, got, want)
		}
	}
	answers := readRecorded[recordedAnswer](t, filepath.Join(redisFiles, folder, "expected.json"))
	if len(answers) == 0 {
		t.Fatal("no answers are recorded")
	}
	for _, a := range answers {
		c.Expect(`+"OK"`, "SELECT", strconv.Itoa(a.db))
		tokens := replyToken.FindAllString(c.Do(a.command...), -1)
		for i := range tokens {
			tokens[i] = strings.TrimPrefix(tokens[i], "+")
		}
		if got, want := strings.Join(tokens, " "), recordedTokens(a.reply); got != want {
			t.Errorf("%.30q in database %d:\n got   %s\n Redis %s", a.command, a.db, got, want)
		}
	}
}

func floatsIn(reply string) (numbers []float64) {
	for token := range strings.FieldsSeq(reply) {
		if n, err := strconv.ParseFloat(strings.Trim(token, `"`), 64); err == nil {
			numbers = append(numbers, n)
		}
	}
	return numbers
}

// expectNoStart requires that a server refuses to start with those words, and changes no file.
func expectNoStart(t *testing.T, dir string, flags []string, words ...string) {
	t.Helper()
	before := filesUnder(t, dir)
	expectExit(t, 1, append([]string{"serve", "--port", freePort(t), "--dir", dir}, flags...), words...)
	if !maps.Equal(before, filesUnder(t, dir)) {
		t.Fatal("the files were changed")
	}
}

var skipOthers = []string{"--import-other-types", "skip"}

func TestImportGivesRedisAnswers(t *testing.T) {
	t.Parallel()
	for _, folder := range []string{"sketches", "mixed", "other-modules", "redis-6.2", "redis-7.2", "valkey-9", "aof", "aof-commands"} {
		t.Run(folder, func(t *testing.T) {
			t.Parallel()
			dir := redisDir(t, folder)
			redisWrote := filesUnder(t, dir)
			var flags []string
			skipped := readRecorded[json.RawMessage](t, filepath.Join(redisFiles, folder, "skipped.json"))
			if len(skipped) > 0 {
				flags = skipOthers
			}
			s := launch{Dir: dir, Flags: flags}.start(t)
			saved := dataDirWith(t, dataFiles(t, dir)) // as a crash would leave it now
			expectRedisAnswers(t, s.Dial(2), folder)
			if len(skipped) > 0 && !strings.Contains(s.Log(), fmt.Sprintf("skipped %d key", len(skipped))) {
				t.Errorf("the log should count %d skipped keys", len(skipped))
			}
			s.Stop()
			left := filesUnder(t, dir)
			for name, data := range redisWrote {
				if left[name] != data {
					t.Errorf("%s was changed", name)
				}
			}

			placeFile(t, filepath.Join(saved, "dump.rdb"), "not read again")
			expectRedisAnswers(t, launch{Dir: saved}.start(t).Dial(2), folder)
		})
	}
}

func TestRestoredPayloadsGiveRedisAnswers(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	for _, p := range readRecorded[struct{ Key, Hex string }](t, "../internal/rdb/testdata/payloads.json") {
		payload, err := hex.DecodeString(p.Hex)
		if err != nil {
			t.Fatal(err)
		}
		c.Expect(`+"OK"`, "RESTORE", p.Key, "0", string(payload))
	}
	expectRedisAnswers(t, c, "payloads")
}

func TestImportStopsAtOtherTypes(t *testing.T) {
	t.Parallel()
	expectNoStart(t, redisDir(t, "mixed"), nil, "dump.rdb has 21 keys", `"big-set" (set, database 0)`, "import-other-types")
	expectNoStart(t, redisDir(t, "aof"), nil, "has 6 keys", `"counter" (string, database 0)`, `"list" (list, database 1)`)
}

func TestImportOfBothLogAndSnapshotNeedsAChoice(t *testing.T) {
	t.Parallel()
	expectNoStart(t, redisDir(t, "aof", "sketches"), skipOthers, "dump.rdb", "appendonly.aof.manifest", "--appendonly yes", "--appendonly no")
	for choice, folder := range map[string]string{"yes": "aof", "no": "sketches"} {
		s := launch{Dir: redisDir(t, "aof", "sketches"), Flags: append([]string{"--appendonly", choice}, skipOthers...)}.start(t)
		s.Kill()
		s.Flags = nil
		s.Restart()
		expectRedisAnswers(t, s.Dial(2), folder)
	}
}

func TestImportRefusesWhatItCannotTakeWhole(t *testing.T) {
	t.Parallel()
	const snapshot, base, increment = "dump.rdb", "appendonlydir/appendonly.aof.2.base.rdb", "appendonlydir/appendonly.aof.2.incr.aof"
	for name, c := range map[string]struct {
		folder, file string
		change       func(string) string // nil removes the file
		cause        string
	}{
		"a flipped bit":    {"sketches", snapshot, func(s string) string { return flipByte(s, strings.Index(s, "visitors")) }, "the checksum does not match"},
		"half a file":      {"sketches", snapshot, func(s string) string { return s[:len(s)/2] }, "cut short"},
		"an empty file":    {"sketches", snapshot, func(string) string { return "" }, "cut short"},
		"a later version":  {"sketches", snapshot, func(s string) string { return "REDIS0099" + s[9:] }, "it begins with REDIS0099"},
		"no base":          {"aof", base, nil, "no such file"},
		"a damaged middle": {"aof", increment, func(s string) string { return strings.Replace(s, "*3\r\n", "\x003\r\n", 1) }, "damaged"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := redisDir(t, c.folder)
			path := filepath.Join(dir, c.file)
			if c.change != nil {
				placeFile(t, path, c.change(filesUnder(t, dir)[c.file]))
			} else if err := os.Remove(path); err != nil {
				t.Fatal(err)
			}
			expectNoStart(t, dir, skipOthers, path, c.cause)
		})
	}
	expectNoStart(t, redisDir(t, "sketches"), []string{"--maxmemory", "20kb"}, "raise maxmemory")
}

// A server that has only ever run empty has no data, and neither has one that was killed while it saved an import.
func TestImportIntoADirectoryThatWasUsedButHoldsNothing(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	s.Stop()
	addRedisFiles(t, s.Dir, "sketches")
	placeFile(t, filepath.Join(s.Dir, "snapshot.winnow.tmp"), "half of a snapshot")
	s.Restart()
	c := s.Dial(2)
	expectRedisAnswers(t, c, "sketches")

	c.Expect(`+"OK"`, "FLUSHALL")
	s.Restart()
	s.Dial(2).Expect(":0", "DBSIZE")

	const warning = "Redis's data is newer"
	warnedEarly := strings.Contains(s.Log(), warning)
	later := time.Now().Add(time.Hour)
	if err := os.Chtimes(filepath.Join(s.Dir, "dump.rdb"), later, later); err != nil {
		t.Fatal(err)
	}
	s.Restart()
	s.Dial(2).Expect(":0", "DBSIZE")
	if warnedEarly || !strings.Contains(s.Log(), warning) {
		t.Error("there should be a warning once Redis has written again, and only then")
	}
}

func TestImportOfAnOldLogByOtherNames(t *testing.T) {
	t.Parallel()
	parts := filesUnder(t, filepath.Join(redisFiles, "aof/appendonlydir"))
	oneFile := parts["appendonly.aof.2.base.rdb"] + parts["appendonly.aof.2.incr.aof"] + encodeCommand("MULTI") + encodeCommand("FLUSHALL") + "*1\r\n$4\r\nEX"
	s := launch{Dir: dataDirWith(t, map[string]string{"old.aof": oneFile}), Flags: append([]string{"--appendfilename", "old.aof"}, skipOthers...)}.start(t)
	expectRedisAnswers(t, s.Dial(2), "aof")
	if !strings.Contains(s.Log(), "skipped an unfinished command or transaction") {
		t.Error("the log does not tell of the torn end")
	}
}

func TestNewSketchesUniteWithImportedOnes(t *testing.T) {
	t.Parallel()
	s := launch{Dir: redisDir(t, "aof"), Flags: skipOthers}.start(t)
	s.Restart()
	c := s.Dial(2)
	c.Expect(":1", "PFADD", "new", "u839", "83a") // which late:hll has
	c.Expect(c.Do("PFCOUNT", "late:hll"), "PFCOUNT", "late:hll", "new")
	c.Expect(`+"OK"`, "CMS.INITBYDIM", "more", "40", "3")
	c.Expect("[ :1000 ]", "CMS.INCRBY", "more", "31c", "1000")
	c.Expect(`+"OK"`, "CMS.MERGE", "more", "2", "more", "hits")
	c.Expect("[ :1013 ]", "CMS.QUERY", "more", "31c")
}

func TestGroupIsFoundedOnRedisFiles(t *testing.T) {
	t.Parallel()
	g := planGroup(t, 3)
	addRedisFiles(t, g.Members[1].Dir, "sketches")
	g.Start()
	g.AwaitLevel()
	g.Members[1].Stop()
	expectRedisAnswers(t, g.Leader().Dial(2), "sketches")
}
