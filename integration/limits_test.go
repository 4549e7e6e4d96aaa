package integration

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"winnow/internal/config"
)

const (
	mebibyte    = 1 << 20
	outOfMemory = `-"OOM command not allowed"*`
)

// heavy marks a test that does much work for one client, or measures memory. The race
// detector makes the one ten times as costly, and the other meaningless.
func heavy(t *testing.T) {
	if raceEnabled || testing.Short() {
		runAgainWithoutRace(t)
		t.Skip("too heavy for -race and -short")
	}
	t.Parallel()
}

// runAgainWithoutRace adds a test to the file HEAVY_TESTS, whose tests .ci/run then runs in a plain build.
func runAgainWithoutRace(t *testing.T) {
	path := os.Getenv("HEAVY_TESTS")
	if path == "" {
		return
	}
	list, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer list.Close()
	name, _, _ := strings.Cut(t.Name(), "/")
	if _, err := fmt.Fprintln(list, name); err != nil {
		t.Fatal(err)
	}
}

// procField reads a number about the server from Linux's /proc.
func procField(s *instance, file, pattern string) int64 {
	s.t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", s.PID(), file))
	if err != nil {
		s.t.Skip("it needs /proc:", err)
	}
	var sum int64
	for _, digits := range regexp.MustCompile(pattern).FindStringSubmatch(string(text))[1:] {
		n, _ := strconv.ParseInt(digits, 10, 64)
		sum += n
	}
	return sum
}

func peakResident(s *instance) int64 { return procField(s, "status", `VmHWM:\s*(\d+)`) << 10 }

// sendRepeated writes text n times, and stops if the server hangs up.
func (c *rawConn) sendRepeated(text string, n int) {
	for ; n > 0 && c.write(text) == nil; n-- {
	}
}

func (c *rawConn) discardReplies(size int) {
	c.t.Helper()
	_ = c.SetReadDeadline(time.Now().Add(patience))
	if n, err := io.CopyN(io.Discard, c.in, int64(size)); err != nil {
		c.t.Fatalf("after %d of %d bytes of replies: %v", n, size, err)
	}
}

func (c *rawConn) awaitInfo(field string, low, high int64) {
	c.t.Helper()
	eventually(c.t, fmt.Sprintf("%s to be from %d to %d", field, low, high), func() bool {
		n := c.infoNumber(field)
		return low <= n && n <= high
	})
}

func TestMaxMemoryDefaultsToThreeQuarters(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	limit, machine := s.Dial(2).infoNumber("maxmemory"), procField(s, "../meminfo", `MemTotal:\s*(\d+)`)<<10
	if limit != config.AutoMemory() || limit <= 0 || limit > machine/4*3 {
		t.Errorf("maxmemory is %d on a machine of %d bytes", limit, machine)
	}
}

func TestMaxMemoryRefusesBeforeItAllocates(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--maxmemory", "2mb")
	c := s.Dial(2)
	c.Expect(`+"OK"`, "BF.RESERVE", "k", "0.01", "1000000")
	c.Expect(":1", "BF.ADD", "k", "x")
	used, peak := c.infoNumber("used_memory"), peakResident(s)
	for _, command := range []string{
		"BF.RESERVE new 0.01 1000000", "BF.RESERVE new 0.01 5000000000", "BF.RESERVE new 0.01 450000 WINDOW 60",
		"BF.INSERT new CAPACITY 5000000000 ITEMS x", "CF.RESERVE new 5000000000", "CF.RESERVE new 1000000 KIND BLOOM",
		"CF.INSERTNX new CAPACITY 1000000 ITEMS x", "COPY k new", "BF.MERGE new k", "RENAME k " + strings.Repeat("n", mebibyte),
	} {
		c.Expect(outOfMemory, strings.Fields(command)...)
	}
	c.Expect(`[ "k" ]`, "KEYS", "*")
	if now, grown := c.infoNumber("used_memory"), peakResident(s)-peak; now != used || grown > 200*mebibyte {
		t.Errorf("refusals took used_memory from %d to %d, and %d more resident bytes", used, now, grown)
	}
	c.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", "4mb")
	c.Expect(":1", "COPY", "k", "new")
}

func TestMaxMemoryStopsGrowthAndLosesNothing(t *testing.T) {
	t.Parallel()
	for _, family := range []string{"BF", "CF"} {
		c := startServer(t, "--maxmemory", "20kb").Dial(2)
		n := 0
		for ; !strings.Contains(c.Do(itemCommand(family+".INSERT k ITEMS", n, n+100)...), `-"OOM `); n += 100 {
			if n > 100_000 {
				t.Fatalf("%s: 20 KB took %d items", family, n)
			}
		}
		c.expectFound(family, "k", n)
		if used := c.infoNumber("used_memory"); n < 2000 || used > 20<<10 {
			t.Errorf("%s: refused after %d items, with %d bytes used", family, n, used)
		}
		c.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", "1mb")
		c.Do(itemCommand(family+".INSERT k ITEMS", n, 2*n)...)
		c.expectFound(family, "k", 2*n)
	}
}

func TestMaxMemoryCountsKeysAndEvictsNone(t *testing.T) {
	t.Parallel()
	c := startServer(t, "--maxmemory", "100kb", "--bf-initial-size", "1").Dial(2)
	c.Expect(outOfMemory, "BF.ADD", strings.Repeat("k", 100<<10), "x")
	keys := 0
	for ; keys < 2000 && c.Do("BF.ADD", fmt.Sprint(keys), "x") == ":1"; keys++ {
	}
	if used := c.infoNumber("used_memory"); keys < 200 || keys > 1000 || used > 100<<10 {
		t.Fatalf("100 KB took %d keys, in %d bytes", keys, used)
	}
	c.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", "1")
	c.Expect(fmt.Sprintf(":%d", keys), "DBSIZE")
	for command, want := range map[string]string{
		"BF.ADD new x": outOfMemory, "BF.ADD 0 x": ":0", "BF.EXISTS 1 x": ":1", "BF.CLEAR 2": `+"OK"`,
		"RENAME 3 three": `+"OK"`, "EXPIRE 4 1000": ":1", "DEL 5": ":1", "SAVE": `+"OK"`,
	} {
		c.Expect(want, strings.Fields(command)...)
	}
}

func TestMemoryComesBack(t *testing.T) {
	runAgainWithoutRace(t)
	t.Parallel()
	c := startServer(t, "--maxmemory", "64mb").Dial(2)
	for _, removal := range []string{"DEL k", "UNLINK k", "PEXPIRE k 1", "FLUSHDB", "FLUSHALL ASYNC"} {
		c.Expect(`+"OK"`, "BF.RESERVE", "k", "0.01", "40000000")
		resident := c.infoNumber("used_memory_rss")
		c.Do(strings.Fields(removal)...)
		c.awaitInfo("used_memory", 0, 0)
		if !raceEnabled { // its tables are on the heap, and have shadows
			c.awaitInfo("used_memory_rss", 0, resident-30*mebibyte)
		}
	}
}

func TestRedconInlineLineIsLimited(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	longest := strings.Repeat("x", 64<<10-len("ECHO "))
	expectHangUp(s, "ECHO "+longest+"\r\nECHO "+longest+"x\r\n", `"`+longest+`"`, protocolError("too big inline request"))
	expectHangUp(s, strings.Repeat("x", mebibyte), protocolError("too big inline request"))
}

func TestRedconArgumentIsLimited(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	expectHangUp(s, "*2\r\n$4\r\nECHO\r\n$67108865\r\n", protocolError("invalid bulk length: an argument may be at most 64 MiB"))
}

func TestDeclaredLengthsReserveNothing(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	admin := s.Dial(2)
	before := peakResident(s)
	for range 100 {
		s.Dial(2).Send("*16777216\r\n$67108864\r\n" + strings.Repeat("x", 40_000))
	}
	admin.awaitInfo("mem_clients_normal", 100*40_000, 100*200_000)
	admin.awaitInfo("total_net_input_bytes", 100*40_000, 101*41_000)
	if grown := peakResident(s) - before; grown > 200*mebibyte {
		t.Errorf("4 MB of input took %d bytes", grown)
	}
	admin.awaitInfo("connected_clients", 101, 101)
}

func TestCommandAndTransactionAreLimited(t *testing.T) {
	heavy(t)
	s := startServer(t)
	largest := strings.Repeat("x", 64*mebibyte)
	c := s.Dial(2)
	c.Send("*9\r\n$6\r\nEXISTS\r\n")
	c.sendRepeated("$67108864\r\n"+largest+"\r\n", 7)
	c.Send("$67108864\r\n")
	c.expectReplies(protocolError("too big request: a command may be at most 512 MiB"))
	c.ExpectClosed()

	c = s.Dial(2)
	c.Send("MULTI\r\n")
	c.sendRepeated(encodeCommand("BF.ADD", "k", largest), 8)
	c.expectReplies(slices.Concat([]string{`+"OK"`}, slices.Repeat([]string{`+"QUEUED"`}, 7), []string{`-"ERR transaction too large"*`})...)
	c.Expect(`-"EXECABORT "*`, "EXEC")
	c.Expect(":0", "DBSIZE")
	c.Expect(":1", "BF.ADD", "k", largest)
	c.awaitInfo("mem_clients_normal", 0, 0)
}

func TestRedconPipelineWrittenBeforeAnyRead(t *testing.T) {
	t.Parallel()
	size := 200_000_000
	if raceEnabled || testing.Short() {
		runAgainWithoutRace(t)
		size /= 8
	}
	s := startServer(t)
	c, admin, message := s.Dial(2), s.Dial(2), strings.Repeat("x", 1000)
	c.sendRepeated(strings.Repeat(encodeCommand("ECHO", message), 1000), size/1_000_000)
	admin.awaitInfo("mem_clients_normal", int64(size/2), int64(2*size))
	c.discardReplies(size / 1000 * len("$1000\r\n"+message+"\r\n"))
	c.Expect(`"last"`, "ECHO", "last")
	admin.awaitInfo("mem_clients_normal", 0, 0)
}

func TestRedconBuffersShrink(t *testing.T) {
	heavy(t)
	c := startServer(t).Dial(2)
	idle, item := c.infoNumber("used_memory_rss"), strings.Repeat("x", 60*mebibyte)
	c.Expect("[ :0 :0 ]", "BF.MEXISTS", "k", item, item)
	c.awaitInfo("used_memory_rss", 0, idle+30*mebibyte)
}

func TestFlushedKeysGiveTheirMemoryToTheSystem(t *testing.T) {
	heavy(t)
	c := startServer(t).Dial(2)
	idle := c.infoNumber("used_memory_rss")
	var adds strings.Builder
	for i := range 400_000 {
		fmt.Fprintf(&adds, "BF.INSERT key:%d CAPACITY 100 ITEMS x\r\n", i)
	}
	c.Send(adds.String())
	c.discardReplies(8 * 400_000)
	c.awaitInfo("used_memory_rss", idle+100*mebibyte, 1<<40)
	c.Expect(`+"OK"`, "FLUSHALL")
	c.awaitInfo("used_memory_rss", 0, idle+30*mebibyte)
}

// Parsing this frame anew for each piece could take 40 billion steps, far longer than any wait.
func TestRedconFrameThatArrivesSlowlyIsParsedOnce(t *testing.T) {
	t.Parallel()
	const items, pieces, item = 1_000_000, 40_000, "$1\r\nx\r\n"
	s := startServer(t)
	c := s.Dial(2)
	c.Send(fmt.Sprintf("*%d\r\n$10\r\nBF.MEXISTS\r\n$1\r\nk\r\n", 2+items+pieces) + strings.Repeat(item, items))
	c.sendRepeated(item, pieces-1)
	other := s.Dial(2)
	for i := range len(item) {
		other.Expect(`+"PONG"`, "PING")
		c.Send(item[i : i+1])
	}
	c.discardReplies(len("*1040000\r\n") + 4*(items+pieces))
	c.Expect(`+"PONG"`, "PING")
}

func TestUnreadRepliesAreLimited(t *testing.T) {
	heavy(t)
	s := startServer(t)
	admin, key := s.Dial(2), strings.Repeat("k", mebibyte)
	admin.Expect(":1", "BF.ADD", key, "x")
	s.Dial(2).Send(strings.Repeat("RANDOMKEY\r\n", 300))
	admin.awaitInfo("evicted_clients", 1, 1)
	s.Dial(2).Send("MULTI\r\n" + strings.Repeat("RANDOMKEY\r\n", 300) + "EXEC\r\n")
	admin.awaitInfo("evicted_clients", 2, 2)
	admin.awaitInfo("connected_clients", 1, 1)
	admin.awaitInfo("mem_clients_normal", 0, 0)
}

func TestClientsBuffersAreLimitedTogether(t *testing.T) {
	t.Parallel()
	megabyte := strings.Repeat("x", mebibyte)
	for name, hog := range map[string]struct{ first, repeated string }{
		"an incomplete command": {"*100\r\n", "$1048576\r\n" + megabyte + "\r\n"},
		"unread replies":        {"", encodeCommand("ECHO", megabyte)},
		"a transaction":         {"MULTI\r\n", encodeCommand("ECHO", megabyte)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := startServer(t, "--maxmemory-clients", "8mb")
			modest, admin, c := s.Dial(2), s.Dial(2), s.Dial(2)
			modest.Send("*2\r\n$6\r\nEXISTS\r\n$1048576\r\n" + megabyte)
			c.Send(hog.first)
			c.sendRepeated(hog.repeated, 24)
			admin.awaitInfo("evicted_clients", 1, 1)
			admin.awaitInfo("mem_clients_normal", mebibyte, 3*mebibyte)
			modest.Send("\r\n")
			modest.expectReplies(":0")
		})
	}
}

func TestLargestHolderGoesFirst(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--maxmemory-clients", "4mb")
	admin, large, small := s.Dial(2), s.Dial(2), s.Dial(2)
	queued := encodeCommand("ECHO", strings.Repeat("x", 10_000))
	large.Send("MULTI\r\n" + strings.Repeat(queued, 300))
	large.discardReplies(5 + 300*9)
	small.Send("MULTI\r\n" + strings.Repeat(queued, 150))
	small.discardReplies(5 + 150*9)
	large.ExpectClosed()
	small.Expect(`+"OK"`, "DISCARD")
	admin.awaitInfo("evicted_clients", 1, 1)
}

func TestRepliesBeingBuiltCountAgainstTheClientsLimit(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--maxmemory-clients", "8mb")
	admin := s.Dial(2)
	admin.Expect(":1", "BF.ADD", strings.Repeat("k", mebibyte), "x")
	for range 4 {
		s.Dial(2).Send("MULTI\r\n" + strings.Repeat("KEYS *\r\n", 150) + "EXEC\r\n")
	}
	admin.awaitInfo("evicted_clients", 4, 4)
	admin.awaitInfo("connected_clients", 1, 1)
	if peak := peakResident(s); peak > 400*mebibyte {
		t.Errorf("four replies of 150 MiB took %d MiB, under a limit of 8", peak/mebibyte)
	}
}

func TestMaxClients(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	admin := s.Dial(2)
	admin.Expect(`[ "maxclients" "10000" ]`, "CONFIG", "GET", "maxclients")
	admin.awaitInfo("connected_clients", 1, 1)
	admin.Expect(`+"OK"`, "CONFIG", "SET", "maxclients", "2")
	second := s.Dial(2)
	second.Expect(`+"PONG"`, "PING")
	for range 40 {
		refused := s.Dial(2)
		refused.expectReplies(`-"ERR max number of clients reached"`)
		refused.ExpectClosed()
	}
	admin.awaitInfo("rejected_connections", 40, 40)
	_ = second.Close()
	eventually(t, "a place to come free", func() bool {
		reply, _ := s.Dial(2).Try("PING")
		return reply == `+"PONG"`
	})
}

func TestTimeoutClosesOnlyIdleClients(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--timeout", "2")
	busy, idle, halfway := s.Dial(2), s.Dial(2), s.Dial(2)
	halfway.Send("*2\r\n$4\r\nECHO\r\n")
	halfway.Send("$5\r\nab")
	idle.Expect(`+"PONG"`, "PING")
	busy.awaitInfo("connected_clients", 1, 1)
	idle.ExpectClosed()
	halfway.ExpectClosed()
}

func limitDescriptors(s *instance, soft int) {
	limit := fmt.Sprintf("--nofile=%d:", soft)
	if r := runCommand(s.t, exec.Command(needProgram(s.t, "prlimit"), "--pid", fmt.Sprint(s.PID()), limit)); r.Code != 0 {
		s.t.Fatal(r.Stderr)
	}
}

func TestClientsLeaveDescriptorsForTheData(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	limitDescriptors(s, 100)
	admin := s.Dial(2)
	admin.Expect(":1", "BF.ADD", "k", "x")
	for range 120 {
		s.Dial(2)
	}
	s.Dial(2).expectReplies(`-"ERR max number of clients reached"`)
	admin.awaitInfo("maxclients", 25, 90)
	admin.Expect(`+"OK"`, "SAVE")
}

func TestRedconOutOfDescriptorsDoesNotSpin(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	admin := s.Dial(2)
	admin.Expect(`+"PONG"`, "PING")
	limitDescriptors(s, 3)
	waiting := s.Dial(2)
	waiting.Send("PING\r\n")
	eventually(t, "a warning", func() bool { return strings.Contains(s.Log(), "too many open files") })
	const ticks = `\) (?:\S+ ){11}(\d+) (\d+)` // of the processor, 100 a second
	before := procField(s, "stat", ticks)
	time.Sleep(time.Second)
	if used := procField(s, "stat", ticks) - before; used > 25 || strings.Count(s.Log(), "too many open files") != 1 {
		t.Errorf("it took %d%% of a processor, and logged:\n%s", used, s.Log())
	}
	admin.Expect(":1", "BF.ADD", "k", "x")
	limitDescriptors(s, 200)
	waiting.expectReplies(`+"PONG"`)
}

// A matcher that backtracks would never finish these.
func TestPatternOfManyStars(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	key := strings.Repeat("a", 200_000)
	c.Expect(":1", "BF.ADD", key, "x")
	c.Expect("[ ]", "KEYS", strings.Repeat("*a", 100_000)+"*b*")
	c.Expect(`[ "0" [ ] ]`, "SCAN", "0", "MATCH", strings.Repeat("*?", 200_001))
	c.Expect(`[ "aaa"* ]`, "KEYS", strings.Repeat("a**", 100_000))
	c.Expect("[ ]", "CONFIG", "GET", strings.Repeat("*", 100_000)+"!")
	c.Expect(`-"ERR a pattern may have at most 256 characters between two stars"`, "KEYS", "*"+key[:257]+"*")
	c.Expect(`-"ERR a pattern may be at most 1 MiB"`, "KEYS", strings.Repeat("*", mebibyte+1))
}

var (
	// meaningless numbers are an error wherever a size, a rate or a count goes.
	meaningless = []string{"nan", "-nan", "inf", "-inf", "1e400", "", "1 1", "1_0", "٣", "18446744073709551616", "-9223372036854775809", strings.Repeat("9", 400)}
	// extreme ones mean something in a few places.
	extreme = []string{"0", "-1", "-0", "1e-320", "1e-300", "1e308", "0.9999999999999999", "2147483648", "4294967296", "4294967297",
		"1125899906842624", "4611686018427387904", "9223372036854775807", "9223372036854775808", "-9223372036854775808"}
)

// emptyScriptSum is the SHA-1 of the script "return".
const emptyScriptSum = "63143b6f8007b98c53ca2149822777b3566f9241"

// numericCommands are valid commands with # before each number. ~ marks one that may be any real number.
var numericCommands = []string{
	"BF.RESERVE new #0.01 #100 EXPANSION #2 SEED #1 EX #100", "BF.RESERVE new #0.01 #100 NONSCALING WINDOW #60 PX #100000",
	"BF.INSERT new CAPACITY #1 ERROR #0.01 EXPANSION #2 WINDOW #60 SEED #1 EX #100 ITEMS a b c",
	"CF.RESERVE new #100 BUCKETSIZE #2 MAXITERATIONS #20 EXPANSION #1 ERROR #0.01 SEED #1 EX #100", "CF.RESERVE new #100 KIND BLOOM ERROR #0.01",
	"CF.INSERT new CAPACITY #4 ERROR #0.01 SEED #1 PX #100000 ITEMS a b c d e", "CF.INSERTNX new CAPACITY #4 KIND BLOOM ERROR #0.01 ITEMS a",
	"BF.SCANDUMP bf #0", "CF.SCANDUMP cf #0",
	"CMS.INITBYDIM new #10 #2", "CMS.INITBYPROB new #0.01 #0.01", "CMS.INCRBY cms a #1", "CMS.MERGE cms #1 cms WEIGHTS #1",
	"TOPK.RESERVE new #3 #8 #7 #0.9", "TOPK.INCRBY topk a #1",
	"TDIGEST.CREATE new COMPRESSION #100", "TDIGEST.MERGE new #1 td COMPRESSION #100", "TDIGEST.ADD td ~1", "TDIGEST.QUANTILE td #0.5",
	"TDIGEST.CDF td ~1", "TDIGEST.RANK td ~1", "TDIGEST.REVRANK td ~1", "TDIGEST.BYRANK td #1", "TDIGEST.BYREVRANK td #1", "TDIGEST.TRIMMED_MEAN td #0.1 #0.9",
	"SAMPLE.RESERVE new #10 EX #100", "SAMPLE.LIST sample LIMIT #1", "SAMPLE.CARD sample MIN #1 MAX #2",
	"EXPIRE spare #100", "PEXPIRE spare #100000", "EXPIREAT spare #4102444800", "PEXPIREAT spare #4102444800000",
	"COPY bf new DB #0", "SCAN #0 COUNT #10", "SELECT #0", "HELLO #2", "MEMORY USAGE bf SAMPLES #5", "SLOWLOG GET #1",
	"ACL GENPASS #8", "ACL LOG #1", "CLIENT LIST ID #1", "CLIENT KILL ID #999999 MAXAGE #999999",
	"EVAL return #0", "EVAL_RO return #0", "EVALSHA " + emptyScriptSum + " #0", "EVALSHA_RO " + emptyScriptSum + " #0",
	"FAILOVER TO localhost #1 TIMEOUT #1",
	"BF.LOADCHUNK new ~1 x", "CF.LOADCHUNK new ~1 x", "LOADCHUNK new ~1 x", "RESTORE new #0 x", "SCANDUMP cms #0",
}

func TestEveryNumericArgumentIsTried(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	for _, quoted := range regexp.MustCompile(`"[^"]+"`).FindAllString(c.Do("COMMAND", "LIST"), -1) {
		name := strings.Trim(quoted, `"`)
		docs, start := c.Do("COMMAND", "DOCS", name), strings.ToUpper(strings.ReplaceAll(name, "|", " "))+" "
		numeric := strings.Contains(docs, `"type" "integer"`) || strings.Contains(docs, `"type" "double"`)
		if numeric && !strings.Contains(docs, `"subcommands"`) && !slices.ContainsFunc(numericCommands, func(s string) bool { return strings.HasPrefix(s, start) }) {
			t.Errorf("numericCommands lacks %s", name)
		}
	}
}

func TestAbsurdNumbersInCommands(t *testing.T) {
	t.Parallel()
	c := startServer(t, "--maxmemory", "16mb").Dial(2)
	c.Send("BF.ADD bf x\r\nCF.ADD cf x\r\nCMS.INITBYDIM cms 10 2\r\nTOPK.RESERVE topk 3\r\nTDIGEST.CREATE td\r\nTDIGEST.ADD td 1 2\r\n")
	c.expectReplies(":1", ":1", `+"OK"`, `+"OK"`, `+"OK"`, `+"OK"`)
	try := func(args []string) (refused bool) {
		c.Send("DEL new spare\r\nBF.ADD spare x\r\n" + encodeCommand(args...) + "EXISTS new\r\n")
		_, _, reply, made := c.Reply(), c.Reply(), c.Reply(), c.Reply()
		if reply[0] == '-' && made != ":0" {
			t.Errorf("%.30q was refused, yet made a key", args)
		}
		return reply[0] == '-' || strings.HasPrefix(reply, "[ -")
	}
	for _, command := range numericCommands {
		valid := strings.Fields(strings.NewReplacer("#", "", "~", "").Replace(command))
		if try(valid) && !strings.Contains(command, "LOADCHUNK") && valid[0] != "RESTORE" && valid[0] != "FAILOVER" { // these need a dump, and a group
			t.Errorf("%s is refused as it stands", command)
		}
		for i, word := range strings.Fields(command) {
			for j, number := range slices.Concat(meaningless, extreme) {
				if word == valid[i] {
					break
				}
				args := slices.Replace(slices.Clone(valid), i, i+1, number)
				if !try(args) && j < len(meaningless) && (word[0] == '#' || number == "nan") {
					t.Errorf("%.30q is accepted", args)
				}
			}
		}
	}
	c.Expect(`+"OK"`, "FLUSHALL")
	c.awaitInfo("used_memory", 0, 0)
}

func TestAbsurdNumbersInSettings(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--maxmemory", "16mb")
	c := s.Dial(2)
	for _, m := range regexp.MustCompile(`"([a-z-]+)" "([\d.]+)"`).FindAllStringSubmatch(c.Do("CONFIG", "GET", "*"), -1) {
		name, old := m[1], m[2]
		for i, number := range slices.Concat(meaningless, extreme) {
			if name == "snapshot-interval" && number == "1 1" {
				continue // a pair of Redis's save
			}
			refused := c.Do("CONFIG", "SET", name, number)[0] == '-'
			now := strings.Trim(strings.Fields(c.Do("CONFIG", "GET", name))[2], `"`)
			asked, _ := strconv.ParseFloat(number, 64)
			kept, _ := strconv.ParseFloat(now, 64)
			// A duration is rounded to milliseconds, and one too long to come is cut to 292 years.
			faithful := kept >= min(asked, 9e15)-0.001 && kept <= asked+0.001
			if refused && now != old || !refused && (i < len(meaningless) && number != "1_0" || !faithful) {
				t.Errorf("%s was %s, and is %s after %.30q (refused: %v)", name, old, now, number, refused)
			}
			if !refused && !strings.HasPrefix(name, "maxmemory") {
				c.Send("BF.MADD b 1 2\r\nCF.INSERT c ITEMS 1 2\r\nDEL b c\r\n")
				c.expectReplies("*", "*", ":*")
			}
			c.Do("CONFIG", "SET", name, old)
		}
	}
	s.Stop()
}
