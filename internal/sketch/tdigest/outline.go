package tdigest

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"winnow/internal/slab"
)

// An Outline is a digest as any implementation can take it over.
type Outline struct {
	Compression    int64
	Compressions   uint64
	Min, Max       float64   // Min is above Max if there are no observations
	Means, Weights []float64 // of the centroids; the means rise
}

// Capacity returns the most centroids that a digest of that compression holds.
func Capacity(compression int64) int { return (&Digest{compression: int(compression)}).capacity() }

// Outline describes d. A buffered value becomes a centroid of its own, if there is room.
func (d *Digest) Outline() Outline {
	o := Outline{Compression: int64(d.compression), Compressions: d.compressions, Min: math.MaxFloat64, Max: -math.MaxFloat64}
	nodes := d.appendNodes(nil)
	if len(nodes) > d.maxCentroids() {
		nodes = d.cluster(nodes, d.weight())
	}
	if len(nodes) > 0 {
		o.Min, o.Max = d.Min(), d.Max()
	}
	o.Means, o.Weights = make([]float64, len(nodes)), make([]float64, len(nodes))
	for i, n := range nodes {
		o.Means[i], o.Weights[i] = n.mean, n.weight
	}
	return o
}

var errOutline = errors.New("a digest has centroids that no observations could make")

// FromOutline returns the digest that o describes.
func FromOutline(o Outline, pool *slab.Pool) (*Digest, error) {
	nodes, err := o.nodes()
	if err != nil {
		return nil, err
	}
	total := 0.0
	for _, n := range nodes {
		total += n.weight
	}
	if total > MaxObservations {
		return nil, ErrOverflow
	}
	d, err := New(o.Compression, pool)
	if err != nil {
		return nil, err
	}
	if len(nodes) > d.maxCentroids() {
		nodes = d.cluster(nodes, total)
	}
	d.store(d.refine(nodes, total))
	d.compressions = o.Compressions
	return d, nil
}

// refine splits the centroids that are far heavier than d would make them, as RedisBloom's are near the
// median. Left whole, each would sort as one point among the finer ones that later observations form.
func (d *Digest) refine(nodes []node, total float64) []node {
	for len(nodes) > 2 {
		finer := []node{nodes[0]}
		before := nodes[0].weight
		for i := 1; i < len(nodes)-1 && len(finer) < d.maxCentroids(); i++ {
			middle := before + float64(nodes[i].weight/2)
			most := max(1, 2*math.Sqrt(middle*(total-middle))/float64(d.compression)) // as in fits
			if nodes[i].weight > 2*most {
				finer = appendPieces(finer, nodes[i-1], nodes[i], nodes[i+1], math.Ceil(nodes[i].weight/most))
			} else {
				finer = append(finer, nodes[i])
			}
			before += nodes[i].weight
		}
		finer = append(finer, nodes[len(nodes)-1])
		if len(finer) == len(nodes) || len(finer) > d.maxCentroids() {
			break
		}
		nodes = finer
	}
	return nodes
}

// appendPieces spreads n evenly around its mean, no further than its share of the gap to either neighbour.
func appendPieces(dst []node, left, n, right node, pieces float64) []node {
	reach := min(
		float64((n.mean/2-left.mean/2)*(n.weight/(n.weight+left.weight))),
		float64((right.mean/2-n.mean/2)*(n.weight/(n.weight+right.weight))),
	) // halved, so that it is finite
	for rest := n.weight; pieces > 0; pieces-- {
		weight := math.Floor(rest / pieces)
		offset := (n.weight - 2*rest + weight) / n.weight // of the piece's middle, between -1 and 1
		mean := n.mean + float64(reach*offset) + float64(reach*offset)
		dst = append(dst, node{min(max(mean, dst[len(dst)-1].mean), right.mean), weight})
		rest -= weight
	}
	return dst
}

// nodes returns the centroids, of which the first is Min and the last Max. RedisBloom saves a
// lone observation only as those two, and after loading that it has a centroid with no weight.
func (o Outline) nodes() ([]node, error) {
	nodes := make([]node, 0, len(o.Means)+2)
	for i, mean := range o.Means {
		weight := o.Weights[i]
		if !finite(mean) || weight < 0 || weight != math.Trunc(weight) {
			return nil, errOutline
		}
		if weight > 0 {
			nodes = append(nodes, node{mean, weight})
		}
	}
	if !finite(o.Min) || !finite(o.Max) {
		return nil, errOutline
	}
	slices.SortStableFunc(nodes, func(a, b node) int { return cmp.Compare(a.mean, b.mean) })
	if o.Min > o.Max {
		return nodes, nil
	}
	if len(nodes) == 0 || o.Min < nodes[0].mean {
		nodes = slices.Insert(nodes, 0, node{o.Min, 1})
		giveUpOne(nodes[1:], 0)
	}
	if last := len(nodes) - 1; o.Max > nodes[last].mean {
		nodes = append(nodes, node{o.Max, 1})
		giveUpOne(nodes, last)
	}
	return nodes, nil
}

// giveUpOne takes an extreme observation out of the centroid that held it, if that holds several.
func giveUpOne(nodes []node, i int) {
	if i < len(nodes) && nodes[i].weight > 1 {
		nodes[i].weight--
	}
}
