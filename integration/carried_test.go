package integration

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"winnow/commands"
	"winnow/internal/exportfile"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// carriedFixture has files that every release must read. With -update-dumps the
// tests here record any that is missing. None is ever made again.
const carriedFixture = "testdata/carried-1"

// A carriedValue is in the fixture as a payload of DUMP and as an exported file. In its scripts, @ is the key.
type carriedValue struct{ name, build, answers string }

// Those that copy a key take it from the fixture of format 2.
var carriedValues = []carriedValue{
	{"bf-layers", "COPY saved:grown @", "BF.MEXISTS @ 1 20 21 => [ :1 :1 :0 ]\nBF.INFO @ FILTERS => [ :3 ]"},
	{"bf-generations", "COPY saved:window @", "BF.MEXISTS @ 1 6 7 => [ :1 :1 :0 ]"},
	{"bf-overflowing", "BF.INSERT @ CAPACITY 8 ERROR 0.0001 SEED 7 ITEMS 1..200", "BF.MEXISTS @ 1 200 201 => [ :1 :1 :0 ]"},
	{"bf-unreserved", "BF.MADD @ 1..300", "BF.MEXISTS @ 1 300 301 => [ :1 :1 :0 ]"},
	{"bf-window", "BF.INSERT @ CAPACITY 8 WINDOW 3153600000 ITEMS 1..20", "BF.MEXISTS @ 1 20 21 => [ :1 :1 :0 ]"},
	{"bf-redis", "COPY saved:imported @", "BF.MEXISTS @ old1 30 31 => [ :1 :1 :0 ]"},
	{"bf-packed", "COPY packed @", "BF.MEXISTS @ a b c => [ :1 :1 :0 ]"},
	{"cf-cuckoo", "COPY saved:cuckoo @", "CF.MEXISTS @ 2 40 41 => [ :0 :1 :0 ]\nCF.COUNT @ 1 => :5"},
	{"cf-listed", "CF.INSERT @ ITEMS a b b", "CF.COUNT @ b => :2\nCF.COUNT @ c => :0"},
	{"cf-counters", "COPY saved:counters @", "CF.COUNT @ 1 => :2\nCF.COUNT @ 2 => :0"},
	{"cf-counter-overflow", "COPY member-saved:cf-counter-overflow @", "CF.COUNT @ item-0 => :41"},
	{"cf-redis", "COPY saved:imported-cuckoo @", "CF.COUNT @ old2 => :1\nCF.EXISTS @ 30 => :1"},
	{"cms", "COPY saved:cms @", "CMS.QUERY @ a b c => [ :15 :6 :0 ]"},
	{"topk", "COPY saved:topk @", `TOPK.LIST @ WITHCOUNT => [ "a" :7 "b" :2 ]`},
	{"hll-sparse", "COPY saved:hll @", "PFADD @ 4 => :0\nPFCOUNT @ => :4"},
	{"hll-dense", "COPY saved:dense @", "PFADD @ 1..4000 => :0\nPFCOUNT @ => :3920..4080"},
	{"tdigest", "COPY saved:digest @", "TDIGEST.MAX @ => \"100\"\nTDIGEST.RANK @ 1000 => [ :200 ]"},
	{"sample", "SAMPLE.ADD @ a b b c", "SAMPLE.CARD @ => :3\nSAMPLE.CARD @ MIN 2 => :1"},
	{"cms-window", "CMS.INITBYDIM @ 20 3 WINDOW 3153600000\nCMS.INCRBY @ a 5 b 2", "CMS.QUERY @ a b c => [ :5 :2 :0 ]"},
	{"topk-window", "TOPK.RESERVE @ 2 WINDOW 3153600000\nTOPK.ADD @ a b a", `TOPK.LIST @ WITHCOUNT => [ "a" :2 "b" :1 ]`},
	{"cms-redis", inRedisLayout("CMS.INITBYDIM @ 20 3\nCMS.INCRBY @ a 5 b 2"), "CMS.QUERY @ a b c => [ :5 :2 :0 ]"},
	{"topk-redis", inRedisLayout("TOPK.RESERVE @ 2\nTOPK.ADD @ a b a"), `TOPK.LIST @ WITHCOUNT => [ "a" :2 "b" :1 ]`},
	{"hll-redis", inRedisLayout("PFADD @ 1..20"), "PFADD @ 1..20 => :0\nPFCOUNT @ => :20"},
	{"tdigest-redis", inRedisLayout("TDIGEST.CREATE @\nTDIGEST.ADD @ 1..9"), `TDIGEST.QUANTILE @ 0 0.5 1 => [ "1" "5" "9" ]`},
}

func inRedisLayout(script string) string {
	return "CONFIG SET layout redis\n" + script + "\nCONFIG SET layout winnow"
}

func (v carriedValue) path(suffix string) string {
	path, _ := filepath.Abs(filepath.Join(carriedFixture, v.name+suffix))
	return path
}

func isMissing(path string) bool {
	_, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist)
}

func recordCarriedValues(t *testing.T) {
	snapshot := dataFiles(t, "testdata/format-2")["snapshot.winnow"]
	s := launch{Dir: dataDirWith(t, map[string]string{"snapshot.winnow": snapshot})}.start(t)
	packed := filepath.Join(t.TempDir(), "packed")
	succeed(t, "pack", "-o", packed, fileHolding(t, "items", "a\nb\n"))
	succeed(t, "import", "packed", packed, "--url", s.URL())
	if err := os.MkdirAll(carriedFixture, 0o755); err != nil {
		t.Fatal(err)
	}
	for _, v := range carriedValues {
		if !isMissing(v.path(".payload")) {
			continue
		}
		runFormatScript(s.Dial(2), v.build, v.name)
		succeed(t, "export", v.name, "-o", v.path(".winnow"), "--url", s.URL())
		payload, err := s.Client(2).Dump(t.Context(), v.name).Bytes()
		if err := errors.Join(err, os.WriteFile(v.path(".payload"), payload, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
}

func (v carriedValue) typeID(t *testing.T) byte {
	file, err := os.Open(v.path(".winnow"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	exported, err := exportfile.ReadValue(file, commands.Types(), slab.NewPool(0))
	if err != nil {
		t.Fatal(v.name, err)
	}
	return exported.Type().ID
}

func TestCarriedValuesStillLoad(t *testing.T) {
	heavy(t)
	if *updateDumps {
		recordCarriedValues(t)
	}
	s := startServer(t)
	c := s.Dial(2)
	// These have no dump.
	covered := map[byte]bool{value.StandardDraftID: true, value.CountingDraftID: true, value.DraftID: true}
	for _, v := range carriedValues {
		payload, err := os.ReadFile(v.path(".payload"))
		if err != nil {
			t.Fatal(err)
		}
		c.Expect(`+"OK"`, "RESTORE", "restored:"+v.name, "0", string(payload))
		succeed(t, "import", "imported:"+v.name, v.path(".winnow"), "--url", s.URL())
		covered[v.typeID(t)] = true
	}
	s.Kill()
	s.Restart()
	c = s.Dial(2)
	for _, v := range carriedValues {
		runFormatScript(c, v.answers, "restored:"+v.name)
		runFormatScript(c, v.answers, "imported:"+v.name)
	}
	for _, layout := range commands.Types() {
		if !covered[layout.ID] {
			t.Errorf("no file has a value of type %d: add one to carriedValues, and run this test with -update-dumps", layout.ID)
		}
	}
}

// recordCarriedRecords makes a directory whose snapshot has a half-loaded value, and whose log has a move, a swap and a restore.
func recordCarriedRecords(t *testing.T, dir string) {
	s := startServer(t)
	c, rdb := s.Dial(2), s.Client(2)
	c.Expect("*", "CF.INSERT", "k", "CAPACITY", "200", "ITEMS", "a", "b", "b")
	payload := rdb.Dump(t.Context(), "k").Val()
	header, _ := rdb.Do(t.Context(), "SCANDUMP", "k", 0).Slice()
	c.runAll("DEL k", "SELECT 9")
	c.Expect(`+"OK"`, "LOADCHUNK", "half", "0", header[1].(string))
	shuffleDatabases(s.Dial(2))
	c.Expect(`+"OK"`, "RESTORE", "restored", "0", payload)
	c.Send("SHUTDOWN NOSAVE\r\n")
	s.Wait()
	if err := os.CopyFS(dir, os.DirFS(s.Dir)); err != nil {
		t.Fatal(err)
	}
}

func TestCarriedRecordsStillLoad(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(carriedFixture, "records")
	if *updateDumps && isMissing(dir) {
		recordCarriedRecords(t, dir)
	}
	c := launch{Dir: dataDirWith(t, dataFiles(t, dir))}.start(t).Dial(2)
	expectShuffled(c)
	c.Expect(`+"OK"`, "SELECT", "9")
	c.Expect(":2", "CF.COUNT", "restored", "b")
	c.Expect(`-"ERR the filter is not fully loaded"*`, "CF.EXISTS", "half", "a")
}
