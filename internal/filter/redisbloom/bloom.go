package redisbloom

import (
	"math"
	"math/bits"
	"slices"

	"winnow/internal/filter"
	"winnow/internal/murmur"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// A Bloom is a scalable Bloom filter (Almeida and others, 2007) whose layers use
// double hashing (Kirsch and Mitzenmacher, 2006).
type Bloom struct {
	options, expansion uint32
	layers             []bloomLayer // oldest first
}

// A bloomLayer counts its items in its table's Tally, not in its header.
type bloomLayer struct {
	LayerHeader
	table *slab.Slab
}

// A probe stands for an item, which owns the bits (start + i·step) mod Bits.
type probe struct{ start, step uint64 }

var _ filter.Standard = (*Bloom)(nil)

// The entries of a Bloom's log.
const (
	logSet  = 1 // a probe of the newest layer, then its new Tally: a snapshot may hold a later one
	logGrow = 2 // a LayerHeader
)

// Type returns BloomType.
func (*Bloom) Type() *value.Type { return BloomType }

// Monotone marks that bits only turn on.
func (*Bloom) Monotone() {}

// AppendTables appends the layers, oldest first.
func (f *Bloom) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for i := range f.layers {
		dst = append(dst, f.layers[i].table)
	}
	return dst
}

// LayerSizes implements Filter.
func (f *Bloom) LayerSizes() []int64 {
	sizes := make([]int64, len(f.layers))
	for i := range f.layers {
		sizes[i] = int64(f.layers[i].Bytes)
	}
	return sizes
}

// Overhead implements value.Value.
func (f *Bloom) Overhead() int64 { return 32 + 120*int64(len(f.layers)) }

func (f *Bloom) newest() *bloomLayer { return &f.layers[len(f.layers)-1] }

// hash works out the probes of the first items, a batch at most, and returns them.
func (f *Bloom) hash(items [][]byte, probes *[batch]probe) []probe {
	items = items[:min(len(items), batch)]
	for i, item := range items {
		start := murmur.Sum64(item, murmur.M64)
		probes[i] = probe{start, murmur.Sum64(item, start)}
		if l := f.newest(); len(items) > 1 && l.Bytes > cachedBytes {
			l.prefetch(probes[i])
		}
	}
	return probes[:len(items)]
}

// prefetch asks for an item's first few bits, which settle most misses.
func (l *bloomLayer) prefetch(p probe) {
	for range min(l.Hashes, 4) {
		slab.Prefetch(&l.table.Words()[p.start%l.Bits/64])
		p.start += p.step
	}
}

func (l *bloomLayer) has(p probe) bool {
	words := l.table.Words()
	for range l.Hashes {
		if bit := p.start % l.Bits; words[bit/64]>>(bit%64)&1 == 0 {
			return false
		}
		p.start += p.step
	}
	return true
}

func (l *bloomLayer) set(p probe) {
	words := l.table.Words()
	for range l.Hashes {
		bit := p.start % l.Bits
		l.table.Set(int(bit/64), words[bit/64]|1<<(bit%64))
		p.start += p.step
	}
}

func (f *Bloom) has(p probe) bool {
	for i := len(f.layers) - 1; i >= 0; i-- {
		if f.layers[i].has(p) {
			return true
		}
	}
	return false
}

// Contains implements filter.Filter.
func (f *Bloom) Contains(items [][]byte, found []bool, _ filter.Clock) {
	var probes [batch]probe
	for first := 0; first < len(items); first += batch {
		for i, p := range f.hash(items[first:], &probes) {
			found[first+i] = f.has(p)
		}
	}
}

// AddNew implements filter.Filter.
func (f *Bloom) AddNew(items [][]byte, added []bool, _ filter.Clock, e *value.Edit) (int, error) {
	var probes [batch]probe
	for first := 0; first < len(items); first += batch {
		for i, p := range f.hash(items[first:], &probes) {
			added[first+i] = false
			if f.has(p) {
				continue
			}
			if err := f.add(p, e); err != nil {
				return first + i, err
			}
			added[first+i] = true
		}
	}
	return len(items), nil
}

func (f *Bloom) add(p probe, e *value.Edit) error {
	if l := f.newest(); l.table.Tally >= l.Capacity {
		if err := f.grow(e); err != nil {
			return err
		}
	}
	l := f.newest()
	l.set(p)
	l.table.Tally++
	e.Log = wire.AppendWord(wire.AppendWord(append(e.Log, logSet), p.start), p.step)
	e.Log = wire.AppendUint(e.Log, l.table.Tally)
	return nil
}

func (f *Bloom) grow(e *value.Edit) error {
	if f.options&optionFixed != 0 {
		return filter.ErrFull
	}
	next, err := f.newest().next(f.expansion)
	if err == nil {
		err = f.appendLayer(next, e.Pool)
	}
	if err == nil {
		e.Log = appendFields(append(e.Log, logGrow), next)
	}
	return err
}

func (f *Bloom) appendLayer(h LayerHeader, pool *slab.Pool) error {
	if len(f.layers) == maxBloomLayers {
		return filter.ErrMaxLayers
	}
	if err := h.check(); err != nil {
		return err
	}
	table, err := newTable(int64(h.Bytes), pool)
	if err == nil {
		f.layers = append(f.layers, bloomLayer{h, table})
	}
	return err
}

// Apply implements value.Value.
func (f *Bloom) Apply(log []byte, pool *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		switch r.Byte() {
		case logSet:
			p := probe{start: r.Word(), step: r.Word()}
			tally := r.Uint()
			if r.Err() == nil {
				f.newest().set(p)
				f.newest().table.Tally = tally
			}
		case logGrow:
			header := readFields[LayerHeader](r.Take(layerHeaderSize))
			if err := f.appendLayer(header, pool); err != nil {
				return err
			}
		default:
			r.Require(false)
		}
	}
	return r.Err()
}

// Cleared implements filter.Filter.
func (f *Bloom) Cleared(pool *slab.Pool) (value.Value, error) {
	empty := &Bloom{options: f.options, expansion: f.expansion, layers: slices.Clone(f.layers[:1])}
	empty.layers[0].Items = 0
	return empty.withTables(pool)
}

// Summary implements filter.Filter.
func (f *Bloom) Summary(filter.Clock) filter.Summary {
	s := filter.Summary{Kind: "redisbloom-bloom", Layers: len(f.layers), ErrorTarget: f.layers[0].Error}
	if f.options&optionFixed == 0 {
		// The first layer has half of the rate, so that the halvings sum to all of it.
		s.ErrorTarget = min(1, 2*s.ErrorTarget)
		s.Expansion = f.expansion
	}
	for i := range f.layers {
		s.Items = addCapped(s.Items, f.layers[i].table.Tally)
		s.Capacity = addCapped(s.Capacity, f.layers[i].Capacity)
	}
	return s
}

// ErrorNow implements filter.Filter. A layer errs when every probe meets a set bit.
func (f *Bloom) ErrorNow(filter.Clock) (rate float64) {
	for _, l := range f.layers {
		rate += (1 - rate) * math.Pow(fill(l.table, int64(l.Bytes), 8, bits.OnesCount64), float64(l.Hashes))
	}
	return rate
}

// Layers implements filter.Standard.
func (f *Bloom) Layers() []filter.Layer {
	layers := make([]filter.Layer, len(f.layers))
	for i, l := range f.layers {
		layers[i] = filter.Layer{Bytes: int64(l.Bytes), Hashes: int(l.Hashes), Capacity: l.Capacity, Items: l.table.Tally, Error: l.Error}
	}
	return layers
}
