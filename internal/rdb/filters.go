package rdb

import (
	"math"

	"winnow/internal/filter"
	"winnow/internal/filter/redisbloom"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// The fields of the filters, where {…} comes once for each layer, oldest first:
//
//	Bloom   items, layers, options, expansion, {capacity, error, hashes, bits per item, bits, 0, body, items}
//	Cuckoo  layers, buckets, items, deletes, bucket size, iterations, expansion, {buckets, body}
var (
	bloomType  = moduleType{filter.StandardName, 4}
	cuckooType = moduleType{filter.CountingName, 4}
)

func (r *Reader) readBloom(pool *slab.Pool) (value.Value, error) {
	h := redisbloom.BloomHeader{
		Items:     r.wordField(),
		Layers:    uint32(r.numberField(math.MaxUint32)),
		Options:   uint32(r.numberField(math.MaxUint32)),
		Expansion: uint32(r.numberField(math.MaxUint32)),
	}
	if r.err != nil {
		return nil, r.err
	}
	f, err := redisbloom.ReadBloom(h, bloomLayers{r}, pool)
	if err != nil {
		return nil, err
	}
	return f, nil
}

// bloomLayers is a redisbloom.LayerSource.
type bloomLayers struct{ r *Reader }

func (b bloomLayers) Header() (redisbloom.LayerHeader, error) {
	r := b.r
	h := redisbloom.LayerHeader{
		Capacity:    r.wordField(),
		Error:       r.floatField(),
		Hashes:      uint32(r.numberField(math.MaxUint32)),
		BitsPerItem: r.floatField(),
		Bits:        r.wordField(),
		Log2Bits:    uint8(r.numberField(math.MaxUint8)),
	}
	h.Bytes = h.Bits / 8
	r.mayUnpackTo(h.Bytes)
	return h, r.err
}

func (b bloomLayers) Body(dst []byte) (items uint64, _ error) {
	b.r.bodyField(dst)
	items = b.r.wordField()
	return items, b.r.err
}

func (w *writer) bloom(f *redisbloom.Bloom) {
	h := f.Header()
	w.startModule(bloomType)
	w.numberFields(h.Items, uint64(h.Layers), uint64(h.Options), uint64(h.Expansion))
	for i := range int(h.Layers) {
		l, body := f.Layer(i)
		w.numberFields(l.Capacity)
		w.floatFields(l.Error)
		w.numberFields(uint64(l.Hashes))
		w.floatFields(l.BitsPerItem)
		w.numberFields(l.Bits, uint64(l.Log2Bits))
		w.stringField(body)
		w.numberFields(l.Items)
	}
	w.endModule()
}

func (r *Reader) readCuckoo(pool *slab.Pool) (value.Value, error) {
	h := redisbloom.CuckooHeader{
		Layers:        r.wordField(),
		Buckets:       r.wordField(),
		Items:         r.wordField(),
		Deletes:       r.wordField(),
		BucketSize:    uint16(r.numberField(math.MaxUint16)),
		MaxIterations: uint16(r.numberField(math.MaxUint16)),
		Expansion:     uint16(r.numberField(math.MaxUint16)),
	}
	if r.err != nil {
		return nil, r.err
	}
	sizes, err := h.LayerSizes()
	if err != nil {
		return nil, err
	}
	var total int64
	for _, size := range sizes {
		total += size
	}
	if !r.mayUnpackTo(uint64(total)) {
		return nil, r.err
	}
	f, err := redisbloom.CuckooType.Decode(h.Append(nil), pool)
	if err != nil {
		return nil, err
	}
	for i, table := range value.Tables(f) {
		buckets := r.wordField()
		if want := uint64(sizes[i]) / uint64(h.BucketSize); buckets != want {
			r.Damaged("a layer has %d buckets where %d belong", buckets, want)
		}
		r.bodyField(table.WritableBytes(0, int(sizes[i])))
	}
	return f, nil
}

func (w *writer) cuckoo(f *redisbloom.Cuckoo) {
	h := f.Header()
	w.startModule(cuckooType)
	w.numberFields(h.Layers, h.Buckets, h.Items, h.Deletes, uint64(h.BucketSize), uint64(h.MaxIterations), uint64(h.Expansion))
	sizes := f.LayerSizes()
	for i, table := range value.Tables(f) {
		w.numberFields(uint64(sizes[i]) / uint64(h.BucketSize))
		w.stringField(table.Bytes()[:sizes[i]])
	}
	w.endModule()
}
