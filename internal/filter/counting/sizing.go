package counting

import (
	"math"

	"winnow/internal/filter"
	"winnow/internal/slab"
)

const (
	// firstShare is the part of a growing filter's rate that its first layer may
	// use. It may use tightShare if that keeps it within spareBits.
	firstShare, tightShare = 0.75, 0.95
	// spareBits is what an item may cost beyond log2(1/rate), the least possible.
	spareBits = 6
)

// hashFloor is the chance that an item shares its 64-bit hash with one of n others.
func hashFloor(n uint64) float64 { return float64(n) / (1 << 64) }

func planCuckoo(s Settings) (plan, error) {
	// An even number of buckets, 95% full at capacity.
	first := shape{buckets: 2 * ((10*s.Capacity + 75) / 76), width: minWidth}
	budget := s.Error - hashFloor(s.Capacity)
	chosen := first.widened(s.Capacity, budget)
	if chosen.rate(s.Capacity) > budget {
		return nil, errTooTight
	}
	if s.Expansion > 0 {
		chosen = first.widened(s.Capacity, firstShare*budget)
		size := 8*chosen.words() + cuckooBytes + layerBytes
		if s.Capacity >= 1000 && 8*float64(size) > float64(s.Capacity)*(spareBits-math.Log2(s.Error)) {
			chosen = first.widened(s.Capacity, tightShare*budget)
		}
	}
	if !chosen.valid() {
		return nil, errTooLarge
	}
	return chosen, nil
}

// rate bounds the false-positive rate of a layer that holds n entries: each
// matches one fingerprint in two buckets.
func (s shape) rate(n uint64) float64 {
	return 2 * float64(n) / (float64(s.buckets) * float64(s.fingerprints()))
}

// widened returns s with the narrowest fingerprints that keep n entries within
// budget, or else the widest.
func (s shape) widened(n uint64, budget float64) shape {
	for s.width < maxWidth && s.rate(n) > budget {
		s.width++
		if s.level > 0 {
			s.extra++
		}
	}
	return s
}

// nextShape sizes a new layer. Layer s takes 1/(s+1) of the rate that the older
// ones leave, so there is always some left and widths grow as 2·log2(s).
func (f *cuckoo) nextShape() (shape, error) {
	next := f.newest.next(f.newest.width)
	capacity := f.capacity << next.level
	left := f.rate - hashFloor(2*capacity)
	for l := f.newest; l != nil; l = l.older {
		left -= l.rate(f.capacity << l.level)
	}
	next = next.widened(capacity, left/float64(next.level+1))
	if next.rate(capacity) > left || !next.valid() {
		return shape{}, filter.ErrMaxLayers
	}
	return next, nil
}

// planBloom tries every number of rows, and takes the smallest table.
func planBloom(s Settings) (plan, error) {
	budget := s.Error - hashFloor(s.Capacity)
	if budget < math.Ldexp(1, -maxRows) {
		return nil, errTooTight
	}
	var best grid
	least := float64(slab.MaxWords + 1)
	for rows := 1; rows <= min(maxRows, 2-int(math.Log2(budget))); rows++ {
		words := math.Ceil(rowCounters(float64(s.Capacity), float64(rows), budget) / countersPerWord)
		if total := words * float64(rows); total < least {
			best, least = grid{rows: uint64(rows), rowWords: uint64(words)}, total
		}
	}
	if best.rows == 0 {
		return nil, errTooLarge
	}
	return best, nil
}

// rowCounters returns the length m of each of k rows that keeps n items within
// rate. On average the rate is exactly (1 - (1 - 1/m)^n)^k (Almeida, 2023).
func rowCounters(n, k, rate float64) float64 {
	// The logarithm of a filter's own rate varies about that by 0.46·sqrt(k/n),
	// from the variance of occupancy in half-full rows. Allow three times as much.
	fill := math.Pow(rate*math.Exp(-3*0.46*math.Sqrt(k/n)), 1/k)
	// AddNew does not count the items that it mistakes for old ones.
	tried := n / (1 - rate)
	likely := -1 / math.Expm1(math.Log1p(-fill)/tried)
	// This many are enough even if no two items share a counter.
	certain := n / math.Pow(rate, 1/k)
	return min(likely, certain)
}
