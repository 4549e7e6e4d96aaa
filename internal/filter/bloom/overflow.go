package bloom

import (
	"math"
	"math/bits"

	"winnow/internal/filter"
	"winnow/internal/filter/prefix"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// unreservedShare is the part of the error rate that an unreserved filter may use. Rates
// add up in a union, and a filter that grew by layers errs at about 0.6 of its rate. So this
// leaves room to merge it with one of those, or with another unreserved filter.
const unreservedShare = 0.4

// overflowBudget returns the budget of a filter's overflow, given how many layers it has,
// and the capacity that the next one would have.
func (s Settings) overflowBudget(layers int, nextCapacity uint64) prefix.Budget {
	if layers == 0 {
		return prefix.Budget{Limit: prefix.RateOf(unreservedShare * s.ceiling()), Expected: 2 * s.Capacity}
	}
	// This is half of what the layers' budgets leave, so that any two overflows merge.
	rate := (1 - firstShare) * s.ceiling() / float64(2*layers)
	return prefix.Budget{Limit: prefix.RateOf(rate), Expected: nextCapacity}
}

func (f *Filter) overflow() *prefix.Set {
	if f.grown == nil {
		return nil
	}
	return f.grown.overflow
}

func (f *Filter) setOverflow(set *prefix.Set) {
	if f.grown == nil {
		f.grown = new(growth)
	}
	f.grown.overflow = set
}

// nextCapacity returns that of the layer which would follow the filter's own.
func (f *Filter) nextCapacity() uint64 {
	if f.layerCount() == 0 {
		return f.spec.Capacity
	}
	return f.layer(f.layerCount()-1).capacity * uint64(f.spec.Expansion)
}

// overflowRoom is more than an empty overflow takes.
const overflowRoom = 512

func (f *Filter) startOverflow(e *value.Edit) error {
	if err := e.Pool.Room(overflowRoom); err != nil {
		return err
	}
	budget := f.spec.overflowBudget(f.layerCount(), f.nextCapacity())
	set, err := prefix.New(budget, e.Pool)
	if err != nil {
		return err
	}
	f.setOverflow(set)
	e.Log = append(e.Log, opOverflow)
	e.Log = budget.Append(e.Log)
	return nil
}

func (f *Filter) applyOverflow(r *wire.Reader, pool *slab.Pool) error {
	budget := prefix.ReadBudget(r)
	r.Require(f.spec.Overflows && f.overflow() == nil)
	if r.Err() != nil {
		return r.Err()
	}
	set, err := prefix.New(budget, pool)
	if err != nil {
		return err
	}
	f.setOverflow(set)
	return nil
}

// addToOverflow is add for the pending items, which no layer holds.
func (f *Filter) addToOverflow(hashes []uint64, pending uint64, e *value.Edit) (fresh uint64, n int, err error) {
	fresh, left, err := f.overflow().Add(hashes, pending, e.Pool)
	e.Log = appendInserts(e.Log, hashes, fresh)
	return fresh, min(bits.TrailingZeros64(left), len(hashes)), err
}

func appendInserts(log []byte, hashes []uint64, set uint64) []byte {
	if set == 0 {
		return log
	}
	return appendHashes(append(log, opInsert), hashes, set)
}

func (f *Filter) applyInserts(r *wire.Reader, pool *slab.Pool) error {
	var buf [group]uint64
	hashes := readHashes(r, &buf)
	r.Require(f.overflow() != nil)
	if r.Err() != nil {
		return r.Err()
	}
	_, _, err := f.overflow().Add(hashes, firstN(len(hashes)), pool)
	return err
}

// countOverflow adds an overflow's items to a summary, with the layers that RedisBloom
// would have added for them, of which the first has that capacity.
func countOverflow(s *filter.Summary, capacity, items uint64) {
	layers, room := uint64(1), capacity
	if s.Expansion == 1 {
		layers = max((items+capacity-1)/capacity, 1)
		room = layers * capacity
	}
	for room < items {
		capacity *= uint64(s.Expansion)
		room += capacity
		layers++
	}
	s.Items += items
	s.Capacity += room
	s.Layers += int(min(layers, math.MaxInt32))
	s.Unasked = int(min(layers, math.MaxInt32)) - 1
}

// describeOverflow describes an overflow as one layer, whose capacity is that of those it stands for.
func (s Settings) describeOverflow(nextCapacity, items uint64, bytes int64, b prefix.Budget) filter.Layer {
	counted := filter.Summary{Expansion: s.Expansion}
	countOverflow(&counted, nextCapacity, items)
	return filter.Layer{Bytes: bytes, Hashes: 1, Capacity: counted.Capacity, Items: items, Error: b.Limit.Chance()}
}
