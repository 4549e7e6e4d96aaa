package server

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var (
	clusterSeeds     = flag.Uint64("cluster-seeds", 1, "how many schedules of faults the simulation of a cluster runs")
	clusterFirstSeed = flag.Uint64("cluster-first-seed", 0, "the first of them")
	clusterFaults    = flag.Int("cluster-faults", 10, "how many faults each has")
)

// TestClusterSimulation moves slots to and fro between two groups of three, while both
// suffer the faults of TestGroupSimulation, and cuts between them. The clients' calls must fit one order.
func TestClusterSimulation(t *testing.T) {
	for seed := *clusterFirstSeed; seed < *clusterFirstSeed+*clusterSeeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			settings := map[string]string{
				"appendfsync":               []string{"everysec", "always"}[seed%2],
				"group-lease":               []string{"yes", "yes", "no"}[seed%3],
				"auto-aof-rewrite-min-size": "64kb",
			}
			simulateCluster(t, seed, 3, settings, func(c *simCluster) { runClusterSchedule(c, seed) })
		})
	}
}

func runClusterSchedule(c *simCluster, seed uint64) {
	var saboteurs []*saboteur
	for i, g := range c.groups {
		g.awaitWhole()
		g.addMachine(seed).start(0) // a spare, to be added
		s := &saboteur{simGroup: g, rng: rand.New(rand.NewPCG(seed, uint64(2+i))), harmed: map[*simMember]time.Time{}}
		defer s.mendAll()
		saboteurs = append(saboteurs, s)
	}
	history := &callHistory{world: c.simWorld, tags: []string{"{a}", "{b}", "{c}"}, inUse: map[int]*subject{}}
	ctx, stopClients := context.WithCancel(context.Background())
	defer stopClients()
	var clients sync.WaitGroup
	dice := func(n int) *rand.Rand { return rand.New(rand.NewPCG(seed, uint64(1000+n))) }
	for i, m := range c.allMachines() {
		clients.Go(func() { history.runClient(ctx, m, dice(i), true) }) // it stays with a leader that has been replaced
		clients.Go(func() { c.runRoutedClient(ctx, history, dice(100+i), 200*time.Millisecond) })
	}
	var moves atomic.Int64
	clients.Go(func() {
		for rng := dice(200); ctx.Err() == nil; time.Sleep(time.Duration(rng.IntN(300)) * time.Millisecond) {
			if c.give(history.tags[rng.IntN(len(history.tags))]) == "+OK" {
				moves.Add(1)
			}
		}
	})
	c.running.Go(clients.Wait)

	rng := dice(300)
	for range *clusterFaults {
		for _, s := range saboteurs {
			s.pass(s.someTime() / 2)
		}
		if s := saboteurs[rng.IntN(2)]; rng.IntN(5) == 0 {
			s.mendLater(c.part(s.simGroup, rng.IntN(2) == 0))
		} else {
			s.strike()
		}
	}
	for _, s := range saboteurs {
		s.mendAll()
	}
	for _, s := range saboteurs {
		c.await("the last change of members", s.finishChange)
	}
	time.Sleep(2 * maxSkew)
	stopClients()
	clients.Wait()

	c.awaitRest()
	for _, g := range c.groups {
		g.requireEqualContents()
	}
	if moves.Load() == 0 || history.answered.Load() == 0 {
		c.t.Error("no move was begun, or no call answered")
	}
	c.checkHistory(history)
	c.t.Logf("%d moves begun, %d calls answered and %d left open", moves.Load(), history.answered.Load(), history.open.Load())
}

// part keeps a group's words from reaching the other, and unless oneWay the other's from reaching it.
func (c *simCluster) part(g *simGroup, oneWay bool) (heal func()) {
	c.note("PART %s from the other group, one way: %v", g.name, oneWay)
	return c.net.cut(func(f flow) bool {
		return f.joinsMembers() && f.from[0] != f.to[0] && (!oneWay || f.from[:1] == g.name)
	})
}

func (c *simCluster) runRoutedClient(ctx context.Context, h *callHistory, rng *rand.Rand, maxPause time.Duration) {
	r := c.newClient()
	defer r.close()
	for ctx.Err() == nil {
		time.Sleep(time.Duration(1 + rng.Int64N(int64(maxPause))))
		next := h.choose(rng, false)
		r.follow(func(client *simClient) bool { return h.perform(client, next) })
	}
}
