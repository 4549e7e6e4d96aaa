package window

import (
	"math"
	"unsafe"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Type is the layout of a Filter. The fields of its header are varints unless marked:
//
//	capacity, error (float), window, seed, expansion, flags, origin (zigzag), tick, due, tables
//	for each table, its shape: limit, blocks, buckets in a block, fingerprint width, salt
var Type = &value.Type{ID: value.TickWindowID, Name: filter.StandardName, Decode: decode}

// flagExpireIdle is the only flag of a header.
const flagExpireIdle = 1

// A log is a series of entries, each starting with one of these bytes.
const (
	opAdd     = 1 // a count from 1 to 255 (byte) and that many hashes (words): add each
	opAdvance = 2 // origin (zigzag), tick
	opGrow    = 3 // a shape: add a table
)

// Type implements value.Value.
func (f *Filter) Type() *value.Type { return Type }

// Overhead implements value.Value.
func (f *Filter) Overhead() int64 {
	return int64(unsafe.Sizeof(*f)) + int64(f.last().level)*int64(unsafe.Sizeof(f.first))
}

// AppendTables implements value.Value.
func (f *Filter) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for t := &f.first; t != nil; t = t.next {
		dst = append(dst, &t.slab)
	}
	return dst
}

// BlockWords implements value.Blocked. The counts are shorter than a block of a
// table that has several, so they are not cut either.
func (f *Filter) BlockWords() (sizes []int) {
	for t := &f.first; t != nil; t = t.next {
		if t.blocks == 1 {
			sizes = append(sizes, t.slab.Len())
		} else {
			sizes = append(sizes, int(t.blockSize))
		}
	}
	return sizes
}

func appendUints(dst []byte, fields ...uint64) []byte {
	for _, x := range fields {
		dst = wire.AppendUint(dst, x)
	}
	return dst
}

// AppendHeader implements value.Value.
func (f *Filter) AppendHeader(dst []byte) []byte {
	s := &f.settings
	var flags uint64
	if s.ExpireIdle {
		flags = flagExpireIdle
	}
	dst = wire.AppendFloat(wire.AppendUint(dst, s.Capacity), s.Error)
	dst = appendUints(dst, uint64(s.WindowMs), s.Seed, uint64(s.Expansion), flags)
	dst = appendUints(wire.AppendInt(dst, f.origin), f.tick, f.due, uint64(f.last().level)+1)
	for t := &f.first; t != nil; t = t.next {
		dst = t.appendTo(dst)
	}
	return dst
}

func (s *shape) appendTo(dst []byte) []byte {
	return appendUints(dst, s.limit, s.blocks, s.buckets, uint64(s.width), s.salt)
}

func readShape(r *wire.Reader, level int) shape {
	s := shape{
		limit: uint64(r.Count(maxLimit)), blocks: uint64(r.Count(maxBlocks)), buckets: uint64(r.Count(maxBlockBuckets)),
		width: uint8(r.Count(maxWidth)), salt: r.Uint(), level: uint8(level),
	}
	r.Require(level < maxTables && s.width >= minWidth && s.buckets%2 == 0 && s.words() <= slab.MaxWords)
	r.Require(s.limit > 0 && s.limit <= s.blocks*s.buckets*bucketSlots)
	return s
}

// readTime reads an origin and a tick. The filter's settings must be valid.
func (f *Filter) readTime(r *wire.Reader) (origin int64, tick uint64) {
	origin = r.Int()
	tick = r.Uint()
	r.Require(origin >= -maxElapsedMs && origin <= maxElapsedMs && tick <= f.maxTick())
	return origin, tick
}

func decode(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	f := &Filter{settings: Settings{
		Capacity: r.Uint(), Error: r.Float(), WindowMs: int64(r.Count(MaxWindowMs)), Seed: r.Uint(),
		Expansion: uint32(r.Count(math.MaxUint32)), ExpireIdle: r.Count(flagExpireIdle) == flagExpireIdle,
	}}
	if f.settings.check() != nil {
		return nil, wire.ErrMalformed
	}
	f.origin, f.tick = f.readTime(r)
	f.due = r.Uint()
	r.Require(f.due == 0 || f.due > f.tick && f.due <= f.tick+liveTicks)
	shapes := make([]shape, r.Count(maxTables))
	r.Require(len(shapes) > 0)
	for level := range shapes {
		shapes[level] = readShape(r, level)
	}
	if err := r.End(); err != nil {
		return nil, err
	}
	if err := f.allocate(shapes, pool); err != nil {
		return nil, err
	}
	return f, nil
}

// allocate gives a decoded filter all of its tables, or none.
func (f *Filter) allocate(shapes []shape, pool *slab.Pool) error {
	var words uint64
	for _, s := range shapes {
		words += s.words()
	}
	if err := pool.Room(8 * int64(words)); err != nil {
		return err
	}
	t := &f.first
	for level, s := range shapes {
		if level > 0 {
			t.next = new(table)
			t = t.next
		}
		if err := t.init(s, pool); err != nil {
			value.Free(f, pool) // the table that failed is empty
			return err
		}
	}
	return nil
}

// An adder is the state of one call that adds items.
type adder struct {
	*value.Edit
	renew   bool
	countAt int // the index of the count of the opAdd that ends the log, or 0 if none does
}

func (a *adder) logAdd(h uint64) {
	if a.countAt == 0 || a.Log[a.countAt] == math.MaxUint8 {
		a.Log = append(a.Log, opAdd, 0)
		a.countAt = len(a.Log) - 1
	}
	a.Log[a.countAt]++
	a.Log = wire.AppendWord(a.Log, h)
}

func (a *adder) logGrow(s shape) {
	a.Log = s.appendTo(append(a.Log, opGrow))
	a.countAt = 0
}

// Apply implements value.Value.
func (f *Filter) Apply(log []byte, pool *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		op := r.Byte()
		switch op {
		case opAdd:
			f.applyAdds(r)
		case opAdvance:
			origin, tick := f.readTime(r)
			r.Require(tick >= f.latestTick())
			if r.Err() == nil {
				f.moveTo(origin, tick, pool)
			}
		case opGrow:
			next := readShape(r, int(f.last().level)+1)
			if err := r.Err(); err != nil {
				return err
			}
			if err := f.addTable(next, pool); err != nil {
				return err
			}
		default:
			r.Require(false)
		}
	}
	return r.Err()
}

func (f *Filter) applyAdds(r *wire.Reader) {
	n := int(r.Byte())
	r.Require(n > 0 && 8*n <= r.Len())
	var b batch
	for ; n > 0 && r.Err() == nil; n -= group {
		hashes := b.hashes[:min(n, group)]
		for i := range hashes {
			hashes[i] = r.Word()
		}
		f.first.fetch(hashes, b.spots[:])
		f.prefetchLater(hashes)
		f.first.prefetchMoves(b.spots[:len(hashes)], f.tick)
		for i, h := range hashes {
			result := f.add(h, &b.spots[i], true)
			r.Require(result == renewed || result == inserted)
		}
	}
}
