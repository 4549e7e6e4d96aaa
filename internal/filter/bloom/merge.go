package bloom

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Refusals of a merge.
var (
	ErrSeeds  = errors.New("the filters have different seeds")
	ErrShapes = errors.New("the filters have different shapes: reserve them with the same capacity, error rate and expansion")
)

// PlanMerge checks that the union of filters keeps their error rate. It returns
// the plan with which Merge builds that union: the count of each layer.
func PlanMerge(filters []*Filter) ([]byte, error) {
	for _, f := range filters {
		if f.spec.Seed != filters[0].spec.Seed {
			return nil, ErrSeeds
		}
		if *f.spec != *filters[0].spec {
			return nil, ErrShapes
		}
	}
	var plan []byte
	for i := 0; ; i++ {
		layers, err := layersAt(filters, i)
		if len(layers) == 0 {
			return plan, err
		}
		count, rate := measureUnion(layers)
		if budget := filters[0].spec.budget(i); rate > budget {
			return nil, fmt.Errorf("the union would break the error ceiling: layer %d would hold about %d items and has room for %d",
				i+1, count, layers[0].capacity)
		}
		plan = wire.AppendUint(plan, count)
	}
}

// layersAt returns layer i of the filters that have one.
func layersAt(filters []*Filter, i int) (layers []layer, _ error) {
	for _, f := range filters {
		if i >= f.layerCount() {
			continue
		}
		layers = append(layers, f.layer(i))
		if *f.layer(i).shape != *layers[0].shape {
			return nil, ErrShapes
		}
	}
	return layers, nil
}

// measureUnion estimates the items in the union of layers, and works out its error
// rate. If the union is no fuller than the fullest of them, it gives the rate as 0,
// so that a merge which adds nothing is always allowed.
func measureUnion(layers []layer) (count uint64, rate float64) {
	sh := layers[0].shape
	var tables [][]uint64
	var sum uint64
	fullest := layers[0]
	for _, l := range layers {
		tables = append(tables, l.table.Words())
		sum += l.table.Tally
		if l.table.Tally > fullest.table.Tally {
			fullest = l
		}
	}
	union := unionFill(sh, 1, tables...)
	if slices.Equal(union.lines, unionFill(sh, 1, fullest.table.Words()).lines) {
		return fullest.table.Tally, 0
	}
	estimate := uint64(min(math.Round(union.items(sh)), float64(sum)))
	return max(estimate, fullest.table.Tally), union.rate(sh)
}

// Merge implements value.Merger, with a plan from PlanMerge.
func (f *Filter) Merge(plan []byte, sources []value.Value, pool *slab.Pool) error {
	var counts []uint64
	r := wire.NewReader(plan)
	for r.Len() > 0 {
		counts = append(counts, r.Uint())
	}
	filters := []*Filter{f}
	longest := f
	for _, v := range sources {
		source, ok := v.(*Filter)
		if !ok {
			return ErrShapes
		}
		filters = append(filters, source)
		if source.layerCount() > longest.layerCount() {
			longest = source
		}
	}
	for i := range longest.layerCount() {
		_, err := layersAt(filters, i)
		r.Require(err == nil)
	}
	r.Require(len(counts) == longest.layerCount())
	if r.Err() != nil {
		return r.Err()
	}
	if err := f.growLike(longest, pool); err != nil {
		return err
	}
	for i, count := range counts {
		layers, _ := layersAt(filters[1:], i) // checked above
		f.layer(i).unite(layers, count)
	}
	return nil
}

// growLike gives f an empty layer for each that only other has. If one of them does
// not fit in memory, it adds none.
func (f *Filter) growLike(other *Filter, pool *slab.Pool) error {
	had := f.layerCount()
	for i := had; i < other.layerCount(); i++ {
		if err := f.addLayer(*other.layer(i).shape, pool); err != nil {
			for j := had; j < i; j++ {
				pool.Free(f.layer(j).table)
			}
			if f.grown != nil {
				*f.grown = slices.Delete(*f.grown, had-1, i-1)
			}
			return err
		}
	}
	return nil
}

// unite turns on every bit that is on in one of others, and sets the count of items.
func (l layer) unite(others []layer, count uint64) {
	words := l.table.Writable(0, l.words)
	for _, other := range others {
		for i, word := range other.table.Words() {
			words[i] |= word
		}
	}
	l.table.Tally = count
}
