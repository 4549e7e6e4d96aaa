package counting

import (
	"winnow/internal/filter"
	"winnow/internal/value"
)

// A lookup in a large table waits for memory far longer than it computes. So a
// batch goes a group at a time: ask for every bucket, then use them.

// A batch is the scratch of one group.
type batch struct {
	hashes [group]uint64
	spots  [group]spot
}

// stage hashes a group of items, and finds and fetches their spots in l.
func (b *batch) stage(items [][]byte, seed uint64, l *layer) {
	for i, item := range items {
		h := value.Hash(item, seed)
		b.hashes[i], b.spots[i] = h, l.fetch(h)
	}
}

// fetch is locate, and starts to load both buckets.
func (l *layer) fetch(h uint64) spot {
	s := l.locate(h)
	if l.table.Len() > cachedWords {
		l.prefetch(s.a)
		l.prefetch(s.b)
	}
	return s
}

func (l *layer) prefetchAll(hashes []uint64) {
	if l.table.Len() > cachedWords {
		for _, h := range hashes {
			l.fetch(h)
		}
	}
}

// Contains implements filter.Filter.
func (f *cuckoo) Contains(items [][]byte, found []bool, _ filter.Clock) {
	if len(items) == 1 {
		found[0] = f.has(value.Hash(items[0], f.seed))
		return
	}
	var b batch
	for at := 0; at < len(items); at += group {
		end := min(at+group, len(items))
		b.stage(items[at:end], f.seed, f.newest)
		f.probe(&b, found[at:end])
	}
}

// probe looks up a group that is staged in the newest layer.
func (f *cuckoo) probe(b *batch, found []bool) {
	hashes := b.hashes[:len(found)]
	for i := range found {
		found[i] = f.newest.has(b.spots[i])
	}
	for l := f.newest.older; l != nil; l = l.older {
		for i, h := range hashes {
			b.spots[i] = l.fetch(h)
		}
		for i := range found {
			found[i] = l.has(b.spots[i]) || found[i]
		}
	}
	if f.overflow != nil {
		for i, h := range hashes {
			found[i] = f.overflow.count(h) > 0 || found[i]
		}
	}
}

// Add implements filter.Counting.
func (f *cuckoo) Add(items [][]byte, e *value.Edit) (int, error) { return f.add(items, nil, e) }

// AddNew implements filter.Filter.
func (f *cuckoo) AddNew(items [][]byte, added []bool, _ filter.Clock, e *value.Edit) (int, error) {
	return f.add(items, added, e)
}

// add is Add if added is nil, and otherwise AddNew.
func (f *cuckoo) add(items [][]byte, added []bool, e *value.Edit) (int, error) {
	j := journal{Edit: e}
	var hashes [group]uint64
	for i := range items {
		if i%group == 0 {
			f.prepare(items[i:min(i+group, len(items))], &hashes, added != nil)
		}
		h := hashes[i%group]
		if added != nil {
			if added[i] = false; f.has(h) {
				continue
			}
		}
		if err := f.insert(h, &j); err != nil {
			return i, err
		}
		if added != nil {
			added[i] = true
		}
	}
	return len(items), nil
}

func (f *cuckoo) prepare(items [][]byte, hashes *[group]uint64, all bool) {
	for i, item := range items {
		hashes[i] = value.Hash(item, f.seed)
	}
	open := f.open()
	for l := f.newest; l != nil; l = l.older {
		if all || l == open {
			l.prefetchAll(hashes[:len(items)])
		}
	}
}

// Delete implements filter.Counting.
func (f *cuckoo) Delete(items [][]byte, deleted []bool, e *value.Edit) {
	j := journal{Edit: e}
	var hashes [group]uint64
	for i := range items {
		if i%group == 0 {
			f.prepare(items[i:min(i+group, len(items))], &hashes, true)
		}
		if deleted[i] = f.remove(hashes[i%group]); deleted[i] {
			j.item(opDelete, 0, hashes[i%group])
		}
	}
}
