package counting

import (
	"math"
	"unsafe"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// What each part holds outside its table.
const (
	cuckooBytes   = uint64(unsafe.Sizeof(cuckoo{}))
	layerBytes    = uint64(unsafe.Sizeof(layer{}))
	overflowBytes = uint64(unsafe.Sizeof(overflow{}))
	bloomBytes    = uint64(unsafe.Sizeof(bloom{}))
)

func (s shape) build(c common, pool *slab.Pool) (filter.Counting, error) {
	f := &cuckoo{common: c}
	if err := f.addLayer(s, pool); err != nil {
		return nil, err
	}
	return f, nil
}

// Cleared implements filter.Filter.
func (f *cuckoo) Cleared(pool *slab.Pool) (value.Value, error) {
	first := f.layerAt(0)
	if first.listed {
		return first.buildListed(f.fresh(), pool)
	}
	return shape{buckets: first.buckets, width: first.width}.build(f.fresh(), pool)
}

// Type implements value.Value.
func (f *cuckoo) Type() *value.Type {
	if f.newest.listed {
		return ListedType
	}
	return CuckooType
}

// Overhead implements value.Value.
func (f *cuckoo) Overhead() int64 {
	return int64(cuckooBytes + layerBytes*uint64(f.newest.level+1) + f.overflow.overhead())
}

// AppendTables gives the layers, oldest first, and then any overflow table.
func (f *cuckoo) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for level := range f.newest.level + 1 {
		dst = append(dst, &f.layerAt(level).table)
	}
	return f.overflow.appendTable(dst)
}

// AppendHeader writes, after the common fields and as varints unless marked:
//
//	buckets of layer 0, layers
//	for each layer, oldest first: fingerprint width, slots in use, entries spilled
//	the overflow table's fields
func (f *cuckoo) AppendHeader(dst []byte) []byte {
	if f.newest.listed {
		return f.appendListedHeader(dst)
	}
	dst = appendUints(f.appendTo(dst), f.layerAt(0).buckets, uint64(f.newest.level+1))
	for level := range f.newest.level + 1 {
		l := f.layerAt(level)
		dst = appendUints(dst, uint64(l.width), l.count, uint64(l.spilled))
	}
	return f.overflow.appendTo(dst)
}

func decodeCuckoo(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	f := &cuckoo{common: readCommon(r)}
	f.readLayers(r)
	var size uint64
	f.overflow, size = readOverflow(r)
	if err := r.End(); err != nil {
		return nil, err
	}
	if err := f.allocate(size, pool); err != nil {
		return nil, err
	}
	return f, nil
}

// readLayers gives f its layers, without their tables.
func (f *cuckoo) readLayers(r *wire.Reader) {
	buckets, layers := r.Uint(), r.Count(maxLayers)
	s := shape{buckets: buckets, width: uint8(r.Count(maxWidth))}
	r.Require(layers > 0 && s.valid() && buckets%2 == 0 && f.capacity <= buckets*bucketSlots)
	for level := range layers {
		if level > 0 {
			s = readNextShape(r, s)
		}
		f.newest = &layer{shape: s, older: f.newest, count: uint64(r.Count(int(s.buckets * bucketSlots)))}
		f.newest.spilled = uint32(r.Count(math.MaxUint32))
	}
}

// readNextShape reads the width of the layer after s.
func readNextShape(r *wire.Reader, s shape) shape {
	next := s.next(uint8(r.Count(maxWidth)))
	r.Require(next.width >= s.width && next.valid())
	return next
}

// allocate gives a decoded filter all of its tables, or none.
func (f *cuckoo) allocate(overflowSize uint64, pool *slab.Pool) error {
	words := 2 * overflowSize
	for l := f.newest; l != nil; l = l.older {
		words += l.words()
	}
	err := pool.Room(8 * int64(words))
	for l := f.newest; l != nil && err == nil; l = l.older {
		err = pool.Init(&l.table, int(l.words()))
	}
	if err == nil && f.overflow != nil {
		err = pool.Init(&f.overflow.table, int(2*overflowSize))
	}
	if err != nil {
		value.Free(f, pool) // the tables not yet taken are empty
	}
	return err
}

func (g grid) build(c common, pool *slab.Pool) (filter.Counting, error) {
	f := &bloom{common: c, grid: g}
	if err := pool.Init(&f.table, int(g.words())); err != nil {
		return nil, err
	}
	return f, nil
}

// Cleared implements filter.Filter.
func (f *bloom) Cleared(pool *slab.Pool) (value.Value, error) { return f.build(f.fresh(), pool) }

// Type implements value.Value.
func (f *bloom) Type() *value.Type {
	if f.overflow != nil {
		return BloomOverflowType
	}
	return BloomType
}

// Overhead implements value.Value.
func (f *bloom) Overhead() int64 { return int64(bloomBytes + f.overflow.overhead()) }

// AppendTables gives the counters, and then any overflow table.
func (f *bloom) AppendTables(dst []*slab.Slab) []*slab.Slab {
	return f.overflow.appendTable(append(dst, &f.table))
}

// AppendHeader writes, after the common fields and as varints:
//
//	rows, words in a row, items
//	in BloomOverflowType only: the overflow table's fields
func (f *bloom) AppendHeader(dst []byte) []byte {
	dst = appendUints(f.appendTo(dst), f.rows, f.rowWords, f.items)
	if f.overflow == nil {
		return dst
	}
	return f.overflow.appendTo(dst)
}

// readBloom reads the fields that both types have, and returns a filter that has no tables yet.
func readBloom(r *wire.Reader) *bloom {
	f := &bloom{common: readCommon(r)}
	f.rows = uint64(r.Count(maxRows))
	f.rowWords = uint64(r.Count(slab.MaxWords))
	f.items = uint64(r.Count(maxCount))
	r.Require(f.words() > 0 && f.words() <= slab.MaxWords)
	return f
}

func decodeBloom(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	f := readBloom(r)
	if err := r.End(); err != nil {
		return nil, err
	}
	if err := pool.Init(&f.table, int(f.words())); err != nil {
		return nil, err
	}
	return f, nil
}

func decodeBloomOverflow(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	f := readBloom(r)
	var size uint64
	f.overflow, size = readOverflow(r)
	r.Require(size > 0)
	if err := r.End(); err != nil {
		return nil, err
	}
	if err := pool.Init(&f.table, int(f.words())); err != nil {
		return nil, err
	}
	if err := pool.Init(&f.overflow.table, int(2*size)); err != nil {
		pool.Free(&f.table)
		return nil, err
	}
	return f, nil
}
