// Package sample keeps the k distinct items of smallest hash, each with its count:
// the sketch of k minimum values (Bar-Yossef and others, 2002), with a threshold
// as in the Theta framework (Dasgupta, Lang, Rhodes and Thaler, 2016).
//
//	hash  0                        limit                              2^64
//	      | a:3  b:1   c:9  d:1      |   e     f  g      h     i   j   |
//	      '---- the k items kept ----'
//
// A sample holds every item whose hash is at most its limit. The limit starts at the
// top, and only falls: when there is one item too many, to just below the greatest hash.
// So an item that is held has been there since it first came, and its count is
// exact. And since a hash says nothing of its item, what holds for the sample
// holds for all the distinct items, scaled by the fraction of hashes that it covers.
//
// The entries lie in order of hash, cut into leaves of a few kilobytes. An add
// moves one leaf's bytes at most, however large k is.
//
//	header  k (varint), the limit (word), the number of leaves (varint), and for
//	        each leaf its entries and the bytes of its items (varints)
//	tables  one for each leaf: see leaf.go
//	log     for each add within the limit: 0 and the hash (word) of an item that
//	        is held, or the length plus one (varint) and the bytes of a new item
package sample

import (
	"fmt"
	"math"
	"slices"
	"sort"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const (
	// DefaultK gives a standard error of 1.6%.
	DefaultK = 4096
	// MaxK bounds the work of reading or merging a sample.
	MaxK = 1 << 20
	// MaxItemBytes keeps every leaf on the heap, where taking one cannot fail.
	MaxItemBytes = 1 << 20
	// MaxCount is where an item's count stops.
	MaxCount = 1<<(64-endBits) - 1

	everyHash = math.MaxUint64
)

// The refusals. Running out of memory wraps slab.ErrNoMemory.
var (
	ErrK        = fmt.Errorf("k must be a whole number from 1 to %d", MaxK)
	ErrLongItem = fmt.Errorf("an item of a sample has at most %d bytes", MaxItemBytes)
)

// A Sketch is a sample of the distinct items of a stream.
type Sketch struct {
	k      int
	limit  uint64  // the greatest hash that is kept
	size   int     // the entries of all leaves; at most k
	leaves []*leaf // in order of hash; none is empty
}

// New returns an empty sample. It takes memory only as it fills.
func New(k int64) (*Sketch, error) {
	if k < 1 || k > MaxK {
		return nil, ErrK
	}
	return &Sketch{k: int(k), limit: everyHash}, nil
}

// hashOf is remixed, so that a stream which was itself split or picked by xxHash64 is sampled fairly.
func hashOf(item []byte) uint64 { return value.Mix(value.Hash(item, 0) - value.Golden) }

// Add counts each of the items once. If it fails, it has counted none.
func (s *Sketch) Add(items [][]byte, e *value.Edit) error {
	kept, err := s.admit(items, e.Pool)
	if err != nil || len(kept) == 0 {
		return err
	}
	for _, item := range kept {
		hash := hashOf(item)
		if hash > s.limit {
			continue
		}
		at, held := s.find(hash)
		if held {
			s.leaves[at.leaf].countAgain(at.entry)
			e.Log = wire.AppendWord(append(e.Log, 0), hash)
			continue
		}
		s.insert(at, hash, item, e.Pool)
		e.Log = append(wire.AppendUint(e.Log, uint64(len(item))+1), item...)
	}
	return nil
}

// admit checks that all of the items can be added. It returns the stretch of them
// from the first to the last that is within the limit, which in a long stream is mostly empty.
func (s *Sketch) admit(items [][]byte, pool *slab.Pool) (kept [][]byte, _ error) {
	from, to := len(items), len(items)
	var fresh, freshBytes, longest int
	for i, item := range items {
		if len(item) > MaxItemBytes {
			return nil, ErrLongItem
		}
		hash := hashOf(item)
		if hash > s.limit {
			continue
		}
		from, to = min(from, i), i+1
		if _, held := s.find(hash); !held {
			fresh++
			freshBytes += entryBytes + len(item)
			longest = max(longest, entryBytes+len(item))
		}
	}
	if fresh == 0 {
		return items[from:to], nil
	}
	return items[from:to], pool.Room(s.mostGrowth(fresh, min(freshBytes, s.k*longest)))
}

// mostGrowth bounds the memory that new entries of that many bytes add. A leaf is
// made only for a large entry or after 2 KiB of small ones, which costs less than
// their bytes again. Apart from that, each leaf that they touch may be about to split.
func (s *Sketch) mostGrowth(entries, bytes int) int64 {
	touched := min(entries, len(s.leaves)+1)
	return int64(2*bytes + 3*touched*(leafOverhead+leafStep))
}

// A position is an entry of a leaf, or the place after its last.
type position struct{ leaf, entry int }

// find returns where a hash is or belongs. Between two leaves, that is the end of the first.
func (s *Sketch) find(hash uint64) (at position, held bool) {
	if len(s.leaves) == 0 {
		return at, false
	}
	at.leaf = sort.Search(len(s.leaves)-1, func(i int) bool { return s.leaves[i+1].hash(0) > hash })
	l := s.leaves[at.leaf]
	at.entry = sort.Search(l.entries, func(i int) bool { return l.hash(i) >= hash })
	return at, at.entry < l.entries && l.hash(at.entry) == hash
}

// insert adds a new item, and drops the greatest hash if that makes one too many. No limit refuses it.
func (s *Sketch) insert(at position, hash uint64, item []byte, pool *slab.Pool) {
	entry := Entry{hash: hash, Item: item, Count: 1}
	at, fits := s.makeRoom(at, item, pool)
	if fits {
		s.leaves[at.leaf] = s.leaves[at.leaf].with(at.entry, entry, pool)
	} else {
		s.leaves = slices.Insert(s.leaves, at.leaf, leafOf([]Entry{entry}, pool))
	}
	s.size++
	if s.size > s.k {
		s.dropGreatest(pool)
	}
}

// makeRoom splits leaves until an item can go in at a position, and returns what that position
// has become. If the item needs a leaf of its own, fits is false and at.leaf is the place for that.
func (s *Sketch) makeRoom(at position, item []byte, pool *slab.Pool) (_ position, fits bool) {
	if len(s.leaves) == 0 {
		return at, false
	}
	if isLarge(len(item)) {
		if at.entry > 0 && at.entry < s.leaves[at.leaf].entries {
			s.split(at, pool)
		}
		return position{leaf: at.leaf + min(at.entry, 1)}, false
	}
	if s.leaves[at.leaf].holdsLargeItem() && at.entry > 0 {
		at = position{leaf: at.leaf + 1}
	}
	for at.leaf < len(s.leaves) && !s.leaves[at.leaf].holdsLargeItem() {
		l := s.leaves[at.leaf]
		if l.used()+entryBytes+len(item) <= maxLeafBytes {
			return at, true
		}
		middle := l.middle()
		s.split(position{at.leaf, middle}, pool)
		if at.entry > middle {
			at = position{at.leaf + 1, at.entry - middle}
		}
	}
	return position{leaf: at.leaf + min(at.entry, 1)}, false
}

// split cuts a leaf in two before an entry, which is not its first.
func (s *Sketch) split(at position, pool *slab.Pool) {
	whole := s.leaves[at.leaf]
	left, right := whole.split(at.entry, pool)
	s.leaves[at.leaf] = left
	s.leaves = slices.Insert(s.leaves, at.leaf+1, right)
}

func (s *Sketch) dropGreatest(pool *slab.Pool) {
	last := len(s.leaves) - 1
	l := s.leaves[last]
	s.limit = l.hash(l.entries-1) - 1
	s.size--
	if l.entries > 1 {
		s.leaves[last] = l.withoutLast(pool)
		return
	}
	pool.Free(&l.table)
	s.leaves = slices.Delete(s.leaves, last, last+1)
}
