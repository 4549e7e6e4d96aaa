package topk

import (
	"errors"
	"math"

	"winnow/internal/murmur"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// RedisType is the layout of a RedisSketch.
var RedisType = &value.Type{ID: value.RedisTopKID, Name: Type.Name, Decode: decodeRedis}

// A RedisSketch is a HeavyKeeper with RedisBloom's hash and rules. It takes the steps that
// RedisBloom would, apart from the random numbers that decide a collision. Unlike a Sketch,
// it only estimates a listed item, whose count may therefore fall, and even be 0.
//
//	header  as a Sketch's, but for each place: 0 if it is empty, or else 1, a count,
//	        a fingerprint (varints) and an item
//	table   the rows end to end; a bucket is a word, count above fingerprint
//	log     for each add: the item, the increment (varint)
type RedisSketch struct {
	parts Sketch // whose own ways of hashing and adding go unused
}

// RedisShapeFor returns the shape that RedisBloom gives a list of k.
func RedisShapeFor(k uint64) Shape { return Shape{K: k, Width: 8, Depth: 7, Decay: 0.9} }

// NewRedis returns an empty sketch.
func NewRedis(shape Shape, pool *slab.Pool) (*RedisSketch, error) {
	s := new(RedisSketch)
	if err := s.parts.init(shape, pool); err != nil {
		return nil, err
	}
	return s, nil
}

func redisFingerprint(item []byte) uint32 { return murmur.Sum32(item, 1919) }

// listHash is what the list knows an item by. Its low half is the fingerprint.
func listHash(item []byte, fingerprint uint32) uint64 {
	return value.Hash(item, 0)<<32 | uint64(fingerprint)
}

func (s *RedisSketch) bucketIndex(item []byte, row uint64) int {
	width := s.parts.shape.Width
	return int(row*width + uint64(murmur.Sum32(item, uint32(row))%uint32(width)))
}

// Shape returns the settings of s.
func (s *RedisSketch) Shape() Shape { return s.parts.shape }

// Room is Sketch.Room.
func (s *RedisSketch) Room(items [][]byte, pool *slab.Pool) error { return s.parts.Room(items, pool) }

// List is Sketch.List.
func (s *RedisSketch) List() []Entry { return s.parts.list.entries() }

// Listed reports whether item is on the list.
func (s *RedisSketch) Listed(item []byte) bool {
	return s.parts.list.byHash[listHash(item, redisFingerprint(item))] != nil
}

// Count estimates how often item came. For a listed item, buckets below the list's least count are left out.
func (s *RedisSketch) Count(item []byte) (count uint32) {
	fingerprint := redisFingerprint(item)
	for row := range s.parts.shape.Depth {
		if bucket := s.parts.table.Words()[s.bucketIndex(item, row)]; uint32(bucket) == fingerprint {
			count = max(count, uint32(bucket>>32))
		}
	}
	if count < s.parts.list.least() && s.Listed(item) {
		return 0
	}
	return count
}

// Add is Sketch.Add. As in RedisBloom, an increment of 0 can put an item on a list that has room.
func (s *RedisSketch) Add(item []byte, increment uint32, e *value.Edit) (expelled []byte) {
	e.Log = wire.AppendUint(wire.AppendBytes(e.Log, item), uint64(increment))
	return s.add(item, increment)
}

func (s *RedisSketch) add(item []byte, increment uint32) (expelled []byte) {
	fingerprint := redisFingerprint(item)
	var best uint32
	for row := range s.parts.shape.Depth {
		owned := s.addToBucket(s.bucketIndex(item, row), fingerprint, increment)
		best = max(best, owned)
	}
	l := &s.parts.list
	if best < l.least() {
		return nil
	}
	hash := listHash(item, fingerprint)
	if p := l.byHash[hash]; p != nil {
		l.raise(p, best)
		return nil
	}
	return l.replaceLeast(hash, item, best)
}

// addToBucket is Sketch.addToBucket, for buckets whose halves are the other way round.
func (s *RedisSketch) addToBucket(i int, fingerprint, increment uint32) uint32 {
	table := &s.parts.table
	bucket := table.Words()[i]
	count := uint32(bucket >> 32)
	if count == 0 || uint32(bucket) == fingerprint {
		count = addCounts(count, increment)
	} else {
		lost, unused := s.parts.decayer.apply(count, increment)
		if lost != count {
			if lost > 0 {
				table.Set(i, bucket-uint64(lost)<<32)
			}
			return 0
		}
		count = 1 + unused
	}
	table.Set(i, uint64(count)<<32|uint64(fingerprint))
	return count
}

// A RedisPlace is one of the k places in RedisBloom's heap.
type RedisPlace struct {
	Item               []byte // nil if the place is empty
	Fingerprint, Count uint32
}

// Place returns place i, whose item is good until the next change.
func (s *RedisSketch) Place(i int) RedisPlace {
	p := s.parts.list.heap[i]
	return RedisPlace{p.item, uint32(p.hash), p.count}
}

// SetPlace fills in place i of a new sketch, with a copy of the item.
//
// RedisBloom saves an item only up to its first zero byte. What is left no longer fits
// its fingerprint, so no add finds it, and it may well be listed twice.
func (s *RedisSketch) SetPlace(i int, p RedisPlace) error {
	l := &s.parts.list
	hash := listHash(p.Item, p.Fingerprint)
	if l.byHash[hash] != nil && p.Fingerprint == redisFingerprint(p.Item) {
		return errors.New("a top-k list has an item twice")
	}
	l.fill(l.heap[i], hash, p.Item)
	l.heap[i].count = p.Count
	return nil
}

// Type implements value.Value.
func (s *RedisSketch) Type() *value.Type { return RedisType }

// Overhead implements value.Value.
func (s *RedisSketch) Overhead() int64 { return s.parts.Overhead() }

// AppendTables implements value.Value.
func (s *RedisSketch) AppendTables(dst []*slab.Slab) []*slab.Slab { return s.parts.AppendTables(dst) }

// AppendHeader implements value.Value.
func (s *RedisSketch) AppendHeader(dst []byte) []byte {
	dst = s.parts.appendSettings(dst)
	for i := range s.parts.list.heap {
		p := s.Place(i)
		if p.Item == nil {
			dst = append(dst, 0)
			continue
		}
		dst = wire.AppendUint(wire.AppendUint(append(dst, 1), uint64(p.Count)), uint64(p.Fingerprint))
		dst = wire.AppendBytes(dst, p.Item)
	}
	return dst
}

func decodeRedis(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	s := new(RedisSketch)
	if err := s.parts.initFrom(r, pool); err != nil {
		return nil, err
	}
	for i := range s.parts.list.heap {
		if used := r.Count(1); used == 1 {
			p := RedisPlace{Count: uint32(r.Count(maxCount)), Fingerprint: uint32(r.Count(math.MaxUint32)), Item: r.Bytes()}
			err := s.SetPlace(i, p)
			r.Require(err == nil)
		}
	}
	if err := r.End(); err != nil {
		value.Free(s, pool)
		return nil, err
	}
	return s, nil
}

// Apply implements value.Value.
func (s *RedisSketch) Apply(log []byte, _ *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		item := r.Bytes()
		increment := r.Count(MaxIncrement)
		if r.Err() == nil {
			s.add(item, uint32(increment))
		}
	}
	return r.Err()
}
