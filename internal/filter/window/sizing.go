package window

import (
	"errors"
	"fmt"
	"math"

	"winnow/internal/filter"
	"winnow/internal/slab"
)

const (
	// firstLimit is the first table's entries for each item of the capacity. Even
	// traffic keeps up to 13/12 live, and the rest is for its ups and downs.
	firstLimit = 1.12
	// maxLoad is the share of a table's slots that are in use at its limit. Adds slow down beyond it.
	maxLoad = 0.9
	// firstShare is the part of the rate that the first table may use.
	firstShare = 0.9

	// Narrower fingerprints than minWidth name too few other buckets to fill a table.
	minWidth = 6
	// maxWidth is what eight bytes hold from any bit of the first.
	maxWidth = 57
	// maxBlockBuckets is large enough that all blocks fill to within about 2% of each other.
	maxBlockBuckets = 1 << 14
	// maxLimit is more than any slab holds, and small enough that no size wraps.
	maxLimit  = 1 << 42
	maxBlocks = 1 << 27
	// maxTables is more than doubling reaches below maxLimit.
	maxTables = 48
)

var (
	errSettings = errors.New("a filter needs a capacity above 0 and an error rate between 0 and 1")
	errWindow   = errors.New("a window must be between 1 millisecond and 100 years")
	errTooTight = errors.New("the error rate is too low for a window filter of this capacity")
	errTooLarge = fmt.Errorf("%w: a layer cannot be larger than 1 TiB", slab.ErrNoMemory)
)

// A shape is the geometry of a table.
type shape struct {
	limit   uint64 // of live entries
	blocks  uint64
	buckets uint64 // in each block; even
	salt    uint64 // 0 in the first table
	width   uint8  // bits in a fingerprint
	level   uint8  // how many tables come before it
}

func (s *shape) bucketBits() uint64   { return bucketSlots * (tickBits + uint64(s.width)) }
func (s *shape) fingerprints() uint64 { return 1<<(s.width&63) - 1 }
func (s *shape) pages() uint64        { return (s.buckets + pageBuckets - 1) / pageBuckets }
func (s *shape) blockWords() uint64   { return s.pages() + (s.buckets*s.bucketBits()+63)/64 }

func (s *shape) words() uint64 {
	words := s.blocks*s.blockWords() + 1 + countsWords
	if s.level > 0 {
		words += countsWords
	}
	return words
}

// rate bounds the false-positive rate of n entries. Each matches one fingerprint
// in two buckets, and the 64-bit hashes divide among those to within one.
func (s *shape) rate(n uint64) float64 {
	places := float64(s.blocks) * float64(s.buckets) * float64(s.fingerprints())
	return 2 * float64(n) * (1/places + 0x1p-64)
}

// planTable returns the smallest table that holds limit entries within a rate.
// If no fingerprint is wide enough for that, it has the widest.
func planTable(level uint8, limit, budget float64) (shape, error) {
	if limit > maxLimit {
		return shape{}, errTooLarge
	}
	// A small table needs more spare slots, since chance crowds its buckets more.
	buckets := math.Ceil(max(limit/maxLoad, limit+3*math.Sqrt(limit)) / bucketSlots)
	blocks := math.Ceil(buckets / maxBlockBuckets)
	s := shape{
		limit: uint64(limit), blocks: uint64(blocks), buckets: 2 * uint64(math.Ceil(buckets/blocks/2)),
		width: minWidth, level: level,
	}
	for s.width < maxWidth && s.rate(s.limit) > budget {
		s.width++
	}
	if s.words() > slab.MaxWords {
		return shape{}, errTooLarge
	}
	return s, nil
}

func (s Settings) check() error {
	validRate := s.Error > 0 && s.Error < 1
	switch {
	case s.Capacity == 0 || !validRate:
		return errSettings
	case s.WindowMs < 1 || s.WindowMs > MaxWindowMs:
		return errWindow
	case s.Capacity > maxLimit:
		return errTooLarge
	}
	return nil
}

func (s Settings) firstShape() (shape, error) {
	if err := s.check(); err != nil {
		return shape{}, err
	}
	// Chance moves a small count by a larger share of itself.
	capacity := float64(s.Capacity)
	limit := math.Ceil(max(firstLimit*capacity, capacity*liveTicks/ticksPerWindow+2*math.Sqrt(capacity)))
	first, err := planTable(0, limit, firstShare*s.Error)
	if err == nil && first.rate(first.limit) > firstShare*s.Error {
		return shape{}, errTooTight
	}
	return first, err
}

// nextShape sizes one more table. Table n takes 1/(n+1) of the rate that the
// others leave, so there is always some left.
//
// The second table holds the capacity once more. That is all that traffic within
// the capacity can need: at worst, two full bursts just over a window apart are
// live together.
func (f *Filter) nextShape() (shape, error) {
	last := f.last()
	limit := float64(f.settings.Capacity)
	if last.level > 0 {
		if f.settings.Expansion == 0 {
			return shape{}, filter.ErrFull
		}
		limit = float64(last.limit) * float64(max(2, f.settings.Expansion))
	}
	left := f.settings.Error
	for t := &f.first; t != nil; t = t.next {
		left -= t.rate(t.limit)
	}
	level := last.level + 1
	next, err := planTable(level, limit, left/float64(level+1))
	if err != nil {
		return shape{}, err
	}
	if level == maxTables || next.rate(next.limit) > left {
		return shape{}, filter.ErrMaxLayers
	}
	next.salt = newSalt()
	return next, nil
}

// CanGrow reports whether a filter of these settings would be able to grow far.
// It cannot if the rate is near what its fingerprints, or the hash, can reach.
func (s Settings) CanGrow() bool {
	return s.Expansion > 0 && s.Error >= max(1e-13, float64(s.Capacity)*0x1p-54)
}

// Bytes returns the size of the table that New would take.
func Bytes(s Settings) (int64, error) {
	first, err := s.firstShape()
	if err != nil {
		return 0, err
	}
	return 8 * int64(first.words()), nil
}
