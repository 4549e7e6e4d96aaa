package commands

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
)

func expectStart(t *testing.T, got, want string) {
	t.Helper()
	if !strings.HasPrefix(got, want) {
		t.Errorf("wanted a reply that starts with %q, got %.200q", want, got)
	}
}

// pieceCounter is a journal that counts the pieces that it is given.
type pieceCounter struct {
	*bench
	pieces int
}

func (j *pieceCounter) Append(records []byte) uint64 {
	j.pieces += min(len(records), 1)
	return j.bench.Append(records)
}

func TestAScriptIsLoggedAsOnePieceEvenIfItFails(t *testing.T) {
	b := newBench(t, nil)
	b.keep = true
	journal := &pieceCounter{bench: b}
	b.store.SetJournal(journal)
	const script = `for i = 1, 50 do redis.call('BF.ADD', 'k' .. i, i) end
		redis.call('FLUSHDB') redis.call('SELECT', 3) redis.call('CF.ADD', 'last', 'a') redis.call('SET', 'k', 'v')`
	expectStart(t, b.do("EVAL", script, "0"), "-ERR Unknown Redis command called from script: winnow has no 'SET' script: ")
	if keys := b.store.Stats().Keys; journal.pieces != 1 || keys[0] != 0 || keys[3] != 1 {
		t.Errorf("%d pieces were logged, for the keys %v", journal.pieces, keys)
	}
	b.checkReplay(t)
}

func TestAScriptCallsNothingThatWaitsOrChangesTheSession(t *testing.T) {
	b := newBench(t, nil)
	for _, command := range []string{
		"SAVE", "SHUTDOWN", "RESET", "QUIT", "HELLO", "EXEC", "WATCH k", "CLIENT TRACKING ON", "SCRIPT FLUSH", "EVAL_RO x 0", "CONFIG SET timeout 1",
	} {
		got := b.do(append([]string{"EVAL", "return redis.pcall(unpack(ARGV))", "0"}, strings.Fields(command)...)...)
		expectStart(t, got, "-ERR This Redis command is not allowed from script")
	}
	expectStart(t, b.do("EVAL", "#!lua flags=no-writes\nreturn redis.call('DEL', 'k')", "0"), "-ERR Write commands are not allowed")
}

func TestAScriptReadsRESP3Replies(t *testing.T) {
	b := newBench(t, nil)
	const script = `redis.setresp(3)
		redis.call('BF.RESERVE', 'k', 0.01, 77) redis.call('TDIGEST.CREATE', 'd') redis.call('TDIGEST.ADD', 'd', 1.5)
		return table.concat({redis.call('BF.INFO', 'k').map and 'map', redis.call('TDIGEST.MAX', 'd').double,
			redis.call('INFO').verbatim_string.format, type(redis.call('MEMORY', 'USAGE', 'none'))}, ' ')`
	expectStart(t, b.do("EVAL", script, "0"), "$15\r\nmap 1.5 txt nil")
}

func TestScriptsKeepToTheirPartsOfTheMemory(t *testing.T) {
	b := newBench(t, map[string]string{"maxmemory-clients": "1mb", "maxmemory": "4mb", "script-time-limit": "1h"})
	expectStart(t, b.do("EVAL", "return ('x'):rep(3e5)", "0"), "-ERR Script stopped: it needs more than the 262144 bytes")

	for i := range 100 {
		expectStart(t, b.do("EVAL", "return "+strconv.Itoa(i), "0"), fmt.Sprintf(":%d\r\n", i))
	}
	var reply string
	for i := range 100 {
		reply = b.do("SCRIPT", "LOAD", "return -"+strconv.Itoa(i))
	}
	expectStart(t, reply, "-ERR the script cache is full")
	if shared := b.SharedBytes(); shared < 120<<10 || shared > 128<<10 {
		t.Errorf("a full cache counts as %d bytes", shared)
	}

	// Each deadline is logged with the key's long name, and takes no other memory.
	const script = "redis.call('BF.ADD', KEYS[1], 'a') for i = 1e6, 1e9 do redis.call('EXPIRE', KEYS[1], i) end"
	expectStart(t, b.do("EVAL", script, "1", strings.Repeat("k", 1e4)), "-OOM")

	for i := range 100 {
		b.do("BF.ADD", strings.Repeat("k", 1e4)+strconv.Itoa(i), "a")
	}
	expectStart(t, b.do("EVAL", "return #redis.call('KEYS', '*')", "0"), "-ERR Script stopped: it needs more")
}

type stoppingBench struct{ *bench }

func (stoppingBench) Stopping() bool { return true }

func TestNoScriptFollowsASlowOneWhileTheServerStops(t *testing.T) {
	b := newBench(t, map[string]string{"script-time-limit": "150ms"})
	b.host = stoppingBench{b}
	expectStart(t, b.do("EVAL", "while true do end", "0"), "-ERR Script stopped")
	expectStart(t, b.do("EVAL", "return 1", "0"), "-ERR the server is stopping")
	b.do("MULTI")
	b.do("EVAL", "return 1", "0")
	expectStart(t, b.do("EXEC"), "-EXECABORT")
}

func TestScriptsCannotMakeUpKindsOfErrors(t *testing.T) {
	b := newBench(t, nil)
	expectStart(t, b.do("EVAL", "error({err = 'MINE no'})", "0"), "-MINE no")
	if counts := b.totals.Errors(); len(counts) != 1 || counts["ERR"] != 1 {
		t.Errorf("the errors are counted as %v", counts)
	}
}

// prepareWrappedAdds returns a function that sends 128 calls of a script that wraps BF.ADD.
func prepareWrappedAdds(t testing.TB) (send func()) {
	b := newBench(t, map[string]string{"slowlog-log-slower-than": "-1"})
	b.do("BF.RESERVE", "k", "0.01", "1000000")
	sha := strings.Fields(b.do("SCRIPT", "LOAD", "return redis.call('BF.ADD', KEYS[1], ARGV[1])"))[1]
	var request []byte
	for i := range 128 {
		request = frame(request, "EVALSHA", sha, "1", "k", "item:"+strconv.Itoa(i))
	}
	return func() {
		if o := b.run(request); o.Replies[0] != ':' {
			t.Fatalf("the script answered %.80q", o.Replies)
		}
	}
}

func TestAScriptThatWrapsAnAddAllocatesNothing(t *testing.T) {
	if allocs := testing.AllocsPerRun(20, prepareWrappedAdds(t)); allocs != 0 {
		t.Errorf("%v allocations for each request", allocs)
	}
}

func BenchmarkScript(b *testing.B) {
	send := prepareWrappedAdds(b)
	for b.Loop() {
		send()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*128), "ns/call")
}
