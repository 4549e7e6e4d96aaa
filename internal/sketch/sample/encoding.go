package sample

import (
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// overhead counts the Sketch.
const overhead = 48

// Type is the layout of a Sketch.
var Type = &value.Type{ID: value.SampleID, Name: "sample", Decode: decode}

// Type implements value.Value.
func (s *Sketch) Type() *value.Type { return Type }

// Overhead implements value.Value.
func (s *Sketch) Overhead() int64 { return overhead + leafOverhead*int64(len(s.leaves)) }

// AppendTables implements value.Value.
func (s *Sketch) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for _, l := range s.leaves {
		dst = append(dst, &l.table)
	}
	return dst
}

// AppendHeader implements value.Value.
func (s *Sketch) AppendHeader(dst []byte) []byte {
	dst = wire.AppendUint(dst, uint64(s.k))
	dst = wire.AppendWord(dst, s.limit)
	dst = wire.AppendUint(dst, uint64(len(s.leaves)))
	for _, l := range s.leaves {
		dst = wire.AppendUint(dst, uint64(l.entries))
		dst = wire.AppendUint(dst, uint64(l.itemBytes))
	}
	return dst
}

func decode(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	s := &Sketch{k: r.Count(MaxK), limit: r.Word()}
	leaves := r.Count(s.k)
	sizes := *r // they are read twice: to check them, and to make the leaves
	bytes := int64(overhead)
	for i := 0; i < leaves && r.Err() == nil; i++ {
		entries, itemBytes := r.Count(s.k), r.Count(MaxItemBytes)
		used := entryBytes*entries + itemBytes
		r.Require(entries == 1 || entries > 1 && used <= maxLeafBytes)
		s.size += entries
		bytes += int64(leafOverhead + tableBytes(used))
	}
	r.Require(s.k > 0 && s.size <= s.k)
	if err := r.End(); err != nil {
		return nil, err
	}
	if err := pool.Room(bytes); err != nil {
		return nil, err
	}
	s.leaves = make([]*leaf, leaves)
	for i := range s.leaves {
		s.leaves[i] = newLeaf(sizes.Count(s.k), sizes.Count(MaxItemBytes), pool)
	}
	return s, nil
}

// Apply implements value.Value.
func (s *Sketch) Apply(log []byte, pool *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		if lengthPlusOne := r.Count(MaxItemBytes + 1); lengthPlusOne > 0 {
			s.applyNew(r, lengthPlusOne-1, pool)
		} else {
			s.applyRepeat(r)
		}
	}
	return r.Err()
}

func (s *Sketch) applyNew(r *wire.Reader, length int, pool *slab.Pool) {
	item := r.Take(length)
	hash := hashOf(item)
	at, held := s.find(hash)
	r.Require(!held && hash <= s.limit)
	if r.Err() == nil {
		s.insert(at, hash, item, pool)
	}
}

func (s *Sketch) applyRepeat(r *wire.Reader) {
	at, held := s.find(r.Word())
	r.Require(held)
	if r.Err() == nil {
		s.leaves[at.leaf].countAgain(at.entry)
	}
}
