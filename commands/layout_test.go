package commands

import (
	"encoding/hex"
	"os"
	"strconv"
	"strings"
	"testing"

	"winnow/internal/config"
	"winnow/internal/rdb"
	"winnow/internal/sketch"
	"winnow/internal/sketch/sketchtest"
)

// words splits a command, in which 0..9 stands for ten arguments.
func words(command string) (args []string) {
	for word := range strings.FieldsSeq(command) {
		from, to, isRange := strings.Cut(word, "..")
		if !isRange {
			args = append(args, word)
			continue
		}
		last := sketchtest.Must(strconv.Atoi(to))
		for i := sketchtest.Must(strconv.Atoi(from)); i <= last; i++ {
			args = append(args, strconv.Itoa(i))
		}
	}
	return args
}

// say runs commands that semicolons separate, and returns the last reply.
func (b *bench) say(commands string) (reply string) {
	for command := range strings.SplitSeq(commands, ";") {
		reply = b.do(words(command)...)
	}
	return strings.TrimSpace(reply)
}

func (b *bench) expectSaid(t *testing.T, commands, want string) {
	t.Helper()
	if got := b.say(commands); !strings.Contains(got, want) {
		t.Errorf("%s: got %q, want %q", commands, got, want)
	}
}

func (b *bench) setLayout(layout string) {
	b.cfg = sketchtest.Must(b.cfg.With(config.Pair{Name: "layout", Value: layout}))
}

func (b *bench) payloadOf(key string) string {
	_, bulk, _ := strings.Cut(b.do("DUMP", key), "\r\n")
	return strings.TrimSuffix(bulk, "\r\n")
}

func (b *bench) mustRestore(t *testing.T, key, payload string) {
	t.Helper()
	if got := b.do("RESTORE", key, "0", payload, "REPLACE"); got != "+OK\r\n" {
		t.Fatalf("RESTORE %s: %q", key, got)
	}
}

// hashOf tells a sketch's hash by whether it dumps for Redis.
func (b *bench) hashOf(key string) sketch.Hash {
	if rdb.CheckPayload([]byte(b.payloadOf(key))) == nil {
		return sketch.RedisHash
	}
	return sketch.OwnHash
}

func newLoggedBench(t *testing.T) *bench {
	b := newBench(t, nil)
	b.keep = true
	return b
}

// restarted returns a bench that has only read the log of b.
func (b *bench) restarted(t *testing.T) *bench {
	t.Helper()
	next := newLoggedBench(t)
	loader := next.store.NewLoader()
	defer loader.Close()
	if err := loader.Apply(b.records); err != nil {
		t.Fatal(err)
	}
	return next
}

// redisPayload returns the payload of k, once the commands have made it in Redis's layout.
func redisPayload(t *testing.T, commands string) string {
	b := newBench(t, map[string]string{"layout": "redis"})
	b.say(commands)
	return b.payloadOf("k")
}

// eachRecordedWrite has write run each recording's commands, and requires the value that Redis had then.
func eachRecordedWrite(t *testing.T, file string, write func(b *bench, commands string)) {
	t.Helper()
	recordings := strings.Split(string(sketchtest.Must(os.ReadFile("testdata/"+file))), "\n\n")[1:]
	if len(recordings) == 0 {
		t.Fatalf("%s has no recordings", file)
	}
	for _, recording := range recordings {
		commands, payload, _ := strings.Cut(strings.TrimSpace(recording), "\n")
		b := newLoggedBench(t)
		write(b, commands)
		b.mustRestore(t, "redis", string(sketchtest.Must(hex.DecodeString(payload))))
		want := b.payloadOf("redis")
		if got := b.payloadOf("k"); got != want {
			t.Errorf("%s:\n got %.300x\nwant %.300x", commands, got, want)
		}
		if b.restarted(t).payloadOf("k") != want {
			t.Errorf("%s: the log gives another value", commands)
		}
	}
}

func TestLayoutRedisMakesWhatRedisMakes(t *testing.T) {
	eachRecordedWrite(t, "redis-writes.txt", func(b *bench, commands string) {
		b.setLayout("redis")
		b.say(commands)
	})
}

func TestImportedValuesChangeAsInRedis(t *testing.T) {
	eachRecordedWrite(t, "redis-writes.txt", func(b *bench, commands string) {
		first, rest, more := strings.Cut(commands, ";")
		b.mustRestore(t, "k", redisPayload(t, first))
		if more {
			b.say(rest)
		}
	})
}

func TestReplayReadsCommandsAsRedisDid(t *testing.T) {
	sizes := sketchtest.Must(config.Parse(nil))
	ownSettings := sketchtest.Must(config.Parse(map[string]string{
		"bf-initial-size": "7", "cf-bucket-size": "5", "autocreate": "no", "templates": "[{prefix: k, capacity: 9}]",
	}))
	for _, file := range []string{"redis-writes.txt", "redis-loose-writes.txt"} {
		eachRecordedWrite(t, file, func(b *bench, commands string) {
			b.cfg = ownSettings
			b.session.ReplayRedis(sizes)
			passedOn, _, _ := strings.Cut(commands, "; CF.ADD k late") // Redis refused the rest
			b.say(passedOn)
		})
	}
}

func TestLayoutRedisRefusesWhatCouldNotGoBack(t *testing.T) {
	b := newBench(t, map[string]string{"templates": "[{prefix: timed, window: 1h}, {prefix: rated, error: 0.001}]"})
	b.say("BF.ADD own a; PFADD ownhll a; CMS.INITBYDIM owncms 5 2; CMS.INCRBY owncms a 1")
	payload := b.payloadOf("own")
	header := strings.SplitN(strings.TrimSuffix(b.do("SCANDUMP", "own", "0"), "\r\n"), "\r\n", 4)[3]
	filterHeader := strings.SplitN(strings.TrimSuffix(b.do("BF.SCANDUMP", "own", "0"), "\r\n"), "\r\n", 4)[3]
	b.setLayout("redis")
	b.say("PFADD hll; CMS.INITBYDIM cms 5 2")
	keys := b.say("DBSIZE")
	refused := [][]string{{"RESTORE", "k", "0", payload}, {"LOADCHUNK", "k", "1", header}, {"BF.LOADCHUNK", "k", "1", filterHeader}}
	for _, command := range []string{
		"BF.RESERVE k 0.01 100 WINDOW 60", "BF.INSERT k WINDOW 60 ITEMS a", "BF.ADD timed a", "BF.RESERVE k 0.01 100 SEED 1",
		"BF.RESERVE k 0.01 100 EX 5", "BF.MERGE k own", "CF.RESERVE k 100 KIND BLOOM", "CF.RESERVE k 100 ERROR 0.001", "CF.ADD rated a",
		"SAMPLE.RESERVE k 10", "CMS.INITBYDIM k 5 2 WINDOW 60", "CMS.INITBYPROB k 0.1 0.1 WINDOW 60", "TOPK.RESERVE k 3 WINDOW 60",
		"PFMERGE k ownhll", "PFMERGE hll ownhll", "CMS.MERGE cms 1 owncms", "COPY own k",
	} {
		refused = append(refused, words(command))
	}
	for _, args := range refused {
		if got := b.do(args...); !strings.HasPrefix(got, "-ERR layout is redis, and Redis has no form for") {
			t.Errorf("%.20q answers %q", args, got)
		}
		b.expectSaid(t, "DBSIZE", keys)
		b.say("DEL k")
	}
	b.expectSaid(t, "BF.CLEAR own; BF.ADD own a", ":1")
	b.expectSaid(t, "COPY cms k", ":1")
}

// A mergingKind has the commands of one kind of sketch. In them @ is the key.
type mergingKind struct{ name, create, fill, merge, count, both string }

var mergingKinds = []mergingKind{
	{"HyperLogLog", "PFADD @", "PFADD @ shared only@", "PFMERGE sum a b", "PFCOUNT sum", ":3"},
	{"Count-Min", "CMS.INITBYDIM @ 50 3", "CMS.INCRBY @ shared 2", "CMS.MERGE sum 2 a b", "CMS.QUERY sum shared", ":4"},
}

func (k mergingKind) emptySum() string { return strings.ReplaceAll(k.create, "@", "sum") }

func (k mergingKind) filled(key string) string {
	return strings.ReplaceAll(k.create+";"+k.fill, "@", key)
}

func TestSketchesMadeAfterAnImportUniteWithImportedOnes(t *testing.T) {
	for _, imported := range mergingKinds {
		b := newLoggedBench(t)
		b.mustRestore(t, "a", redisPayload(t, imported.filled("k")))
		b.say(imported.filled("b") + ";" + imported.emptySum())
		b.expectSaid(t, imported.merge+";"+imported.count, imported.both)

		b.say("FLUSHALL")
		b = b.restarted(t)
		for _, k := range mergingKinds {
			b.say(k.filled(k.name))
			if b.hashOf(k.name) != sketch.RedisHash {
				t.Errorf("after an imported %s has gone, a new %s has winnow's hash", imported.name, k.name)
			}
		}
	}
}

func TestSketchesMadeBesideStoredOnesUniteWithThose(t *testing.T) {
	for _, k := range mergingKinds {
		b := newLoggedBench(t)
		b.say("SELECT 3;" + k.filled("a") + "; SWAPDB 0 3; FLUSHDB; SELECT 0")
		b.mustRestore(t, "imported", redisPayload(t, k.filled("k")))
		b = b.restarted(t)
		b.say(k.filled("b") + ";" + k.emptySum())
		b.expectSaid(t, k.merge+";"+k.count, k.both)
	}
}

func TestAStraySketchDoesNotOverturnTheChoiceOfAnImport(t *testing.T) {
	for _, k := range mergingKinds {
		b, other := newBench(t, nil), newBench(t, nil)
		tx := b.store.NewTx(0)
		tx.LockKey([]byte("a"), true)
		imported := sketchtest.Must(rdb.ReadPayload([]byte(redisPayload(t, k.filled("k"))), tx.Pool()))
		sketchtest.Must(tx.Put(0, []byte("a"), imported, 0))
		tx.Unlock()
		other.say(k.filled("k"))
		b.mustRestore(t, "stray", other.payloadOf("k"))
		b.say(k.filled("b") + ";" + k.emptySum())
		b.expectSaid(t, k.merge+";"+k.count, k.both)
	}
}

func TestAnEmptyDestinationTakesItsSourcesHash(t *testing.T) {
	for _, k := range mergingKinds {
		b := newLoggedBench(t)
		b.say(k.emptySum())
		b.mustRestore(t, "a", redisPayload(t, k.filled("k")))
		b.mustRestore(t, "b", redisPayload(t, k.filled("b")+"; RENAME b k"))
		b.expectSaid(t, k.merge+";"+k.count, k.both)
		b = b.restarted(t)
		b.expectSaid(t, k.count, k.both)
		b.say(k.filled("next"))
		if b.hashOf("sum") != sketch.RedisHash || b.hashOf("next") != sketch.RedisHash {
			t.Errorf("a %s has winnow's hash, though no stored one had", k.name)
		}
	}
}

func TestAMixOfHashesIsRefused(t *testing.T) {
	for _, k := range mergingKinds {
		b := newLoggedBench(t)
		b.say(k.filled("a") + ";" + k.emptySum())
		b.mustRestore(t, "b", redisPayload(t, k.filled("k")))
		logged := len(b.records)
		b.expectSaid(t, k.merge, sketch.ErrMixedHashes.Error())
		if len(b.records) != logged {
			t.Errorf("a refused merge of %s sketches was logged", k.name)
		}
	}
	b := newBench(t, nil)
	b.say("PFADD own a; PFADD empty")
	b.mustRestore(t, "imported", redisPayload(t, "PFADD k a b"))
	for _, command := range []string{"PFCOUNT own imported", "PFMERGE own imported", "PFMERGE imported own", "PFMERGE new own imported"} {
		b.expectSaid(t, command, sketch.ErrMixedHashes.Error())
	}
	b.expectSaid(t, "PFCOUNT empty imported absent", ":2")
	b.expectSaid(t, "EXISTS new", ":0")
}
