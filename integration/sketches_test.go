package integration

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"
)

// sketchReply fails the test unless a command succeeded with a value that prints as want.
func sketchReply[T any](t *testing.T, want string, cmd interface{ Result() (T, error) }) {
	t.Helper()
	if got, err := cmd.Result(); err != nil || fmt.Sprint(got) != want {
		t.Errorf("%v: got %v and error %v, want %s", cmd, got, err, want)
	}
}

func TestGoRedisDrivesTheSketches(t *testing.T) {
	t.Parallel()
	for _, protocol := range []int{2, 3} {
		rdb := startServer(t).Client(protocol)
		for _, drive := range []func(*testing.T, *redis.Client){driveCMS, driveTopK, driveHLL, driveTDigest} {
			drive(t, rdb)
		}
	}
}

func driveCMS(t *testing.T, rdb *redis.Client) {
	ctx := t.Context()
	sketchReply(t, "OK", rdb.CMSInitByDim(ctx, "c", 2000, 7))
	sketchReply(t, "OK", rdb.CMSInitByProb(ctx, "sum", 0.001, 0.01))
	sketchReply(t, "[5 2 4]", rdb.CMSIncrBy(ctx, "c", "a", 5, "b", 2, "a", -1))
	sketchReply(t, "OK", rdb.CMSMerge(ctx, "sum", "c", "c"))
	sketchReply(t, "OK", rdb.CMSMergeWithWeight(ctx, "sum", map[string]int64{"sum": 2, "c": -1}))
	sketchReply(t, "[12 6 0]", rdb.CMSQuery(ctx, "sum", "a", "b", "z"))
	sketchReply(t, fmt.Sprint(redis.CMSInfo{Width: 2000, Depth: 7, Count: 18}), rdb.CMSInfo(ctx, "sum"))
}

func driveTopK(t *testing.T, rdb *redis.Client) {
	ctx := t.Context()
	sketchReply(t, "OK", rdb.TopKReserve(ctx, "t", 2))
	sketchReply(t, "[  ]", rdb.TopKAdd(ctx, "t", "a", "b", "a"))
	sketchReply(t, "[b]", rdb.TopKIncrBy(ctx, "t", "c", 9))
	sketchReply(t, "[true false]", rdb.TopKQuery(ctx, "t", "a", "b"))
	sketchReply(t, "[2 1 9]", rdb.TopKCount(ctx, "t", "a", "b", "c"))
	sketchReply(t, "[c a]", rdb.TopKList(ctx, "t"))
	sketchReply(t, "map[a:2 c:9]", rdb.TopKListWithCount(ctx, "t"))
	sketchReply(t, "OK", rdb.TopKReserveWithOptions(ctx, "shaped", 3, 50, 4, 0.8))
	sketchReply(t, "{3 50 4 0.8}", rdb.TopKInfo(ctx, "shaped"))
}

func driveHLL(t *testing.T, rdb *redis.Client) {
	ctx := t.Context()
	sketchReply(t, "1", rdb.PFAdd(ctx, "h", "a", "b"))
	sketchReply(t, "0", rdb.PFAdd(ctx, "h", "a"))
	sketchReply(t, "1", rdb.PFAdd(ctx, "g", "b", "c"))
	sketchReply(t, "3", rdb.PFCount(ctx, "h", "g"))
	sketchReply(t, "OK", rdb.PFMerge(ctx, "h", "g"))
	sketchReply(t, "3", rdb.PFCount(ctx, "h"))
	sketchReply(t, "64", rdb.StrLen(ctx, "h"))
}

func driveTDigest(t *testing.T, rdb *redis.Client) {
	ctx := t.Context()
	sketchReply(t, "OK", rdb.TDigestCreate(ctx, "d"))
	sketchReply(t, "OK", rdb.TDigestAdd(ctx, "d", 40, 10, 30, 20.5))
	sketchReply(t, "10", rdb.TDigestMin(ctx, "d"))
	sketchReply(t, "40", rdb.TDigestMax(ctx, "d"))
	sketchReply(t, "[20.5 40]", rdb.TDigestQuantile(ctx, "d", 0.3, 1))
	sketchReply(t, "[0.5]", rdb.TDigestCDF(ctx, "d", 25))
	sketchReply(t, "[-1 2]", rdb.TDigestRank(ctx, "d", 0, 30))
	sketchReply(t, "[4 1]", rdb.TDigestRevRank(ctx, "d", 0, 30))
	sketchReply(t, "[20.5 +Inf]", rdb.TDigestByRank(ctx, "d", 1, 4))
	sketchReply(t, "[30 -Inf]", rdb.TDigestByRevRank(ctx, "d", 1, 4))
	sketchReply(t, "35", rdb.TDigestTrimmedMean(ctx, "d", 0.5, 1))
	sketchReply(t, "OK", rdb.TDigestCreateWithCompression(ctx, "m", 20))
	sketchReply(t, "OK", rdb.TDigestMerge(ctx, "m", &redis.TDigestMergeOptions{Compression: 50, Override: true}, "d", "d"))
	sketchReply(t, "{50 310 8 0 8 0 8 0 5040}", rdb.TDigestInfo(ctx, "m"))
	sketchReply(t, "OK", rdb.TDigestReset(ctx, "m"))
	sketchReply(t, "NaN", rdb.TDigestMax(ctx, "m"))
}

// A sketchKind is the commands for one type, in which KEY stands for the key
// and each # for a number drawn from a skewed stream.
type sketchKind struct {
	name, typeName string
	create, merge  string // merge takes in the key "other"
	add, addEach   string
	reads          []string
	large          string // makes the key need more than the memory limit leaves
}

// The windows are so long that twins, which are fed at different times, fill the same slice.
var sketchKinds = []sketchKind{
	{"cms", "CMSk-TYPE", "CMS.INITBYDIM KEY 50 3", "CMS.MERGE KEY 2 KEY other WEIGHTS 2 1", "CMS.INCRBY KEY", " # #",
		[]string{"CMS.QUERY KEY 0 1 2 30 400", "CMS.INFO KEY"}, "CMS.INITBYPROB large 0.001 0.01"},
	{"topk", "TopK-TYPE", "TOPK.RESERVE KEY 20 16 2 0.9", "TOPK.INCRBY KEY other 50", "TOPK.ADD KEY", " #",
		[]string{"TOPK.LIST KEY WITHCOUNT", "TOPK.COUNT KEY 0 9 30 400"}, "TOPK.ADD KEY " + strings.Repeat("x", 9000)},
	{"window cms", "CMSk-TYPE", "CMS.INITBYDIM KEY 50 3 WINDOW 3153600000", "CMS.MERGE KEY 2 KEY other WEIGHTS 2 1", "CMS.INCRBY KEY", " # #",
		[]string{"CMS.QUERY KEY 0 1 2 30 400", "CMS.INFO KEY", "CMS.INFO KEY WINDOW"}, "CMS.INITBYPROB large 0.1 0.5 WINDOW 60"},
	{"window topk", "TopK-TYPE", "TOPK.RESERVE KEY 20 16 2 0.9 WINDOW 3153600000", "TOPK.INCRBY KEY other 50", "TOPK.ADD KEY", " #",
		[]string{"TOPK.LIST KEY WITHCOUNT", "TOPK.COUNT KEY 0 9 30 400", "TOPK.INFO KEY WINDOW"}, "TOPK.ADD KEY " + strings.Repeat("x", 9000)},
	{"sparse hll", "string", "PFADD KEY", "PFMERGE KEY other", "PFADD KEY", " #",
		[]string{"PFCOUNT KEY", "STRLEN KEY"}, "PFADD KEY" + strings.Repeat(" #:#:#", 5000)},
	{"dense hll", "string", "PFADD KEY" + strings.Repeat(" #:#:#", 5000), "PFMERGE KEY other", "PFADD KEY", " #:#",
		[]string{"PFCOUNT KEY", "STRLEN KEY"}, "PFMERGE large KEY"},
	{"tdigest", "TDIS-TYPE", "TDIGEST.CREATE KEY COMPRESSION 20", "TDIGEST.MERGE KEY 1 other COMPRESSION 30", "TDIGEST.ADD KEY", " #.#",
		[]string{"TDIGEST.QUANTILE KEY 0.1 0.5 0.99", "TDIGEST.INFO KEY"}, "TDIGEST.MERGE KEY 1 KEY COMPRESSION 500"},
	{"large tdigest", "TDIS-TYPE", "TDIGEST.CREATE KEY COMPRESSION 30000", "TDIGEST.MERGE KEY 1 other COMPRESSION 25000", "TDIGEST.ADD KEY", " #.#",
		[]string{"TDIGEST.QUANTILE KEY 0.1 0.5 0.99", "TDIGEST.INFO KEY"}, "TDIGEST.CREATE large"},
	{"sample", "sample", "SAMPLE.RESERVE KEY 100", "SAMPLE.MERGE KEY other", "SAMPLE.ADD KEY", " #",
		[]string{"SAMPLE.LIST KEY WITHCOUNT", "SAMPLE.CARD KEY MAX 1", "SAMPLE.INFO KEY"}, "SAMPLE.MERGE large KEY"},
	{"large sample", "sample", "SAMPLE.ADD KEY first", "SAMPLE.MERGE KEY other", "SAMPLE.ADD KEY", " #:# #:#:#",
		[]string{"SAMPLE.LIST KEY WITHCOUNT", "SAMPLE.INTERCARD KEY other"}, "SAMPLE.ADD KEY" + strings.Repeat(" #:#:#:#", 100)},
}

// A sketchRun is one kind of sketch on a server of its own.
type sketchRun struct {
	sketchKind
	t      *testing.T
	server *instance
	conn   *rawConn
}

// forEachSketch starts each test with a key "other" that has been fed.
func forEachSketch(t *testing.T, test func(*sketchRun)) {
	heavy(t)
	for _, kind := range sketchKinds {
		t.Run(kind.name, func(t *testing.T) {
			s := startServer(t)
			r := &sketchRun{kind, t, s, s.Dial(2)}
			r.must(r.create, "other", 99)
			r.feed("other", 98)
			test(r)
		})
	}
}

func (r *sketchRun) do(command, key string, seed uint64) string {
	numbers := rand.NewZipf(rand.New(rand.NewPCG(seed, 1)), 1.1, 5, 1500)
	var line strings.Builder
	for i, part := range strings.Split(strings.ReplaceAll(command, "KEY", key), "#") {
		if i > 0 {
			line.WriteString(strconv.FormatUint(numbers.Uint64(), 10))
		}
		line.WriteString(part)
	}
	return r.conn.Do(strings.Fields(line.String())...)
}

func (r *sketchRun) must(command, key string, seed uint64) string {
	r.t.Helper()
	reply := r.do(command, key, seed)
	if strings.Contains(reply, `-"`) {
		r.t.Fatalf("%.60s: %.200s", command, reply)
	}
	return reply
}

func (r *sketchRun) feed(key string, seed uint64) {
	r.must(r.add+strings.Repeat(r.addEach, 700), key, seed)
}

// fill creates a key, and changes it in each way that the log records.
func (r *sketchRun) fill(key string) {
	r.must(r.create, key, 1)
	r.feed(key, 2)
	r.must(r.merge, key, 3)
	r.feed(key, 4)
}

func (r *sketchRun) answers(key string) (replies []string) {
	for _, command := range slices.Concat(r.reads, []string{"TYPE KEY"}) {
		replies = append(replies, r.must(command, key, 0))
	}
	return replies
}

func (r *sketchRun) expect(key string, want []string) {
	r.t.Helper()
	if got := r.answers(key); !slices.Equal(got, want) {
		r.t.Fatalf("%s answers\n%s\nwant\n%s", key, got, want)
	}
}

func (r *sketchRun) crash() {
	r.server.Kill()
	r.server.Restart()
	r.conn = r.server.Dial(2)
}

// The twin is fed before each crash what the key is fed after it. So what comes
// back is not only the answers, but all that decides later ones.
func TestSketchesSurviveACrash(t *testing.T) {
	forEachSketch(t, func(r *sketchRun) {
		r.fill("key")
		r.fill("twin")
		for round, before := range []string{"PING", "SAVE", "PING"} {
			r.must(before, "", 0)
			r.feed("twin", uint64(10+round))
			now, later, used := r.answers("key"), r.answers("twin"), r.must("MEMORY USAGE KEY", "key", 0)
			if slices.Equal(now, later) {
				r.t.Fatal("feeding changed no answer")
			}
			r.crash()
			r.expect("key", now)
			r.expect("twin", later)
			r.conn.Expect(used, "MEMORY", "USAGE", "key")
			r.feed("key", uint64(10+round))
			r.expect("key", later)
		}
	})
}

func TestSketchesAreCopiedAndRenamed(t *testing.T) {
	forEachSketch(t, func(r *sketchRun) {
		r.fill("key")
		r.conn.Expect(`+"`+r.typeName+`"`, "TYPE", "key")
		r.conn.Expect(":1", "COPY", "key", "copy")
		copied := r.answers("key")
		r.feed("key", 5)
		moved := r.answers("key")
		r.conn.Expect(`+"OK"`, "RENAME", "key", "moved")
		for range 2 {
			r.expect("copy", copied)
			r.expect("moved", moved)
			r.crash()
		}
		r.feed("copy", 5)
		r.expect("copy", moved)
	})
}

func TestSketchesAreDumpedAndRestored(t *testing.T) {
	forEachSketch(t, func(r *sketchRun) {
		r.fill("key")
		rdb, ctx := r.server.Client(2), r.t.Context()
		sketchReply(r.t, "OK", rdb.Restore(ctx, "restored", 0, rdb.Dump(ctx, "key").Val()))
		for iterator := int64(0); ; {
			chunk, err := rdb.Do(ctx, "SCANDUMP", "key", iterator).Slice()
			if err != nil {
				r.t.Fatal(err)
			}
			iterator = chunk[0].(int64)
			if iterator == 0 {
				break
			}
			sketchReply(r.t, "OK", rdb.Do(ctx, "LOADCHUNK", "loaded", iterator, chunk[1]))
		}
		for _, key := range []string{"key", "restored", "loaded"} {
			r.feed(key, 5)
		}
		want := r.answers("key")
		r.crash()
		r.expect("loaded", want)
		if r.typeName == "TDIS-TYPE" { // its payload is Redis's, which has the waiting values merged in
			r.reads = []string{"TDIGEST.MIN KEY", "TDIGEST.MAX KEY", "TDIGEST.QUANTILE KEY 0.1 0.5 0.99"}
		}
		r.expect("restored", r.answers("key"))
	})
}

func TestSketchesExpireAndGiveTheirMemoryBack(t *testing.T) {
	forEachSketch(t, func(r *sketchRun) {
		before := r.usedMemory()
		r.must(r.create, "key", 1)
		r.conn.Expect(":1", "EXPIREAT", "key", "4102444800")
		r.feed("key", 2)
		r.must(r.merge, "key", 3)
		r.crash()
		r.conn.Expect(":4102444800", "EXPIRETIME", "key")
		r.conn.Expect(fmt.Sprint(":", r.usedMemory()-before), "MEMORY", "USAGE", "key")
		r.conn.Expect(":1", "PEXPIRE", "key", "1")
		eventually(r.t, "the key's memory to be freed", func() bool { return r.usedMemory() == before })
		r.crash()
		r.conn.Expect(":0", "EXISTS", "key")
	})
}

// usedMemory returns what counts against maxmemory.
func (r *sketchRun) usedMemory() (used int) {
	_, text, _ := strings.Cut(r.conn.Do("INFO", "memory"), "used_memory:")
	if _, err := fmt.Sscanf(text, "%d", &used); err != nil {
		r.t.Fatal(err)
	}
	return used
}

func TestSketchesInATransaction(t *testing.T) {
	forEachSketch(t, func(r *sketchRun) {
		r.fill("twin")
		want := r.answers("twin")
		r.conn.Expect(`+"OK"`, "MULTI")
		r.fill("key")
		r.answers("key")
		if got := r.must("EXEC", "", 0); !strings.HasSuffix(got, strings.Join(want, " ")+" ]") {
			r.t.Fatalf("EXEC ends in %s, want %s", got[max(0, len(got)-300):], want)
		}
		r.crash()
		r.expect("key", want)
	})
}

func TestSketchesAreRefusedByMaxMemory(t *testing.T) {
	forEachSketch(t, func(r *sketchRun) {
		r.fill("key")
		want, used := r.answers("key"), r.usedMemory()
		r.conn.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", strconv.Itoa(used+100))
		for command, key := range map[string]string{r.large: "key", r.create: "new", "COPY KEY copy": "key"} {
			if got := r.do(command, key, 7); !strings.HasPrefix(got, `-"OOM `) {
				r.t.Errorf("%.60s: %.200s", command, got)
			}
		}
		r.expect("key", want)
		r.conn.Expect(":2", "DBSIZE")
		if r.usedMemory() != used {
			r.t.Errorf("%d bytes are used, and were %d", r.usedMemory(), used)
		}
	})
}
