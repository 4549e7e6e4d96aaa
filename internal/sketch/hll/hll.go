// Package hll is HyperLogLog (Flajolet, Fusy, Gandouet and Meunier, 2007), which
// tells how many distinct items came.
//
// The top 14 bits of an item's hash pick a register. The register keeps the
// highest rank that it has seen: the place of the first 1 among the other bits.
// A small sketch is sparse: it lists marks, which keep enough of each hash for
// the count to be all but exact (as in Heule, Nunkesser and Hall, 2013).
//
//	hash   | register: 14 | 0 0 0 1 . . . 50 bits in all |   rank 4
//	mark   | register: 14 | the next 12 bits | rank: 6 |
//
//	header  0, the number of marks and their rising differences (varints); or 1 when dense
//	table   none while sparse, then one byte for each register
//	log     each mark that changed the sketch (4 bytes); or a mark of 0 and the
//	        registers of a dense sketch that was merged in
//
// The state depends on the set of items alone, not on their order or on merges.
//
// A sketch with Redis's hash has the same header, table and log: see redis.go.
package hll

import (
	"encoding/binary"
	"math/bits"
	"slices"
	"sync/atomic"

	"winnow/internal/sketch"
	"winnow/internal/slab"
	"winnow/internal/value"
)

const (
	precision = 14
	registers = 1 << precision
	maxRank   = 64 - precision + 1
	// maxMarks is the longest sparse list, which takes half as much as the registers.
	maxMarks = registers / 8
	minMarks = 4

	baseOverhead  = 48
	denseOverhead = 160
)

// A Sketch is a HyperLogLog. Its zero value is empty.
type Sketch struct {
	marks []mark                // rising; nil once dense
	table *slab.Slab            // nil while sparse
	cache atomic.Pointer[cache] // nil until a dense sketch is counted
	hash  sketch.Hash
}

// A cache spares Count the reading of every register. Count fills it in under a
// shared lock, so it is atomic: readers that race compute and store equal values.
// A writer runs alone. It updates the histogram in place, and sets the count to 0,
// which means unknown. Decode cannot make it, because a table is filled only after it returns.
type cache struct {
	histogram histogram
	count     atomic.Int64
}

// New returns an empty sketch.
func New(hash sketch.Hash) *Sketch { return &Sketch{hash: hash} }

// Hash returns the way in which s places items.
func (s *Sketch) Hash() sketch.Hash { return s.hash }

func (s *Sketch) empty() bool { return s.table == nil && len(s.marks) == 0 }

type mark uint32

func markOf(hash uint64) mark {
	rank := min(bits.LeadingZeros64(hash<<precision)+1, maxRank)
	return mark(hash>>32)&^63 | mark(rank)
}

func (m mark) register() int { return int(m >> (32 - precision)) }
func (m mark) rank() byte    { return byte(m & 63) }
func (m mark) valid() bool   { return m.rank() >= 1 && m.rank() <= maxRank }

// Add adds items, all or none, and reports whether that changed the sketch.
func (s *Sketch) Add(items [][]byte, e *value.Edit) (bool, error) {
	if err := s.room(len(items), e.Pool); err != nil {
		return false, err
	}
	logged := len(e.Log)
	for _, item := range items {
		if s.hash == sketch.RedisHash {
			s.record(redisMarkOf(item), e)
		} else {
			s.record(markOf(value.Hash(item, 0)), e)
		}
	}
	return len(e.Log) > logged, nil
}

// room returns an error if memory would run out when n marks all turn out to be new.
func (s *Sketch) room(n int, pool *slab.Pool) error {
	n += len(s.marks)
	switch {
	case s.table != nil || n <= cap(s.marks):
		return nil
	case n > maxMarks:
		return pool.Room(registers + denseOverhead - 4*int64(cap(s.marks)))
	default:
		return pool.Room(4 * int64(capacityFor(n)-cap(s.marks)))
	}
}

// capacityFor makes a sketch's size depend on its marks, not on how they came.
func capacityFor(marks int) int {
	if marks == 0 {
		return 0
	}
	return max(minMarks, 1<<bits.Len(uint(marks-1)))
}

func (s *Sketch) record(m mark, e *value.Edit) {
	if s.insert(m, e.Pool) {
		e.Log = binary.LittleEndian.AppendUint32(e.Log, uint32(m))
	}
}

// insert reports whether m changed the sketch. The caller has asked for room.
func (s *Sketch) insert(m mark, pool *slab.Pool) bool {
	if s.table != nil {
		return s.raise(m.register(), m.rank())
	}
	i, found := slices.BinarySearch(s.marks, m)
	n := len(s.marks)
	redis := s.hash == sketch.RedisHash
	switch {
	case found || redis && i < n && s.marks[i].register() == m.register():
		return false
	case redis && i > 0 && s.marks[i-1].register() == m.register():
		s.marks[i-1] = m
		return true
	case n == maxMarks:
		s.densify(pool)
		s.raise(m.register(), m.rank())
		return true
	case n == cap(s.marks):
		s.marks = append(make([]mark, 0, capacityFor(n+1)), s.marks...)
	}
	s.marks = slices.Insert(s.marks, i, m)
	return true
}

// densify turns marks into registers. The caller has asked for room, so that
// no command is refused halfway.
func (s *Sketch) densify(pool *slab.Pool) {
	_ = pool.WithoutLimit(func() (err error) { // without a limit, a small slab is never refused
		s.table, err = pool.New(registers / 8)
		return err
	})
	for _, m := range s.marks {
		s.raise(m.register(), m.rank())
	}
	s.marks = nil
}

func (s *Sketch) raise(register int, rank byte) bool {
	old := s.table.Bytes()[register]
	if rank <= old {
		return false
	}
	s.table.WritableBytes(register, register+1)[0] = rank
	if c := s.cache.Load(); c != nil {
		c.histogram[min(old, maxRank)]--
		c.histogram[min(rank, maxRank)]++
		c.count.Store(0)
	}
	return true
}
