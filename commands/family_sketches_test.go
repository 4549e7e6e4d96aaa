package commands

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"winnow/internal/sketch/sketchtest"
)

// numbersOf returns the integers of an array reply.
func numbersOf(t *testing.T, reply string) (numbers []int64) {
	t.Helper()
	for _, line := range strings.Fields(reply)[1:] {
		n, err := strconv.ParseInt(strings.TrimPrefix(line, ":"), 10, 64)
		if err != nil {
			t.Fatalf("the reply is %q", reply)
		}
		numbers = append(numbers, n)
	}
	return numbers
}

// The bounds hold through the commands, the sweeper and real files. The sketches are wide enough to be exact.
func TestWindowSketchesAcrossRestartsAndClockJumps(t *testing.T) {
	items := strings.Fields("0 1 2 3 4 5")
	for seed := range uint64(3) {
		r, path := sketchtest.Rand(seed), t.TempDir()
		h := sketchtest.NewHistory(r, 10_000)
		b, stop := openBench(t, path, h.Now)
		b.do("CMS.INITBYDIM", "c", "500", "3", "WINDOW", "10")
		b.do("TOPK.RESERVE", "t", "3", "WINDOW", "10")
		sweep := func() {
			b.nowMs = h.Now
			b.Sweep()
		}
		for range 400 {
			h.Step(r, sweep)
			b.nowMs = h.Now
			switch choice := r.IntN(40); {
			case choice == 0:
				stop(r.IntN(2) == 0)
				b, stop = openBench(t, path, h.Now)
			case choice < 4:
				if got := b.do("CMS.MERGE", "c", "1", "c"); got != "+OK\r\n" {
					t.Fatalf("seed %d: a merge answers %q", seed, got)
				}
			case choice < 10:
				sweep()
			case choice < 30:
				item, count := r.IntN(len(items)), 1+r.Int64N(5)
				h.Add(item, count)
				b.do("CMS.INCRBY", "c", items[item], fmt.Sprint(count))
				b.do("TOPK.INCRBY", "t", items[item], fmt.Sprint(count))
			}
			for _, query := range [][]string{{"CMS.QUERY", "c"}, {"TOPK.COUNT", "t"}} {
				for item, got := range numbersOf(t, b.do(append(query, items...)...)) {
					if least, most := h.Bounds(item); got < least || got > most {
						t.Fatalf("seed %d: %s answers %d for %d to %d events", seed, query[0], got, least, most)
					}
				}
			}
		}
		stop(false)
	}
}

func TestTrackingClientsHearWhenEventsExpire(t *testing.T) {
	b := newBench(t, nil)
	b.pipeline("CMS.INITBYDIM c 50 2 WINDOW 8; TOPK.RESERVE t 3 WINDOW 8; CMS.INCRBY c x 1; TOPK.ADD t x")
	b.nowMs += 3000
	b.pipeline("CMS.INCRBY c x 1; TOPK.ADD t x")
	client := &cachingClient{bench: b, cache: map[string]string{}}
	client.session = b.Open(client)
	client.send([]string{"HELLO", "3"}, []string{"CLIENT", "TRACKING", "ON"})
	b.keep = true
	reads := 0
	for range 50 {
		b.nowMs += 250
		logged := len(b.records)
		b.pipeline("CMS.QUERY c x; CMS.INFO c; TOPK.LIST t; TOPK.QUERY t x")
		if len(b.records) != logged {
			t.Fatal("a read wrote to the log")
		}
		b.Sweep()
		for key, query := range map[string][]string{"c": {"CMS.QUERY", "c", "x"}, "t": {"TOPK.COUNT", "t", "x"}} {
			if _, cached := client.cache[key]; !cached {
				client.cache[key] = client.send(query)
				reads++
			}
			if now := b.do(query...); now != client.cache[key] {
				t.Fatalf("%s answers %q, and the cache %q", query[0], now, client.cache[key])
			}
		}
	}
	if reads != 6 {
		t.Errorf("the client read %d times, for two keys with three answers each", reads)
	}
}

func TestAMergeOfWindowsLeavesItsSourcesAlone(t *testing.T) {
	b := newBench(t, nil)
	b.pipeline("CMS.INITBYDIM source 50 2 WINDOW 8; CMS.INITBYDIM sum 50 2 WINDOW 8; CMS.INCRBY source x 1")
	b.nowMs += 5000
	b.pipeline("CMS.INCRBY source x 2")
	b.nowMs += 5000
	before := b.do("DUMP", "source")
	if got := b.do("CMS.MERGE", "sum", "1", "source") + b.do("CMS.QUERY", "sum", "x"); got != "+OK\r\n*1\r\n:2\r\n" {
		t.Errorf("the merge and its count: %q", got)
	}
	if b.do("DUMP", "source") != before {
		t.Error("the source has changed")
	}
}

func TestRedisLayoutRefusesSamplesAndWindowSketches(t *testing.T) {
	b := newBench(t, nil)
	b.pipeline("CMS.INITBYDIM c 50 2 WINDOW 8; TOPK.RESERVE t 3 WINDOW 8; SAMPLE.ADD s x")
	var commands [][]string
	for _, key := range []string{"c", "t", "s"} {
		_, payload, _ := strings.Cut(strings.TrimSuffix(b.do("DUMP", key), "\r\n"), "\r\n")
		commands = append(commands, []string{"RESTORE", "new", "0", payload})
		step := strings.SplitN(strings.TrimSuffix(b.do("SCANDUMP", key, "0"), "\r\n"), "\r\n", 4)
		commands = append(commands, []string{"LOADCHUNK", "new", step[1][1:], step[3]})
	}
	for _, line := range []string{
		"CMS.INITBYDIM new 50 2 WINDOW 8", "CMS.INITBYPROB new 0.1 0.1 WINDOW 8", "TOPK.RESERVE new 3 WINDOW 8",
		"CMS.INITBYDIM new 50 2 EX 8", "TOPK.RESERVE new 3 PX 8", "SAMPLE.RESERVE new 9", "SAMPLE.ADD new x", "SAMPLE.MERGE new absent",
	} {
		commands = append(commands, strings.Fields(line))
	}
	b = newBench(t, map[string]string{"layout": "redis"})
	used := b.store.Stats().Used
	for _, command := range commands {
		if got := b.do(command...); !strings.HasPrefix(got, "-ERR layout is redis, and Redis has no form for ") {
			t.Errorf("%.40q: %q", command, got)
		}
	}
	if got := b.do("DBSIZE"); got != ":0\r\n" || b.store.Stats().Used != used {
		t.Errorf("DBSIZE is %q, and %d bytes are taken", got, b.store.Stats().Used-used)
	}
}

func TestSteadySketchesAllocateNothing(t *testing.T) {
	b := newBench(t, nil)
	b.pipeline("CMS.INITBYDIM c 500 3 WINDOW 60; TOPK.RESERVE t 3 WINDOW 60; CMS.INITBYDIM pc 500 3; TOPK.RESERVE pt 3")
	var request []byte
	for _, line := range []string{
		"CMS.INCRBY c a 1 b 2", "CMS.QUERY c a b", "TOPK.ADD t a b", "TOPK.QUERY t a", "TOPK.COUNT t a", "SAMPLE.ADD s a b", "SAMPLE.CARD s MAX 1",
		"CMS.INCRBY pc a 1 b 2", "CMS.QUERY pc a b", "TOPK.ADD pt a b", "TOPK.QUERY pt a", "TOPK.COUNT pt a",
	} {
		request = frame(request, strings.Fields(line)...)
	}
	if allocs := testing.AllocsPerRun(50, func() { b.run(request) }); allocs != 0 {
		t.Errorf("%v allocations for each request", allocs)
	}
}
