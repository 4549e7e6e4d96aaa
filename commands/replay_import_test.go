package commands

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"winnow/internal/rdb"
	"winnow/internal/redisfile"
	"winnow/internal/resp"
	"winnow/internal/sketch/sketchtest"
	"winnow/store"
)

const redisFiles = "../integration/testdata/redis-files"

// importLog imports a log that is one file.
func (b *bench) importLog(t testing.TB, log []byte) (Imported, error) {
	path := filepath.Join(t.TempDir(), "appendonly.aof")
	if err := os.WriteFile(path, log, 0o600); err != nil {
		t.Fatal(err)
	}
	b.store.SetJournal(nil)
	return b.Import(redisfile.Source{Path: path, IsLog: true}, b.cfg)
}

// logOf turns inline commands, with "; " between them, into a log.
func logOf(script string) (log []byte) {
	for line := range strings.SplitSeq(script, "; ") {
		words, _ := resp.SplitWords(line)
		log = frame(log, words...)
	}
	return log
}

// listing names every key as db:name=type, with @deadline if it has one. Those that were left out are in brackets.
func (b *bench) listing(others *redisfile.OtherKeys) string {
	var keys []string
	describe := func(db int, name, typeName string, deadline int64) string {
		return strings.TrimSuffix(fmt.Sprintf("%d:%s=%s@%d", db, name, typeName, deadline), "@0")
	}
	for db := range store.Databases {
		b.store.NewTx(0).Scan(db, 0, 1<<30, func(e *store.Entry) {
			keys = append(keys, describe(db, e.Key(), e.Value().Type().Name, e.Deadline()))
		})
	}
	slices.Sort(keys)
	for _, key := range others.Named() {
		keys = append(keys, "("+describe(key.DB, key.Name, key.Type, key.Deadline)+")")
	}
	return strings.Join(keys, " ")
}

func TestImportNamesTheKeysThatRedisHeldOfOtherTypes(t *testing.T) {
	paths, _ := filepath.Glob(redisFiles + "/*/skipped.json")
	if len(paths) == 0 {
		t.Fatal("no files")
	}
	for _, path := range paths {
		var want [][3]json.RawMessage
		if err := json.Unmarshal(sketchtest.Must(os.ReadFile(path)), &want); err != nil {
			t.Fatal(err)
		}
		snapshot, log, err := redisfile.Find(filepath.Dir(path), redisfile.Names{Snapshot: "dump.rdb", Log: "appendonly.aof", LogDir: "appendonlydir"})
		if err != nil {
			t.Fatal(err)
		}
		b := newBench(t, nil)
		b.keep = true
		others := sketchtest.Must(b.Import(redisfile.Source{Path: snapshot + log, IsLog: log != ""}, b.cfg)).Others
		var got [][3]string
		for _, key := range others.Named() {
			got = append(got, [3]string{fmt.Sprint(key.DB), `"` + key.Name + `"`, `"` + key.Type + `"`})
		}
		if fmt.Sprint(got) != fmt.Sprintf("%s", want) || others.Count() != int64(len(want)) {
			t.Errorf("%s:\n got  %s\n want %s", path, got, want)
		}
		if len(b.records) > 0 {
			t.Errorf("%s: the import made records", path)
		}
	}
}

// emptyHLL is a HyperLogLog as a string, quoted for logOf.
const emptyHLL = `"HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x7f\xff"`

// The clock stands at 1800000000000.
var replayedLogs = []struct{ log, keys string }{
	// Commands for other types take a filter's place, or leave it alone.
	{"BF.ADD k x; SET k v", "(0:k=string)"},
	{"BF.ADD k x; BF.ADD j x; MSET a 1 k 2", "0:j=MBbloom-- (0:a=string) (0:k=string)"},
	{"BF.ADD k x; MSETEX 1 k v PXAT 1900000000000", "(0:k=string@1900000000000)"},
	{"BF.ADD k x; PEXPIREAT k 1900000000000; SET k v KEEPTTL", "(0:k=string@1900000000000)"},
	{"BF.ADD k x; SET k v IFEQ EX PX 5", "(0:k=string@1800000000005)"},
	{"BF.ADD k x; SET s v; RENAME s k", "(0:k=string)"},
	{"BF.ADD k x; SET s v; RENAME k s", "0:s=MBbloom--"},
	{"BF.ADD k x; RENAME k k", "0:k=MBbloom--"},
	{"BF.ADD k x; SELECT 1; HSET h f v; COPY h k DB 0 REPLACE", "(0:k=hash) (1:h=hash)"},
	{"BF.ADD k x; BF.ADD AND x; BITOP AND k a b", "0:AND=MBbloom-- (0:k=string)"},
	{"BF.ADD k x; BF.ADD j x; SORT l BY store GET j STORE k", "0:j=MBbloom-- (0:k=list)"},
	{"BF.ADD k x; BF.ADD 1 x; GEORADIUSBYMEMBER g store 1 km STOREDIST k", "0:1=MBbloom-- (0:k=zset)"},
	{"BF.ADD k x; ZRANGESTORE k z 0 -1", "(0:k=zset)"},
	{"BF.ADD k x; PUBLISH k hello; FT.CREATE k; LATER.COMMAND k; PING; REPLCONF GETACK *", "0:k=MBbloom--"},
	{"LATER.COMMAND k; XGROUP CREATE s g $ MKSTREAM", "(0:k=unknown) (0:s=stream)"},
	{"RPUSH k a; LPOP k; BF.ADD k x", "0:k=MBbloom--"},
	{"SET lock 1 NX PXAT 1900000000000; DEL lock; JSON.SET d $ 1; JSON.DEL d", ""},

	// A HyperLogLog is a string.
	{"SET k " + emptyHLL + "; PFADD k x; PFCOUNT k; COPY k j", "0:j=string 0:k=string"},
	{"SET k v; PSETEX k 5 " + emptyHLL, "0:k=string@1800000000005"},
	{"PFADD k x; PEXPIREAT k 1900000000000; APPEND k x", "(0:k=string@1900000000000)"},

	// Deadlines apply only at the end.
	{"BF.ADD k x; PEXPIREAT k 5; BF.ADD k y; SET s v PXAT 5", ""},
	{"BF.ADD k x; PEXPIREAT k 0; SET s v; EXPIREAT s -1", ""},
	{"BF.ADD k x; PEXPIREAT k 5; PERSIST k; SET s v PXAT 5; PERSIST s", "0:k=MBbloom-- (0:s=string)"},
	{"BF.ADD k x; EXPIRE k 10; SETEX s 10 v", "0:k=MBbloom--@1800000010000 (0:s=string@1800000010000)"},

	// Redis may have more databases.
	{"SELECT 40; SET a v; SET b v; MOVE b 2; DEL a; SET c v; SWAPDB 40 3; FLUSHDB", "(2:b=string) (3:c=string)"},
	{"BF.ADD k x; SET s v; SWAPDB 0 1; SET t v; FLUSHDB ASYNC", "1:k=MBbloom-- (1:s=string)"},
	{"BF.ADD k x; SELECT 40; SET s v; FLUSHALL", ""},

	// Redis passes on commands that have failed in part.
	{"BF.RESERVE k 0.001 1 NONSCALING; BF.MADD k a b c; BF.ADD k d", "0:k=MBbloom--"},
	{"CMS.INITBYDIM k 1 1; CMS.INCRBY k a 4294967295 a 1", "0:k=CMSk-TYPE"},
	{"TOPK.RESERVE k 1; TOPK.INCRBY k a 1 b -1", "0:k=TopK-TYPE"},

	// The filters of valkey-bloom have the same commands.
	{"BF.INSERT k CAPACITY 100 TIGHTENING 0.5 ITEMS a; BF.ADD k b", "(0:k=bloomfltr)"},
	{"BF.LOAD k data; BF.ADD k b", "(0:k=bloomfltr)"},
	{"BF.INSERT k ITEMS TIGHTENING", "0:k=MBbloom--"},
}

func TestReplayedLogs(t *testing.T) {
	for _, c := range replayedLogs {
		b := newBench(t, nil)
		imported, err := b.importLog(t, logOf(c.log))
		if err != nil {
			t.Errorf("%s: %v", c.log, err)
			continue
		}
		if got := b.listing(imported.Others); got != c.keys {
			t.Errorf("%s:\n got  %s\n want %s", c.log, got, c.keys)
		}
		if held, listed := b.store.Stats().KeyCount(), strings.Count(c.keys, "=")-strings.Count(c.keys, "("); held != int64(listed) {
			t.Errorf("%s: the store counts %d keys", c.log, held)
		}
	}
}

// cuckooHeader is that of a filter of eight bytes, quoted for logOf.
var cuckooHeader = `"` + strings.Repeat(`\x00`, 8) + `\x04` + strings.Repeat(`\x00`, 15) + `\x01` + strings.Repeat(`\x00`, 7) + `\x02\x00\x14\x00\x01\x00"`

var refusedLogs = []struct{ log, cause string }{
	{"EVAL script 0", "a script and not its writes"},
	{"CF.LOADCHUNK k 1 " + cuckooHeader, `key "k" in database 0: Redis passes on only the header`},
	{"CF.LOADCHUNK k 1 " + cuckooHeader + "; CF.ADD k x", "only the header"},
	{"SELECT 16; BF.ADD k x", "only the databases 0 to 15"},
	{"BF.ADD k x; MOVE k 16", "only the databases 0 to 15"},
	{"BF.ADD k x; SWAPDB 16 0", "only the databases 0 to 15"},
	{"CMS.INCRBY absent x 1", "does not exist"},
	{"CMS.LATER k", "does not know this command"},
	{"PFADD k x; SETRANGE k 8 y; PFADD k z", "edited as a string"},
	{"RESTORE k 0 0123456789abcdef", "checksum"},
	{"BF.RESERVE k 0.01 1000000", "not enough memory"},
	{"BF.RESERVE k 0.01 20 EXPANSION 32768; BF.MADD k " + strings.Join(strings.Split("abcdefghijklmnopqrstuvwxyz", ""), " "), "not enough memory"},
	{"CF.RESERVE k 4 EXPANSION 0; " + strings.Repeat("CF.ADD k x; ", 8) + "PING", "Filter is full"},
}

func TestLogsThatCannotBeRepeatedAreRefused(t *testing.T) {
	for _, c := range refusedLogs {
		_, err := newBench(t, map[string]string{"maxmemory": "256kb"}).importLog(t, logOf(c.log))
		if err == nil || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("%s: got the error %v, want %q", c.log, err, c.cause)
		}
	}
}

func TestReplayedRestore(t *testing.T) {
	b := newBench(t, map[string]string{"layout": "redis"})
	b.do("BF.ADD", "k", "x")
	_, filter, _ := strings.Cut(strings.TrimSuffix(b.do("DUMP", "k"), "\r\n"), "\r\n")
	set := []byte("\x02\x01\x01a\x09\x00")
	set = binary.LittleEndian.AppendUint64(set, rdb.Checksum(0, set))

	log := logOf("SET a v; BF.ADD c x")
	log = frame(log, "RESTORE", "a", "7", filter, "REPLACE")
	log = frame(log, "RESTORE", "b", "7", filter, "ABSTTL")
	log = frame(log, "RESTORE", "c", "0", string(set), "REPLACE")
	b = newBench(t, nil)
	const want = "0:a=MBbloom--@1800000000007 (0:c=set)"
	if got := b.listing(sketchtest.Must(b.importLog(t, log)).Others); got != want || b.do("BF.EXISTS", "a", "x") != ":1\r\n" {
		t.Errorf("got %s, want %s", got, want)
	}
}

// FuzzImport reads any bytes as a log, which may begin with a snapshot. Whether or not
// they are refused, each byte that is charged must belong to a key.
func FuzzImport(f *testing.F) {
	paths, _ := filepath.Glob(redisFiles + "/*/dump.rdb")
	parts, _ := filepath.Glob(redisFiles + "/*/appendonlydir/*.base.*")
	for _, path := range append(paths, parts...) {
		data := sketchtest.Must(os.ReadFile(path))
		if filepath.Ext(path) == ".rdb" {
			clear(data[len(data)-8:]) // without a checksum, a changed snapshot is accepted
		}
		increment, _ := os.ReadFile(filepath.Join(filepath.Dir(path), "appendonly.aof.2.incr.aof"))
		f.Add(append(data, increment...))
	}
	for _, c := range replayedLogs {
		f.Add(logOf(c.log))
	}
	for _, c := range refusedLogs {
		f.Add(logOf(c.log))
	}
	path := filepath.Join(f.TempDir(), "appendonly.aof")
	f.Fuzz(func(t *testing.T, log []byte) {
		if err := os.WriteFile(path, log, 0o600); err != nil {
			t.Fatal(err)
		}
		b := newBench(t, map[string]string{"maxmemory": "4mb"})
		imported, err := b.Import(redisfile.Source{Path: path, IsLog: true}, b.cfg)
		b.nowMs = -1 // so that the keys which a refused log has left are listed, though they have expired
		if _, size := keyspace(b.store); size != b.store.NewTx(0).Pool().Budget.Used() {
			t.Fatalf("the keys take %d bytes, and %d are charged", size, b.store.Stats().Used)
		}
		if err == nil && imported.TornBytes == 0 && len(log) > 0 && !bytes.HasSuffix(log, []byte("\n")) && !bytes.Contains(log, []byte{0xff}) {
			t.Fatal("a log that ends in neither a command nor a snapshot was taken for whole")
		}
	})
}
