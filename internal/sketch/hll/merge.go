package hll

import (
	"encoding/binary"

	"winnow/internal/sketch"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// CountUnion estimates the number of items that are in any of the sketches.
// Its only error is sketch.ErrMixedHashes.
func CountUnion(sketches []*Sketch) (int64, error) {
	if len(sketches) == 1 {
		return sketches[0].Count(), nil
	}
	hash, err := CommonHash(sketches, sketch.OwnHash)
	if err != nil {
		return 0, err
	}
	return union(sketches, hash).Count(), nil
}

// CommonHash returns the hash of the sketches that hold anything, or else fallback.
func CommonHash(sketches []*Sketch, fallback sketch.Hash) (sketch.Hash, error) {
	hash, found := fallback, false
	for _, s := range sketches {
		if s.empty() {
			continue
		}
		if found && s.hash != hash {
			return hash, sketch.ErrMixedHashes
		}
		hash, found = s.hash, true
	}
	return hash, nil
}

// Merge implements value.Merger. Its plan is empty. Logging the sources' names in
// place of their registers keeps the record small. An empty sketch takes its sources' hash.
func (s *Sketch) Merge(plan []byte, sources []value.Value, pool *slab.Pool) error {
	if len(plan) > 0 {
		return wire.ErrMalformed
	}
	sketches := make([]*Sketch, len(sources))
	for i, source := range sources {
		other, ok := source.(*Sketch)
		if !ok {
			return wire.ErrMalformed
		}
		sketches[i] = other
	}
	was := s.hash
	if s.empty() {
		s.hash, _ = CommonHash(sketches, was) // AddSketches refuses a mix
	}
	err := s.AddSketches(sketches, &value.Edit{Pool: pool})
	if err != nil {
		s.hash = was
	}
	return err
}

// UnionSize returns the most bytes that a new sketch holds once it has merged the sources.
func UnionSize(sources []*Sketch) int64 {
	marks := 0
	for _, s := range sources {
		marks += len(s.marks)
		if s.table != nil || marks > maxMarks {
			return baseOverhead + denseOverhead + registers
		}
	}
	return baseOverhead + 4*int64(capacityFor(marks))
}

// AddSketches adds the items of the sources, which may include s.
func (s *Sketch) AddSketches(sources []*Sketch, e *value.Edit) error {
	hash, err := CommonHash(sources, s.hash)
	if err != nil || hash != s.hash {
		return sketch.ErrMixedHashes
	}
	u := union(sources, hash)
	incoming := len(u.marks)
	if u.table != nil {
		incoming = maxMarks + 1
	}
	if err := s.room(incoming, e.Pool); err != nil {
		return err
	}
	for _, m := range u.marks {
		s.record(m, e)
	}
	if u.table == nil {
		return nil
	}
	if s.raiseAll(u.table.Bytes(), e.Pool) {
		e.Log = append(binary.LittleEndian.AppendUint32(e.Log, 0), u.table.Bytes()...)
	}
	return nil
}

// union returns a sketch that is charged to no budget, for use within one command.
func union(sketches []*Sketch, hash sketch.Hash) *Sketch {
	u := New(hash)
	scratch := slab.NewPool(0)
	seen := map[*Sketch]bool{} // naming a sketch many times adds no work
	for _, s := range sketches {
		if !seen[s] {
			seen[s] = true
			u.absorb(s, scratch)
		}
	}
	return u
}

// absorb adds the items of source to a sketch that union is building. It is not
// for a stored sketch: it neither updates the cache nor follows capacityFor.
func (s *Sketch) absorb(source *Sketch, scratch *slab.Pool) {
	if s.table == nil && source.table == nil {
		s.marks = mergeMarks(s.marks, source.marks)
		if s.hash == sketch.RedisHash {
			s.marks = highestOfEachRegister(s.marks)
		}
		if len(s.marks) > maxMarks {
			s.densify(scratch)
		}
		return
	}
	for _, m := range source.marks {
		s.raise(m.register(), m.rank())
	}
	if source.table != nil {
		if s.table == nil {
			s.densify(scratch)
		}
		words := s.table.Writable(0, s.table.Len())
		for i, word := range source.table.Words() {
			words[i] = maxBytes(words[i], word)
		}
	}
}

// maxBytes returns the greater of each pair of bytes, all below 128.
func maxBytes(a, b uint64) uint64 {
	const tops = 0x8080808080808080
	keepA := ((a | tops) - b) & tops >> 7 * 0xff
	return a&keepA | b&^keepA
}

func mergeMarks(a, b []mark) []mark {
	merged := make([]mark, 0, len(a)+len(b))
	for len(a) > 0 && len(b) > 0 {
		least := min(a[0], b[0])
		merged = append(merged, least)
		if a[0] == least {
			a = a[1:]
		}
		if b[0] == least {
			b = b[1:]
		}
	}
	return append(append(merged, a...), b...)
}

// raiseAll reports whether the registers of a dense sketch changed s.
func (s *Sketch) raiseAll(ranks []byte, pool *slab.Pool) bool {
	changed := s.table == nil
	if changed {
		s.densify(pool)
	}
	for register, rank := range ranks {
		if s.raise(register, rank) {
			changed = true
		}
	}
	return changed
}
