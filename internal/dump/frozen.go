package dump

import (
	"errors"

	"winnow/internal/slab"
	"winnow/internal/value"
)

var (
	errLost = errors.New("the value changed during the dump, and what it was could not be kept: " +
		"'maxmemory' left no room, or too many dumps of it ran at once: start again")
	errMoved = errors.New("the key was renamed, moved or flushed during the dump: start again")
)

// frozenSource keeps any value as it is now, but for the tables whose bits only turn on.
func frozenSource(v value.Value, l layout, budget *slab.Budget) source {
	s := source{layout: l}
	tables := value.Tables(v)
	monotone := value.MonotoneTables(v, len(tables))
	for i, t := range tables {
		if i < monotone {
			s.frozen = append(s.frozen, t.Follow(budget))
		} else {
			s.frozen = append(s.frozen, t.Freeze(budget))
		}
	}
	return s
}

// frozenBodyFrom is bodyFrom for frozen tables. It lets go of all that comes before the position.
func (s source) frozenBodyFrom(position int64, now value.Value) (body, error) {
	first := s.layout.table(position)
	for _, f := range s.frozen[:first] {
		f.Release()
	}
	s.frozen[first].Pass(int(position-s.layout[first]) / 8 / slab.ChunkWords)
	guarded := tableSet(now)
	for _, f := range s.frozen[first:] {
		if !f.Readable(guarded) {
			return body{}, errMoved
		}
	}
	return body{layout: s.layout, frozen: &frozenReader{tables: s.frozen, buf: make([]uint64, slab.ChunkWords), table: -1}}, nil
}

// A frozenReader reads frozen tables for one step. Once one is lost, it reads nothing.
type frozenReader struct {
	tables []*slab.Frozen
	lost   bool

	buf          []uint64
	table, chunk int      // that words holds
	words        []uint64 // in buf
}

// writeWords writes words [from, to) of a table.
func (r *frozenReader) writeWords(w *runWriter, table, from, to int) {
	for from < to && !r.lost {
		chunk := from / slab.ChunkWords
		if table != r.table || chunk != r.chunk {
			words, ok := r.tables[table].ReadChunk(chunk, r.buf)
			r.table, r.chunk, r.words, r.lost = table, chunk, words, !ok
			continue
		}
		start := chunk * slab.ChunkWords
		end := min(to, start+slab.ChunkWords)
		w.words(r.words[from-start : end-start])
		from = end
	}
}

func (r *frozenReader) tally(table int) uint64 {
	tally, ok := r.tables[table].Tally()
	r.lost = r.lost || !ok
	return tally
}
