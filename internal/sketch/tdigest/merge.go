package tdigest

import (
	"cmp"
	"fmt"
	"slices"

	"winnow/internal/value"
	"winnow/internal/wire"
)

// MaxMergeNodes bounds the centroids and buffered values that one merge reads.
const MaxMergeNodes = 1 << 23

// ErrMergeSize refuses a merge past MaxMergeNodes.
var ErrMergeSize = fmt.Errorf("the digests of one merge hold at most %d nodes", MaxMergeNodes)

// Contents are observations clustered for one compression. They share no memory
// with any digest. The zero Contents are empty, and suit every digest.
type Contents struct{ centroids []node }

// Gather returns the observations of all the sources, clustered for that compression.
func Gather(compression int64, sources []*Digest) (Contents, error) {
	if err := cmp.Or(checkCompression(compression), checkSources(sources)); err != nil {
		return Contents{}, err
	}
	shape := Digest{compression: int(compression)}
	var total float64
	var nodes []node
	for i, source := range sources {
		nodes = source.appendNodes(nodes)
		total += source.weight()
		// Clustering along the way bounds the memory that a merge takes.
		if i == len(sources)-1 || len(nodes) > 1<<16+2*shape.capacity() {
			slices.SortFunc(nodes, func(a, b node) int { return cmp.Compare(a.mean, b.mean) })
			nodes = shape.cluster(nodes, total)
		}
	}
	return Contents{nodes}, nil
}

func checkSources(sources []*Digest) error {
	nodes, weight := 0, 0.0
	for _, source := range sources {
		nodes += source.centroids + source.buffered
		weight += source.weight()
	}
	switch {
	case nodes > MaxMergeNodes:
		return ErrMergeSize
	case weight > MaxObservations:
		return ErrOverflow
	default:
		return nil
	}
}

// Replace makes c, which was gathered for the compression of d, all that d holds.
func (d *Digest) Replace(c Contents, e *value.Edit) {
	if len(c.centroids)+d.centroids+d.buffered == 0 {
		return
	}
	d.replace(c.centroids)
	e.Log = wire.AppendUint(wire.AppendWord(e.Log, replaceWord), uint64(len(c.centroids)))
	for _, n := range c.centroids {
		e.Log = wire.AppendFloat(wire.AppendFloat(e.Log, n.mean), n.weight)
	}
}

func (d *Digest) replace(centroids []node) {
	d.store(centroids)
	d.compressions = 0
}

func (d *Digest) replayReplace(r *wire.Reader) {
	centroids := make([]node, r.Count(min(d.maxCentroids(), r.Len()/16)))
	for i := range centroids {
		centroids[i] = node{r.Float(), r.Float()}
	}
	if r.Err() == nil {
		d.replace(centroids)
	}
}
