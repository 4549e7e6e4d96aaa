package topk

import (
	"math/bits"

	"winnow/internal/value"
)

// wear decides what blows from other items take off a bucket.
//
// One blow takes 1 off a count c with chance decay^c, so taking d off costs on
// average cost(d)/decay^c blows, where cost(d) = 1 + decay + … + decay^(d-1).
// Many blows are settled at once: they buy the greatest d that they can pay for,
// and what is left over buys a chance of one more. For a single blow that is the
// paper's rule.
//
// Replay repeats this arithmetic, so it uses only operations that IEEE 754
// rounds exactly, with conversions that keep the compiler from fusing them.
type wear struct {
	dice   uint64
	powers [32]float64 // decay^(2^j)
	costs  [17]float64 // cost(2^j), enough for MaxIncrement
}

func newWear(decay float64) (w wear) {
	cost := 1.0
	for j := range w.powers {
		if decay < 0x1p-64 {
			decay = 0 // as good as never, and subnormal numbers are slow
		}
		w.powers[j] = decay
		if j < len(w.costs) {
			w.costs[j] = cost
		}
		cost, decay = cost+float64(cost*decay), float64(decay*decay)
	}
	return w
}

// strike returns what the blows take off count and, if that is all of it, how
// many of them are left.
func (w *wear) strike(count, blows uint32) (lost, spare uint32) {
	chance := w.power(count)
	funds, price := float64(float64(blows)*chance), 1.0
	if funds >= 1 {
		lost, funds, price = w.buy(min(count, blows), funds)
	}
	switch {
	case lost == count:
		return lost, min(uint32(funds/chance), blows-lost)
	case float64(w.roll()*price) < funds:
		return lost + 1, 0
	default:
		return lost, 0
	}
}

// buy returns the greatest d, up to limit, whose cost the funds cover, the
// funds that are left, and the price of one more.
func (w *wear) buy(limit uint32, funds float64) (d uint32, left, price float64) {
	price = 1
	for j := bits.Len32(limit) - 1; j >= 0; j-- {
		if cost := float64(price * w.costs[j]); d+1<<j <= limit && cost <= funds {
			d, funds, price = d+1<<j, funds-cost, float64(price*w.powers[j])
		}
	}
	return d, funds, price
}

// power returns decay^n.
func (w *wear) power(n uint32) float64 {
	p := 1.0
	for ; n != 0; n &= n - 1 {
		p = float64(p * w.powers[bits.TrailingZeros32(n)])
	}
	return p
}

// roll returns a number in [0, 1).
func (w *wear) roll() float64 {
	w.dice += value.Golden
	return float64(int64(value.Mix(w.dice)>>11)) * 0x1p-53
}
