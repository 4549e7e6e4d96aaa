package prefix

import (
	"fmt"
	"slices"

	"winnow/internal/slab"
	"winnow/internal/value"
)

const (
	// maxQuotientBits bounds a table, and so the pause and the spare memory that growth needs.
	maxQuotientBits = 16
	// maxTables bounds a set at about 1 TiB, like any other table.
	maxTables = 1 << 22
)

var errTooLarge = fmt.Errorf("%w: a filter cannot have more than %d tables", slab.ErrNoMemory, maxTables)

// full reports whether a table has so many prefixes that it should double: from 1.75 to
// 2.25 for each quotient. The number depends on the span, because a set's tables fill
// at the same pace and would otherwise all be rebuilt during the same few commands.
// It is highest for a set's only table, in which the structs take a large share of the memory.
func (t *table) full() bool {
	spread := ^value.Mix(t.span.first()) >> 56
	return uint64(t.count)*512 >= (896+spread)<<(t.quotientBits%64)
}

// quotientBitsFor returns the fewest at which there are at most 1.5 prefixes for each quotient.
func quotientBitsFor(count int) int {
	n := blockBits
	for 2*count > 3<<n {
		n++
	}
	return n
}

// respace replaces t by a copy with new gaps and with the prefix of hash in it.
func (s *Set) respace(t *table, hash uint64, p *place, pool *slab.Pool) error {
	length, ok := t.respacedWords(t.words.Words(), p)
	if !ok {
		return s.rebuild(t, hash, pool)
	}
	roomier := &table{shape: t.shape, count: t.count + 1, span: t.span}
	if err := pool.Init(&roomier.words, length); err != nil {
		return err
	}
	t.respace(roomier.words.Writable(0, length), t.words.Words(), hash, p)
	s.replace(t, []*table{roomier}, pool)
	s.countAdd(prefixOf(hash, t.length()).rate())
	return nil
}

// rebuild replaces t by one or more tables that suit its prefixes and that of hash.
func (s *Set) rebuild(t *table, hash uint64, pool *slab.Pool) error {
	length := max(t.length(), s.budget.length(int(t.depth+t.quotientBits), s.items, s.used))
	added := prefixOf(hash, length)
	prefixes := t.appendPrefixes(make(list, 0, t.count+1), t.words.Words(), t.span.first(), 0, t.blocks())
	b := builder{set: s, pool: pool, minLength: length, maxTables: maxTables - len(s.tables) + 1}
	if err := b.build(t.span, prefixes.with(added)); err != nil {
		freeTables(b.tables, pool)
		return err
	}
	s.replace(t, b.tables, pool)
	s.countAdd(added.rate())
	return nil
}

// A builder makes tables for a set. After a failure, the caller frees those that it has made.
type builder struct {
	set       *Set
	pool      *slab.Pool
	minLength int // of the prefixes that the tables will give new items
	maxTables int
	tables    []*table
}

// build appends one or more tables that hold prefixes, which must all lie within span.
func (b *builder) build(span prefix, prefixes list) error {
	quotientBits := quotientBitsFor(len(prefixes))
	if quotientBits > maxQuotientBits {
		return b.split(span, prefixes)
	}
	impliedBits := span.length() + quotientBits
	shortest, longest := prefixes.lengths()
	if shortest < impliedBits {
		prefixes = prefixes.lengthened(impliedBits)
	}
	length := max(longest, b.minLength, b.set.budget.length(impliedBits, b.set.items, b.set.used))
	sh := shape{depth: uint8(span.length()), quotientBits: uint8(quotientBits), width: uint8(length - impliedBits + 1)}
	counts := sh.countByBlock(prefixes)
	if slices.Max(counts) > crowdedBlock {
		return b.split(span, prefixes)
	}
	if len(b.tables) == b.maxTables {
		return errTooLarge
	}
	t := &table{shape: sh, count: uint32(len(prefixes)), span: span}
	words := sh.wordsFor(counts)
	// A table that does not replace another brings an overhead, which is charged later.
	if err := b.pool.Room(8*int64(words) + tableOverhead*int64(len(b.tables))); err != nil {
		return err
	}
	if err := b.pool.Init(&t.words, words); err != nil {
		return err
	}
	sh.write(t.words.Writable(0, words), prefixes, counts)
	b.tables = append(b.tables, t)
	return nil
}

// split builds each half of span. It always ends, however the hashes were chosen: prefixes
// do not overlap, so a span of fewer than crowdedBlock possible ones is never split.
func (b *builder) split(span prefix, prefixes list) error {
	low, high := span.halves()
	middle, _ := slices.BinarySearch(prefixes, span)
	if err := b.build(low, prefixes[:middle]); err != nil {
		return err
	}
	return b.build(high, prefixes[middle:])
}
