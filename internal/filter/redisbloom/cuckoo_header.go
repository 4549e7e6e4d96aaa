package redisbloom

import (
	"encoding/binary"
	"fmt"
	"math/bits"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// CuckooType is the type of a Cuckoo.
var CuckooType = &value.Type{ID: value.RedisBloomCuckooID, Name: filter.CountingName, Decode: decodeCuckoo}

const (
	maxBucketSize = 255
	// maxCuckooLayers bounds the work of a lookup in a filter, however it grew.
	maxCuckooLayers = 1024
)

// A CuckooHeader is the header of a cuckoo filter's dump. CF.INFO shows every field.
type CuckooHeader struct {
	Items, Buckets, Deletes, Layers      uint64
	BucketSize, MaxIterations, Expansion uint16
}

// CuckooBodySize returns how many bytes follow header in a cuckoo filter's dump.
func CuckooBodySize(header []byte) (int64, error) {
	h, err := parseCuckoo(header)
	if err != nil {
		return 0, err
	}
	sizes, err := h.LayerSizes()
	return sum(sizes), err
}

func parseCuckoo(header []byte) (CuckooHeader, error) {
	if len(header) != binary.Size(CuckooHeader{}) {
		return CuckooHeader{}, ErrNotHeader
	}
	return readFields[CuckooHeader](header), nil
}

// Append appends the header as a dump holds it.
func (h CuckooHeader) Append(dst []byte) []byte { return appendFields(dst, h) }

// LayerSizes checks the header and returns the bytes of each layer.
func (h CuckooHeader) LayerSizes() ([]int64, error) {
	if err := h.check(); err != nil {
		return nil, err
	}
	sizes := make([]int64, h.Layers)
	for i := range sizes {
		var err error
		if sizes[i], err = h.layerSize(i); err != nil {
			return nil, err
		}
	}
	return sizes, nil
}

// check requires every layer's number of buckets to be a power of two. Otherwise
// a fingerprint could find neither its other bucket nor its place in an older layer.
func (h CuckooHeader) check() error {
	switch {
	case bits.OnesCount64(h.Buckets) != 1:
		return inconsistent("%d buckets is not a power of two", h.Buckets)
	case bits.OnesCount16(h.Expansion) > 1:
		return inconsistent("an expansion of %d is not a power of two", h.Expansion)
	case h.BucketSize == 0 || h.BucketSize > maxBucketSize:
		return inconsistent("a bucket size of %d", h.BucketSize)
	case h.MaxIterations == 0:
		return inconsistent("no iterations are allowed")
	case h.Layers == 0 || h.Layers > 1 && h.Expansion == 0:
		return inconsistent("%d layers with an expansion of %d", h.Layers, h.Expansion)
	case h.Layers > maxCuckooLayers:
		return fmt.Errorf("the header has %d layers, and the limit is %d", h.Layers, maxCuckooLayers)
	}
	return nil
}

// layerSize returns the bytes of layer i, which has Buckets·Expansion^i buckets.
func (h CuckooHeader) layerSize(i int) (int64, error) {
	shift := bits.TrailingZeros64(h.Buckets) + i*bits.TrailingZeros16(h.Expansion)
	if uint64(h.BucketSize) > uint64(maxLayerBytes)>>shift {
		return 0, errTooLarge
	}
	return int64(h.BucketSize) << shift, nil
}

// CuckooSettings are what RedisBloom makes a cuckoo filter from.
type CuckooSettings struct {
	Capacity                             uint64
	BucketSize, MaxIterations, Expansion uint16 // an Expansion of 0 never grows
}

// NewCuckoo returns the empty filter that RedisBloom would make.
func NewCuckoo(s CuckooSettings, pool *slab.Pool) (*Cuckoo, error) {
	h := CuckooHeader{
		Buckets: powerOfTwoFrom(s.Capacity / uint64(s.BucketSize)), Layers: 1,
		BucketSize: s.BucketSize, MaxIterations: s.MaxIterations,
	}
	if s.Expansion > 0 {
		h.Expansion = uint16(powerOfTwoFrom(uint64(s.Expansion)))
	}
	f, err := newCuckoo(h, pool)
	if err != nil {
		return nil, err
	}
	return f.(*Cuckoo), nil
}

func powerOfTwoFrom(n uint64) uint64 { return 1 << bits.Len64(max(n, 1)-1) }

func decodeCuckoo(header []byte, pool *slab.Pool) (value.Value, error) {
	h, err := parseCuckoo(header)
	if err != nil {
		return nil, err
	}
	return newCuckoo(h, pool)
}

func newCuckoo(h CuckooHeader, pool *slab.Pool) (value.Value, error) {
	sizes, err := h.LayerSizes()
	if err != nil {
		return nil, err
	}
	tables, err := newTables(sizes, pool)
	if err != nil {
		return nil, err
	}
	f := &Cuckoo{header: h}
	for i, t := range tables {
		f.layers = append(f.layers, newCuckooLayer(t, sizes[i], h.BucketSize))
	}
	return f, nil
}

// Header returns the fields of the filter's dump.
func (f *Cuckoo) Header() CuckooHeader {
	h := f.header
	h.Layers = uint64(len(f.layers))
	return h
}

// AppendHeader appends the header of RedisBloom's dump.
func (f *Cuckoo) AppendHeader(dst []byte) []byte { return f.Header().Append(dst) }
