package prefix

import (
	"math/bits"
	"slices"
	"sort"

	"winnow/internal/filter/prefix/bmi2"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// A directory finds a hash's table in one step. It cuts all hashes into equal cells, two
// to four for each table, and gives the table of each cell's first hash.
type directory struct {
	cells     []*table
	described []bmi2.Table // the same, for package bmi2
	// incomplete says that some tables share a cell. Only chosen hashes split a table so finely.
	incomplete bool
}

func (s *Set) tableOf(hash uint64) *table {
	if s.directory == nil {
		return s.tables[0]
	}
	t := s.directory.cells[value.Scale(hash, uint64(len(s.directory.cells)))]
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
	if s.directory != nil && len(s.directory.cells) == s.directoryCells() {
		s.directory.enter(tables)
	} else {
		s.makeDirectory()
	}
	freeTables([]*table{old}, pool)
}

func (s *Set) directoryCells() int { return 2 << bits.Len(uint(len(s.tables)-1)) }

func (s *Set) makeDirectory() {
	if len(s.tables) == 1 {
		return
	}
	cells := s.directoryCells()
	s.directory = &directory{cells: make([]*table, cells), described: make([]bmi2.Table, cells)}
	s.directory.enter(s.tables)
}

// enter points each cell whose first hash belongs to one of the tables at that table.
func (d *directory) enter(tables []*table) {
	cells := uint64(len(d.cells))
	for _, t := range tables {
		from, withinCell := bits.Mul64(t.span.first(), cells)
		if withinCell != 0 {
			d.incomplete = true
			continue
		}
		described := t.describe()
		for i := from; i <= value.Scale(t.span.last(), cells); i++ {
			d.cells[i] = t
			d.described[i] = described
		}
	}
}
