package sample

import (
	"iter"
	"math"
)

// An Entry is an item of a sample. Its bytes are good until the sample's next change.
type Entry struct {
	Item  []byte
	Count uint64
	hash  uint64
}

// K returns how many items the sample keeps at most.
func (s *Sketch) K() int { return s.k }

// Size returns how many items it holds.
func (s *Sketch) Size() int { return s.size }

// Fraction returns each distinct item's chance of being in the sample: 1 while that holds them all.
func (s *Sketch) Fraction() float64 { return fractionUpTo(s.limit) }

func fractionUpTo(limit uint64) float64 { return (float64(limit) + 1) * 0x1p-64 }

// StandardError returns that of the distinct count, as a share of it. The size
// is a binomial draw from the distinct items, so its variance is size·(1 − fraction).
func (s *Sketch) StandardError() float64 {
	return math.Sqrt((1 - s.Fraction()) / float64(max(s.size, 1)))
}

// All returns the entries in order of hash, so the first n of them are a uniform sample too.
func (s *Sketch) All() iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for c := s.cursor(); !c.done(); c.next() {
			if !yield(c.entry()) {
				return
			}
		}
	}
}

// Distinct estimates how many distinct items came from least to most times.
func (s *Sketch) Distinct(least, most uint64) int64 {
	if least <= 1 && most >= MaxCount {
		return scaleUp(s.size, s.limit)
	}
	matches := 0
	for _, l := range s.leaves {
		for i := range l.entries {
			if count := l.count(i); count >= least && count <= most {
				matches++
			}
		}
	}
	return scaleUp(matches, s.limit)
}

// scaleUp estimates the size of a set of which n items have a hash within the limit.
// With the limit at the first hash that was dropped, this has no bias.
func scaleUp(n int, limit uint64) int64 {
	estimate := math.Round(float64(n) / fractionUpTo(limit))
	if estimate >= math.MaxInt64 {
		return math.MaxInt64
	}
	return int64(estimate)
}

// Common estimates how many distinct items are in every one of the streams, of which there is at least one.
func Common(sketches []*Sketch) int64 {
	limit := leastLimit(sketches)
	others := make([]cursor, len(sketches)-1)
	for i, s := range sketches[1:] {
		others[i] = s.cursor()
	}
	common := 0
	for c := sketches[0].cursor(); !c.done() && c.hash() <= limit; c.next() {
		if allReach(others, c.hash()) {
			common++
		}
	}
	return scaleUp(common, limit)
}

// allReach moves cursors on to a hash, until it finds one that lacks it.
func allReach(cursors []cursor, hash uint64) bool {
	for i := range cursors {
		c := &cursors[i]
		for !c.done() && c.hash() < hash {
			c.next()
		}
		if c.done() || c.hash() != hash {
			return false
		}
	}
	return true
}

// leastLimit returns the hash up to which every one of the samples is complete.
// Above it, an item that one of them lacks may have come there all the same.
func leastLimit(sketches []*Sketch) uint64 {
	limit := uint64(everyHash)
	for _, s := range sketches {
		limit = min(limit, s.limit)
	}
	return limit
}

// A cursor walks a sample in order of hash.
type cursor struct {
	leaves []*leaf // from the one that it is in
	at     int
}

func (s *Sketch) cursor() cursor { return cursor{leaves: s.leaves} }

func (c *cursor) done() bool { return len(c.leaves) == 0 }

func (c *cursor) hash() uint64 { return c.leaves[0].hash(c.at) }

func (c *cursor) entry() Entry { return c.leaves[0].entry(c.at) }

func (c *cursor) next() {
	c.at++
	if c.at == c.leaves[0].entries {
		c.leaves = c.leaves[1:]
		c.at = 0
	}
}
