package commands

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

const noKey = "-NOPERM No permissions to access a key"

// A listener is another client of a bench, which keeps what is pushed to it.
type listener struct {
	bench
	pushed strings.Builder
	killed bool
}

func (l *listener) Buffered() (in, out int64) { return 0, int64(l.pushed.Len()) }
func (l *listener) Push(message []byte)       { l.pushed.Write(message) }
func (l *listener) Kill()                     { l.killed = true }

func (b *bench) connect() *listener {
	l := &listener{bench: *b}
	l.session = b.Open(l)
	return l
}

// heard returns the words that were pushed since the last call.
func (l *listener) heard() string {
	defer l.pushed.Reset()
	return strings.Join(strings.Fields(l.pushed.String()), " ")
}

func (b *bench) signedIn(t testing.TB, rules string) *listener {
	t.Helper()
	l := b.connect()
	if got := b.pipeline("ACL SETUSER u on nopass "+rules) + l.pipeline("AUTH u x"); got != "+OK+OK" {
		t.Fatalf("%s: %s", rules, got)
	}
	return l
}

// Every command of the catalog is tried, so a new one cannot be forgotten.
func TestNoCommandWritesAReadOnlyKeyOrReadsAWriteOnlyOne(t *testing.T) {
	b := newBench(t, nil)
	u := b.signedIn(t, "+@all %R~r %W~w")
	tried := 0
	for _, cmd := range b.catalog.all {
		tellsNoContent := slices.Contains(strings.Fields("exists touch watch type strlen memory|usage"), cmd.name) || strings.HasPrefix(cmd.name, "object|")
		if cmd.keys.first == 0 || tellsNoContent {
			continue
		}
		key := "w"
		if cmd.is(writes) {
			key = "r"
		}
		args := strings.Split(cmd.name, "|")
		for !cmd.accepts(len(args)) {
			args = append(args, key)
		}
		tried++
		if got := u.pipeline(strings.Join(args, " ")); got != noKey {
			t.Errorf("%s answers %s", args, got)
		}
	}
	if tried < 70 {
		t.Errorf("only %d commands were tried", tried)
	}
}

func TestSourcesNeedTheRightToRead(t *testing.T) {
	u := newBench(t, nil).signedIn(t, "+@all %R~r %W~w ~rw")
	for _, command := range []string{
		"BF.MERGE rw r %s", "CMS.MERGE rw 2 r %s", "TDIGEST.MERGE rw 2 r %s", "PFMERGE rw r %s", "COPY %s rw", "PFCOUNT r %s",
	} {
		for source, refused := range map[string]bool{"r": false, "w": true, "other": true} {
			if got := u.pipeline(fmt.Sprintf(command, source)); (got == noKey) != refused {
				t.Errorf("%s with %s answers %s", command, source, got)
			}
		}
	}
	if got := u.pipeline("RENAME w rw; RENAME r rw"); got != noKey+" "+noKey {
		t.Errorf("RENAME needs both rights to its source: %s", got)
	}
}

// However a pipeline is batched, each command is answered as if it had come alone.
func TestPipelinesAreCheckedLikeSingleCommands(t *testing.T) {
	const rules = "+@all -cf.add %R~r* %W~w* ~both*"
	piped, single := newBench(t, nil).signedIn(t, rules), newBench(t, nil).signedIn(t, rules)
	names := strings.Fields("BF.ADD BF.EXISTS BF.MADD BF.MEXISTS CF.ADD CF.EXISTS")
	keys := strings.Fields("r w both1 both2 both3 other")
	random := rand.New(rand.NewPCG(3, 4))
	name, key := names[0], keys[0]
	for range 100 {
		var commands, want []string
		for range 30 {
			if random.IntN(4) == 0 {
				name = names[random.IntN(len(names))]
			}
			if random.IntN(2) == 0 {
				key = keys[random.IntN(len(keys))]
			}
			command := fmt.Sprint(name, " ", key, " ", random.IntN(50))
			if random.IntN(10) == 0 {
				command = []string{"MULTI", "EXEC"}[random.IntN(2)]
			}
			commands = append(commands, command)
			want = append(want, single.pipeline(command))
		}
		if got := piped.pipeline(strings.Join(commands, ";")); got != strings.Join(want, " ") {
			t.Fatalf("%q\ngot  %s\nwant %s", commands, got, want)
		}
	}
}

func TestARightTakenAwayAbortsAQueuedTransaction(t *testing.T) {
	for _, rule := range []string{"resetkeys ~a", "-del", "-select +select|0", "-exec"} {
		b := newBench(t, nil)
		u := b.signedIn(t, "+@all ~*")
		u.pipeline("MULTI; BF.ADD a 1; DEL b; SELECT 1")
		b.pipeline("ACL SETUSER u " + rule)
		if got := u.pipeline("EXEC; EXISTS a"); !strings.HasPrefix(got, "-EXECABORT Transaction discarded because of: NOPERM") || !strings.HasSuffix(got, " :0") {
			t.Errorf("after %s: %s", rule, got)
		}
		if got := b.pipeline("ACL LOG"); !strings.Contains(got, "context $5 multi") {
			t.Errorf("after %s, ACL LOG is %s", rule, got)
		}
	}
}

func TestAScriptHasItsCallersRights(t *testing.T) {
	b := newBench(t, nil)
	u, monitor := b.signedIn(t, "+@scripting +bf.add +bf.exists ~a %R~r"), b.connect()
	monitor.pipeline("MONITOR")
	const inScript = "-ERR ACL failure in script: "
	const call = "return redis.call(unpack(ARGV))"
	for args, want := range map[string]string{
		"EVAL 0 BF.ADD a x":         ":1",
		"EVAL_RO 1 r BF.EXISTS r x": ":0",
		"EVAL 1 r BF.EXISTS r x":    noKey,
		"EVAL 0 BF.ADD r x":         inScript + "No permissions to access a key",
		"EVAL 0 BF.EXISTS other x":  inScript + "No permissions to access a key",
		"EVAL 0 DEL a":              inScript + "User u has no permissions to run the 'del' command",
	} {
		words := strings.Fields(args)
		if got := u.do(append([]string{words[0], call}, words[1:]...)...); !strings.HasPrefix(got, want) {
			t.Errorf("%s: got %q, want %s", args, got, want)
		}
	}
	if got := b.pipeline("ACL LOG"); strings.Count(got, "context $3 lua") != 3 {
		t.Errorf("ACL LOG is %s", got)
	}
	_, afterScript, _ := strings.Cut(monitor.heard(), `"0" "BF.ADD" "a" "x"`)
	if !strings.Contains(afterScript, `[0 lua] "BF.ADD" "a" "x"`) || strings.Contains(afterScript, `lua] "DEL"`) {
		t.Errorf("after the script, the monitor heard %s", afterScript)
	}
}

func TestBroadcastsNameOnlyKeysThatMayBeRead(t *testing.T) {
	const everything = ">2 $10 invalidate _"
	b := newBench(t, nil)
	u := b.signedIn(t, "+@all %R~r* %W~w*")
	u.pipeline("HELLO 3; CLIENT TRACKING ON BCAST")
	for _, step := range []struct{ commands, want string }{
		{"BF.ADD r 1; BF.ADD w 1; BF.ADD other 1", ">2 $10 invalidate *1 $1 r"},
		{"ACL SETUSER u >password", ""},
		{"ACL SETUSER u resetkeys ~other", everything},
		{"BF.ADD r 2; BF.ADD other 2", ">2 $10 invalidate *1 $5 other"},
	} {
		b.pipeline(step.commands)
		if got := u.heard(); got != step.want {
			t.Errorf("after %s: heard %q, want %q", step.commands, got, step.want)
		}
	}
	u.pipeline("AUTH default x")
	if got := u.heard(); got != everything {
		t.Errorf("after a change of user: heard %q", got)
	}
}

func TestMonitorsEndWithTheirRightOrTheirShareOfMemory(t *testing.T) {
	b := newBench(t, map[string]string{"maxmemory-clients": "1mb"})
	revoked, slow, reading := b.signedIn(t, "+monitor"), b.connect(), b.connect()
	for _, l := range []*listener{revoked, slow, reading} {
		l.pipeline("MONITOR")
	}
	b.pipeline("ACL SETUSER u -monitor")
	for range 300 {
		b.do("ECHO", strings.Repeat("x", 1000))
		reading.heard()
	}
	if !revoked.killed || !slow.killed || reading.killed || slow.pushed.Len() > 256<<10 {
		t.Errorf("killed: revoked %v, slow %v after %d bytes, reading %v", revoked.killed, slow.killed, slow.pushed.Len(), reading.killed)
	}
}

func TestARestrictedUserAllocatesNothing(t *testing.T) {
	u := newBench(t, map[string]string{"slowlog-log-slower-than": "-1"}).signedIn(t, "+@bloom +exists ~app:* ~*:[ab]")
	long := strings.Repeat("k", 100) + ":a"
	in := frame(frame(frame(nil, "BF.ADD", "app:1", "x"), "BF.MEXISTS", long, "x"), "EXISTS", "app:1", long)
	allocs := testing.AllocsPerRun(20, func() {
		if o := u.run(in); o.Replies[0] != ':' {
			t.Fatalf("%q", o.Replies)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations for each request", allocs)
	}
}

// BenchmarkRestrictedUser compares a user who has three patterns, of which the last matches, with the default one.
// It takes the quickest round of each, so that other work on the machine does not count.
func BenchmarkRestrictedUser(b *testing.B) {
	for _, keys := range []int{1, 100_000} {
		b.Run(fmt.Sprint(keys, "-keys"), func(b *testing.B) {
			engine := newBench(b, map[string]string{"slowlog-log-slower-than": "-1"})
			clients := []*listener{engine.connect(), engine.signedIn(b, "+@bloom ~app:* %R~shared:* ~crawl:*")}
			for k := range keys {
				engine.do("BF.ADD", fmt.Sprint("crawl:", k), "x")
			}
			quickest := []time.Duration{time.Hour, time.Hour}
			var in []byte
			for b.Loop() {
				for i, client := range clients {
					in = in[:0]
					for range 1024 {
						in = frame(in, "BF.EXISTS", fmt.Sprint("crawl:", rand.IntN(keys)), fmt.Sprint(rand.Uint64()))
					}
					start := time.Now()
					client.run(in)
					quickest[i] = min(quickest[i], time.Since(start))
				}
			}
			b.ReportMetric(float64(quickest[0])/1024, "default-ns/item")
			b.ReportMetric(float64(quickest[1])/float64(quickest[0]), "restricted/default")
		})
	}
}
