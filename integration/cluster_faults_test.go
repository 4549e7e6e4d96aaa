package integration

import (
	"flag"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"winnow/internal/slots"
)

var (
	clusterMoves = flag.Int("cluster-moves", 3, "how many moves TestClusterHistoriesAreLinearizableThroughMovesUnderFaults makes")
	clusterSeed  = flag.Uint64("cluster-seed", 1, "the seed that chooses their faults")
)

// TestClusterHistoriesAreLinearizableThroughMovesUnderFaults strikes each move of keys that are in use with
// a fault, on either side. A move that the fault has undone is then made again, so all of them go through.
func TestClusterHistoriesAreLinearizableThroughMovesUnderFaults(t *testing.T) {
	t.Parallel()
	rng := rand.New(rand.NewPCG(*clusterSeed, 0))
	var shards []*shard
	var processes []*member
	for range 2 {
		g := planGroup(t, 3, "--cluster-enabled", "yes", "--auto-aof-rewrite-min-size", "1mb")
		shards = append(shards, &shard{t: t, Group: g})
		processes = append(processes, g.Members...)
	}
	network := behindProxies(t, processes...)
	for _, s := range shards {
		s.Group.Start()
	}
	c := createCluster(t, shards[0])
	h := newGroupHistory(t, shards[0].Head().Dial(2), *clusterMoves)
	c.Add(shards[1])
	stopClients := h.startClients(processes, rng)
	defer stopClients()

	faults := maps.Clone(faultKinds)
	delete(faults, "replace") // it needs a spare
	faults["cut between the groups"] = func(r *faultRun, _ *member) { network.Part(r.Members...); r.hold() }
	kinds := slices.Sorted(maps.Keys(faults))
	made, undone := map[string]int{}, 0
	lastTook := 20 * time.Millisecond
	for i := 0; i < *clusterMoves && !t.Failed(); i++ {
		h.set.Store(int64(i))
		key := []string{"all", probedKey{probedKinds[rng.IntN(len(probedKinds))], i}.String()}[min(rng.IntN(4), 1)]
		source := c.Owner(key)
		target := c.Other(source)
		struck := []*shard{source, target}[rng.IntN(2)].Group
		victim := struck.AwaitLevel()
		kind := kinds[rng.IntN(len(kinds))]
		time.Sleep(100 * time.Millisecond) // for the new keys to get a history

		t.Logf("%v: move %d, of %s, and %s of %s", time.Since(h.start).Round(time.Millisecond), i, key, kind, victim.Announce)
		lastTook = (lastTook + source.beginMove(target, key)) / 2
		time.Sleep(time.Duration(rng.Int64N(int64(lastTook)))) // the rest of a small move takes about as long as its beginning
		faults[kind](&faultRun{memberGroup: struck, network: network, rng: rng}, victim)
		network.Heal()
		made[kind]++
		for source.AwaitRest(); c.Owner(key) != target; source.AwaitRest() {
			undone++
			source.beginMove(target, key)
		}
	}
	stopClients()

	h.readEverything(shards[0].Group.AwaitLevel().Addr)
	h.check()
	t.Logf("the faults: %v; %d moves had to be made again", made, undone)
	if len(h.added) == 0 {
		t.Error("no add was acknowledged")
	}
}

// beginMove starts to give away the quarter of all slots that holds a key's. It returns how long the request took.
func (s *shard) beginMove(to *shard, key string) (took time.Duration) {
	s.t.Helper()
	const quarter = slots.Count / 4
	first := int(slots.Of([]byte(key))) / quarter * quarter
	eventually(s.t, "a move to begin", func() bool {
		start := time.Now()
		reply := s.Give(to, first, first+quarter-1)
		took = time.Since(start)
		return reply == `+"OK"`
	})
	return took
}
