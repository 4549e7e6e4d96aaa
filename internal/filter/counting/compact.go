package counting

import (
	"iter"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// Compact implements filter.Counting.
func (f *cuckoo) Compact(e *value.Edit) {
	j := journal{Edit: e}
	if f.compact(e.Pool) {
		j.entry(opCompact)
	}
	f.shrinkOverflow(&j)
}

// compact drops the newest layers while the older ones have room for their
// entries, and reports whether it changed anything.
func (f *cuckoo) compact(pool *slab.Pool) (changed bool) {
	changed = f.deletes > 0
	f.deletes = 0
	for l := f.newest; f.fitsInOlder(l); l = f.newest {
		moved, emptied := f.drain(l)
		if !emptied {
			return changed || moved
		}
		changed = true
		f.newest = l.older
		f.newest.addSpilled(l.spilled)
		pool.Free(&l.table)
	}
	return changed
}

func (f *cuckoo) fitsInOlder(l *layer) bool {
	var room uint64
	for older := l.older; older != nil; older = older.older {
		room += f.room(older)
	}
	return l.older != nil && l.count+uint64(l.spilled) <= room
}

// drain moves the entries of l to older layers, up to the first that none can
// place: without its hash, an entry cannot go to the overflow table.
func (f *cuckoo) drain(l *layer) (moved, emptied bool) {
	for s := range l.entries(l.buckets) {
		if !f.placeInOlder(l, s) {
			return moved, false
		}
		moved = l.remove(s)
	}
	return moved, true
}

// placeInOlder stores an entry of l in the newest older layer that can take it.
func (f *cuckoo) placeInOlder(l *layer, s spot) bool {
	for older := l.older; older != nil; older = older.older {
		if f.room(older) == 0 {
			continue
		}
		if older.place(l.project(s, older), anyCopies) {
			return true
		}
	}
	return false
}

// entries yields the spot of each entry in the first buckets.
func (l *layer) entries(buckets uint64) iter.Seq[spot] {
	return func(yield func(spot) bool) {
		for i := range buckets * bucketSlots {
			if fp := l.get(i * uint64(l.width)); fp != 0 && !yield(l.spotOf(i/bucketSlots, fp)) {
				return
			}
		}
	}
}
