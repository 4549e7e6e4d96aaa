package tdigest

import (
	"math"
	"sort"
)

// Ranks here are real numbers: in rising order, observation i fills [i, i+1).
// A centroid of one observation keeps all of that. A heavier one has its mean
// at the middle of its ranks, and values run straight from one mean to the next.

// Count returns the number of observations.
func (d *Digest) Count() int64 { return int64(d.weight()) }

// Min returns the least observation, or NaN if there is none.
func (d *Digest) Min() float64 {
	for n := range d.nodes {
		return n.mean
	}
	return math.NaN()
}

// Max returns the greatest observation, or NaN if there is none.
func (d *Digest) Max() float64 {
	switch {
	case d.centroids > 0 && (d.buffered == 0 || d.mean(d.centroids-1) > d.bufferedValue(d.buffered-1)):
		return d.mean(d.centroids - 1)
	case d.buffered > 0:
		return d.bufferedValue(d.buffered - 1)
	default:
		return math.NaN()
	}
}

// Quantile estimates the value that a share q of the observations lie below.
// It is NaN if there are none.
func (d *Digest) Quantile(q float64) float64 { return d.valueAt(float64(q * d.weight())) }

// Nth estimates the observation that has n below it.
func (d *Digest) Nth(n int64) float64 { return d.valueAt(float64(n) + 0.5) }

// Below estimates how many observations are less than x. One equal to x counts as a half.
func (d *Digest) Below(x float64) float64 {
	less := sort.Search(d.buffered, func(j int) bool { return d.bufferedValue(j) >= x })
	above := d.firstAbove(x)
	upTo := d.clusteredUpTo(x, above)
	under := upTo
	if equal := sort.Search(above, func(i int) bool { return d.mean(i) >= x }); equal < above {
		under, _ = d.ranks(equal)
	}
	return (under + upTo + float64(less+d.bufferedUpTo(x))) / 2
}

func (d *Digest) valueAt(rank float64) float64 {
	if rank < 1 || math.IsNaN(rank) || d.centroids+d.buffered == 0 {
		return d.Min()
	}
	if rank >= d.weight()-1 {
		return d.Max()
	}
	if d.centroids == 0 {
		return d.bufferedValue(int(rank))
	}
	return d.mixedAt(rank)
}

// mixedAt returns the value at a rank among both the centroids and the buffer.
// It finds n, the number of buffered values whose own ranks start at or before
// that rank. If the last of them covers the rank, it is the answer. Otherwise
// the answer is that of the centroids alone, n ranks lower.
func (d *Digest) mixedAt(rank float64) float64 {
	// A buffered value above the centroids' own answer cannot be among the n. In
	// a large digest all the others usually lie wholly below the rank, which saves the search.
	n := d.buffered
	if n > 0 && rank < d.start(d.centroids) {
		n = d.bufferedUpTo(d.clusteredAt(rank))
	}
	if x := d.clusteredAt(rank - float64(n)); n == 0 || rank >= float64(n) && x > d.bufferedValue(n-1) {
		return x
	}
	n = sort.Search(n, func(j int) bool { return d.rankOfBuffered(j) > rank })
	if n > 0 && rank < d.rankOfBuffered(n-1)+1 {
		return d.bufferedValue(n - 1)
	}
	return d.clusteredAt(rank - float64(n))
}

// rankOfBuffered returns where the j-th buffered value begins.
func (d *Digest) rankOfBuffered(j int) float64 {
	x := d.bufferedValue(j)
	return d.clusteredUpTo(x, d.firstAbove(x)) + float64(j)
}

// firstAbove returns the first centroid whose mean is above x.
func (d *Digest) firstAbove(x float64) int {
	return sort.Search(d.centroids, func(i int) bool { return d.mean(i) > x })
}

// ranks returns the ranks, among the centroids alone, that have the i-th mean as their value.
func (d *Digest) ranks(i int) (from, to float64) {
	from, to = d.start(i), d.end(i)
	if to-from > 1 && i > 0 && i < d.centroids-1 {
		from += float64((to - from) / 2)
		return from, from
	}
	return from, to
}

// clusteredUpTo returns the weight of the centroids up to x, given firstAbove(x).
func (d *Digest) clusteredUpTo(x float64, above int) float64 {
	if above == 0 || above == d.centroids {
		return d.start(above)
	}
	_, from := d.ranks(above - 1)
	to, _ := d.ranks(above)
	return between(from, to, shareOf(d.mean(above-1), d.mean(above), x))
}

// clusteredAt returns the value at a rank among the centroids alone.
func (d *Digest) clusteredAt(rank float64) float64 {
	i := sort.Search(d.centroids-1, func(i int) bool { return d.end(i) > rank })
	if _, to := d.ranks(i); rank >= to && i < d.centroids-1 {
		i++
	}
	to, _ := d.ranks(i)
	if i == 0 || rank >= to {
		return d.mean(i)
	}
	_, from := d.ranks(i - 1)
	return between(d.mean(i-1), d.mean(i), shareOf(from, to, rank))
}

// shareOf is the inverse of between.
func shareOf(a, b, x float64) float64 {
	if span := b - a; finite(span) {
		return (x - a) / span
	}
	return (float64(x/2) - float64(a/2)) / (float64(b/2) - float64(a/2))
}

// TrimmedMean estimates the mean of the observations between two quantiles,
// counting those that either one cuts. It is NaN if there are none.
func (d *Digest) TrimmedMean(low, high float64) float64 {
	from := min(math.Floor(low*d.weight()), d.weight()-1)
	to := max(math.Ceil(high*d.weight()), from+1)
	scale := 1.0
	if max(-d.Min(), d.Max()) > 0x1p960 {
		scale = 0x1p-54 // or the sum could overflow
	}
	sum, rank := 0.0, 0.0
	for n := range d.nodes {
		sum += float64(n.mean * scale * max(0, min(rank+n.weight, to)-max(rank, from)))
		rank += n.weight
	}
	return min(max(sum/(to-from)/scale, d.Min()), d.Max())
}
