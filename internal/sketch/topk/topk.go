// Package topk is HeavyKeeper (Gong, Yang and others, 2018), which tells which
// items came most often.
//
// An item has one bucket in each row. It adds to the buckets that it owns, and
// may lower the counts of those that others own: the higher the count, the less
// likely. So frequent items keep their buckets, and an estimate errs low. A list
// holds the k items with the highest estimates, and counts them exactly while they stay.
//
//	           width buckets
//	row 0  | . . a:90 . c:1 . . |        list  a:93 b:41
//	row 1  | b:40 . . . a:88 .  |
//
//	header  k, width, depth (varints), decay (float), the random state (word),
//	        then for each place of the list: a count (varint) and, unless 0, an item
//	table   the rows end to end; a bucket is a word, fingerprint above count
//	log     for each add: the item's hash (word), the increment (varint) and, if
//	        that puts it on the list, the item
package topk

import (
	"errors"
	"fmt"
	"math"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// The limits. They bound the work for one item, and for one reading of the list.
const (
	MaxK         = 100_000
	MaxWidth     = math.MaxUint32
	MaxDepth     = 256
	MaxIncrement = 100_000

	maxCount = math.MaxUint32 // a count stops here
)

// The refusals. Running out of memory wraps slab.ErrNoMemory.
var (
	ErrSize  = fmt.Errorf("k is at most %d and depth at most %d", MaxK, MaxDepth)
	ErrDecay = errors.New("the decay must be above 0 and at most 1")
)

// A Shape is the settings of a sketch.
type Shape struct {
	K, Width, Depth uint64
	// Decay to the power of a bucket's count is the chance that another item takes one off it.
	Decay float64
}

// ShapeFor returns a shape that finds the top k of a skewed stream.
func ShapeFor(k uint64) Shape {
	return Shape{K: k, Width: 8 * max(k, 32), Depth: 4, Decay: 0.9}
}

func (s Shape) check() error {
	switch {
	case min(s.K, s.Width, s.Depth) == 0 || s.K > MaxK || s.Width > MaxWidth || s.Depth > MaxDepth:
		return ErrSize
	case s.Decay > 0 && s.Decay <= 1:
		return nil
	default:
		return ErrDecay
	}
}

// A Sketch is a HeavyKeeper with its list.
type Sketch struct {
	shape   Shape
	decayer decayer
	list    list
	table   slab.Slab
}

// New returns an empty sketch.
func New(shape Shape, pool *slab.Pool) (*Sketch, error) {
	s := new(Sketch)
	if err := s.init(shape, pool); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Sketch) init(shape Shape, pool *slab.Pool) error {
	if err := shape.check(); err != nil {
		return err
	}
	words := int(shape.Width * shape.Depth)
	if err := pool.Room(emptyOverhead(shape.K) + 8*int64(words)); err != nil {
		return err
	}
	s.shape, s.decayer, s.list = shape, newDecayer(shape.Decay), newList(shape.K)
	return pool.Init(&s.table, words)
}

// Shape returns the settings of s.
func (s *Sketch) Shape() Shape { return s.shape }

// Room returns an error if memory would run out when all of the items join the
// list. Call it before Add, so that no command is refused halfway.
func (s *Sketch) Room(items [][]byte, pool *slab.Pool) error {
	return pool.Room(s.list.mostGrowth(items))
}

// Add counts item increment times, which is at most MaxIncrement. If that
// pushes another item off the list it returns that item, which is good until
// the next change; otherwise nil.
func (s *Sketch) Add(item []byte, increment uint32, e *value.Edit) (expelled []byte) {
	if increment == 0 {
		return nil
	}
	hash := value.Hash(item, 0)
	e.Log = wire.AppendUint(wire.AppendWord(e.Log, hash), uint64(increment))
	count, joins := s.add(hash, increment)
	if !joins {
		return nil
	}
	e.Log = wire.AppendBytes(e.Log, item)
	return s.list.replaceLeast(hash, item, count)
}

// add returns the item's estimate, and whether that earns it a place on the list.
func (s *Sketch) add(hash uint64, increment uint32) (count uint32, joins bool) {
	for row := range s.shape.Depth {
		owned := s.addToBucket(s.bucketIndex(hash, row), uint32(hash), increment)
		count = max(count, owned)
	}
	if e := s.list.byHash[hash]; e != nil {
		s.list.raise(e, max(count, addCounts(e.count, increment)))
		return e.count, false
	}
	return count, count > 0 && count >= s.list.least()
}

func (s *Sketch) bucketIndex(hash, row uint64) int {
	column := value.Scale(value.Mix(hash+row*value.Golden), s.shape.Width)
	return int(row*s.shape.Width + column)
}

// addToBucket counts an item in bucket i. It returns the bucket's count if the
// item's fingerprint owns it afterwards, or else 0.
func (s *Sketch) addToBucket(i int, fingerprint, increment uint32) uint32 {
	bucket := s.table.Words()[i]
	count := uint32(bucket)
	if count == 0 || uint32(bucket>>32) == fingerprint {
		count = addCounts(count, increment)
	} else {
		lost, unused := s.decayer.apply(count, increment)
		if lost != count {
			if lost > 0 {
				s.table.Set(i, bucket-uint64(lost))
			}
			return 0
		}
		count = 1 + unused // the collision that empties a bucket also takes it over
	}
	s.table.Set(i, uint64(fingerprint)<<32|uint64(count))
	return count
}

func addCounts(a, b uint32) uint32 { return a + min(b, maxCount-a) }

// Listed reports whether item is on the list.
func (s *Sketch) Listed(item []byte) bool { return s.list.byHash[value.Hash(item, 0)] != nil }

// Count estimates how often item came.
func (s *Sketch) Count(item []byte) uint32 { return s.count(value.Hash(item, 0)) }

func (s *Sketch) count(hash uint64) (count uint32) {
	if e := s.list.byHash[hash]; e != nil {
		return e.count
	}
	for row := range s.shape.Depth {
		if bucket := s.table.Words()[s.bucketIndex(hash, row)]; uint32(bucket>>32) == uint32(hash) {
			count = max(count, uint32(bucket))
		}
	}
	return count
}
