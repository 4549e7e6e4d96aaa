package redisbloom

import (
	"encoding/binary"
	"errors"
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

	maxRate = 0.25 // RedisBloom takes this for any higher one

	// RedisBloom's roundings of ln 2 and its square.
	ln2        = 0.693147180559945
	ln2Squared = 0.480453013918201
)

// A BloomHeader starts the header of a Bloom filter's dump.
type BloomHeader struct {
	Items                      uint64
	Layers, Options, Expansion uint32
}

// A LayerHeader describes one layer of a Bloom filter.
type LayerHeader struct {
	Bytes, Bits, Items uint64
	Error, BitsPerItem float64
	Hashes             uint32
	Capacity           uint64
	Log2Bits           uint8 // 0 but in old releases
}

var bloomHeaderSize, layerHeaderSize = binary.Size(BloomHeader{}), binary.Size(LayerHeader{})

func appendFields[T BloomHeader | LayerHeader | CuckooHeader](dst []byte, fields T) []byte {
	dst, _ = binary.Append(dst, binary.LittleEndian, &fields) // fails only for a type of no fixed size
	return dst
}

// readFields gives zeros if src is too short, and no valid header is all zeros.
func readFields[T BloomHeader | LayerHeader | CuckooHeader](src []byte) (fields T) {
	_, _ = binary.Decode(src, binary.LittleEndian, &fields)
	return fields
}

// Header returns the fields that come before those of the layers.
func (f *Bloom) Header() BloomHeader {
	h := BloomHeader{Layers: uint32(len(f.layers)), Options: f.options, Expansion: f.expansion}
	for _, l := range f.layers {
		h.Items += l.table.Tally
	}
	return h
}

// Layer returns the fields and the body of layer i.
func (f *Bloom) Layer(i int) (LayerHeader, []byte) {
	l := f.layers[i]
	l.Items = l.table.Tally
	return l.LayerHeader, l.table.Bytes()[:l.Bytes]
}

// AppendHeader appends the header of RedisBloom's dump.
func (f *Bloom) AppendHeader(dst []byte) []byte {
	dst = appendFields(dst, f.Header())
	for i := range f.layers {
		l, _ := f.Layer(i)
		dst = appendFields(dst, l)
	}
	return dst
}

// A LayerSource gives the layers of a Bloom filter, oldest first, each in two steps.
type LayerSource interface {
	// Header returns the next layer's fields, apart from its items.
	Header() (LayerHeader, error)
	// Body fills in that layer's body, and returns its items.
	Body(dst []byte) (items uint64, err error)
}

// ReadBloom builds a filter whose layers come one by one, as in Redis's snapshots.
// When it fails it leaves nothing taken from pool.
func ReadBloom(h BloomHeader, source LayerSource, pool *slab.Pool) (*Bloom, error) {
	if err := h.check(); err != nil {
		return nil, err
	}
	f := &Bloom{options: h.Options, expansion: h.Expansion}
	var err error
	for err == nil && len(f.layers) < int(h.Layers) {
		err = f.readLayer(source, pool)
	}
	if items := f.Header().Items; err == nil && items != h.Items {
		err = inconsistent("it counts %d items and its layers %d", h.Items, items)
	}
	if err != nil {
		value.Free(f, pool)
		return nil, err
	}
	return f, nil
}

func (f *Bloom) readLayer(source LayerSource, pool *slab.Pool) error {
	h, err := source.Header()
	if err != nil {
		return err
	}
	if err := f.appendLayer(h, pool); err != nil {
		return err
	}
	table := f.newest().table
	table.Tally, err = source.Body(table.WritableBytes(0, int(h.Bytes)))
	return err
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
	h := readFields[BloomHeader](header)
	if h.Layers == 0 || len(header) != bloomHeaderSize+int(h.Layers)*layerHeaderSize {
		return nil, ErrNotHeader
	}
	if err := h.check(); err != nil {
		return nil, err
	}
	f := &Bloom{options: h.Options, expansion: h.Expansion, layers: make([]bloomLayer, h.Layers)}
	var items uint64
	for i := range f.layers {
		l := readFields[LayerHeader](header[bloomHeaderSize+i*layerHeaderSize:])
		if err := l.check(); err != nil {
			return nil, err
		}
		f.layers[i].LayerHeader = l
		items += l.Items
	}
	if items != h.Items {
		return nil, inconsistent("it counts %d items and its layers %d", h.Items, items)
	}
	return f, nil
}

func (h BloomHeader) check() error {
	switch {
	case h.Options&^knownOptions != 0:
		return inconsistent("unknown option bits in %d", h.Options)
	case h.Options&^optionFixed != currentOptions:
		return fmt.Errorf("%w (option bits %d)", ErrOldRelease, h.Options)
	case h.Layers == 0:
		return inconsistent("it has no layers")
	case h.Layers > maxBloomLayers:
		return inconsistent("%d layers, and the limit is %d", h.Layers, maxBloomLayers)
	case h.Expansion == 0 && h.Options&optionFixed == 0:
		return inconsistent("the filter grows by a factor of 0")
	}
	return nil
}

func (l LayerHeader) check() error {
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

// BloomSettings are what RedisBloom makes a Bloom filter from.
type BloomSettings struct {
	Capacity  uint64
	Error     float64
	Expansion uint32
	Fixed     bool // it never grows, as with an Expansion of 0
}

// NewBloom returns the empty filter that RedisBloom would make.
func NewBloom(s BloomSettings, pool *slab.Pool) (*Bloom, error) {
	f := &Bloom{options: currentOptions, expansion: s.Expansion}
	rate := min(s.Error, maxRate)
	if s.Fixed || s.Expansion == 0 {
		f.options |= optionFixed
	} else {
		rate /= 2
	}
	if rate == 0 {
		return nil, errors.New("could not create filter")
	}
	first, err := layerFor(s.Capacity, rate)
	if err == nil {
		err = f.appendLayer(first, pool)
	}
	if err != nil {
		return nil, err
	}
	return f, nil
}

// next sizes the layer that follows l.
func (l LayerHeader) next(expansion uint32) (LayerHeader, error) {
	overflow, capacity := bits.Mul64(l.Capacity, uint64(expansion))
	switch {
	case l.Error/2 == 0:
		return LayerHeader{}, filter.ErrMaxLayers
	case overflow != 0:
		return LayerHeader{}, errTooLarge
	}
	return layerFor(capacity, l.Error/2)
}

// layerFor sizes a layer by the textbook formulas (Bloom, 1970).
func layerFor(capacity uint64, rate float64) (LayerHeader, error) {
	l := LayerHeader{Capacity: capacity, Error: rate, BitsPerItem: -cachedLn(rate) / ln2Squared}
	size := float64(capacity) * l.BitsPerItem
	if size > 8*maxLayerBytes {
		return l, errTooLarge
	}
	l.Hashes = uint32(hashesFor(l.BitsPerItem))
	l.Bits = (max(1, uint64(size)) + 63) &^ 63
	l.Bytes = l.Bits / 8
	return l, nil
}
