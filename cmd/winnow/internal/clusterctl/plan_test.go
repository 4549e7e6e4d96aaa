package clusterctl

import (
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/slots"
)

// carryOut follows the plan to its end, and returns how many slots have moved.
func carryOut(t *testing.T, shares []share) (moved int) {
	t.Helper()
	_, planned := nextStep(shares)
	for {
		s, left := nextStep(shares)
		if left != planned-moved {
			t.Fatalf("%d slots are left after %d of %d", left, moved, planned)
		}
		if left == 0 {
			return moved
		}
		if s.slots.Set().Without(shares[s.from].slots).Len() > 0 || shares[s.from].hasKeys && s.slots.Len() > maxStep {
			t.Fatalf("the step %+v takes too much", s)
		}
		shares[s.from].slots = shares[s.from].slots.Without(s.slots.Set())
		shares[s.to].slots.Add(s.slots)
		moved += s.slots.Len()
	}
}

func TestPlansEndEvenAndMoveOnlyWhatTheyMust(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	shares := []share{{slots: slots.All.Set(), hasKeys: true}}
	for range 30 {
		i := random.IntN(len(shares))
		var mustMove int
		if len(shares) > 1 && random.IntN(3) == 0 {
			shares[i].leaving = true
			mustMove = shares[i].slots.Len()
		} else {
			shares = slices.Insert(shares, i, share{slots: new(slots.Set), hasKeys: random.IntN(2) == 0})
			mustMove = slots.Count / len(shares)
		}
		if moved := carryOut(t, shares); moved != mustMove {
			t.Fatalf("%d slots moved among %d groups, want %d", moved, len(shares), mustMove)
		}
		shares = slices.DeleteFunc(shares, func(s share) bool { return s.leaving })
		for _, s := range shares {
			if extra := s.slots.Len() - slots.Count/len(shares); extra < 0 || extra > 1 {
				t.Fatalf("one of %d groups has %d slots", len(shares), s.slots.Len())
			}
		}
	}
}
