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

// FilterType is the type of a Filter that never overflows. Its header is
//
//	error f64 | expansion | seed | number of layers | a shape for each
//
// and a shape is capacity | words | lines | k. Fields without a width are varints.
var FilterType = &value.Type{ID: value.BloomID, Name: filter.StandardName, Decode: func(header []byte, pool *slab.Pool) (value.Value, error) {
	return asValue(decodeFilter(header, pool))
}}

// OverflowingType is the type of a Filter that does. Its header is that of FilterType,
// and then the overflow's if there is one. If there is no layer, the shape that the
// first would have is given all the same.
var OverflowingType = &value.Type{ID: value.OverflowingBloomID, Name: filter.StandardName,
	Decode: func(header []byte, pool *slab.Pool) (value.Value, error) {
		return asValue(readFilter(wire.NewReader(header), true, pool))
	}}

// The entries of a log.
const (
	opAdd    = 1 // layer | its count before | n u8 | n hashes, u64 each
	opGrow   = 2 // shape
	opRotate = 3 // window: generations to drop u8 | start of the newest
	opOwn    = 4 // window: the items that each generation was the last to take

	opOverflow = 5 // the new overflow's budget
	opInsert   = 6 // n u8 | n hashes for the overflow, u64 each
)

// The bytes that the structs take on the heap.
const (
	filterOverhead = 64
	layerOverhead  = 128
	growthOverhead = 32
)

// Type implements value.Value.
func (f *Filter) Type() *value.Type {
	if f.spec.Overflows {
		return OverflowingType
	}
	return FilterType
}

// MonotoneTables implements value.PartlyMonotone. A layer's bits only turn on, and the
// log says which items went into the overflow, so replay does not ask the layers.
func (f *Filter) MonotoneTables() int { return f.layerCount() }

// KeepOthers implements value.PartlyMonotone.
func (f *Filter) KeepOthers() []*slab.Kept {
	if set := f.overflow(); set != nil {
		return set.AppendKept(nil)
	}
	return nil
}

// Overhead implements value.Value.
func (f *Filter) Overhead() int64 {
	if f.grown == nil {
		return filterOverhead
	}
	size := filterOverhead + layerOverhead*int64(len(f.grown.layers))
	if set := f.overflow(); set != nil {
		size += growthOverhead + set.Overhead()
	}
	return size
}

// AppendTables implements value.Value.
func (f *Filter) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for i := range f.layerCount() {
		dst = append(dst, f.layer(i).table)
	}
	if set := f.overflow(); set != nil {
		dst = set.AppendTables(dst)
	}
	return dst
}

// AppendHeader implements value.Value.
func (f *Filter) AppendHeader(dst []byte) []byte {
	dst = f.spec.append(dst, f.layerCount())
	for i := 1; i < f.layerCount(); i++ {
		dst = f.layer(i).append(dst)
	}
	if set := f.overflow(); set != nil {
		dst = set.AppendHeader(dst)
	}
	return dst
}

// append appends a header up to the end of its first shape.
func (sp *spec) append(dst []byte, layers int) []byte {
	dst = wire.AppendFloat(dst, sp.Error)
	dst = wire.AppendUint(dst, uint64(sp.Expansion))
	dst = wire.AppendUint(dst, sp.Seed)
	dst = wire.AppendUint(dst, uint64(layers))
	return sp.first.append(dst)
}

func readSpec(r *wire.Reader, overflows bool) (sp spec, layers int) {
	sp.Settings = Settings{Error: r.Float(), Expansion: uint32(r.Count(math.MaxUint16)), Seed: r.Uint(), Overflows: overflows}
	layers = r.Count(MaxLayers)
	sp.first = readShape(r)
	sp.Capacity = sp.first.capacity
	r.Require(sp.Error < 1 && sp.Error >= 1.0/(1<<64) && (sp.Expansion > 0 || !overflows))
	return sp, layers
}

func (sh *shape) append(dst []byte) []byte {
	dst = wire.AppendUint(dst, sh.capacity)
	dst = wire.AppendUint(dst, uint64(sh.words))
	dst = wire.AppendUint(dst, uint64(sh.lines))
	return wire.AppendUint(dst, uint64(sh.k))
}

func readShape(r *wire.Reader) shape {
	sh := shape{capacity: r.Uint(), words: r.Count(slab.MaxWords), lines: r.Count(maxLines), k: r.Count(maxFlatK)}
	r.Require(sh.k > 0 && sh.capacity > 0 && sh.capacity <= 64*uint64(sh.words))
	if sh.lines == 0 {
		r.Require(sh.words <= maxFlatWords)
	} else {
		r.Require(sh.words%lineWords == 0 && sh.k <= maxK)
	}
	return sh
}

func decodeFilter(header []byte, pool *slab.Pool) (*Filter, error) {
	return readFilter(wire.NewReader(header), false, pool)
}

// readFilter reads a header to the end of r.
func readFilter(r *wire.Reader, overflows bool, pool *slab.Pool) (*Filter, error) {
	stored, layers := readSpec(r, overflows)
	shapes := []shape{stored.first}[:min(layers, 1)]
	for len(shapes) < layers && r.Err() == nil {
		shapes = append(shapes, readShape(r))
	}
	hasOverflow := r.Len() > 0
	r.Require(overflows || !hasOverflow)
	r.Require(layers > 0 || hasOverflow)
	if r.Err() != nil {
		return nil, r.Err()
	}
	f := &Filter{spec: storedSpec(stored)}
	if hasOverflow {
		set, err := prefix.Decode(r, pool)
		if err != nil {
			return nil, err
		}
		f.setOverflow(set)
	}
	for _, sh := range shapes {
		if err := f.addLayer(sh, pool); err != nil {
			value.Free(f, pool)
			return nil, err
		}
	}
	return f, nil
}

// storedSpec returns a spec equal to stored: the shared one if there is one. A filter
// keeps the shape that it was stored with, even if new filters are sized otherwise.
func storedSpec(stored spec) *spec {
	if sp, err := specFor(stored.Settings); err == nil && *sp == stored {
		return sp
	}
	return new(stored)
}

// appendAdds logs that the items in the mask set went into a layer, whose count was before.
func appendAdds(log []byte, layer int, before uint64, hashes []uint64, set uint64) []byte {
	if set == 0 {
		return log
	}
	log = append(log, opAdd)
	log = wire.AppendUint(log, uint64(layer))
	log = wire.AppendUint(log, before)
	return appendHashes(log, hashes, set)
}

// appendHashes appends how many hashes the mask set has, and those hashes.
func appendHashes(log []byte, hashes []uint64, set uint64) []byte {
	log = append(log, byte(bits.OnesCount64(set)))
	for ; set != 0; set &= set - 1 {
		log = wire.AppendWord(log, hashes[bits.TrailingZeros64(set)])
	}
	return log
}

// readHashes reads what appendHashes wrote into buf.
func readHashes(r *wire.Reader, buf *[group]uint64) []uint64 {
	hashes := buf[:r.Count(group)]
	for i := range hashes {
		hashes[i] = r.Word()
	}
	return hashes
}

// Apply implements value.Value.
func (f *Filter) Apply(log []byte, pool *slab.Pool) error {
	for r := wire.NewReader(log); r.Len() > 0; {
		if err := f.applyEntry(r.Byte(), r, pool); err != nil {
			return err
		}
	}
	return nil
}

func (f *Filter) applyEntry(op byte, r *wire.Reader, pool *slab.Pool) error {
	switch op {
	case opAdd:
		return f.applyAdds(r)
	case opGrow:
		sh := readShape(r)
		r.Require(f.layerCount() < MaxLayers && !f.spec.Overflows)
		if r.Err() != nil {
			return r.Err()
		}
		return f.addLayer(sh, pool)
	case opOverflow:
		return f.applyOverflow(r, pool)
	case opInsert:
		return f.applyInserts(r, pool)
	}
	return wire.ErrMalformed
}

// applyAdds repeats an opAdd. It takes the layer's count from the entry. It cannot
// count the items that turn a bit on, because a snapshot may hold their bits already.
func (f *Filter) applyAdds(r *wire.Reader) error {
	l := f.layer(r.Count(f.layerCount() - 1))
	before := r.Uint()
	var buf [group]uint64
	hashes := readHashes(r, &buf)
	if r.Err() != nil {
		return r.Err()
	}
	if l.lines > 0 {
		l.setAll(hashes, firstN(len(hashes)), false)
	} else {
		for _, hash := range hashes {
			l.set(hash)
		}
	}
	l.table.Tally = before + uint64(len(hashes))
	return nil
}
