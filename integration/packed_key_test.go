package integration

import (
	"path/filepath"
	"strings"
	"testing"
)

// A packedList is a packed file, and what it answers about its items and as many others.
type packedList struct{ path, asked, found string }

func newPackedList(t *testing.T) packedList {
	l := packedList{path: packLines(t, numberedLines(2000), "--error", "5%"), asked: numberedLines(4000)}
	l.found = linesIn(t, l.path, l.asked)
	return l
}

func (l packedList) importAs(t *testing.T, s *instance, key string) {
	t.Helper()
	runWinnow(t, "import", key, l.path, "--url", s.URL()).succeeds(t, `imported "`+key+`"`+"\n")
}

// requireIn requires that the keys answer as the file does, false positives included.
func (l packedList) requireIn(t *testing.T, s *instance, keys ...string) {
	t.Helper()
	for _, key := range keys {
		pipeToWinnow(t, l.asked, "query", "--key", key, "--url", s.URL()).succeeds(t, l.found)
	}
}

func TestAPackedKeyAnswersAndRefusesWrites(t *testing.T) {
	t.Parallel()
	s, l := startServer(t), newPackedList(t)
	l.importAs(t, s, "k")
	c := s.Dial(2)
	c.Expect(":1", "BF.EXISTS", "k", "item 7")
	c.Expect("[ :1 :0 ]", "BF.MEXISTS", "k", "item 7", "stranger")
	c.Expect(":1", "EVAL", "return redis.call('BF.EXISTS', KEYS[1], 'item 7')", "1", "k")
	c.Expect(`+"MBbloom--"`, "TYPE", "k")
	c.Expect(":-1", "TTL", "k")
	c.Expect(":2000", "BF.CARD", "k")
	c.Expect(`[ +"Capacity" :2000 +"Size" :* +"Number of filters" :1 +"Number of items inserted" :2000 +"Expansion rate" $-1 ]`, "BF.INFO", "k")
	c.Expect(`[ +"kind" +"packed" +"items" :2000 +"capacity" :2000 +"layers" :1 +"bytes" :* +"error-target" "0.05" +"error-now" * ]`, "BF.STATS", "k")

	c.Expect(":1", "BF.ADD", "plain", "x")
	for _, write := range []string{
		"BF.ADD k x", "BF.MADD k x y", "BF.INSERT k ITEMS x", "BF.INSERT k KEEP ITEMS x", "BF.CLEAR k", "BF.MERGE k plain", "BF.MERGE plain k",
	} {
		if got := c.Do(strings.Fields(write)...); !strings.HasPrefix(got, `-"ERR `) || !strings.Contains(got, "read-only") {
			t.Errorf("%s gave %s", write, got)
		}
	}
	loadInto(t, s, "x\n", "k").failsWith(t, "a packed filter is read-only")
	l.requireIn(t, s, "k")

	empty := packedList{path: packLines(t, ""), asked: l.asked}
	runWinnow(t, "import", "k", empty.path, "--url", s.URL()).failsWith(t, "--replace")
	runWinnow(t, "import", "k", empty.path, "--url", s.URL(), "--replace").succeeds(t, "imported \"k\"\n")
	empty.requireIn(t, s, "k")
}

func TestAPackedKeySurvivesEveryWayOfBeingCarried(t *testing.T) {
	t.Parallel()
	s, l := startServer(t), newPackedList(t)
	l.importAs(t, s, "k")
	rdb := s.Client(2)
	s.Dial(2).Expect(":1", "COPY", "k", "copied")
	if err := rdb.Restore(t.Context(), "restored", 0, rdb.Dump(t.Context(), "k").Val()).Err(); err != nil {
		t.Fatal(err)
	}
	k := dumpKey{t, rdb, "BF", "k"}
	k.named("chunked").load(k.dump()...)
	keys := []string{"k", "copied", "restored", "chunked"}

	s.Kill() // Only the log has them.
	s.Restart()
	l.requireIn(t, s, keys...)
	s.Dial(2).Expect(`+"OK"`, "SAVE")
	s.Restart()
	l.requireIn(t, s, keys...)

	other := startServer(t)
	if got := runWinnow(t, "migrate", "--from", s.URL(), "--to", other.URL()); got.Code != 0 {
		t.Fatalf("migrate gave %+v", got)
	}
	l.requireIn(t, other, "k")
}

func TestAPackedKeyOutlivesTheLeaderOfAGroup(t *testing.T) {
	t.Parallel()
	g, l := startGroup(t, 3), newPackedList(t)
	l.importAs(t, g.Followers()[0].instance, "k")
	g.Leader().Kill()
	l.requireIn(t, g.Settle().instance, "k")
}

func TestQueryAsksAnExportedFilterAsItsServerWould(t *testing.T) {
	t.Parallel()
	s, l := startServer(t), newPackedList(t)
	export := func(key string) string {
		path := filepath.Join(t.TempDir(), "exported")
		if got := runWinnow(t, "export", key, "-o", path, "--url", s.URL()); got.Code != 0 {
			t.Fatalf("export gave %+v", got)
		}
		return path
	}
	members := numberedLines(2000)
	for key, flags := range map[string]string{"grown": "", "reserved": "--capacity 2000", "counting": "--counting", "window": "--capacity 2000 --window 1d"} {
		loadInto(t, s, members, append(strings.Fields(flags), key)...)
	}
	l.importAs(t, s, "packed")
	for _, key := range []string{"grown", "reserved", "counting", "window", "packed"} {
		want := pipeToWinnow(t, l.asked, "query", "--key", key, "--url", s.URL()).Stdout
		got := pipeToWinnow(t, l.asked, "query", "--file", export(key))
		got.succeeds(t, want)
		if !strings.HasPrefix(want, members) || want == l.asked || strings.Contains(got.Stderr, "forgetting") != (key == "window") {
			t.Errorf("%s lacks an item or holds all, or the remark %q is wrong", key, got.Stderr)
		}
	}

	whole := contentOf(t, export("reserved"))
	pipeToWinnow(t, members, "query", "--file", fileHolding(t, "cut", string(whole[:len(whole)-9]))).failsWith(t, "cut short")
	s.Dial(2).Expect(":1", "PFADD", "sketch", "a")
	pipeToWinnow(t, members, "query", "--file", export("sketch")).failsWith(t, "holds no filter")
}

func TestQueryReadsAPackedFileFromAPipe(t *testing.T) {
	t.Parallel()
	l := newPackedList(t)
	pipeToWinnow(t, string(contentOf(t, l.path)), "query", "--file", "/dev/stdin", fileHolding(t, "asked", l.asked)).succeeds(t, l.found)
}
