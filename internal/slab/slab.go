// Package slab holds the tables of 64-bit words that filters and sketches are
// made of. A table is charged to a memory budget before it is taken, lives
// outside the Go heap when it is large, and can be read as it was at an earlier
// moment while writes go on.
//
// A slab has no lock of its own: whoever owns it guards it.
package slab

import "bytes"

// A Slab is a table of words, all zero at first. It must not be copied.
type Slab struct {
	words []uint64
	// Tally is a count that is saved after the last word. A table that may be
	// saved with later additions in it (see value.Monotone) keeps its count of
	// items here, so that the two agree.
	Tally uint64

	undo   *undo   // the newest, while a frozen View or a Frozen reads the slab; or else untouched, or nil
	region *region // set when the words are mapped
}

// untouched is the undo of a large slab that has never been written. Writes test
// undo anyway, so this costs them nothing, and IsZero need not read the words.
var untouched = new(undo)

// beforeWrite is called, if undo is set, before words [from, to) change. It is
// not inlined, so that Writable can be.
//
//go:noinline
func (s *Slab) beforeWrite(from, to int) {
	if s.undo == untouched {
		s.undo = nil
		s.region.beforeFirstWrite()
		return
	}
	for u := s.undo; u != nil; u = u.older {
		if u.frozen == nil {
			u.save(s.words, from, to)
			continue
		}
		stillRead := u.frozen.save(from, to)
		if !stillRead {
			s.unlink(u)
		}
	}
}

// sharedWords is the size up to which IsZero needs only the owner's read lock, under which undo may change.
const sharedWords = 2 << 10

// IsZero reports whether every word is zero.
func (s *Slab) IsZero() bool {
	return len(s.words) > sharedWords && s.undo == untouched || AllZero(s.Bytes())
}

// AllZero reports whether every byte of b is zero.
func AllZero(b []byte) bool { return len(b) == 0 || b[0] == 0 && bytes.Equal(b[1:], b[:len(b)-1]) }

// Len returns the number of words.
func (s *Slab) Len() int { return len(s.words) }

// Size returns the number of bytes.
func (s *Slab) Size() int64 { return 8 * int64(len(s.words)) }

// Words returns the table for reading. Changes go through Set or Writable.
func (s *Slab) Words() []uint64 { return s.words }

// Bytes returns the table for reading, as little-endian bytes.
func (s *Slab) Bytes() []byte { return AsBytes(s.words) }

// Set changes word i.
func (s *Slab) Set(i int, word uint64) {
	if s.undo != nil {
		s.beforeSet(i)
	}
	s.words[i] = word
}

// beforeSet keeps Set small enough to be inlined.
//
//go:noinline
func (s *Slab) beforeSet(i int) { s.beforeWrite(i, i+1) }

// Writable returns words [from, to) for changing. The slice is good until the
// owner's lock is released. While a snapshot runs, the cost grows with the
// range, so ask for no more than will change.
func (s *Slab) Writable(from, to int) []uint64 {
	if s.undo != nil {
		s.beforeWrite(from, to)
	}
	return s.words[from:to:to]
}

// Watched reports whether Writable's cost now grows with its range.
func (s *Slab) Watched() bool { return s.undo != nil && s.undo != untouched }

// WritableBytes is Writable for bytes [from, to).
func (s *Slab) WritableBytes(from, to int) []byte {
	return AsBytes(s.Writable(from/8, (to+7)/8))[from%8:][:to-from]
}

// CopyFrom makes s, which must be as long as src, equal to it.
func (s *Slab) CopyFrom(src *Slab) {
	copy(s.Writable(0, s.Len()), src.words)
	s.Tally = src.Tally
}
