package bloom

import (
	"math"
	"math/bits"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// FilterType is the type of a Filter. Its header is
//
//	error f64 | expansion | seed | number of layers | a shape for each
//
// and a shape is capacity | words | lines | k. Fields without a width are varints.
var FilterType = &value.Type{ID: value.BloomID, Name: filter.StandardName, Decode: func(header []byte, pool *slab.Pool) (value.Value, error) {
	return asValue(decodeFilter(header, pool))
}}

// The entries of a log.
const (
	opAdd    = 1 // layer | its count before | n u8 | n hashes, u64 each
	opGrow   = 2 // shape
	opRotate = 3 // window: generations to drop u8 | start of the newest
	opOwn    = 4 // window: the items that each generation was the last to take
)

// The bytes that the structs take on the heap.
const (
	filterOverhead = 64
	layerOverhead  = 128
)

// Type implements value.Value.
func (f *Filter) Type() *value.Type { return FilterType }

// Monotone implements value.Monotone.
func (f *Filter) Monotone() {}

// Overhead implements value.Value.
func (f *Filter) Overhead() int64 { return filterOverhead + layerOverhead*int64(f.layerCount()-1) }

// AppendTables implements value.Value.
func (f *Filter) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for i := range f.layerCount() {
		dst = append(dst, f.layer(i).table)
	}
	return dst
}

// AppendHeader implements value.Value.
func (f *Filter) AppendHeader(dst []byte) []byte {
	dst = wire.AppendFloat(dst, f.spec.Error)
	dst = wire.AppendUint(dst, uint64(f.spec.Expansion))
	dst = wire.AppendUint(dst, f.spec.Seed)
	dst = wire.AppendUint(dst, uint64(f.layerCount()))
	for i := range f.layerCount() {
		dst = f.layer(i).append(dst)
	}
	return dst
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
	r := wire.NewReader(header)
	settings := Settings{Error: r.Float(), Expansion: uint32(r.Count(math.MaxUint16)), Seed: r.Uint()}
	layers := r.Count(MaxLayers)
	first := readShape(r)
	settings.Capacity = first.capacity
	r.Require(layers > 0 && settings.Error < 1 && settings.Error >= 1.0/(1<<64))
	var grown []shape
	for i := 1; i < layers && r.Err() == nil; i++ {
		grown = append(grown, readShape(r))
	}
	if err := r.End(); err != nil {
		return nil, err
	}
	f, err := newFilter(storedSpec(spec{Settings: settings, first: first}), pool)
	if err != nil {
		return nil, err
	}
	for _, sh := range grown {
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
	log = append(log, byte(bits.OnesCount64(set)))
	for ; set != 0; set &= set - 1 {
		log = wire.AppendWord(log, hashes[bits.TrailingZeros64(set)])
	}
	return log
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
		r.Require(f.layerCount() < MaxLayers)
		if r.Err() != nil {
			return r.Err()
		}
		return f.addLayer(sh, pool)
	}
	return wire.ErrMalformed
}

// applyAdds repeats an opAdd. It takes the layer's count from the entry. It cannot
// count the items that turn a bit on, because a snapshot may hold their bits already.
func (f *Filter) applyAdds(r *wire.Reader) error {
	l := f.layer(r.Count(f.layerCount() - 1))
	before := r.Uint()
	var buf [group]uint64
	hashes := buf[:r.Count(group)]
	for i := range hashes {
		hashes[i] = r.Word()
	}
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
