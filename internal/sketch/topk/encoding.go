package topk

import (
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Type is the layout of a Sketch.
var Type = &value.Type{ID: value.TopKID, Name: "TopK-TYPE", Decode: decode}

// Type implements value.Value.
func (s *Sketch) Type() *value.Type { return Type }

// Overhead implements value.Value.
func (s *Sketch) Overhead() int64 { return emptyOverhead(s.shape.K) + s.list.bytes }

// emptyOverhead counts the Sketch and, for each place, its share of the heap and the map.
func emptyOverhead(k uint64) int64 { return 640 + maxReused + 88*int64(k) }

// AppendTables implements value.Value.
func (s *Sketch) AppendTables(dst []*slab.Slab) []*slab.Slab { return append(dst, &s.table) }

// AppendHeader implements value.Value.
func (s *Sketch) AppendHeader(dst []byte) []byte {
	return s.list.appendTo(s.appendSettings(dst))
}

func (l *list) appendTo(dst []byte) []byte {
	for _, p := range l.heap {
		dst = wire.AppendUint(dst, uint64(p.count))
		if p.count > 0 {
			dst = wire.AppendBytes(dst, p.item)
		}
	}
	return dst
}

func (s *Sketch) appendSettings(dst []byte) []byte {
	dst = wire.AppendUint(wire.AppendUint(wire.AppendUint(dst, s.shape.K), s.shape.Width), s.shape.Depth)
	return wire.AppendWord(wire.AppendFloat(dst, s.shape.Decay), s.decayer.randomState)
}

// initFrom makes s an empty sketch with the settings that appendSettings wrote.
func (s *Sketch) initFrom(r *wire.Reader, pool *slab.Pool) error {
	shape := Shape{K: r.Uint(), Width: r.Uint(), Depth: r.Uint(), Decay: r.Float()}
	randomState := r.Word()
	r.Require(shape.K <= uint64(r.Len()))
	if r.Err() != nil {
		return r.Err()
	}
	err := s.init(shape, pool)
	s.decayer.randomState = randomState
	return err
}

func decode(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	s := new(Sketch)
	if err := s.initFrom(r, pool); err != nil {
		return nil, err
	}
	s.list.read(r)
	if err := r.End(); err != nil {
		value.Free(s, pool)
		return nil, err
	}
	return s, nil
}

func (l *list) read(r *wire.Reader) {
	for i, p := range l.heap {
		p.count = uint32(r.Count(maxCount))
		r.Require(p.count >= l.heap[(i-1)/2].count)
		if p.count > 0 {
			item := r.Bytes()
			hash := value.Hash(item, 0)
			r.Require(l.byHash[hash] == nil)
			l.fill(p, hash, item)
		}
	}
}

// Apply implements value.Value.
func (s *Sketch) Apply(log []byte, _ *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		hash := r.Word()
		increment := r.Count(MaxIncrement)
		r.Require(increment > 0)
		if r.Err() != nil {
			break
		}
		count, joins := s.add(hash, uint32(increment))
		if joins {
			item := r.Bytes()
			r.Require(value.Hash(item, 0) == hash)
			if r.Err() == nil {
				s.list.replaceLeast(hash, item, count)
			}
		}
	}
	return r.Err()
}
