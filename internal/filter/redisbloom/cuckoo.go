package redisbloom

import (
	"bytes"
	"math"
	"slices"

	"winnow/internal/filter"
	"winnow/internal/murmur"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// A Cuckoo is a cuckoo filter (Fan and others, 2014) that adds a layer when an
// item finds no room.
type Cuckoo struct {
	header CuckooHeader  // its Layers field is stale: AppendHeader takes it from layers
	layers []cuckooLayer // oldest first
}

var _ filter.Counting = (*Cuckoo)(nil)

// The entries of a Cuckoo's log. No step involves chance, so Apply takes the same steps again.
const (
	logInsert  = 1 // a hash
	logDelete  = 2 // a hash
	logCompact = 3
)

// Type returns CuckooType.
func (*Cuckoo) Type() *value.Type { return CuckooType }

// AppendTables appends the layers, oldest first.
func (f *Cuckoo) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for _, l := range f.layers {
		dst = append(dst, l.table)
	}
	return dst
}

// LayerSizes implements Filter.
func (f *Cuckoo) LayerSizes() []int64 {
	sizes := make([]int64, len(f.layers))
	for i, l := range f.layers {
		sizes[i] = int64(l.slots())
	}
	return sizes
}

// Overhead implements value.Value.
func (f *Cuckoo) Overhead() int64 { return 64 + 72*int64(len(f.layers)) }

func (f *Cuckoo) newest() cuckooLayer { return f.layers[len(f.layers)-1] }

// each calls do with the hash of each item, and returns how many came before its first error.
func (f *Cuckoo) each(items [][]byte, do func(i int, hash uint64) error) (int, error) {
	var hashes [batch]uint64
	for first := 0; first < len(items); first += batch {
		part := items[first:min(first+batch, len(items))]
		for i, item := range part {
			hashes[i] = murmur.Sum64(item, 0)
			f.prefetch(hashes[i])
		}
		for i, hash := range hashes[:len(part)] {
			if err := do(first+i, hash); err != nil {
				return first + i, err
			}
		}
	}
	return len(items), nil
}

// prefetch asks for an item's buckets in the two newest layers, which are the largest.
func (f *Cuckoo) prefetch(hash uint64) {
	for _, l := range f.layers[max(0, len(f.layers)-2):] {
		if l.slots() > cachedBytes {
			l.prefetch(hash)
		}
	}
}

// find returns the item's first slot in the newest layer that holds it, or -1.
func (f *Cuckoo) find(hash uint64) (cuckooLayer, int) {
	fp := fingerprint(hash)
	for _, l := range slices.Backward(f.layers) {
		if slot := l.find(hash, fp, fp); slot >= 0 {
			return l, slot
		}
	}
	return cuckooLayer{}, -1
}

func (f *Cuckoo) has(hash uint64) bool {
	_, slot := f.find(hash)
	return slot >= 0
}

// Contains implements filter.Filter.
func (f *Cuckoo) Contains(items [][]byte, found []bool, _ filter.Clock) {
	_, _ = f.each(items, func(i int, hash uint64) error {
		found[i] = f.has(hash)
		return nil
	})
}

// Count implements filter.Counting. Like RedisBloom, it counts twice where an
// item's two buckets are the same one.
func (f *Cuckoo) Count(item []byte) (count uint64) {
	hash := murmur.Sum64(item, 0)
	fp := []byte{fingerprint(hash)}
	for _, l := range f.layers {
		count += uint64(bytes.Count(l.bucket(hash), fp) + bytes.Count(l.bucket(other(hash, fp[0])), fp))
	}
	return count
}

// Add implements filter.Counting.
func (f *Cuckoo) Add(items [][]byte, e *value.Edit) (int, error) {
	return f.each(items, func(_ int, hash uint64) error { return f.add(hash, e) })
}

// AddNew implements filter.Filter.
func (f *Cuckoo) AddNew(items [][]byte, added []bool, _ filter.Clock, e *value.Edit) (int, error) {
	return f.each(items, func(i int, hash uint64) (err error) {
		added[i] = false
		if !f.has(hash) {
			err = f.add(hash, e)
			added[i] = err == nil
		}
		return err
	})
}

func (f *Cuckoo) add(hash uint64, e *value.Edit) error {
	err := f.insert(hash, e.Pool)
	if err == nil {
		e.Log = wire.AppendWord(append(e.Log, logInsert), hash)
	}
	return err
}

func (f *Cuckoo) insert(hash uint64, pool *slab.Pool) error {
	for !f.place(hash) {
		if err := f.grow(pool); err != nil {
			return err
		}
	}
	f.header.Items++
	return nil
}

func (f *Cuckoo) place(hash uint64) bool {
	fp := fingerprint(hash)
	for _, l := range slices.Backward(f.layers) {
		if l.place(hash, fp) {
			return true
		}
	}
	return f.newest().evict(hash, fp, int(f.header.MaxIterations))
}

func (f *Cuckoo) grow(pool *slab.Pool) error {
	switch {
	case f.header.Expansion == 0:
		return filter.ErrFull
	case len(f.layers) == maxCuckooLayers:
		return filter.ErrMaxLayers
	}
	size, err := f.header.layerSize(len(f.layers))
	if err != nil {
		return err
	}
	table, err := newTable(size, pool)
	if err == nil {
		f.layers = append(f.layers, newCuckooLayer(table, size, f.header.BucketSize))
	}
	return err
}

// Delete implements filter.Counting.
func (f *Cuckoo) Delete(items [][]byte, deleted []bool, e *value.Edit) {
	_, _ = f.each(items, func(i int, hash uint64) error {
		deleted[i] = f.remove(hash, e.Pool)
		if deleted[i] {
			e.Log = wire.AppendWord(append(e.Log, logDelete), hash)
		}
		return nil
	})
}

func (f *Cuckoo) remove(hash uint64, pool *slab.Pool) bool {
	l, slot := f.find(hash)
	if slot < 0 {
		return false
	}
	l.swap(slot, free)
	h := &f.header
	h.Items -= min(h.Items, 1) // a header may count fewer items than came with it
	h.Deletes++
	if len(f.layers) > 1 && float64(h.Deletes) > 0.1*float64(h.Items) {
		f.compact(false, pool)
	}
	return true
}

// Compact implements filter.Counting.
func (f *Cuckoo) Compact(e *value.Edit) {
	if f.compact(true, e.Pool) {
		e.Log = append(e.Log, logCompact)
	}
}

// compact drains layers, newest first, and drops the newest while it is empty.
// Unless it is thorough, it stops at the first layer that it cannot empty.
func (f *Cuckoo) compact(thorough bool, pool *slab.Pool) (changed bool) {
	changed = f.header.Deletes != 0
	f.header.Deletes = 0
	for i := len(f.layers) - 1; i > 0; i-- {
		moved, empty := f.layers[i].drain(f.layers[:i])
		changed = changed || moved
		if empty && i == len(f.layers)-1 {
			pool.Free(f.layers[i].table)
			f.layers = slices.Delete(f.layers, i, i+1)
			changed = true
		} else if !empty && !thorough {
			break
		}
	}
	return changed
}

// Apply implements value.Value.
func (f *Cuckoo) Apply(log []byte, pool *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		switch r.Byte() {
		case logInsert:
			hash := r.Word()
			if r.Err() == nil {
				if err := f.insert(hash, pool); err != nil {
					return err
				}
			}
		case logDelete:
			hash := r.Word()
			if r.Err() == nil {
				removed := f.remove(hash, pool)
				r.Require(removed)
			}
		case logCompact:
			f.compact(true, pool)
		default:
			r.Require(false)
		}
	}
	return r.Err()
}

// Cleared implements filter.Filter.
func (f *Cuckoo) Cleared(pool *slab.Pool) (value.Value, error) {
	h := f.header
	h.Items, h.Deletes, h.Layers = 0, 0, 1
	return newCuckoo(h, pool)
}

// Summary implements filter.Filter. No rate was asked of this layout, so the
// target is the rate of one full layer.
func (f *Cuckoo) Summary(filter.Clock) filter.Summary {
	s := filter.Summary{
		Kind: "redisbloom-cuckoo", Items: addCapped(0, f.header.Items), Layers: len(f.layers),
		ErrorTarget: f.layerError(1), Expansion: uint32(f.header.Expansion),
	}
	for _, l := range f.layers {
		s.Capacity += uint64(l.slots())
	}
	return s
}

// layerError is the chance that a slot of two buckets holds a given one of the
// 255 fingerprints (Fan and others, section 5.1).
func (f *Cuckoo) layerError(load float64) float64 {
	return 1 - math.Pow(1-load/255, 2*float64(f.header.BucketSize))
}

// ErrorNow implements filter.Filter.
func (f *Cuckoo) ErrorNow(filter.Clock) (rate float64) {
	for _, l := range f.layers {
		rate += (1 - rate) * f.layerError(fill(l.table, int64(l.slots()), 1, usedSlots))
	}
	return rate
}

// Details implements filter.Counting.
func (f *Cuckoo) Details() filter.Details {
	h := f.header
	return filter.Details{
		Buckets: h.Buckets, Deletes: addCapped(0, h.Deletes),
		BucketSize: uint32(h.BucketSize), MaxIterations: uint32(h.MaxIterations),
	}
}
