package clusterctl

import (
	"cmp"
	"slices"

	"winnow/internal/slots"
)

// maxStep is the most slots with keys that go in one move. A failure costs no
// more than that, and no more than that takes memory in two groups at once.
const maxStep = 1024

// A share is what a group has, for planning.
type share struct {
	slots   *slots.Set
	hasKeys bool
	leaving bool
}

// A step moves slots between the groups with these indexes.
type step struct {
	from, to int
	slots    slots.Range
}

// surpluses returns how many slots each group has too many, or too few. Those with
// the most keep the odd ones. So a plan that is made again halfway goes on as it began.
func surpluses(shares []share) []int {
	var staying []int
	surplus := make([]int, len(shares))
	for i, s := range shares {
		surplus[i] = s.slots.Len()
		if !s.leaving {
			staying = append(staying, i)
		}
	}
	slices.SortStableFunc(staying, func(a, b int) int { return cmp.Compare(surplus[b], surplus[a]) })
	for rank, i := range staying {
		surplus[i] -= slots.Count / len(staying)
		if rank < slots.Count%len(staying) {
			surplus[i]--
		}
	}
	return surplus
}

// nextStep also returns how many slots have yet to move, which is 0 if there is no step.
// It fills one group after another from the top of the giver's slots, which keeps the ranges few.
func nextStep(shares []share) (next step, left int) {
	surplus := surpluses(shares)
	for i, n := range surplus {
		left += max(n, 0)
		if n < 0 {
			next.to = i
		}
	}
	if left == 0 {
		return step{}, 0
	}
	next.from = slices.IndexFunc(surplus, func(n int) bool { return n > 0 })
	ranges := shares[next.from].slots.Ranges()
	next.slots = ranges[len(ranges)-1]
	count := min(surplus[next.from], -surplus[next.to], next.slots.Len())
	if shares[next.from].hasKeys {
		count = min(count, maxStep)
	}
	next.slots.First = next.slots.Last + 1 - uint16(count)
	return next, left
}
