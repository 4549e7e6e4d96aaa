package bloom

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"winnow/internal/filter"
	"winnow/internal/filter/prefix"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Refusals of a merge.
var (
	ErrSeeds  = errors.New("the filters have different seeds")
	ErrShapes = errors.New("the filters have different shapes: reserve them with the same capacity, error rate and expansion")
)

const mergeAdvice = "reserve each part for all the items of the union, or ask the parts one by one"

// A Mergeable filter is a Filter or an Unreserved one.
type Mergeable interface {
	filter.Standard
	value.Merger
	parts() parts
}

// The parts of a filter are what a merge takes from it.
type parts struct {
	spec     *spec
	layers   []layer
	overflow prefix.Source // nil if it has none
	expected uint64        // from the overflow's budget
}

func (f *Filter) parts() parts {
	p := parts{spec: f.spec}
	for i := range f.layerCount() {
		p.layers = append(p.layers, f.layer(i))
	}
	if set := f.overflow(); set != nil {
		p.overflow = set
		p.expected = set.Budget().Expected
	}
	return p
}

func (u *Unreserved) parts() parts {
	if u.large != nil {
		return u.large.parts()
	}
	return parts{spec: u.spec, overflow: &u.small, expected: u.budget().Expected}
}

// A union is the parts of several filters, sorted by what they are.
type union struct {
	layers    [][]layer // layers[i] has layer i of each filter that has one
	overflows []prefix.Source
	expected  uint64
}

// gather requires that the filters have the same settings, however each of them grows.
func gather(filters []parts) (u union, _ error) {
	want := *filters[0].spec
	for _, p := range filters {
		want.Overflows = p.spec.Overflows
		if p.spec.Seed != want.Seed {
			return u, ErrSeeds
		}
		if *p.spec != want {
			return u, ErrShapes
		}
		for i, l := range p.layers {
			if i == len(u.layers) {
				u.layers = append(u.layers, nil)
			}
			u.layers[i] = append(u.layers[i], l)
			if *l.shape != *u.layers[i][0].shape {
				return u, ErrShapes
			}
		}
		if p.overflow != nil {
			u.overflows = append(u.overflows, p.overflow)
			u.expected = max(u.expected, p.expected)
		}
	}
	return u, nil
}

// PlanMerge checks that the union of filters keeps their error rate. It returns
// the plan with which Merge builds that union:
//
//	the count of each layer | if any filter has an overflow: the new one's totals | its budget
//
// A union without an overflow may go on filling its layers, so each must keep its own
// budget. A union with one adds no more to its layers, so only the sum of all rates counts.
func PlanMerge[F Mergeable](filters []F) (plan []byte, _ error) {
	all := make([]parts, len(filters))
	for i, f := range filters {
		all[i] = f.parts()
	}
	u, err := gather(all)
	if err != nil {
		return nil, err
	}
	settings := all[0].spec.Settings
	var layersRate float64
	for i, layers := range u.layers {
		count, rate := measureUnion(layers, settings.budget(i))
		if rate > settings.budget(i) && u.overflows == nil {
			return nil, fmt.Errorf("the union would break the error ceiling: layer %d would hold about %d items and has room for %d; %s",
				i+1, count, layers[0].capacity, mergeAdvice)
		}
		layersRate += rate
		plan = wire.AppendUint(plan, count)
	}
	if u.overflows == nil {
		return plan, nil
	}
	totals := prefix.MeasureUnion(u.overflows)
	room := prefix.RateOf(settings.ceiling() - layersRate)
	fits := totals.Rate < room || totals.NearHashFloor() || u.addsNothing(totals)
	if !fits || layersRate >= settings.ceiling() {
		return nil, fmt.Errorf("the union would break the error ceiling: it would err at %.3g, and may reach %g; %s",
			layersRate+totals.Rate.Chance(), settings.ceiling(), mergeAdvice)
	}
	// Later adds get a part of what is left, and later merges the rest.
	budget := settings.overflowBudget(len(u.layers), u.expected)
	budget.Limit = min(max(budget.Limit, totals.Rate+(room-min(totals.Rate, room))/4), room)
	return budget.Append(totals.Append(plan)), nil
}

// addsNothing reports whether a union with those totals has no layer, and is no more
// than one of its overflows. That is allowed even at a rate too tight for 64-bit hashes.
func (u union) addsNothing(totals prefix.Totals) bool {
	return u.layers == nil && slices.ContainsFunc(u.overflows, func(s prefix.Source) bool { return s.Totals() == totals })
}

// measureUnion estimates the items in the union of layers, and works out its error
// rate. Chance can take a small layer past its budget within its capacity. A union that
// is no fuller than such a layer is given the budget as its rate, so that a merge which
// adds nothing is allowed. A layer that an earlier merge overfilled counts as it is.
func measureUnion(layers []layer, budget float64) (count uint64, rate float64) {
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
	all := unionFill(sh, 1, tables...)
	count = fullest.table.Tally
	rate = all.rate(sh)
	addsBits := !slices.Equal(all.lines, unionFill(sh, 1, fullest.table.Words()).lines)
	switch {
	case addsBits:
		estimate := uint64(min(math.Round(all.items(sh)), float64(sum)))
		count = max(count, estimate)
	case count <= sh.capacity:
		rate = min(rate, budget)
	}
	return count, rate
}

// Merge implements value.Merger, with a plan from PlanMerge.
func (f *Filter) Merge(plan []byte, sources []value.Value, pool *slab.Pool) error {
	return f.merge(f.parts(), plan, sources, pool)
}

// Merge implements value.Merger, with a plan from PlanMerge.
func (u *Unreserved) Merge(plan []byte, sources []value.Value, pool *slab.Pool) error {
	large := u.large
	if large == nil {
		large = &Filter{spec: u.spec, grown: new(growth)}
	}
	if err := large.merge(u.parts(), plan, sources, pool); err != nil {
		return err
	}
	u.becomeLarge(large)
	return nil
}

// merge makes f the union of own and sources. It takes all the memory that it needs
// before it changes anything.
func (f *Filter) merge(own parts, plan []byte, sources []value.Value, pool *slab.Pool) error {
	all := []parts{own}
	for _, v := range sources {
		source, ok := v.(Mergeable)
		if !ok {
			return ErrShapes
		}
		all = append(all, source.parts())
	}
	u, err := gather(all)
	if err != nil {
		return err
	}
	r := wire.NewReader(plan)
	counts := make([]uint64, len(u.layers))
	for i := range counts {
		counts[i] = r.Uint()
	}
	var totals prefix.Totals
	var budget prefix.Budget
	if u.overflows != nil {
		totals = prefix.ReadTotals(r)
		budget = prefix.ReadBudget(r)
		r.Require(f.spec.Expansion > 0)
	}
	if err := r.End(); err != nil {
		return err
	}

	old := f.overflow()
	set := old
	if u.overflows != nil && (old == nil || old.Totals() != totals) {
		if set, err = prefix.Unite(u.overflows, totals, budget, pool); err != nil {
			return err
		}
	}
	if err := f.growLike(u.layers, pool); err != nil {
		if set != old {
			set.Free(pool)
		}
		return err
	}

	for i, layers := range u.layers {
		f.layer(i).unite(layers, counts[i])
	}
	if set == nil {
		return nil
	}
	if old != nil && set != old {
		old.Free(pool)
	}
	set.SetBudget(budget)
	f.setOverflow(set)
	if !f.spec.Overflows {
		overflowing := *f.spec
		overflowing.Overflows = true
		f.spec = storedSpec(overflowing)
	}
	return nil
}

// growLike gives f an empty layer for each that only the others have. If one of them
// does not fit in memory, it adds none.
func (f *Filter) growLike(others [][]layer, pool *slab.Pool) error {
	had := f.layerCount()
	for _, layers := range others[had:] {
		if err := f.addLayer(*layers[0].shape, pool); err != nil {
			f.dropLayersFrom(had, pool)
			return err
		}
	}
	return nil
}

// dropLayersFrom frees the layers from the n-th on, which no snapshot or dump has seen.
func (f *Filter) dropLayersFrom(n int, pool *slab.Pool) {
	for i := f.layerCount() - 1; i >= n; i-- {
		pool.Free(f.layer(i).table)
		if i == 0 {
			f.first = slab.Slab{}
		} else {
			f.grown.layers = slices.Delete(f.grown.layers, i-1, i)
		}
	}
}

// unite turns on every bit that is on in one of others, and sets the count of items.
func (l layer) unite(others []layer, count uint64) {
	for _, other := range others {
		if other.table == l.table {
			continue
		}
		words := l.table.Writable(0, l.words)
		for i, word := range other.table.Words() {
			words[i] |= word
		}
	}
	l.table.Tally = count
}
