// Package cms is the Count-Min sketch (Cormode and Muthukrishnan, 2005), which
// tells how often an item came.
//
// An item adds to one counter in each row. Other items share those counters, so
// each is at least the item's true count, and the least of them is the estimate.
//
//	         width 32-bit counters
//	row 0  | . . 7 . . . . . |
//	row 1  | . . . . . . 5 . |   the estimate is 5
//	row 2  | 9 . . . . . . . |
//
//	header  width, depth, total (varints)
//	table   the rows end to end, two counters to a word, the low half first
//	log     for each change: the item's hash (word), the increment (zigzag varint)
//
// A counter that fills up sticks, and then stands for "too many to tell". One
// huge item therefore does not stop the items that share a counter with it.
//
// A sketch with Redis's hash has the same header and table: see redis.go.
package cms

import (
	"errors"
	"fmt"
	"math"

	"winnow/internal/sketch"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const (
	// MaxDepth bounds the work for one item.
	MaxDepth = 256
	// MaxCounters bounds width times depth.
	MaxCounters = 2 * slab.MaxWords

	stuck    = math.MaxUint32
	overhead = 80
)

// The refusals. Running out of memory wraps slab.ErrNoMemory.
var (
	ErrSize      = fmt.Errorf("a sketch has at most %d rows and 1 TiB of counters", MaxDepth)
	ErrOverflow  = errors.New("a count would leave the range of a counter")
	ErrUnderflow = errors.New("a count would fall below zero")
	ErrMismatch  = errors.New("the sketches differ in width or depth")
)

// Type is the layout of a Sketch.
var Type = &value.Type{ID: value.CountMinID, Name: "CMSk-TYPE", Decode: decode}

// A Sketch is a Count-Min sketch.
type Sketch struct {
	width, depth uint64
	total        int64
	table        slab.Slab
	hash         sketch.Hash
}

// Dimensions returns the size at which an estimate is too high by more than
// share of the total with at most that probability. Both lie between 0 and 1.
//
// A row is too high by total/width on average, so by Markov's inequality it is
// too high by twice that at most half of the time. The rows are independent.
func Dimensions(share, probability float64) (width, depth uint64) {
	_, exponent := math.Frexp(probability)
	return uint64(min(math.Ceil(2/share), 2*MaxCounters)), uint64(1 - exponent)
}

// New returns an empty sketch.
func New(width, depth uint64, pool *slab.Pool) (*Sketch, error) {
	if width == 0 || depth == 0 || depth > MaxDepth || width > MaxCounters/depth {
		return nil, ErrSize
	}
	words := int(width*depth+1) / 2
	if err := pool.Room(overhead + 8*int64(words)); err != nil {
		return nil, err
	}
	s := &Sketch{width: width, depth: depth}
	if err := pool.Init(&s.table, words); err != nil {
		return nil, err
	}
	return s, nil
}

// Width returns the number of counters in a row.
func (s *Sketch) Width() uint64 { return s.width }

// Depth returns the number of rows.
func (s *Sketch) Depth() uint64 { return s.depth }

// Hash returns the way in which s places items.
func (s *Sketch) Hash() sketch.Hash { return s.hash }

// Total returns the sum of all increments.
func (s *Sketch) Total() int64 { return s.total }

// Count returns at least the sum of the item's increments.
func (s *Sketch) Count(item []byte) int64 {
	if s.hash == sketch.RedisHash {
		return s.redisEstimate(item)
	}
	return s.estimate(value.Hash(item, 0))
}

// Add adds to the count of item, or takes from it, and returns the new estimate.
func (s *Sketch) Add(item []byte, increment int64, e *value.Edit) (int64, error) {
	if s.hash == sketch.RedisHash {
		return s.redisAdd(item, increment, e)
	}
	hash := value.Hash(item, 0)
	count, err := s.add(hash, increment)
	if err == nil && increment != 0 {
		e.Log = wire.AppendInt(wire.AppendWord(e.Log, hash), increment)
	}
	return count, err
}

func (s *Sketch) add(hash uint64, increment int64) (int64, error) {
	count := s.estimate(hash)
	switch {
	case increment < -min(count, s.total):
		return 0, ErrUnderflow
	case increment > 0 && (increment >= stuck-count || increment > math.MaxInt64-s.total):
		return 0, ErrOverflow
	}
	s.total += increment
	count = stuck
	for row := range s.depth {
		counter := s.addToCounter(s.counterIndex(hash, row), increment)
		count = min(count, counter)
	}
	return count, nil
}

func (s *Sketch) estimate(hash uint64) int64 {
	count := int64(stuck)
	for row := range s.depth {
		count = min(count, s.counter(s.counterIndex(hash, row)))
	}
	return count
}

// counterIndex returns the number of the counter that hash has in a row.
func (s *Sketch) counterIndex(hash, row uint64) uint64 {
	column := value.Scale(value.Mix(hash+row*value.Golden), s.width)
	return row*s.width + column
}

func (s *Sketch) counter(i uint64) int64 {
	return int64(uint32(s.table.Words()[i/2] >> (i % 2 * 32)))
}

// addToCounter changes counter i, unless it is stuck, and returns it.
func (s *Sketch) addToCounter(i uint64, increment int64) int64 {
	old := s.counter(i)
	if old == stuck {
		return stuck
	}
	count := min(old+increment, stuck)
	s.table.Set(int(i/2), s.table.Words()[i/2]^uint64(old^count)<<(i%2*32))
	return count
}

// Type implements value.Value.
func (s *Sketch) Type() *value.Type {
	if s.hash == sketch.RedisHash {
		return RedisType
	}
	return Type
}

// Overhead implements value.Value.
func (s *Sketch) Overhead() int64 { return overhead }

// AppendTables implements value.Value.
func (s *Sketch) AppendTables(dst []*slab.Slab) []*slab.Slab { return append(dst, &s.table) }

// AppendHeader implements value.Value.
func (s *Sketch) AppendHeader(dst []byte) []byte {
	return wire.AppendUint(wire.AppendUint(wire.AppendUint(dst, s.width), s.depth), uint64(s.total))
}

func decode(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	width, depth, total := r.Uint(), r.Uint(), r.Count(math.MaxInt64)
	if err := r.End(); err != nil {
		return nil, err
	}
	s, err := New(width, depth, pool)
	if err != nil {
		return nil, err
	}
	s.total = int64(total)
	return s, nil
}

// Apply implements value.Value.
func (s *Sketch) Apply(log []byte, _ *slab.Pool) error {
	if s.hash == sketch.RedisHash {
		return s.redisApply(log)
	}
	r := wire.NewReader(log)
	for r.Len() > 0 {
		hash := r.Word()
		increment := r.Int()
		if r.Err() == nil {
			_, err := s.add(hash, increment)
			r.Require(err == nil)
		}
	}
	return r.Err()
}
