package bloom

import (
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

const (
	maxFlatWords = 128
	maxFlatK     = 128
	// loosestRate is the rate that any looser one is sized as. An add that is a
	// false positive goes uncounted, so a looser filter would hardly ever fill.
	loosestRate = 0.25
	// firstShare is the part of the error rate that a scaling filter's first layer may use.
	firstShare = 0.7
)

// ErrTooTight refuses a rate below the chance that two items share their hash.
var ErrTooTight = errors.New("error rate is too low for this capacity: it must be at least capacity / 2^64")

var errTooLarge = fmt.Errorf("%w: a layer cannot be larger than 1 TiB", slab.ErrNoMemory)

// A shape is the geometry of one layer.
type shape struct {
	capacity uint64
	words    int
	lines    int // that an item touches; 0 in a flat layer
	k        int // bits that it sets in each, or in all in a flat layer
}

func (sh *shape) hashes() int { return sh.k * max(sh.lines, 1) }

func (sh *shape) describe(rate float64) filter.Layer {
	return filter.Layer{Bytes: 8 * int64(sh.words), Hashes: sh.hashes(), Capacity: sh.capacity, Error: rate}
}

// A spec is what filters with the same settings share. It never changes.
type spec struct {
	Settings
	first shape
}

// recentSpecs is a cache of specs by their settings. Sizing a layer is slow, and most
// new filters have the settings of an earlier one.
var recentSpecs [256]atomic.Pointer[spec]

func recentSpec(s Settings) *atomic.Pointer[spec] {
	h := value.Mix(value.Mix(s.Capacity^s.Seed) + math.Float64bits(s.Error) + uint64(s.Expansion))
	if s.Overflows {
		h = ^h
	}
	return &recentSpecs[pick(h, len(recentSpecs))]
}

func specFor(s Settings) (*spec, error) {
	cached := recentSpec(s)
	if sp := cached.Load(); sp != nil && sp.Settings == s {
		return sp, nil
	}
	if s.Capacity == 0 || !(s.Error > 0 && s.Error < 1) {
		return nil, errors.New("a filter needs a capacity above 0 and an error rate between 0 and 1")
	}
	// The first layer is usually the only one, so it may take up to 5% more memory in
	// order to touch fewer lines. It must still be smaller than RedisBloom's first
	// layer, which is sized for half the rate.
	limit := 1.05 * textbookBits(s.budget(0))
	if s.Expansion > 0 {
		limit = min(limit, 0.99*textbookBits(s.Error/2))
	}
	if s.Error < float64(s.Capacity)/(1<<64) {
		return nil, ErrTooTight
	}
	first, err := planLayer(s.Capacity, s.budget(0), limit)
	if err != nil {
		return nil, err
	}
	sp := &spec{Settings: s, first: first}
	cached.Store(sp)
	return sp, nil
}

// Plan describes the first layer of the filter that New would make.
func Plan(s Settings) (filter.Layer, error) {
	sp, err := specFor(s)
	if err != nil {
		return filter.Layer{}, err
	}
	return sp.first.describe(s.budget(0)), nil
}

// ceiling returns the rate that all of a filter may reach.
func (s Settings) ceiling() float64 { return min(s.Error, loosestRate) }

// budget returns the rate that layer i may reach. The budgets sum to the
// filter's rate however many layers there are, since 1/(i(i+1)) sums to 1.
func (s Settings) budget(i int) float64 {
	rate := s.ceiling()
	switch {
	case s.Expansion == 0:
		return rate
	case i == 0:
		return firstShare * rate
	}
	return (1 - firstShare) * rate / float64(i*(i+1))
}

// nextShape sizes layer i, which follows one of that capacity.
func (s Settings) nextShape(i int, capacity uint64) (shape, error) {
	if capacity > math.MaxInt64/uint64(s.Expansion) {
		return shape{}, errTooLarge
	}
	return planLayer(capacity*uint64(s.Expansion), s.budget(i), 1.03*textbookBits(s.budget(i)))
}

// textbookBits returns the bits per item of an ideal Bloom filter.
func textbookBits(rate float64) float64 { return -math.Log2(rate) / math.Ln2 }

// planLayer returns the shape that touches the fewest lines within limit bits
// per item, or else the smallest.
func planLayer(capacity uint64, rate, limit float64) (shape, error) {
	n := float64(capacity) / (1 - rate) // adds that are false positives go uncounted
	if n*textbookBits(rate) > 64*slab.MaxWords {
		return shape{}, errTooLarge
	}
	best, ok := planFlat(n, rate)
	if !ok {
		best = planBlocked(n, rate, limit*float64(capacity))
	}
	best.capacity = capacity
	return best, nil
}

// margin returns the factor by which one filter's rate may exceed the mean rate of
// such filters: three standard deviations. The share of bits that are on has a
// relative deviation of about spread/sqrt(bits), and each hash multiplies that in.
func margin(spread float64, hashes int, bits float64) float64 {
	return 1 + 3*spread*float64(hashes)/math.Sqrt(bits)
}

// planFlat returns the smallest flat layer that keeps the rate with n items, if there
// is one. It uses the bound of Goel and Gupta ("Small Subset Queries and Bloom
// Filters Using Ternary Associative Memories", 2010), which holds at any size.
func planFlat(n, rate float64) (shape, bool) {
	k := min(max(int(math.Round(-math.Log2(rate))), 1), maxFlatK)
	for words := max(int(n*textbookBits(rate)/64), 1); words <= maxFlatWords; words++ {
		m := 64 * float64(words)
		shareOn := -math.Expm1(-float64(k) * (n + 0.5) / (m - 1))
		if math.Pow(shareOn, float64(k))*margin(0.55, k, m) <= rate {
			return shape{words: words, k: k}, true
		}
	}
	return shape{}, false
}

// planBlocked tries more and more lines for each item, until a shape keeps the rate
// with n items within limitBits. It returns the smallest shape that it tried.
func planBlocked(n, rate, limitBits float64) shape {
	best := shape{words: math.MaxInt}
	ideal := -math.Log2(rate) // the number of bits that an item sets in an ideal Bloom filter
	fewest := max(int(ideal/(maxK+1)), 1)
	for lines := fewest; lines <= min(2*fewest+2, maxLines) && 64*float64(best.words) > limitBits; lines++ {
		near := min(int(ideal)/lines, maxK)
		for k := max(near-1, 1); k <= min(near+1, maxK); k++ {
			if words := lineWords * linesNeeded(n, rate, lines, k); words < best.words {
				best = shape{words: words, lines: lines, k: k}
			}
		}
	}
	return best
}

// linesNeeded returns the least size at which n items keep the rate.
func linesNeeded(n, rate float64, lines, k int) int {
	summands := lineSummands(k)
	low := int(n * textbookBits(rate) / lineBits)
	high := 4*low + 16
	for high-low > 1 {
		mid := (low + high) / 2
		p := lineRate(summands, n*float64(lines)/float64(mid))
		if math.Pow(p, float64(lines))*margin(0.8, lines*k, float64(mid)*lineBits) <= rate {
			high = mid
		} else {
			low = mid
		}
	}
	return high
}

// lineRate returns the chance that a probe passes a line, when the number of
// items in a line is Poisson with that mean. The textbook formula takes every
// line to hold the mean, and so undersizes a blocked filter.
func lineRate(summands []summand, mean float64) (rate float64) {
	for _, t := range summands {
		rate += t.weight * math.Exp(-mean*t.hit)
	}
	return rate
}

// A summand is one part of the inclusion-exclusion sum for the chance that all of a
// probe's bits are on. In summand i, hit is the chance that one item sets any of i
// given bits, so that they are all off with chance exp(-mean*hit).
type summand struct{ weight, hit float64 }

// lineSummands returns the summands for a probe of k bits, some of which may coincide.
func lineSummands(k int) []summand {
	distinct := [maxK + 1]float64{1} // the chance that a probe has d distinct bits
	for range k {
		for d := k; d >= 1; d-- {
			distinct[d] = (distinct[d]*float64(d) + distinct[d-1]*float64(lineBits-d+1)) / lineBits
		}
		distinct[0] = 0
	}
	summands := make([]summand, k+1)
	for d, chance := range distinct[:k+1] {
		for i := range d + 1 {
			summands[i].weight += chance
			summands[i].hit = 1 - math.Pow(1-float64(i)/lineBits, float64(k))
			chance *= -float64(d-i) / float64(i+1)
		}
	}
	return summands
}
