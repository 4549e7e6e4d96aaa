package prefix

import (
	"math/bits"

	"winnow/internal/filter/prefix/bmi2"
	"winnow/internal/slab"
)

// Group is the most hashes that Probe and Add take. Bit i of their masks stands for hashes[i].
const Group = 64

// cachedItems is the size up to which a set in use is likely to be in the processor's cache.
const cachedItems = 1 << 17

// A batch is the lookups of a group. A lookup reads an index word, and then the block
// that it points to. A batch takes each step for all its hashes before the next, so
// that they wait for memory together.
type batch struct {
	tables  [Group]*table
	indexes [Group]index
	loads   [256]*uint64 // three for each hash at most
}

// findTables finds the wanted hashes' tables, and starts to load their index words.
func (b *batch) findTables(s *Set, hashes []uint64, wanted uint64) {
	n := 0
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted) % Group
		t := s.tableOf(hashes[i])
		b.tables[i] = t
		b.loads[n%Group] = &t.words.Words()[t.quotient(hashes[i])/blockQuotients]
		n++
	}
	slab.PrefetchEach(b.loads[:n])
}

// findBlocks reads the index words, and returns the hashes whose quotients have a run.
// It starts to load their blocks, or all the blocks if always is 1.
func (b *batch) findBlocks(hashes []uint64, wanted, always uint64) (withRun uint64) {
	var n uint64
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted) % Group
		t := b.tables[i]
		words, quotient := t.words.Words(), t.quotient(hashes[i])
		x := index(words[quotient/blockQuotients])
		b.indexes[i] = x
		first, last := min(x.start(), uint(len(words)-1)), min(t.end(x), uint(len(words)-1))
		b.loads[uint8(n)] = &words[first]
		b.loads[uint8(n+1)] = &words[(first+last)/2]
		b.loads[uint8(n+2)] = &words[last]
		hasRun := x.hasRun(quotient)
		withRun |= hasRun << i
		n += 3 * (hasRun | always)
	}
	slab.PrefetchEach(b.loads[:n])
	return withRun
}

// fewHashes is the size below which a group is not worth the steps of a batch.
const fewHashes = 3

// Probe returns those of the wanted hashes of which the set holds a prefix.
func (s *Set) Probe(hashes []uint64, wanted uint64) (found uint64) {
	if len(hashes) >= fewHashes {
		var only [1]bmi2.Table
		tables := s.described(&only)
		if tables == nil {
			return s.probePortable(hashes, wanted)
		}
		found, wanted = bmi2.Probe(tables, hashes, wanted)
	}
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted)
		if s.Has(hashes[i]) {
			found |= 1 << i
		}
	}
	return found
}

// prefetchBlocks starts to load all that an add of the wanted hashes will change.
func (s *Set) prefetchBlocks(hashes []uint64, wanted uint64) {
	if s.items <= cachedItems || len(hashes) < fewHashes {
		return
	}
	var only [1]bmi2.Table
	if tables := s.described(&only); tables != nil {
		bmi2.Prefetch(tables, hashes, wanted)
		return
	}
	var b batch
	b.findTables(s, hashes, wanted)
	b.findBlocks(hashes, wanted, 1)
}

// described returns the directory in the form that package bmi2 takes, or nil if that
// cannot be used. A set of one table saves the memory, and has it described in only.
func (s *Set) described(only *[1]bmi2.Table) []bmi2.Table {
	switch {
	case !bmi2.Available:
		return nil
	case s.directory == nil:
		only[0] = s.tables[0].describe()
		return only[:]
	case s.directory.incomplete:
		return nil
	}
	return s.directory.described
}

func (t *table) describe() bmi2.Table {
	return bmi2.Describe(t.words.Words(), t.depth, t.quotientBits, t.width)
}

func (s *Set) probePortable(hashes []uint64, wanted uint64) (found uint64) {
	var b batch
	b.findTables(s, hashes, wanted)
	for wanted = b.findBlocks(hashes, wanted, 0); wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted) % Group
		t := b.tables[i]
		found |= t.runHas(t.words.Words(), b.indexes[i], hashes[i]) << i
	}
	return found
}
