package rdb

import (
	"encoding/binary"
	"errors"
	"math"

	"winnow/internal/sketch/cms"
	"winnow/internal/sketch/hll"
	"winnow/internal/sketch/tdigest"
	"winnow/internal/sketch/topk"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// The fields of the sketches:
//
//	Count-Min  width, depth, total, counters
//	Top-k      k, width, depth, decay, buckets, heap, then k names that each end in a zero byte
//	t-digest   compression, min, max, capacity, centroids, unmerged, compressions, weight,
//	           unmerged weight, each centroid's mean, each centroid's weight
//
// A place in the heap is | fingerprint 4 | length of the name 4 | a pointer 8 | count 4 | padding 4 |.
var (
	countMinType = moduleType{cms.Type.Name, 0}
	topKType     = moduleType{topk.Type.Name, 0}
	digestType   = moduleType{tdigest.Type.Name, 0}
)

const (
	placeSize    = 24
	placeLength  = 4
	placeCount   = 16
	counterBytes = 4
	bucketBytes  = 8
)

// tableFits reports whether the input may hold a table of that many cells.
func (r *Reader) tableFits(width, depth, cellBytes uint64) bool {
	if width == 0 || depth == 0 || width > math.MaxInt64/cellBytes/depth {
		r.Damaged("a sketch has %d rows of %d", depth, width)
	}
	return r.mayUnpackTo(width * depth * cellBytes)
}

func (r *Reader) readCountMin(pool *slab.Pool) (value.Value, error) {
	width := r.wordField()
	depth := r.wordField()
	total := min(r.wordField(), math.MaxInt64)
	if !r.tableFits(width, depth, counterBytes) {
		return nil, r.err
	}
	s, err := cms.NewRedis(width, depth, int64(total), pool)
	if err != nil {
		return nil, err
	}
	r.bodyField(value.Tables(s)[0].WritableBytes(0, int(width*depth*counterBytes)))
	return s, nil
}

func (w *writer) countMin(s *cms.Sketch) {
	w.startModule(countMinType)
	w.numberFields(s.Width(), s.Depth(), uint64(s.Total()))
	w.stringField(value.Tables(s)[0].Bytes()[:s.Width()*s.Depth()*counterBytes])
	w.endModule()
}

func (r *Reader) readTopK(pool *slab.Pool) (value.Value, error) {
	shape := topk.Shape{K: r.numberField(math.MaxUint32), Width: r.wordField(), Depth: r.wordField(), Decay: r.floatField()}
	if !r.tableFits(shape.Width, shape.Depth, bucketBytes) || !r.has(shape.K) {
		return nil, r.err
	}
	s, err := topk.NewRedis(shape, pool)
	if err != nil {
		return nil, err
	}
	table := value.Tables(s)[0]
	r.bodyField(table.WritableBytes(0, int(table.Size())))
	heap := make([]byte, shape.K*placeSize)
	r.bodyField(heap)
	for i := 0; i < int(shape.K) && r.err == nil; i++ {
		r.readPlace(s, i, heap[i*placeSize:], pool)
	}
	return s, nil
}

// maxName is the longest argument that Redis takes by default, and its zero byte.
const maxName = 512<<20 + 1

func (r *Reader) readPlace(s *topk.RedisSketch, i int, fields []byte, pool *slab.Pool) {
	r.expectTag(tagString)
	h := r.stringHead()
	if h.length == 0 || h.length > maxName {
		r.Damaged("a top-k list has a name of %d bytes", h.length)
		return
	}
	if err := pool.Room(s.Overhead() + int64(h.length)); err != nil {
		r.fail(err)
		return
	}
	name := make([]byte, h.length)
	r.stringBody(h, name)
	p := topk.RedisPlace{
		Item: name[:len(name)-1], Fingerprint: binary.LittleEndian.Uint32(fields), Count: binary.LittleEndian.Uint32(fields[placeCount:]),
	}
	if len(p.Item) == 0 && p.Fingerprint == 0 && p.Count == 0 {
		return
	}
	if err := s.SetPlace(i, p); err != nil {
		r.Damaged("%v", err)
	}
}

func (w *writer) topK(s *topk.RedisSketch) {
	shape := s.Shape()
	w.startModule(topKType)
	w.numberFields(shape.K, shape.Width, shape.Depth)
	w.floatFields(shape.Decay)
	w.stringField(value.Tables(s)[0].Bytes())
	heap := make([]byte, shape.K*placeSize)
	for i := range int(shape.K) {
		p, fields := s.Place(i), heap[i*placeSize:]
		binary.LittleEndian.PutUint32(fields, p.Fingerprint)
		binary.LittleEndian.PutUint32(fields[placeLength:], uint32(len(p.Item)))
		binary.LittleEndian.PutUint32(fields[placeCount:], p.Count)
	}
	w.stringField(heap)
	for i := range int(shape.K) {
		item := s.Place(i).Item
		w.number(tagString)
		w.number(uint64(len(item) + 1))
		w.raw(item)
		w.byte(0)
	}
	w.endModule()
}

func (r *Reader) readDigest(pool *slab.Pool) (value.Value, error) {
	compression := r.floatField()
	if !(compression >= 1) {
		r.Damaged("a digest has a compression of %g", compression)
	}
	if compression > tdigest.MaxCompression {
		return nil, tdigest.ErrCompression
	}
	o := tdigest.Outline{Compression: int64(compression), Min: r.floatField(), Max: r.floatField()}
	r.wordField() // the capacity follows from the compression
	centroids := r.numberField(uint64(tdigest.Capacity(o.Compression)))
	r.wordField() // of unmerged observations only the extremes are saved
	o.Compressions = r.wordField()
	r.floatField() // the two weights need not add up
	r.floatField()
	o.Means = r.floatFields(centroids)
	o.Weights = r.floatFields(centroids)
	if r.err != nil {
		return nil, r.err
	}
	d, err := tdigest.FromOutline(o, pool)
	if err != nil {
		return nil, err
	}
	return d, nil
}

func (r *Reader) floatFields(n uint64) (floats []float64) {
	for uint64(len(floats)) < n && r.err == nil {
		floats = append(floats, r.floatField())
	}
	return floats
}

func (w *writer) digest(d *tdigest.Digest) {
	o := d.Outline()
	w.startModule(digestType)
	w.floatFields(float64(o.Compression), o.Min, o.Max)
	w.numberFields(uint64(tdigest.Capacity(o.Compression)), uint64(len(o.Means)), 0, o.Compressions)
	w.floatFields(float64(d.Count()), 0)
	w.floatFields(o.Means...)
	w.floatFields(o.Weights...)
	w.endModule()
}

// readString reads a HyperLogLog, and passes over any other string.
func (r *Reader) readString(pool *slab.Pool) (value.Value, error) {
	plain := &OtherTypeError{TypeString, "string"}
	h := r.stringHead()
	if h.length > hll.MaxStringSize {
		r.Skip(h.stored)
		return nil, plain
	}
	text := make([]byte, h.length)
	r.stringBody(h, text)
	s, err := hll.FromRedisString(text, pool)
	switch {
	case errors.Is(err, hll.ErrNotRedisString):
		return nil, plain
	case err != nil:
		return nil, err
	}
	return s, nil
}

func (w *writer) hyperLogLog(s *hll.Sketch) {
	w.byte(TypeString)
	w.string(s.RedisString())
}
