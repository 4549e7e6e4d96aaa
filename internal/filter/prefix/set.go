package prefix

import (
	"math/bits"
	"slices"
	"sort"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// A Set is a filter of any size. Its methods that change nothing may run concurrently.
type Set struct {
	// directory[i] is the table of the first hash that value.Scale maps to i. It has at
	// most four cells for each table, so a table that chosen hashes have split very
	// finely may be missing from it.
	directory []*table
	tables    []*table // in the order of their spans, which together are all hashes

	budget Budget
	used   Rate
	items  uint64
}

// A table holds the prefixes of one span of hashes.
type table struct {
	shape
	count uint32 // of its prefixes
	span  prefix
	words slab.Slab
	kept  slab.Keeper
}

// The bytes that a Set, and each table with its cells in the directory, take on the heap.
const (
	setOverhead   = 80
	tableOverhead = 104
)

// New returns an empty set.
func New(b Budget, pool *slab.Pool) (*Set, error) { return Unite(nil, Totals{}, b, pool) }

// Totals are the sums over all of a set.
type Totals struct {
	// Items counts the adds that were new. After a union it is an estimate.
	Items uint64
	// Rate is exactly the share of all hashes that the set reports.
	Rate Rate
}

// Totals implements Source.
func (s *Set) Totals() Totals { return Totals{Items: s.items, Rate: s.used} }

// Budget returns the set's budget.
func (s *Set) Budget() Budget { return s.budget }

// SetBudget changes the budget for later adds.
func (s *Set) SetBudget(b Budget) { s.budget = b }

// Overhead returns the bytes held outside the tables' words.
func (s *Set) Overhead() int64 { return setOverhead + tableOverhead*int64(len(s.tables)) }

// Bytes returns the size of the tables' words.
func (s *Set) Bytes() (size int64) {
	for _, t := range s.tables {
		size += t.words.Size()
	}
	return size
}

// AppendTables appends the tables, in the order of the header.
func (s *Set) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for _, t := range s.tables {
		dst = append(dst, &t.words)
	}
	return dst
}

// AppendKept keeps each table as it is now, and appends them in the order of AppendTables.
func (s *Set) AppendKept(dst []*slab.Kept) []*slab.Kept {
	for _, t := range s.tables {
		dst = append(dst, t.kept.Keep())
	}
	return dst
}

// Free gives the tables back.
func (s *Set) Free(pool *slab.Pool) { freeTables(s.tables, pool) }

func freeTables(tables []*table, pool *slab.Pool) {
	for _, t := range tables {
		t.kept.BeforeChange(&t.words, pool)
		pool.Free(&t.words)
	}
}

func (s *Set) tableOf(hash uint64) *table {
	t := s.directory[value.Scale(hash, uint64(len(s.directory)))]
	if hash > t.span.last() {
		return s.tables[s.search(hash)]
	}
	return t
}

// search returns the position of a hash's table in s.tables.
func (s *Set) search(hash uint64) int {
	return sort.Search(len(s.tables), func(i int) bool { return s.tables[i].span.last() >= hash })
}

// replace puts tables that cover the span of old in its place, and frees it.
func (s *Set) replace(old *table, tables []*table, pool *slab.Pool) {
	at := s.search(old.span.first())
	s.tables = slices.Replace(s.tables, at, at+1, tables...)
	if len(s.directory) == s.directoryCells() {
		s.enter(tables)
	} else {
		s.makeDirectory()
	}
	freeTables([]*table{old}, pool)
}

func (s *Set) directoryCells() int { return 1 << bits.Len(uint(2*(len(s.tables)-1))) }

func (s *Set) makeDirectory() {
	s.directory = make([]*table, s.directoryCells())
	s.enter(s.tables)
}

// enter points each cell whose first hash belongs to one of the tables at that table.
func (s *Set) enter(tables []*table) {
	cells := uint64(len(s.directory))
	for _, t := range tables {
		from, past := bits.Mul64(t.span.first(), cells)
		if past != 0 {
			continue // the table starts and ends within one cell
		}
		for i := from; i <= value.Scale(t.span.last(), cells); i++ {
			s.directory[i] = t
		}
	}
}

// Has reports whether the set holds a prefix of hash.
func (s *Set) Has(hash uint64) bool {
	t := s.tableOf(hash)
	return t.has(t.words.Words(), hash)
}

// Prefetch starts to load the index word that a lookup of hash reads first.
func (s *Set) Prefetch(hash uint64) {
	t := s.tableOf(hash)
	slab.Prefetch(&t.words.Words()[t.quotient(hash)/blockQuotients])
}

// Group is the most hashes that Probe and Add take. Bit i of their masks stands for hashes[i].
const Group = 64

// cachedItems is the size up to which a set in use is likely to be in the processor's cache.
const cachedItems = 1 << 17

// A batch is what the lookups of a group have found out so far.
type batch struct {
	tables  [Group]*table
	indexes [Group]index
}

// load finds the wanted hashes' tables and index words, and starts to load their blocks.
// Each step is taken for all of them before the next, so that they wait for memory
// together. It returns the hashes whose quotients have a run.
func (s *Set) load(b *batch, hashes []uint64, wanted uint64) (withRun uint64) {
	for rest := wanted; rest != 0; rest &= rest - 1 {
		i := bits.TrailingZeros64(rest) % Group
		t := s.tableOf(hashes[i])
		quotient := t.quotient(hashes[i])
		b.tables[i] = t
		b.indexes[i] = index(t.words.Words()[quotient/blockQuotients])
		withRun |= b.indexes[i].hasRun(quotient) << i
	}
	return withRun
}

// prefetchBlocks starts to load the first and the last word of the wanted hashes' blocks.
func (b *batch) prefetchBlocks(wanted uint64) {
	var addresses [2 * Group]*uint64
	n := 0
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted) % Group
		t, x := b.tables[i], b.indexes[i]
		words := t.words.Words()
		last := uint(len(words) - 1)
		addresses[n] = &words[min(x.start(), last)]
		addresses[n+1] = &words[min(t.end(x)-1, last)]
		n += 2
	}
	slab.PrefetchEach(addresses[:n])
}

// Probe returns those of the wanted hashes of which the set holds a prefix.
func (s *Set) Probe(hashes []uint64, wanted uint64) (found uint64) {
	var b batch
	wanted = s.load(&b, hashes, wanted)
	if s.items > cachedItems {
		b.prefetchBlocks(wanted)
	}
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted) % Group
		t := b.tables[i]
		found |= t.runHas(t.words.Words(), b.indexes[i], hashes[i]) << i
	}
	return found
}

// Add adds, in order, those of the wanted hashes that the set does not report yet, and
// returns them. If one does not fit in memory, it also returns the wanted ones from there on.
func (s *Set) Add(hashes []uint64, wanted uint64, pool *slab.Pool) (added, left uint64, err error) {
	if s.items > cachedItems && wanted&(wanted-1) != 0 {
		var b batch
		s.load(&b, hashes, wanted)
		b.prefetchBlocks(wanted)
	}
	var p place
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted)
		t := s.tableOf(hashes[i])
		t.find(t.words.Words(), hashes[i], &p)
		if p.present {
			continue
		}
		if err := s.insert(t, hashes[i], &p, pool); err != nil {
			return added, wanted, err
		}
		added |= 1 << i
	}
	return added, 0, nil
}

// insert adds a hash at its place in t. When it fails it has changed nothing.
func (s *Set) insert(t *table, hash uint64, p *place, pool *slab.Pool) error {
	cost := prefixOf(hash, t.length()).rate()
	tooCostly := cost > s.budget.left(s.used)/2 && t.length() < maxLength
	if tooCostly || t.full() || p.damaged || p.index.count() >= fullBlock {
		return s.rebuild(t, hash, pool)
	}
	words := t.words.Words()
	m, ok := t.findGap(words, p)
	if !ok {
		return s.respace(t, hash, p, pool)
	}
	t.kept.BeforeChange(&t.words, pool)
	// The insert writes to just these two ranges, whose old contents a snapshot may need.
	t.words.Writable(int(p.block()), int(m.lastBlock)+1)
	t.words.Writable(int(p.index.start()), int(m.end))
	t.insert(words, hash, p, m)
	t.count++
	s.countAdd(cost)
	return nil
}

func (s *Set) countAdd(cost Rate) {
	s.items = min(s.items+1, maxItems)
	s.used = min(s.used+cost, certain-1)
}
