package counting

import (
	"slices"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Most filters that nobody reserved hold a few items for ever, and a server may
// have millions of them. So such a cuckoo filter starts out listed: it has the
// shape of its first layer, but that layer's table is a short list of whole
// hashes, one for each copy. When the list is outgrown, the filter takes its
// buckets and is an ordinary one from then on.
const (
	minList, maxList = 2, 32
	// minListedCapacity makes the buckets larger than the list, and far from full when they take its items.
	minListedCapacity = 4 * maxList
)

// buildListed is build for a filter that starts out listed.
func (s shape) buildListed(c common, pool *slab.Pool) (filter.Counting, error) {
	f := &cuckoo{common: c}
	first, err := newList(s, minList, pool)
	if err != nil {
		return nil, err
	}
	f.newest = first
	return f, nil
}

func newList(s shape, size int, pool *slab.Pool) (*layer, error) {
	s.listed = true
	l := &layer{shape: s}
	return l, pool.Init(&l.table, size)
}

// list returns the hashes of a listed layer.
func (l *layer) list() []uint64 { return l.table.Words()[:l.count] }

func (l *layer) listIsFull() bool { return int(l.count) == l.table.Len() }

func (l *layer) appendToList(h uint64) {
	l.table.Set(int(l.count), h)
	l.count++
}

func (f *cuckoo) countListed(h uint64) (copies uint64) {
	for _, listed := range f.newest.list() {
		if listed == h {
			copies++
		}
	}
	return copies
}

func (f *cuckoo) containsListed(items [][]byte, found []bool) {
	for i, item := range items {
		found[i] = slices.Contains(f.newest.list(), value.Hash(item, f.seed))
	}
}

// addListed is AddNew for a listed filter.
func (f *cuckoo) addListed(items [][]byte, added []bool, e *value.Edit) (int, error) {
	j := journal{Edit: e}
	for i, item := range items {
		h := value.Hash(item, f.seed)
		if added != nil && slices.Contains(f.newest.list(), h) {
			added[i] = false
			continue
		}
		if f.newest.listIsFull() {
			if err := f.outgrowList(&j); err != nil {
				return i, err
			}
		}
		if !f.newest.listed {
			n, err := f.AddNew(items[i:], resultsFrom(added, i), nil, e)
			return i + n, err
		}
		f.newest.appendToList(h)
		j.item(opAdd, 0, h)
		if added != nil {
			added[i] = true
		}
	}
	return len(items), nil
}

// outgrowList doubles the list, or moves its items to buckets.
func (f *cuckoo) outgrowList(j *journal) error {
	var hashes [maxList]uint64
	n := copy(hashes[:], f.newest.list())
	if err := f.replaceList(j.Pool); err != nil {
		return err
	}
	j.entry(opOutgrow)
	if f.newest.listed {
		return nil
	}
	// Repeats may need a small overflow table, and no item may be refused now.
	return j.Pool.WithoutLimit(func() error {
		for _, h := range hashes[:n] {
			if err := f.insert(h, j); err != nil {
				return err
			}
		}
		return nil
	})
}

// replaceList gives the filter a list twice as long with the same items or, after the longest, empty buckets.
func (f *cuckoo) replaceList(pool *slab.Pool) (err error) {
	old := f.newest
	var next *layer
	if size := 2 * old.table.Len(); size <= maxList {
		next, err = newList(old.shape, size, pool)
	} else {
		next, err = newLayer(shape{buckets: old.buckets, width: old.width}, nil, pool)
	}
	if err != nil {
		return err
	}
	if next.listed {
		for _, h := range old.list() {
			next.appendToList(h)
		}
	}
	pool.Free(&old.table)
	f.newest = next
	return nil
}

// removeListed puts the last hash in the place of the first copy of h.
func (f *cuckoo) removeListed(h uint64) bool {
	l := f.newest
	i := slices.Index(l.list(), h)
	if i < 0 {
		return false
	}
	l.count--
	l.table.Set(i, l.table.Words()[l.count])
	l.table.Set(int(l.count), 0)
	f.deletes = plus(f.deletes, 1)
	return true
}

func (f *cuckoo) deleteListed(items [][]byte, deleted []bool, j *journal) {
	for i, item := range items {
		h := value.Hash(item, f.seed)
		deleted[i] = f.removeListed(h)
		if deleted[i] {
			j.item(opDelete, 0, h)
		}
	}
}

// applyListed repeats one entry of the log on a listed filter.
func (f *cuckoo) applyListed(op byte, r *wire.Reader, pool *slab.Pool) error {
	switch op {
	case opAdd, opDelete:
		r.Require(r.Byte() == 0)
		readRun(r, func(hashes []uint64) bool { return f.applyListedGroup(op, hashes) })
	case opCompact:
		f.deletes = 0
	case opOutgrow:
		return f.replaceList(pool)
	default:
		r.Require(false)
	}
	return nil
}

func (f *cuckoo) applyListedGroup(op byte, hashes []uint64) bool {
	for _, h := range hashes {
		if op == opDelete {
			if !f.removeListed(h) {
				return false
			}
			continue
		}
		if f.newest.listIsFull() {
			return false
		}
		f.newest.appendToList(h)
	}
	return true
}

// appendListedHeader writes, after the common fields and as varints:
//
//	buckets and fingerprint width of the first layer, size of the list, hashes in it
func (f *cuckoo) appendListedHeader(dst []byte) []byte {
	l := f.newest
	return appendUints(f.appendTo(dst), l.buckets, uint64(l.width), uint64(l.table.Len()), l.count)
}

func decodeListed(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	f := &cuckoo{common: readCommon(r)}
	s := shape{buckets: r.Uint(), width: uint8(r.Count(maxWidth))}
	size := r.Count(maxList)
	count := r.Count(size)
	r.Require(s.valid() && s.buckets%2 == 0 && size >= minList)
	r.Require(f.capacity >= minListedCapacity && f.capacity <= s.buckets*bucketSlots)
	if err := r.End(); err != nil {
		return nil, err
	}
	first, err := newList(s, size, pool)
	if err != nil {
		return nil, err
	}
	first.count = uint64(count)
	f.newest = first
	return f, nil
}
