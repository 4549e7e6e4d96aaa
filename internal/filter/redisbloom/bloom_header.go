package redisbloom

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// BloomType is the type of a Bloom.
var BloomType = &value.Type{ID: value.RedisBloomBloomID, Name: filter.StandardName, Decode: decodeBloom}

const (
	currentOptions = 1 | 4 // sizes are not rounded to a power of two; the hash is 64-bit
	optionFixed    = 8     // the filter does not grow
	knownOptions   = 15

	// Each layer halves the error, and a float64 halves to zero in 1,075 steps,
	// so RedisBloom makes no more layers than this, nor more hashes in one.
	maxBloomLayers = 1075
	maxHashes      = 1075

	// RedisBloom's roundings of ln 2 and its square.
	ln2        = 0.693147180559945
	ln2Squared = 0.480453013918201
)

type bloomHeader struct {
	Items                      uint64
	Layers, Options, Expansion uint32
}

type layerHeader struct {
	Bytes, Bits, Items uint64
	Error, BitsPerItem float64
	Hashes             uint32
	Capacity           uint64
	Log2Bits           uint8 // 0 but in old releases
}

var bloomHeaderSize, layerHeaderSize = binary.Size(bloomHeader{}), binary.Size(layerHeader{})

func appendFields[T bloomHeader | layerHeader | CuckooHeader](dst []byte, fields T) []byte {
	dst, _ = binary.Append(dst, binary.LittleEndian, &fields) // fails only for a type of no fixed size
	return dst
}

// readFields gives zeros if src is too short, and no valid header is all zeros.
func readFields[T bloomHeader | layerHeader | CuckooHeader](src []byte) (fields T) {
	_, _ = binary.Decode(src, binary.LittleEndian, &fields)
	return fields
}

// AppendHeader appends the header of RedisBloom's dump.
func (f *Bloom) AppendHeader(dst []byte) []byte {
	h := bloomHeader{Layers: uint32(len(f.layers)), Options: f.options, Expansion: f.expansion}
	for _, l := range f.layers {
		h.Items += l.table.Tally
	}
	dst = appendFields(dst, h)
	for _, l := range f.layers {
		l.Items = l.table.Tally
		dst = appendFields(dst, l.layerHeader)
	}
	return dst
}

// BloomBodySize returns how many bytes follow header in a Bloom filter's dump.
func BloomBodySize(header []byte) (int64, error) {
	f, err := parseBloom(header)
	if err != nil {
		return 0, err
	}
	return sum(f.LayerSizes()), nil
}

func decodeBloom(header []byte, pool *slab.Pool) (value.Value, error) {
	f, err := parseBloom(header)
	if err != nil {
		return nil, err
	}
	return f.withTables(pool)
}

func (f *Bloom) withTables(pool *slab.Pool) (value.Value, error) {
	tables, err := newTables(f.LayerSizes(), pool)
	if err != nil {
		return nil, err
	}
	for i, t := range tables {
		t.Tally = f.layers[i].Items
		f.layers[i].table = t
	}
	return f, nil
}

// parseBloom returns a filter that has no tables yet.
func parseBloom(header []byte) (*Bloom, error) {
	h := readFields[bloomHeader](header)
	if h.Layers == 0 || len(header) != bloomHeaderSize+int(h.Layers)*layerHeaderSize {
		return nil, ErrNotHeader
	}
	if err := h.check(); err != nil {
		return nil, err
	}
	f := &Bloom{options: h.Options, expansion: h.Expansion, layers: make([]bloomLayer, h.Layers)}
	var items uint64
	for i := range f.layers {
		l := readFields[layerHeader](header[bloomHeaderSize+i*layerHeaderSize:])
		if err := l.check(); err != nil {
			return nil, err
		}
		f.layers[i].layerHeader = l
		items += l.Items
	}
	if items != h.Items {
		return nil, inconsistent("it counts %d items and its layers %d", h.Items, items)
	}
	return f, nil
}

func (h bloomHeader) check() error {
	switch {
	case h.Options&^knownOptions != 0:
		return inconsistent("unknown option bits in %d", h.Options)
	case h.Options&^optionFixed != currentOptions:
		return fmt.Errorf("%w (option bits %d)", ErrOldRelease, h.Options)
	case h.Layers > maxBloomLayers:
		return inconsistent("%d layers, and the limit is %d", h.Layers, maxBloomLayers)
	case h.Expansion == 0 && h.Options&optionFixed == 0:
		return inconsistent("the filter grows by a factor of 0")
	}
	return nil
}

func (l layerHeader) check() error {
	switch {
	case l.Log2Bits != 0:
		return fmt.Errorf("%w (a layer of 2^%d bits)", ErrOldRelease, l.Log2Bits)
	case l.Bytes == 0 || l.Bits%8 != 0 || l.Bits/8 != l.Bytes:
		return inconsistent("a layer has %d bytes and %d bits", l.Bytes, l.Bits)
	case l.Bytes > maxLayerBytes:
		return errTooLarge
	case !(l.Error > 0 && l.Error < 1):
		return inconsistent("a layer has an error rate of %g", l.Error)
	case l.Hashes == 0 || l.Hashes > maxHashes || float64(l.Hashes) != hashesFor(l.BitsPerItem):
		return inconsistent("a layer has %d hashes for %g bits per item", l.Hashes, l.BitsPerItem)
	case l.Capacity == 0:
		return inconsistent("a layer has no capacity")
	}
	return nil
}

func hashesFor(bitsPerItem float64) float64 { return math.Ceil(ln2 * bitsPerItem) }

// next sizes the layer that follows l, by the textbook formulas (Bloom, 1970).
func (l layerHeader) next(expansion uint32) (layerHeader, error) {
	n := layerHeader{Error: l.Error / 2}
	if n.Error == 0 {
		return n, filter.ErrMaxLayers
	}
	overflow, capacity := bits.Mul64(l.Capacity, uint64(expansion))
	n.Capacity = capacity
	n.BitsPerItem = -ln(n.Error) / ln2Squared
	size := float64(capacity) * n.BitsPerItem
	if overflow != 0 || size > 8*maxLayerBytes {
		return n, errTooLarge
	}
	n.Hashes = uint32(hashesFor(n.BitsPerItem))
	n.Bits = (max(1, uint64(size)) + 63) &^ 63
	n.Bytes = n.Bits / 8
	return n, nil
}
