package cms

import (
	"math"

	"winnow/internal/murmur"
	"winnow/internal/sketch"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// RedisType is the layout of a Sketch with Redis's hash, whose table is RedisBloom's
// byte for byte. That hashes an item afresh for each row, so the log holds, for
// each change, the item itself and the increment (zigzag varint).
var RedisType = &value.Type{ID: value.RedisCountMinID, Name: Type.Name, Decode: decodeRedis}

// NewRedis returns a sketch with Redis's hash. Its counters are 0, whatever the total.
func NewRedis(width, depth uint64, total int64, pool *slab.Pool) (*Sketch, error) {
	s, err := New(width, depth, pool)
	if err != nil {
		return nil, err
	}
	s.hash = sketch.RedisHash
	s.total = total
	return s, nil
}

// RedisDimensions is Dimensions as RedisBloom works it out, in single precision.
// For a probability just below a power of two, that gives one row less.
func RedisDimensions(share, probability float64) (width, depth uint64) {
	width, depth = Dimensions(share, probability)
	if single := float32(probability); single > 0 && single < 1 {
		depth = uint64(math.Ceil(float64(float32(math.Log10(float64(single))) / float32(math.Log10(0.5)))))
	}
	return width, depth
}

func decodeRedis(header []byte, pool *slab.Pool) (value.Value, error) {
	v, err := decode(header, pool)
	if err == nil {
		v.(*Sketch).hash = sketch.RedisHash
	}
	return v, err
}

func (s *Sketch) redisIndex(item []byte, row uint64) uint64 {
	return row*s.width + uint64(murmur.Sum32(item, uint32(row)))%s.width
}

func (s *Sketch) redisEstimate(item []byte) int64 {
	count := int64(stuck)
	for row := range s.depth {
		count = min(count, s.counter(s.redisIndex(item, row)))
	}
	return count
}

// redisAdd is Add by RedisBloom's rule: an increment that fills the item's counters
// is answered with ErrOverflow, and yet it stands.
func (s *Sketch) redisAdd(item []byte, increment int64, e *value.Edit) (int64, error) {
	count, ok := s.redisChange(item, increment)
	if !ok {
		return 0, ErrUnderflow
	}
	if increment != 0 {
		e.Log = wire.AppendInt(wire.AppendBytes(e.Log, item), increment)
	}
	if count == stuck {
		return 0, ErrOverflow
	}
	return count, nil
}

// redisChange returns the new estimate. It refuses only to go below zero.
func (s *Sketch) redisChange(item []byte, increment int64) (count int64, ok bool) {
	if increment < 0 && increment < -min(s.redisEstimate(item), s.total) {
		return 0, false
	}
	s.total += min(increment, math.MaxInt64-s.total)
	count = stuck
	for row := range s.depth {
		counter := s.addToCounter(s.redisIndex(item, row), min(increment, stuck))
		count = min(count, counter)
	}
	return count, true
}

func (s *Sketch) redisApply(log []byte) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		item := r.Bytes()
		increment := r.Int()
		if r.Err() == nil {
			_, ok := s.redisChange(item, increment)
			r.Require(ok)
		}
	}
	return r.Err()
}
