package topk

import (
	"math/bits"

	"winnow/internal/value"
)

// A decayer decides how far a bucket's count falls when other items collide with it.
//
// One collision takes 1 off a count c with chance decay^c. So taking d off needs
// on average cost(d)/decay^c collisions, where cost(d) = 1 + decay + … + decay^(d-1).
//
// An increment of n is n collisions, and they are applied in one step. They make
// a budget of n·decay^c. The count falls by the greatest d whose cost is within
// that budget, and the rest of the budget gives a chance that it falls by one
// more. For a single collision that is the paper's rule.
//
// Replay repeats this arithmetic, so it uses only operations that IEEE 754
// rounds exactly, with conversions that keep the compiler from fusing them.
type decayer struct {
	randomState uint64      // saved in the header, so that replay draws the same numbers
	powers      [32]float64 // decay^(2^j)
	costs       [17]float64 // cost(2^j), enough for MaxIncrement
}

func newDecayer(decay float64) (d decayer) {
	cost := 1.0
	for j := range d.powers {
		if decay < 0x1p-64 {
			decay = 0 // as good as never, and subnormal numbers are slow
		}
		d.powers[j] = decay
		if j < len(d.costs) {
			d.costs[j] = cost
		}
		cost += float64(cost * decay)
		decay = float64(decay * decay)
	}
	return d
}

// apply returns what the collisions take off count. If that is all of it, it
// also returns how many of them were not needed.
func (d *decayer) apply(count, collisions uint32) (lost, unused uint32) {
	chance := d.power(count)
	budget := float64(float64(collisions) * chance)
	nextCost := 1.0
	if budget >= 1 {
		lost, budget, nextCost = d.largestDrop(min(count, collisions), budget)
	}
	if lost == count {
		return lost, min(uint32(budget/chance), collisions-lost)
	}
	draw := d.nextRandom()
	if float64(draw*nextCost) < budget {
		lost++
	}
	return lost, 0
}

// largestDrop returns the greatest drop, up to limit, whose cost is within the
// budget. It also returns the rest of the budget, and the cost of dropping one more.
func (d *decayer) largestDrop(limit uint32, budget float64) (drop uint32, rest, nextCost float64) {
	nextCost = 1
	for j := bits.Len32(limit) - 1; j >= 0; j-- {
		cost := float64(nextCost * d.costs[j])
		if drop+1<<j <= limit && cost <= budget {
			drop += 1 << j
			budget -= cost
			nextCost = float64(nextCost * d.powers[j])
		}
	}
	return drop, budget, nextCost
}

// power returns decay^n.
func (d *decayer) power(n uint32) float64 {
	p := 1.0
	for ; n != 0; n &= n - 1 {
		p = float64(p * d.powers[bits.TrailingZeros32(n)])
	}
	return p
}

// nextRandom returns a number in [0, 1).
func (d *decayer) nextRandom() float64 {
	d.randomState += value.Golden
	return float64(int64(value.Mix(d.randomState)>>11)) * 0x1p-53
}
