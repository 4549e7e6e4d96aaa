package window

import (
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/slab"
)

// Replay must give the same words whether or not a snapshot ran, which decides how a page is cleared.
func TestBothWaysOfClearingAPageAgree(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 600 {
		s := shape{limit: 1, blocks: 1, buckets: 2 + 2*rng.Uint64N(pageBuckets/2), width: uint8(minWidth + round%(maxInOneLoad-minWidth+1))}
		var whole, pairs table
		for _, each := range []*table{&whole, &pairs} {
			if err := each.init(s, slab.NewPool(0)); err != nil {
				t.Fatal(err)
			}
		}
		for i := range whole.slab.Len() {
			whole.slab.Set(i, rng.Uint64())
		}
		stamp := 100 + rng.Uint64N(tickValues)
		now := stamp + rng.Uint64N(tickValues)
		whole.slab.Set(stampAt(0, 0), stamp)
		pairs.slab.CopyFrom(&whole.slab)

		whole.clearWholeBuckets(whole.start(0, 0), whole.start(0, s.buckets), ticksPassed(stamp, now), now)
		for bucket := uint64(0); bucket < s.buckets; bucket += 2 {
			pairs.clearPair(&spot{a: bucket, b: bucket + 1}, now)
		}
		if !slices.Equal(whole.slab.Words(), pairs.slab.Words()) {
			t.Fatalf("%+v, %d ticks after the stamp: the words differ", s, now-stamp)
		}
	}
}
