package prefix

import (
	"math/bits"

	"winnow/internal/slab"
)

// A Set is a filter of any size. Its methods that change nothing may run concurrently.
type Set struct {
	directory *directory // nil while there is one table
	tables    []*table   // in the order of their spans, which together are all hashes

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

// The bytes that the structs take on the heap. A table's include its cells in the
// directory, which a set of one table does not have.
const (
	setOverhead   = 64 + 88 // with its first table
	tableOverhead = 88 + 4*48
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

// NearHashFloor reports whether the rate is at most twice what whole hashes would give.
// A tighter rate than that was out of any set's reach, so it is no reason to refuse a union.
func (t Totals) NearHashFloor() bool { return uint64(t.Rate) <= 2*t.Items }

// Totals implements Source.
func (s *Set) Totals() Totals { return Totals{Items: s.items, Rate: s.used} }

// Budget returns the set's budget.
func (s *Set) Budget() Budget { return s.budget }

// SetBudget changes the budget for later adds.
func (s *Set) SetBudget(b Budget) { s.budget = b }

// Overhead returns the bytes held outside the tables' words.
func (s *Set) Overhead() int64 { return setOverhead + tableOverhead*int64(len(s.tables)-1) }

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

// Add adds, in order, those of the wanted hashes that the set does not report yet, and
// returns them. If one does not fit in memory, it also returns the wanted ones from there on.
func (s *Set) Add(hashes []uint64, wanted uint64, pool *slab.Pool) (added, left uint64, err error) {
	s.prefetchBlocks(hashes, wanted)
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
