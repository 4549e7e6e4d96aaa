package integration

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func reportPauses(b *testing.B, pauses []time.Duration) {
	slices.Sort(pauses)
	median := (pauses[(len(pauses)-1)/2] + pauses[len(pauses)/2]) / 2
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median.Seconds()*1000, "median-ms")
	b.ReportMetric(pauses[len(pauses)-1].Seconds()*1000, "worst-ms")
}

// awaitWrite tries each member in turn, with a timeout of 200 ms, until one acknowledges a write.
func awaitWrite(g *memberGroup) {
	for i, start := 0, time.Now(); time.Since(start) < patience; i++ {
		c := &onceClient{t: g.t, addr: g.Members[i%len(g.Members)].Addr, timeout: 200 * time.Millisecond}
		reply := c.call("CMS.INCRBY k x 1")
		c.close()
		if replyMatches("[ :* ]", reply) {
			return
		}
		time.Sleep(time.Millisecond)
	}
	g.t.Fatal("writes did not resume")
}

// BenchmarkGroupFailover measures the time from a leader's fault to the next acknowledged write. Run it with -benchtime 20x.
func BenchmarkGroupFailover(b *testing.B) {
	for _, fault := range []string{"kill", "freeze", "cut"} {
		b.Run(fault, func(b *testing.B) {
			g := planGroup(b, 3)
			network := behindProxies(b, g.Members...)
			g.Start()
			g.Settle().Dial(2).Expect(`+"OK"`, "CMS.INITBYDIM", "k", "2", "1")
			begin := map[string]func(*member){"kill": (*member).Kill, "freeze": (*member).Freeze, "cut": network.Isolate}[fault]
			var pauses []time.Duration
			for b.Loop() {
				leader := g.AwaitLevel()
				time.Sleep(200*time.Millisecond + rand.N(100*time.Millisecond)) // so that the fault falls anywhere between two heartbeats
				start := time.Now()
				begin(leader)
				awaitWrite(g)
				pauses = append(pauses, time.Since(start))
				network.Heal()
				leader.Thaw()
				g.Start()
			}
			reportPauses(b, pauses)
		})
	}
}

// BenchmarkGroupHandover measures the longest round trip during each handover, of three clients that write without a pause, one on each member.
func BenchmarkGroupHandover(b *testing.B) {
	g := startGroup(b, 3)
	g.Leader().Dial(2).Expect(`+"OK"`, "CMS.INITBYDIM", "k", "2", "1")
	var conns []*rawConn
	for _, m := range g.Members {
		conns = append(conns, m.Dial(2))
	}
	var pauses []time.Duration
	var writes atomic.Int64
	for b.Loop() {
		leader := g.AwaitLevel()
		var done atomic.Bool
		var writers sync.WaitGroup
		longest := make([]time.Duration, len(conns))
		for i, c := range conns {
			writers.Go(func() {
				for !done.Load() {
					start := time.Now()
					reply, err := c.Try("CMS.INCRBY", "k", "x", "1")
					if !replyMatches("[ :* ]", reply) {
						b.Errorf("a write got %s, error %v", reply, err)
						return
					}
					longest[i] = max(longest[i], time.Since(start))
					writes.Add(1)
				}
			})
		}
		time.Sleep(50 * time.Millisecond)
		reply := leader.ask("GROUP", "HANDOVER")
		time.Sleep(50 * time.Millisecond)
		done.Store(true)
		writers.Wait()
		if reply != `+"OK"` {
			b.Fatal(reply)
		}
		pauses = append(pauses, slices.Max(longest))
	}
	conns[0].Expect(fmt.Sprintf("[ :%d ]", writes.Load()), "CMS.QUERY", "k", "x")
	reportPauses(b, pauses)
}
