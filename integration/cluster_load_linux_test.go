package integration

import (
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// fillFilter makes a filter of about that many bytes, in which no page is empty.
func fillFilter(t testing.TB, rdb redis.UniversalClient, key string, bytes int) {
	t.Helper()
	if err := rdb.BFReserve(t.Context(), key, 0.01, int64(bytes)*74/100).Err(); err != nil {
		t.Fatal(err)
	}
	items := make([]any, 4096)
	for left := bytes / 256; left > 0; left -= len(items) {
		for i := range items {
			items[i] = rand.Text()
		}
		if err := rdb.BFMAdd(t.Context(), key, items...).Err(); err != nil {
			t.Fatal(err)
		}
	}
}

// A steadyWriter adds new items to one key without a pause, and follows redirects at once.
type steadyWriter struct {
	key     string
	batch   int
	added   int           // items, which are the numbers from 0
	longest time.Duration // that a command took, redirects included
}

func (w *steadyWriter) items(from int) string {
	var text strings.Builder
	for i := range w.batch {
		text.WriteString(" " + strconv.Itoa(from+i))
	}
	return text.String()
}

func (w *steadyWriter) run(t testing.TB, addr string, done *atomic.Bool) {
	c := &onceClient{t: t, addr: addr, timeout: patience}
	defer c.close()
	for !done.Load() {
		command := []string{"BF.MADD " + w.key + w.items(w.added)}
		start := time.Now()
		reply := c.callHere(command)
		for ; movedTo.MatchString(reply); reply = c.callHere(command) {
			c.addr = movedTo.FindStringSubmatch(reply)[1]
		}
		w.longest = max(w.longest, time.Since(start))
		if !strings.HasPrefix(reply, "[") {
			t.Errorf("an add to %s got %s", w.key, reply)
			return
		}
		w.added += w.batch
	}
}

// whileAdding runs the writers during f, and then requires all their items.
func (c *testCluster) whileAdding(writers []*steadyWriter, f func()) {
	var done atomic.Bool
	var running sync.WaitGroup
	stop := func() {
		done.Store(true)
		running.Wait()
	}
	defer stop()
	for _, w := range writers {
		addr := c.Owner(w.key).Head().Addr
		running.Go(func() { w.run(c.t, addr, &done) })
	}
	f()
	stop()
	for _, w := range writers {
		reader := &onceClient{t: c.t, addr: c.Owner(w.key).Head().Addr, timeout: patience}
		for from := 0; from < w.added; from += w.batch {
			if found := strings.Count(reader.call("BF.MEXISTS "+w.key+w.items(from)), ":1"); found != w.batch {
				c.t.Fatalf("%s has %d of the %d items from %d on", w.key, found, w.batch, from)
			}
		}
		reader.close()
	}
}

func TestALargeFilterMovesUnderWritesWithinTheMemoryBound(t *testing.T) {
	heavy(t)
	c := startCluster(t, 2, 1, "--maxmemory", "200mb", "--maxmemory-clients", fmt.Sprint(clientsLimit))
	fillFilter(t, c.Client(), "large", 185*mebibyte)
	writer := &steadyWriter{key: "large", batch: 500}
	c.whileAdding([]*steadyWriter{writer}, func() { c.Move("large", c.Other(c.Owner("large"))) })
	t.Logf("%d items were added meanwhile", writer.added)
	for _, s := range c.Shards {
		requireWithinMaxMemory(s.Lone)
	}
}

// BenchmarkClusterMove moves 1 GB to and fro, in one slot: one filter of 512 MB, and 512 of 1 MB.
// Writers send 100 items at a time without a pause: to the large filter, and to a key that stays on each side.
func BenchmarkClusterMove(b *testing.B) {
	for _, size := range []int{1, 3} {
		b.Run(fmt.Sprint("groups of ", size), func(b *testing.B) {
			c := startCluster(b, 2, size)
			rdb := c.Client()
			fillFilter(b, rdb, "{m}", 512e6)
			for i := range 512 {
				fillFilter(b, rdb, fmt.Sprint("{m}", i), 1e6)
			}
			staying := []string{"{b}", "{a}"} // in the lower half of the slots, and in the upper
			for _, key := range staying {
				fillFilter(b, rdb, key, 30e6)
			}
			var took, moving, others []time.Duration
			var added int
			for b.Loop() {
				writers := []*steadyWriter{{key: "{m}", batch: 100}, {key: staying[0], batch: 100}, {key: staying[1], batch: 100}}
				c.whileAdding(writers, func() {
					start := time.Now()
					c.Move("{m}", c.Other(c.Owner("{m}")))
					took = append(took, time.Since(start))
					time.Sleep(time.Second) // while the source deletes the keys
				})
				moving = append(moving, writers[0].longest)
				others = append(others, max(writers[1].longest, writers[2].longest))
				added += writers[0].added
			}
			b.Logf("the moves took %v; the longest waits were %v for the moving slot, and %v for the others", took, moving, others)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(slices.Max(took).Seconds(), "worst-s/GB")
			b.ReportMetric(slices.Max(moving).Seconds()*1000, "worst-moving-ms")
			b.ReportMetric(slices.Max(others).Seconds()*1000, "worst-others-ms")
			b.ReportMetric(float64(added)/float64(len(took)), "adds/move")
		})
	}
}

// BenchmarkClusterHandover measures the pause alone, with moves of one small key.
func BenchmarkClusterHandover(b *testing.B) {
	c := startCluster(b, 2, 3)
	for _, key := range []string{"{m}", "{a}", "{b}"} {
		fillFilter(b, c.Client(), key, 1e6)
	}
	var moving, others []time.Duration
	for b.Loop() {
		writers := []*steadyWriter{{key: "{m}", batch: 1}, {key: "{a}", batch: 1}, {key: "{b}", batch: 1}}
		c.whileAdding(writers, func() { c.Move("{m}", c.Other(c.Owner("{m}"))) })
		moving = append(moving, writers[0].longest)
		others = append(others, max(writers[1].longest, writers[2].longest))
	}
	reportPauses(b, moving)
	b.ReportMetric(slices.Max(others).Seconds()*1000, "worst-others-ms")
}

// BenchmarkClusterPolling measures what each other group costs an idle server, as the difference between clusters of 2 and of 22 lone servers.
func BenchmarkClusterPolling(b *testing.B) {
	const few, many, period = 2, 22, 10 * time.Second
	measure := func(groups int) (cost [3]float64) {
		c := startCluster(b, groups, 1)
		read := func() (nanoseconds, sent, resident float64) {
			for _, s := range c.Shards {
				nanoseconds += processorTime(b, s.Lone.PID())
				sent += procNumber(b, s.Lone.PID(), "io", "wchar:")
				resident += 1024 * procNumber(b, s.Lone.PID(), "status", "RssAnon:")
			}
			return nanoseconds, sent, resident
		}
		time.Sleep(time.Second)
		timeBefore, sentBefore, _ := read()
		time.Sleep(period)
		timeAfter, sentAfter, resident := read()
		for _, s := range c.Shards {
			s.Lone.Kill()
		}
		n := float64(groups)
		return [3]float64{(timeAfter - timeBefore) / 1000 / n / period.Seconds(), (sentAfter - sentBefore) / n / period.Seconds(), resident / n}
	}
	for b.Loop() {
		small, large := measure(few), measure(many)
		for i, unit := range []string{"cpu-µs/s/group", "sent-B/s/group", "resident-B/group"} {
			b.ReportMetric((large[i]-small[i])/(many-few), unit)
		}
	}
	b.ReportMetric(0, "ns/op")
}

// procNumber returns the number after a label in one of a process's files under /proc.
func procNumber(t testing.TB, pid int, file, label string) (n float64) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	_, rest, _ := strings.Cut(string(text), label)
	if _, scanErr := fmt.Sscan(rest, &n); err != nil || scanErr != nil {
		t.Fatal(err, scanErr)
	}
	return n
}

// processorTime returns the nanoseconds that a process's threads have run.
func processorTime(t testing.TB, pid int) (total float64) {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
	if err != nil {
		t.Fatal(err)
	}
	for _, thread := range threads {
		total += procNumber(t, pid, "task/"+thread.Name()+"/schedstat", "")
	}
	return total
}
