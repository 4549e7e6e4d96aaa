package counting

import (
	"winnow/internal/filter"
	"winnow/internal/value"
)

// A batch is the scratch of one group of items. A lookup in a large table waits
// for memory longer than it computes, so a batch asks for every bucket of the
// group before it uses any.
type batch struct {
	hashes [group]uint64
	spots  [group]spot // in the layer last staged
	hits   [group]uint64
}

// stage hashes a group and fetches its spots in l, a burst at a time, so that
// the hashing runs while memory is busy.
func (b *batch) stage(items [][]byte, seed uint64, l *layer) {
	for at := 0; at < len(items); at += burst {
		hashes := b.hashes[at:min(at+burst, len(items))]
		value.HashAll(hashes, items[at:], seed)
		l.fetch(hashes, b.spots[at:])
	}
}

// probe sets hits[i] to nonzero if f has hashes[i], for a group of n that is staged in l.
func (b *batch) probe(f *cuckoo, staged *layer, n int) {
	hashes, hits := b.hashes[:n], b.hits[:n]
	clear(hits)
	staged.mark(b.spots[:n], hits)
	if f.newest.older != nil {
		markOthers(f.newest, staged, hashes, hits)
	}
	if f.overflow != nil {
		for i, h := range hashes {
			hits[i] |= f.overflow.count(h)
		}
	}
}

func markOthers(newest, staged *layer, hashes, hits []uint64) {
	var spots [group]spot
	for l := newest; l != nil; l = l.older {
		if l == staged {
			continue
		}
		l.fetch(hashes, spots[:])
		l.mark(spots[:len(hashes)], hits)
	}
}

// Contains implements filter.Filter.
func (f *cuckoo) Contains(items [][]byte, found []bool, _ filter.Clock) {
	switch {
	case f.newest.listed:
		f.containsListed(items, found)
	case len(items) == 1:
		found[0] = f.has(value.Hash(items[0], f.seed))
	case len(items) >= minVectorItems && f.newest.suitsVectors():
		f.containsByVectors(items, found)
	default:
		f.containsPortable(items, found)
	}
}

func (f *cuckoo) containsPortable(items [][]byte, found []bool) {
	var b batch
	for len(items) > 0 {
		n := min(group, len(items))
		b.stage(items[:n], f.seed, f.newest)
		b.probe(f, f.newest, n)
		for i, hit := range b.hits[:n] {
			found[i] = hit != 0
		}
		items, found = items[n:], found[n:]
	}
}

// Add implements filter.Counting.
func (f *cuckoo) Add(items [][]byte, e *value.Edit) (int, error) { return f.AddNew(items, nil, nil, e) }

// AddNew implements filter.Filter. Without added, it adds old items too.
func (f *cuckoo) AddNew(items [][]byte, added []bool, _ filter.Clock, e *value.Edit) (int, error) {
	if f.newest.listed {
		return f.addListed(items, added, e)
	}
	j := journal{Edit: e}
	if len(items) == 1 {
		if err := f.addOne(value.Hash(items[0], f.seed), added, &j); err != nil {
			return 0, err
		}
		return 1, nil
	}
	var b batch
	for at := 0; at < len(items); at += group {
		if n, err := f.addGroup(&b, items[at:min(at+group, len(items))], resultsFrom(added, at), &j); err != nil {
			return at + n, err
		}
	}
	return len(items), nil
}

// resultsFrom is added[i:], or nil if added is nil.
func resultsFrom(added []bool, i int) []bool { return added[min(i, len(added)):] }

func (f *cuckoo) addOne(h uint64, added []bool, j *journal) (err error) {
	if added == nil {
		return f.insert(h, j)
	}
	old := f.has(h)
	if !old {
		err = f.insert(h, j)
	}
	added[0] = !old && err == nil
	return err
}

// addGroup stores an item itself if it is a first copy and has a free slot, and
// leaves any other case to addOne. That covers an item that repeats an earlier
// one of the group: the probe came too early to see it, but putFirst declines it.
func (f *cuckoo) addGroup(b *batch, items [][]byte, added []bool, j *journal) (int, error) {
	l := f.layerWithRoom()
	if l == nil {
		l = f.newest
	}
	b.stage(items, f.seed, l)
	if added != nil {
		b.probe(f, l, len(items))
	}
	for i, h := range b.hashes[:len(items)] {
		if added != nil {
			added[i] = b.hits[i] == 0
			if !added[i] {
				continue
			}
		}
		if f.room(l) > 0 && l.putFirst(b.spots[i]) {
			j.item(opAdd, l.level, h)
		} else if err := f.addOne(h, resultsFrom(added, i), j); err != nil {
			return i, err
		}
	}
	return len(items), nil
}

// Delete implements filter.Counting.
func (f *cuckoo) Delete(items [][]byte, deleted []bool, e *value.Edit) {
	j := journal{Edit: e}
	if f.newest.listed {
		f.deleteListed(items, deleted, &j)
		return
	}
	var hashes [group]uint64
	for len(items) > 0 {
		n := min(group, len(items))
		value.HashAll(hashes[:n], items, f.seed)
		f.prefetchAll(hashes[:n])
		for i, h := range hashes[:n] {
			deleted[i] = f.remove(h)
			if deleted[i] {
				j.item(opDelete, 0, h)
			}
		}
		items, deleted = items[n:], deleted[n:]
	}
}

func (f *cuckoo) prefetchAll(hashes []uint64) {
	for l := f.newest; l != nil && len(hashes) > 1; l = l.older {
		l.prefetchAll(hashes)
	}
}

func (l *layer) prefetchAll(hashes []uint64) {
	if l.table.Len() > cachedWords {
		var spots [group]spot
		l.fetch(hashes, spots[:])
	}
}
