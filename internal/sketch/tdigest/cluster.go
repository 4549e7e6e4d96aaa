package tdigest

import (
	"math"
	"sync"
)

// A node is a centroid or a buffered value.
type node struct{ mean, weight float64 }

var scratch = sync.Pool{New: func() any { return new([]node) }}

// nodes yields the centroids and the buffered values, in rising order.
func (d *Digest) nodes(yield func(node) bool) {
	i, j := 0, 0 // the next centroid, and the next buffered value
	for more := true; more && i+j < d.centroids+d.buffered; {
		if j == d.buffered || i < d.centroids && d.mean(i) <= d.bufferedValue(j) {
			more = yield(node{d.mean(i), d.end(i) - d.start(i)})
			i++
		} else {
			more = yield(node{d.bufferedValue(j), 1})
			j++
		}
	}
}

func (d *Digest) appendNodes(dst []node) []node {
	for n := range d.nodes {
		dst = append(dst, n)
	}
	return dst
}

// compress moves the buffer into the centroids.
func (d *Digest) compress() {
	nodes := scratch.Get().(*[]node)
	*nodes = d.appendNodes((*nodes)[:0])
	d.store(d.cluster(*nodes, d.weight()))
	d.compressions++
	scratch.Put(nodes)
}

// maxCentroids leaves room for a buffer. The limits in fits keep a digest well
// below it, unless its table was loaded with contents that no adds could make.
func (d *Digest) maxCentroids() int { return d.capacity() - d.compression }

// cluster joins neighbours among rising nodes, in place. The first and the last
// stay as they are, so they are the least and the greatest observation.
func (d *Digest) cluster(nodes []node, total float64) []node {
	if len(nodes) < 3 {
		return nodes
	}
	out := nodes[:2]
	before := nodes[0].weight // of the nodes before the last of out
	for _, n := range nodes[2 : len(nodes)-1] {
		last := &out[len(out)-1]
		if weight := last.weight + n.weight; d.fits(before, weight, total) || len(out) == d.maxCentroids()-1 {
			*last = node{between(last.mean, n.mean, n.weight/weight), weight}
		} else {
			before += last.weight
			out = append(out, n)
		}
	}
	return append(out, nodes[len(nodes)-1])
}

// fits reports whether one centroid may hold weight observations, with that
// many before it. At quantile q its share is at most 2√(q(1-q))/compression,
// after the paper's scale function k₁: 1% at the median by default. Far out it is
// at most 50q/compression, after k₃, which keeps the relative error small; a
// compression below 50 has no room for the centroids that this takes.
func (d *Digest) fits(before, weight, total float64) bool {
	outside := min(before, total-before-weight)
	scaled := weight * float64(d.compression)
	return (d.compression < 50 || scaled <= 50*outside) && scaled*scaled <= 4*outside*(total-outside)
}

// between returns the number that share of the way from a up to b.
func between(a, b, share float64) float64 {
	if span := b - a; finite(span) {
		return min(a+float64(span*share), b)
	}
	return float64(a*(1-share)) + float64(b*share)
}

// store makes centroids all that d holds.
func (d *Digest) store(centroids []node) {
	words := d.table.Writable(0, max(2*len(centroids), 2*d.centroids+d.buffered))
	clear(words)
	end := 0.0
	for i, c := range centroids {
		end += c.weight
		words[2*i], words[2*i+1] = math.Float64bits(c.mean), math.Float64bits(end)
	}
	d.centroids, d.buffered = len(centroids), 0
}
