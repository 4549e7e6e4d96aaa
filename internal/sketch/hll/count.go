package hll

import (
	"math"

	"winnow/internal/sketch"
)

// Count estimates the number of distinct items. Its standard error is
// 1.04/√registers, or 0.81%.
func (s *Sketch) Count() int64 {
	if s.table == nil && s.hash == sketch.RedisHash {
		return estimateMarks(s.marks)
	}
	if s.table == nil {
		return int64(len(s.marks))
	}
	c := s.cache.Load()
	if c == nil {
		c = &cache{histogram: histogramOf(s.table.Bytes())}
		s.cache.Store(c)
	}
	count := c.count.Load()
	if count == 0 {
		count = c.histogram.estimate()
		c.count.Store(count)
	}
	return count
}

// A histogram counts the registers of each rank.
type histogram [maxRank + 1]uint16

func histogramOf(ranks []byte) (c histogram) {
	for _, rank := range ranks {
		c[min(rank, maxRank)]++
	}
	return c
}

// estimate is algorithm 6 of Ertl, "New cardinality estimation algorithms for
// HyperLogLog sketches" (2017), which needs no table of biases. It leaves out
// the term for full registers, which matters only near 2^64 items.
func (c *histogram) estimate() int64 {
	if c[0] == registers {
		return 0
	}
	z := 0.0
	for rank := maxRank; rank > 0; rank-- {
		z = float64((z + float64(c[rank])) / 2)
	}
	z += float64(registers * sigma(float64(c[0])/registers))
	return int64(min(math.Round(registers*registers/(2*math.Ln2)/z), 1<<62))
}

// sigma is x + Σ x^(2^k)·2^(k-1), for x below 1.
func sigma(x float64) float64 {
	for sum, weight := x, 1.0; ; weight *= 2 {
		x *= x
		next := sum + float64(x*weight)
		if next == sum {
			return sum
		}
		sum = next
	}
}
