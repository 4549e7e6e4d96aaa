package counting

import (
	"math"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// fewRepeats is how many overflow entries a full filter makes for repeats before it grows for them.
const fewRepeats = 6

// A cuckoo is a list of layers, newest first. Layer s is full when its slots in
// use and the overflow entries spilled from it come to capacity<<s.
type cuckoo struct {
	common
	newest *layer
}

// layerAt returns nil if there is no such layer.
func (f *cuckoo) layerAt(level uint8) *layer {
	l := f.newest
	for l != nil && l.level != level {
		l = l.older
	}
	return l
}

// room returns how many more entries l may take.
func (f *cuckoo) room(l *layer) uint64 {
	capacity := f.capacity << (l.level & 63)
	return capacity - min(capacity, l.count+uint64(l.spilled))
}

// layerWithRoom returns the newest layer that is not full, or nil. Refilling
// older layers, rather than growing, keeps memory flat under churn.
func (f *cuckoo) layerWithRoom() *layer {
	l := f.newest
	for l != nil && f.room(l) == 0 {
		l = l.older
	}
	return l
}

func (f *cuckoo) has(h uint64) bool {
	for l := f.newest; l != nil; l = l.older {
		if l.has(l.locate(h)) {
			return true
		}
	}
	return f.overflow.count(h) > 0
}

// Count implements filter.Counting.
func (f *cuckoo) Count(item []byte) uint64 {
	h := value.Hash(item, f.seed)
	if f.newest.listed {
		return f.countListed(h)
	}
	count := f.overflow.count(h)
	for l := f.newest; l != nil; l = l.older {
		count = plus(count, uint64(l.copies(l.locate(h))))
	}
	return count
}

// insert adds one copy of h, wherever it belongs.
func (f *cuckoo) insert(h uint64, j *journal) error {
	l := f.layerWithRoom()
	if f.overflow.count(h) > 0 {
		return f.spill(f.newest, h, j)
	}
	if l == nil {
		return f.insertWhenFull(h, j)
	}
	if !l.place(l.locate(h), l.maxCopies()) {
		return f.spill(l, h, j)
	}
	j.item(opAdd, l.level, h)
	return nil
}

func (f *cuckoo) insertWhenFull(h uint64, j *journal) error {
	if f.expansion == 0 {
		return filter.ErrFull
	}
	if (f.overflow == nil || f.overflow.entries < fewRepeats) && f.has(h) {
		return f.spill(f.newest, h, j)
	}
	next, err := f.nextShape()
	if err == nil {
		err = f.addLayer(next, j.Pool)
	}
	if err != nil {
		return err
	}
	j.entry(opGrow, next.buckets, uint64(next.width))
	return f.insert(h, j)
}

func (f *cuckoo) addLayer(s shape, pool *slab.Pool) error {
	l, err := newLayer(s, f.newest, pool)
	if err == nil {
		f.newest = l
	}
	return err
}

// spill counts h in the overflow table, which it makes or doubles if it must.
func (f *cuckoo) spill(from *layer, h uint64, j *journal) error {
	for !f.countInOverflow(from, h) {
		if err := f.growOverflow(j); err != nil {
			return err
		}
	}
	j.item(opSpill, from.level, h)
	return nil
}

// countInOverflow counts h if the overflow table has room. A new entry counts
// against the capacity of a layer. Items that come in pairs, say, cannot fill a
// layer's slots, and would otherwise pour into the overflow table for ever.
func (f *cuckoo) countInOverflow(from *layer, h uint64) bool {
	fresh, ok := f.overflow.add(h, 1)
	if fresh {
		from.addSpilled(1)
	}
	return ok
}

func (l *layer) addSpilled(entries uint32) { l.spilled += min(entries, math.MaxUint32-l.spilled) }

// remove takes one copy of h from the overflow table, or else from the newest
// layer that matches. In any other order it could take an entry that another item needs.
func (f *cuckoo) remove(h uint64) bool {
	copies := f.overflow.remove(h)
	if copies == 1 {
		f.dropSpilled()
	}
	removed := copies > 0
	for l := f.newest; l != nil && !removed; l = l.older {
		removed = l.remove(l.locate(h))
	}
	if removed {
		f.deletes = plus(f.deletes, 1)
	}
	return removed
}

// dropSpilled gives a layer back the room that an overflow entry took. Any layer will do.
func (f *cuckoo) dropSpilled() {
	for l := f.newest; l != nil; l = l.older {
		if l.spilled > 0 {
			l.spilled--
			return
		}
	}
}

// Summary implements filter.Filter.
func (f *cuckoo) Summary(filter.Clock) filter.Summary {
	s := filter.Summary{Kind: "cuckoo", ErrorTarget: f.rate, Expansion: f.expansion}
	for l := f.newest; l != nil; l = l.older {
		s.Items += l.count
		s.Capacity += f.capacity << l.level
		s.Layers++
	}
	if f.overflow != nil {
		s.Items += f.overflow.copies
	}
	return s
}

// Details gives the buckets of the first layer, as RedisBloom does.
func (f *cuckoo) Details() filter.Details { return f.details(f.layerAt(0).buckets) }

// ErrorNow implements filter.Filter.
func (f *cuckoo) ErrorNow(filter.Clock) float64 {
	if f.newest.listed {
		return hashFloor(f.newest.count)
	}
	var rate float64
	for l := f.newest; l != nil; l = l.older {
		rate += l.rate(l.count) * l.distinctShare()
	}
	return min(1, rate+hashFloor(f.Summary(nil).Items))
}

// distinctShare returns the share of l's entries that add to the error rate.
// Equal entries add only once, and one that an older layer also matches adds
// nothing. The first buckets are a fair sample.
func (l *layer) distinctShare() float64 {
	const enoughEntries, enoughBuckets = 2048, 1 << 16
	var entries, distinct float64
	for s := range l.entries(min(l.buckets, enoughBuckets)) {
		if !l.matchedByOlder(s) {
			distinct += 1 / float64(l.copies(s))
		}
		entries++
		if entries == enoughEntries {
			break
		}
	}
	if entries == 0 {
		return 1
	}
	return distinct / entries
}

// matchedByOlder reports whether an older layer matches every item that s does.
func (l *layer) matchedByOlder(s spot) bool {
	for older := l.older; older != nil; older = older.older {
		if older.has(l.project(s, older)) {
			return true
		}
	}
	return false
}
