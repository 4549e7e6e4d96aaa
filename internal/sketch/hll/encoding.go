package hll

import (
	"encoding/binary"
	"math"

	"winnow/internal/sketch"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Type is the layout of a Sketch. Redis keeps a HyperLogLog in a string.
var Type = &value.Type{ID: value.HyperLogLogID, Name: "string", Decode: decode}

// The first byte of a header.
const (
	sparse = iota
	dense
)

// Type implements value.Value.
func (s *Sketch) Type() *value.Type {
	if s.hash == sketch.RedisHash {
		return RedisType
	}
	return Type
}

// Overhead implements value.Value.
func (s *Sketch) Overhead() int64 {
	if s.table != nil {
		return baseOverhead + denseOverhead
	}
	return baseOverhead + 4*int64(cap(s.marks))
}

// AppendTables implements value.Value.
func (s *Sketch) AppendTables(dst []*slab.Slab) []*slab.Slab {
	if s.table == nil {
		return dst
	}
	return append(dst, s.table)
}

// AppendHeader implements value.Value.
func (s *Sketch) AppendHeader(dst []byte) []byte {
	if s.table != nil {
		return append(dst, dense)
	}
	dst = wire.AppendUint(append(dst, sparse), uint64(len(s.marks)))
	var last mark
	for _, m := range s.marks {
		dst = wire.AppendUint(dst, uint64(m-last))
		last = m
	}
	return dst
}

func decode(header []byte, pool *slab.Pool) (value.Value, error) {
	return New(sketch.OwnHash).decode(header, pool)
}

func (s *Sketch) decode(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	form := r.Byte()
	if form != dense {
		r.Require(form == sparse)
		s.marks = s.readMarks(r)
	}
	err := r.End()
	if err == nil && form == dense {
		s.table, err = pool.New(registers / 8)
	}
	if err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Sketch) readMarks(r *wire.Reader) []mark {
	n := r.Count(maxMarks)
	marks := make([]mark, n, capacityFor(n))
	var last mark
	for i := range marks {
		marks[i] = last + mark(r.Count(math.MaxUint32))
		r.Require(marks[i] > last && s.takes(marks[i]))
		r.Require(s.hash != sketch.RedisHash || i == 0 || marks[i].register() > last.register())
		last = marks[i]
	}
	return marks
}

// takes reports whether an item could have given s that mark.
func (s *Sketch) takes(m mark) bool {
	return m.valid() && (s.hash != sketch.RedisHash || m == redisMark(m.register(), m.rank()))
}

// Apply implements value.Value.
func (s *Sketch) Apply(log []byte, pool *slab.Pool) error {
	for len(log) >= 4 {
		m := mark(binary.LittleEndian.Uint32(log))
		log = log[4:]
		switch {
		case s.takes(m):
			s.insert(m, pool)
		case m == 0 && len(log) >= registers:
			s.raiseAll(log[:registers], pool)
			log = log[registers:]
		default:
			return wire.ErrMalformed
		}
	}
	return wire.NewReader(log).End()
}
