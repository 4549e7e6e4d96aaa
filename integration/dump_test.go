package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
)

var updateDumps = flag.Bool("update-dumps", false, "record a dump of each of winnow's kinds of filter that has none in testdata/dumps")

// A dumpChunk is one answer of SCANDUMP.
type dumpChunk struct {
	Iterator int64  `json:"iterator"`
	Data     []byte `json:"data"`
}

// A dumpFile is a file of testdata/dumps: see the README there.
type dumpFile struct {
	Chunks         []dumpChunk    `json:"chunks"`
	Info           map[string]any `json:"info"`
	FalsePositives []int          `json:"falsePositives"`
	Counts         []int64        `json:"counts,omitempty"`
}

// A dumpKey is a filter on a server.
type dumpKey struct {
	t      testing.TB
	rdb    *redis.Client
	family string // BF or CF
	name   string
}

func (k dumpKey) named(name string) dumpKey {
	k.name = name
	return k
}

func (k dumpKey) try(verb string, args ...any) *redis.Cmd {
	return k.rdb.Do(context.Background(), append([]any{k.family + "." + verb, k.name}, args...)...)
}

func (k dumpKey) do(verb string, args ...any) any {
	k.t.Helper()
	reply, err := k.try(verb, args...).Result()
	if err != nil {
		k.t.Fatalf("%s.%s %s: %v", k.family, verb, k.name, err)
	}
	return reply
}

func (k dumpKey) refuses(words, verb string, args ...any) {
	k.t.Helper()
	if err := k.try(verb, args...).Err(); err == nil || !strings.Contains(err.Error(), words) {
		k.t.Fatalf("%s.%s %s: got %v, want an error with %q", k.family, verb, k.name, err, words)
	}
}

func dumpItems(prefix string, from, to int) (items []any) {
	for i := from; i < to; i++ {
		items = append(items, prefix+strconv.Itoa(i))
	}
	return items
}

func (k dumpKey) add(from, to int) error {
	return k.try("INSERT", append([]any{"ITEMS"}, dumpItems("item-", from, to)...)...).Err()
}

// found returns each i below n for which the filter reports prefix-i.
func (k dumpKey) found(prefix string, n int) (found []int) {
	k.t.Helper()
	for i, answer := range k.do("MEXISTS", dumpItems(prefix, 0, n)...).([]any) {
		if answer == int64(1) || answer == true {
			found = append(found, i)
		}
	}
	return found
}

// scan is the loop of go-redis's own tests, which leaves out the closing answer.
func (k dumpKey) scan(between func()) (chunks []dumpChunk, err error) {
	step := k.rdb.BFScanDump
	if k.family == "CF" {
		step = k.rdb.CFScanDump
	}
	for answer := (redis.ScanDump{}); ; between() {
		answer, err = step(context.Background(), k.name, answer.Iter).Result()
		if answer.Iter == 0 {
			if errors.Is(err, redis.Nil) {
				err = nil
			}
			return chunks, err
		}
		chunks = append(chunks, dumpChunk{answer.Iter, []byte(answer.Data)})
	}
}

func (k dumpKey) dump() []dumpChunk {
	k.t.Helper()
	chunks, err := k.scan(func() {})
	if err != nil {
		k.t.Fatalf("dumping %s: %v", k.name, err)
	}
	return chunks
}

func (k dumpKey) load(chunks ...dumpChunk) dumpKey {
	k.t.Helper()
	for _, c := range chunks {
		k.do("LOADCHUNK", c.Iterator, c.Data)
	}
	return k
}

func (k dumpKey) requireDump(want []dumpChunk) {
	k.t.Helper()
	if !slices.EqualFunc(k.dump(), want, func(a, b dumpChunk) bool { return a.Iterator == b.Iterator && bytes.Equal(a.Data, b.Data) }) {
		k.t.Fatalf("the dump of %s differs", k.name)
	}
}

// observe returns what a dumpFile records of the filter, chunks aside. It needs RESP3.
func (k dumpKey) observe(counts int) dumpFile {
	k.t.Helper()
	file := dumpFile{Info: map[string]any{}, FalsePositives: k.found("other-", 10_000)}
	for name, figure := range k.do("INFO").(map[any]any) {
		if n, ok := figure.(int64); ok {
			figure = float64(n)
		}
		file.Info[name.(string)] = figure
	}
	for _, item := range dumpItems("item-", 0, counts) {
		file.Counts = append(file.Counts, k.do("COUNT", item).(int64))
	}
	return file
}

func (k dumpKey) requireAnswers(want dumpFile) {
	k.t.Helper()
	got := k.observe(len(want.Counts))
	got.Info["Size"] = want.Info["Size"] // memory use is each server's own
	if !maps.Equal(got.Info, want.Info) || !slices.Equal(got.FalsePositives, want.FalsePositives) || !slices.Equal(got.Counts, want.Counts) {
		k.t.Fatalf("%s answers differently; its info is %v, and was %v", k.name, got.Info, want.Info)
	}
}

// readDumpFile drops the closing answer, and returns a key named after the file.
func readDumpFile(t testing.TB, rdb *redis.Client, name string) (dumpKey, dumpFile) {
	t.Helper()
	var file dumpFile
	text, err := os.ReadFile("testdata/dumps/" + name + ".json")
	if err = errors.Join(err, json.Unmarshal(text, &file)); err != nil {
		t.Fatal(err)
	}
	file.Chunks = file.Chunks[:len(file.Chunks)-1]
	return dumpKey{t, rdb, strings.ToUpper(filepath.Base(name)[:2]), name}, file
}

// redisBloomDumps names the recordings that have a header.
func redisBloomDumps(t testing.TB) (names []string) {
	paths, _ := filepath.Glob("testdata/dumps/*.json")
	for _, path := range paths {
		if name := strings.TrimSuffix(filepath.Base(path), ".json"); name != "cf-empty" {
			names = append(names, name)
		}
	}
	if len(names) == 0 {
		t.Fatal("no recorded dumps")
	}
	return names
}

func cutAndShuffle(chunks []dumpChunk, rng *rand.Rand) (parts []dumpChunk) {
	for _, c := range chunks {
		for len(c.Data) > 0 {
			keep := max(0, len(c.Data)-1-rng.IntN(200))
			parts = append(parts, dumpChunk{c.Iterator, c.Data[keep:]})
			c = dumpChunk{c.Iterator - int64(len(c.Data)-keep), c.Data[:keep]}
		}
	}
	rng.Shuffle(len(parts), func(i, j int) { parts[i], parts[j] = parts[j], parts[i] })
	return parts
}

func TestRedisBloomDumpsLoadAndGoBackUnchanged(t *testing.T) {
	t.Parallel()
	rdb := startServer(t).Client(3)
	for seed, name := range redisBloomDumps(t) {
		k, file := readDumpFile(t, rdb, name)
		k.load(file.Chunks...).requireAnswers(file)
		k.requireDump(file.Chunks)
		parts := cutAndShuffle(file.Chunks[1:], rand.New(rand.NewPCG(uint64(seed), 0)))
		k.named(name + "-cut").load(file.Chunks[0]).load(parts...).requireDump(file.Chunks)
	}
}

func TestImportedFiltersChangeAndSurviveRestarts(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for _, name := range []string{"bf-grown-expansion-2", "cf-grown-expansion-2"} {
		k, file := readDumpFile(t, s.Client(3), name)
		if err := k.load(file.Chunks...).add(0, 10_000); err != nil {
			t.Fatal(err)
		}
		if k.family == "CF" {
			k.do("DEL", "item-0")
			k.do("COMPACT")
		}
		grown := k.dump()
		if len(grown) <= len(file.Chunks) || len(k.found("item-", 10_000)) != 10_000 {
			t.Fatalf("%s did not grow, or lost items", name)
		}
		for _, end := range []func(){func() { s.Kill() }, func() { s.Stop() }} {
			end()
			s.Restart()
			k.rdb = s.Client(3)
			k.requireDump(grown)
		}
	}
}

// ownKinds gives the arguments of RESERVE for each of winnow's kinds of filter; nil stands for the capacity.
var ownKinds = map[string][]any{
	"bf-bloom":          {0.01, nil, "SEED", 7},
	"bf-overflowing":    {0.001, nil, "EXPANSION", 3},
	"bf-window":         {0.01, nil, "WINDOW", 3_000_000_000},
	"cf-cuckoo":         {nil, "SEED", 7},
	"cf-counting-bloom": {nil, "KIND", "BLOOM"},
}

func reserveOwnKind(t testing.TB, rdb *redis.Client, kind string, capacity int) dumpKey {
	t.Helper()
	k, args := dumpKey{t, rdb, strings.ToUpper(kind[:2]), fmt.Sprint(kind, "-", capacity)}, slices.Clone(ownKinds[kind])
	args[slices.Index(args, nil)] = capacity
	k.do("RESERVE", args...)
	return k
}

func (k dumpKey) requireSameAs(source dumpKey) {
	k.t.Helper()
	k.requireAnswers(source.observe(0))
	if got, want := fmt.Sprint(k.do("DEBUG"), k.found("item-", 3000)), fmt.Sprint(source.do("DEBUG"), source.found("item-", 3000)); got != want {
		k.t.Fatalf("%s is\n%.500s\nand its source\n%.500s", k.name, got, want)
	}
}

func TestEveryKindOfFilterIsDumpedAndLoaded(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	rdb, resp2 := s.Client(3), s.Client(2)
	for kind := range ownKinds {
		for _, capacity := range []int{100, 1_000_000} {
			k := reserveOwnKind(t, rdb, kind, capacity)
			k.named(k.name + "-empty").load(dumpKey{t, resp2, k.family, k.name}.dump()...).requireSameAs(k)
			for range 3 {
				_ = k.add(0, 1000) // a small counting Bloom filter refuses some
			}
			chunks, size := k.dump(), 0
			k.named(k.name + "-copy").load(chunks...).requireSameAs(k)
			for _, c := range chunks {
				size += len(c.Data)
			}
			if size > 100_000 {
				t.Errorf("%s: 1,000 items made a dump of %d bytes", k.name, size)
			}
		}
	}
}

// Dumps that earlier releases wrote must load for ever, so these files are never rewritten.
func TestVersion1DumpsLoad(t *testing.T) {
	t.Parallel()
	rdb := startServer(t).Client(3)
	for kind := range ownKinds {
		if _, err := os.Stat("testdata/dumps/v1/" + kind + ".json"); err != nil && *updateDumps {
			recordOwnKind(t, rdb, kind)
		}
		k, file := readDumpFile(t, rdb, "v1/"+kind)
		k.load(file.Chunks...).requireAnswers(file)
		if len(k.found("item-", 300)) != 300 {
			t.Errorf("%s lost items", kind)
		}
	}
}

func recordOwnKind(t *testing.T, rdb *redis.Client, kind string) {
	capacity := map[bool]int{false: 100, true: 400}[kind == "cf-counting-bloom"] // the others grow
	k := reserveOwnKind(t, rdb, kind, capacity)
	err := errors.Join(k.add(0, 300), k.add(0, 10), k.add(0, 5), k.add(0, 5))
	file := k.observe(map[string]int{"CF": 20}[k.family])
	file.Chunks = append(k.dump(), dumpChunk{})
	text, jsonErr := json.Marshal(file)
	if err := errors.Join(err, jsonErr, os.WriteFile("testdata/dumps/v1/"+kind+".json", append(text, '\n'), 0o644)); err != nil {
		t.Fatal(err)
	}
}

func dumpChunkWith(c dumpChunk, at int, b ...byte) []any {
	data := slices.Clone(c.Data)
	copy(data[at:], b)
	return []any{c.Iterator, data}
}

func TestLoadChunkRefusals(t *testing.T) {
	t.Parallel()
	rdb := startServer(t, "--maxmemory", "16mb").Client(3)
	bf, file := readDumpFile(t, rdb, "bf-grown-expansion-2")
	header, first := file.Chunks[0], file.Chunks[1]
	bf.refuses("does not add up", "LOADCHUNK", dumpChunkWith(header, 0, 1)...)
	bf.refuses("old RedisBloom release", "LOADCHUNK", dumpChunkWith(header, 12, 1)...)
	bf.refuses("maxmemory", "LOADCHUNK", dumpChunkWith(header, 20, 0, 0, 0, 16, 0, 0, 0, 0, 0, 0, 0, 128)...)
	bf.load(header).refuses("does not fit", "LOADCHUNK", first.Iterator+1, first.Data)
	bf.refuses("does not fit", "LOADCHUNK", 1<<40, first.Data)
	bf.load(first).refuses("DEL it", "LOADCHUNK", header.Iterator, header.Data)
	bf.load(file.Chunks[2:]...).refuses("is complete", "LOADCHUNK", first.Iterator, make([]byte, len(first.Data)))
	bf.requireDump(file.Chunks)

	cf, file := readDumpFile(t, rdb, "cf-plain")
	cf.refuses("does not add up", "LOADCHUNK", dumpChunkWith(file.Chunks[0], 8, 3)...)
	cf.refuses("maxmemory", "LOADCHUNK", dumpChunkWith(file.Chunks[0], 8, 0, 0, 0, 16)...)
	cf.load(file.Chunks...).refuses("is complete", "LOADCHUNK", file.Chunks[1].Iterator, file.Chunks[1].Data)

	source := reserveOwnKind(t, rdb, "bf-bloom", 100)
	own, other, k := source.dump(), source.dump(), source.named("own")
	cf.named("own").refuses("kind of filter", "LOADCHUNK", own[0].Iterator, own[0].Data)
	k.refuses("damaged", "LOADCHUNK", dumpChunkWith(own[0], 30, 0xee)...)
	k.load(own[0]).refuses("damaged", "LOADCHUNK", dumpChunkWith(own[1], 30, 0xee)...)
	k.refuses("another dump", "LOADCHUNK", other[1].Iterator, other[1].Data)
	cf.named("own").refuses("WRONGTYPE", "LOADCHUNK", own[1].Iterator, own[1].Data)
	k.load(own[1]).refuses("is complete", "LOADCHUNK", own[1].Iterator, own[1].Data)
	k.refuses("start again", "SCANDUMP", 12345)

	huge := reserveOwnKind(t, rdb, "bf-bloom", 8_000_000).dump()[0]
	k.named("huge").refuses("OOM", "LOADCHUNK", huge.Iterator, huge.Data)
	if n := rdb.DBSize(t.Context()).Val(); n != 5 {
		t.Errorf("%d keys", n)
	}
}

func (k dumpKey) requireHalfLoaded() {
	k.t.Helper()
	commands := []string{"ADD x", "INSERT ITEMS x", "EXISTS x", "MEXISTS x", "INFO", "STATS", "DEBUG", "CLEAR", "SCANDUMP 0"}
	commands = append(commands, map[string][]string{
		"BF": {"MADD x", "CARD", "MERGE other"},
		"CF": {"ADDNX x", "INSERTNX ITEMS x", "DEL x", "COUNT x", "COMPACT"},
	}[k.family]...)
	for _, command := range commands {
		words := strings.Fields(command)
		var args []any
		for _, word := range words[1:] {
			args = append(args, strings.Replace(word, "other", k.name, 1))
		}
		k.refuses("not fully loaded", words[0], args...)
	}
	if got := k.rdb.Type(context.Background(), k.name).Val(); got != map[string]string{"BF": "MBbloom--", "CF": "MBbloomCF"}[k.family] {
		k.t.Fatalf("%s has the type %q", k.name, got)
	}
}

func TestHalfLoadedFiltersWaitAcrossRestarts(t *testing.T) {
	heavy(t)
	s := startServer(t)
	files := map[dumpKey]dumpFile{}
	for _, name := range []string{"bf-grown-expansion-3", "cf-grown-deletes-repeats"} {
		k, file := readDumpFile(t, nil, name)
		files[k] = file
	}
	for kind, capacity := range map[string]int{"bf-window": 18_000_000, "cf-counting-bloom": 8_000_000} {
		k := reserveOwnKind(t, s.Client(3), kind, capacity) // more than one step reads
		if err := k.add(0, 3000); err != nil {
			t.Fatal(err)
		}
		file := k.observe(0)
		file.Chunks = k.dump()
		if len(file.Chunks) < 3 {
			t.Fatalf("%s makes only %d chunks", kind, len(file.Chunks))
		}
		k.rdb.Del(t.Context(), k.name)
		files[k] = file
	}
	each := func(do func(dumpKey, dumpFile)) {
		for k, file := range files {
			k.rdb = s.Client(3)
			do(k, file)
		}
	}
	each(func(k dumpKey, file dumpFile) { k.load(file.Chunks[:len(file.Chunks)-1]...).requireHalfLoaded() })
	for _, command := range []string{"PING", "SAVE"} { // from the log, then from a snapshot
		s.Dial(2).Expect(`+""*`, command)
		s.Kill()
		s.Restart()
		each(func(k dumpKey, _ dumpFile) { k.requireHalfLoaded() })
	}
	each(func(k dumpKey, file dumpFile) { k.load(file.Chunks[len(file.Chunks)-1]).requireAnswers(file) })
	s.Kill()
	s.Restart()
	each(func(k dumpKey, file dumpFile) {
		k.requireAnswers(file)
		k = k.named("given-up").load(file.Chunks[0])
		if k.rdb.Del(t.Context(), k.name).Val() != 1 || len(k.found("item-", 1)) != 0 {
			t.Error("DEL left a half-loaded filter")
		}
	})
}

// dumpUnderWrites lets some adds land before every step, and more race with it.
func (k dumpKey) dumpUnderWrites() error {
	const burst = 200
	var racing sync.WaitGroup
	defer racing.Wait()
	sent := 0
	add := func(from int) {
		for n := from; n < from+burst; n += 10 {
			if err := k.add(n, n+10); err != nil {
				k.t.Errorf("adding to %s: %v", k.name, err)
			}
		}
	}
	write := func() {
		from := sent
		sent += 2 * burst
		add(from)
		racing.Go(func() { add(from + burst) })
	}
	write()
	chunks, err := k.scan(write)
	if err == nil && len(k.named(k.name+"-copy").load(chunks...).found("item-", burst)) != burst {
		k.t.Errorf("the dump of %s lost items", k.name)
	}
	return err
}

func TestDumpsWhileOthersWrite(t *testing.T) {
	t.Parallel()
	rdb := startServer(t).Client(3, func(o *redis.Options) { o.PoolFIFO, o.MinIdleConns = true, 4 })
	var keys []dumpKey
	for _, kind := range []string{"bf-bloom", "bf-window", "cf-cuckoo"} {
		keys = append(keys, reserveOwnKind(t, rdb, kind, 100))
	}
	for _, name := range []string{"bf-default", "cf-grown-expansion-2"} {
		k, file := readDumpFile(t, rdb, name)
		keys = append(keys, k.load(file.Chunks...))
	}
	for _, k := range append(keys, reserveOwnKind(t, rdb, "bf-bloom", 1_000_000), reserveOwnKind(t, rdb, "bf-window", 1_000_000)) {
		if err := k.dumpUnderWrites(); err != nil {
			t.Errorf("%s: %v", k.name, err)
		}
	}
	for _, kind := range []string{"cf-cuckoo", "cf-counting-bloom"} {
		k := reserveOwnKind(t, rdb, kind, 1_000_000)
		if err := k.dumpUnderWrites(); err == nil || !strings.Contains(err.Error(), "changed during the dump") {
			t.Errorf("%s: got %v", k.name, err)
		}
		k.named(k.name + "-quiet").load(k.dump()...).requireSameAs(k)
	}
	cleared := reserveOwnKind(t, rdb, "bf-bloom", 2_000_000)
	if _, err := cleared.scan(func() { cleared.do("CLEAR") }); err == nil || !strings.Contains(err.Error(), "cleared") {
		t.Errorf("a dump across BF.CLEAR gave %v", err)
	}
}
