// Package bloom holds the standard filters. Each is some Bloom layers, and perhaps
// an overflow, which is a set of hash prefixes (package prefix) that grows without limit:
//
//   - A reserved filter has one layer, and overflows when that is full.
//   - An Unreserved filter has only an overflow.
//   - A filter from format 1 has no overflow, and grows by adding layers (Almeida
//     et al., "Scalable Bloom Filters", 2007). So do the generations of a Window.
//   - The union of any of these has the layers and the overflow of them all.
//
// Once a filter has an overflow, every new item goes there.
//
// A layer is an array of 512-bit lines. An item sets k bits in each of a few
// lines, usually one, so a lookup costs one cache miss and not k (Putze, Sanders
// and Singler, "Cache-, Hash- and Space-Efficient Bloom Filters", 2007):
//
//	x = Mix(hash + salt)            one for each layer and each of its lines
//	line = x * lines / 2^64
//	scramble(x) = | bit 6 | ... | bit 1 | bit 0 |   nine bits each
//
// A layer of up to 1 KiB is flat instead: the bits fall anywhere in it, which
// is more accurate and lets its size be any number of words.
package bloom

import (
	"math/bits"

	"winnow/internal/filter"
	"winnow/internal/filter/prefix"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// MaxLayers bounds the cost of a lookup. Only a filter that adds layers, with an
// expansion of 1, can reach it.
const MaxLayers = 2048

// Settings are what a user chooses about a filter.
type Settings struct {
	Capacity  uint64
	Error     float64
	Expansion uint32 // 0: the filter never grows
	Seed      uint64
	// Overflows makes a full filter start an overflow, and not another layer. The
	// expansion then only says how much it is expected to grow.
	Overflows bool
}

// A Filter is a standard filter. Most have one layer and servers hold millions
// of them, so the first layer is inline and the rest is shared or absent.
type Filter struct {
	spec  *spec
	first slab.Slab // empty in the Filter of an Unreserved one, until a merge brings layers
	grown *growth
}

// A growth is what a filter has beyond its first layer.
type growth struct {
	layers   []layer
	overflow *prefix.Set
}

// New returns an empty filter.
func New(s Settings, pool *slab.Pool) (*Filter, error) {
	s.Overflows = s.Overflows && s.Expansion > 0
	sp, err := specFor(s)
	if err != nil {
		return nil, err
	}
	return newFilter(sp, pool)
}

func newFilter(sp *spec, pool *slab.Pool) (*Filter, error) {
	f := &Filter{spec: sp}
	if err := pool.Init(&f.first, sp.first.words); err != nil {
		return nil, err
	}
	return f, nil
}

func (f *Filter) layerCount() int {
	if f.grown == nil {
		return 1
	}
	return min(f.first.Len(), 1) + len(f.grown.layers)
}

func (f *Filter) layer(i int) layer {
	if i == 0 {
		return layer{shape: &f.spec.first, table: &f.first}
	}
	return f.grown.layers[i-1]
}

// group is how many items are hashed, prefetched and then probed together. A set
// of a group's items is passed around as a mask, in which bit i stands for item i.
const group = 64

// firstN returns the mask of a group's first n items.
func firstN(n int) (mask uint64) { return 1<<n - 1 }

// hashGroup hashes the first group of items into buf, and returns the part of buf
// that it filled. After every few items it prefetches their first lines in the
// newest layer, so that it hashes the next few while those lines are loading.
func (f *Filter) hashGroup(buf *[group]uint64, items [][]byte) []uint64 {
	hashes := buf[:min(len(items), group)]
	if f.first.Len() == 0 {
		value.HashAll(hashes, items, f.spec.Seed)
		return hashes
	}
	newest := f.layer(f.layerCount() - 1)
	words := newest.table.Words()
	salt := newest.salt(0)
	var lines [slab.Burst]int
	for at := 0; at < len(hashes); at += slab.Burst {
		burst := hashes[at:min(at+slab.Burst, len(hashes))]
		value.HashAll(burst, items[at:], f.spec.Seed)
		if len(words) <= maxFlatWords {
			continue
		}
		for i, hash := range burst {
			lines[i] = lineWords * pick(value.Mix(hash+salt), len(words)/lineWords)
		}
		slab.PrefetchAll(words, lines[:len(burst)])
	}
	return hashes
}

// Prefetch implements filter.Prefetcher.
func (f *Filter) Prefetch(item []byte) {
	if set := f.overflow(); set != nil {
		set.Prefetch(value.Hash(item, f.spec.Seed))
	}
	if f.first.Len() == 0 {
		return
	}
	l := f.layer(f.layerCount() - 1)
	words := l.table.Words()
	if len(words) > maxFlatWords {
		slab.Prefetch(&lineAt(words, value.Mix(value.Hash(item, f.spec.Seed)+l.salt(0)))[0])
		return
	}
	// The bits of a flat layer can be anywhere in it, so load it from end to end.
	last := len(words) - 1
	slab.PrefetchAll(words, []int{0, last / 3, 2 * last / 3, last})
}

// unpack sets flags[i] to bit i of mask.
func unpack(mask uint64, flags []bool) {
	for i := range flags {
		flags[i] = mask&1 != 0
		mask >>= 1
	}
}

// Contains implements filter.Filter.
func (f *Filter) Contains(items [][]byte, found []bool, _ filter.Clock) {
	if len(items) == 1 && f.grown == nil {
		found[0] = f.layer(0).has(value.Hash(items[0], f.spec.Seed))
		return
	}
	var buf [group]uint64
	for at := 0; at < len(items); at += group {
		hashes := f.hashGroup(&buf, items[at:])
		mask := f.probe(hashes, f.layerCount(), true)
		if set := f.overflow(); set != nil {
			mask |= set.Probe(hashes, firstN(len(hashes))&^mask)
		}
		unpack(mask, found[at:at+len(hashes)])
	}
}

// probe returns the items that one of the first n layers holds. It asks the newest
// of them first, which holds the most. prefetched says that the caller has already
// prefetched each item's first line in that layer.
func (f *Filter) probe(hashes []uint64, n int, prefetched bool) (found uint64) {
	all := firstN(len(hashes))
	for i := n - 1; i >= 0 && found != all; i-- {
		found |= f.layer(i).probe(hashes, all&^found, prefetched && i == n-1)
	}
	return found
}

// AddNew implements filter.Filter.
func (f *Filter) AddNew(items [][]byte, added []bool, _ filter.Clock, e *value.Edit) (int, error) {
	var buf [group]uint64
	for at := 0; at < len(items); at += group {
		fresh, n, err := f.add(f.hashGroup(&buf, items[at:]), e)
		unpack(fresh, added[at:at+n])
		if err != nil {
			return at + n, err
		}
	}
	return len(items), nil
}

// add adds one group from hashGroup, and grows the filter as it fills. It returns the
// items that were new, and how many items came before the one that it had to refuse.
func (f *Filter) add(hashes []uint64, e *value.Edit) (fresh uint64, n int, err error) {
	if f.overflow() != nil {
		return f.addToOverflow(hashes, firstN(len(hashes))&^f.probe(hashes, f.layerCount(), true), e)
	}
	last := f.layerCount() - 1
	pending := firstN(len(hashes)) &^ f.probe(hashes, last, false)
	for ; ; last++ {
		var set uint64
		newest := f.layer(last)
		before := newest.table.Tally
		set, pending = newest.add(hashes, pending)
		e.Log = appendAdds(e.Log, last, before, hashes, set)
		fresh |= set
		if pending == 0 {
			return fresh, len(hashes), nil
		}
		if err := f.grow(e); err != nil {
			return fresh, bits.TrailingZeros64(pending), err
		}
		if f.overflow() != nil {
			set, n, err = f.addToOverflow(hashes, pending, e)
			return fresh | set, n, err
		}
	}
}

// grow adds the overflow or the next layer, and logs it so that replay need not size it.
func (f *Filter) grow(e *value.Edit) error {
	n := f.layerCount()
	switch {
	case f.spec.Expansion == 0:
		return filter.ErrFull
	case f.spec.Overflows:
		return f.startOverflow(e)
	case n == MaxLayers:
		return filter.ErrMaxLayers
	}
	sh, err := f.spec.nextShape(n, f.layer(n-1).capacity)
	if err != nil {
		return err
	}
	if err := f.addLayer(sh, e.Pool); err != nil {
		return err
	}
	e.Log = append(e.Log, opGrow)
	e.Log = sh.append(e.Log)
	return nil
}

func (f *Filter) addLayer(sh shape, pool *slab.Pool) error {
	if f.first.Len() == 0 {
		return pool.Init(&f.first, sh.words)
	}
	table, err := pool.New(sh.words)
	if err != nil {
		return err
	}
	if f.grown == nil {
		f.grown = new(growth)
	}
	f.grown.layers = append(f.grown.layers, layer{shape: &sh, table: table, index: f.layerCount()})
	return nil
}

// Cleared implements filter.Filter.
func (f *Filter) Cleared(pool *slab.Pool) (value.Value, error) {
	return asValue(newFilter(f.spec, pool))
}

// asValue keeps a nil pointer from becoming a Value that is not nil.
func asValue[V value.Value](v V, err error) (value.Value, error) {
	if err != nil {
		return nil, err
	}
	return v, nil
}

// Summary implements filter.Filter.
func (f *Filter) Summary(filter.Clock) filter.Summary {
	s := filter.Summary{Kind: "bloom", Layers: f.layerCount(), ErrorTarget: f.spec.Error, Expansion: f.spec.Expansion}
	for i := range s.Layers {
		l := f.layer(i)
		s.Items += l.table.Tally
		s.Capacity += l.capacity
	}
	if set := f.overflow(); set != nil {
		countOverflow(&s, f.nextCapacity(), set.Totals().Items)
	}
	return s
}

// ErrorNow implements filter.Filter.
func (f *Filter) ErrorNow(filter.Clock) (rate float64) {
	for i := range f.layerCount() {
		l := f.layer(i)
		rate = either(rate, l.sampleFill().rate(l.shape))
	}
	if set := f.overflow(); set != nil {
		rate = either(rate, set.Totals().Rate.Chance())
	}
	return rate
}

// either returns the chance that one of two independent events happens.
func either(p, q float64) float64 { return p + q - p*q }

// Layers implements filter.Standard.
func (f *Filter) Layers() []filter.Layer {
	layers := make([]filter.Layer, f.layerCount())
	for i := range layers {
		l := f.layer(i)
		layers[i] = l.describe(f.spec.budget(i))
		layers[i].Items = l.table.Tally
	}
	if set := f.overflow(); set != nil {
		layers = append(layers, f.spec.describeOverflow(f.nextCapacity(), set.Totals().Items, set.Bytes(), set.Budget()))
	}
	return layers
}
