package counting

import (
	"encoding/binary"
	"math/bits"

	"winnow/internal/slab"
	"winnow/internal/value"
)

const (
	bucketSlots = 4
	// Narrower fingerprints than minWidth name too few other buckets to fill a table.
	minWidth = 5
	// maxWidth is what eight bytes hold from any bit of the first.
	maxWidth = 57
	// maxNarrow is the widest fingerprint of which eight bytes hold a whole bucket.
	maxNarrow = 16
	// maxBuckets is more than any slab holds, and small enough that no size wraps.
	maxBuckets = 1 << 42
	maxLayers  = 42
)

// A shape is the geometry of a layer. Slot j of bucket b is the width bits from
// bit (4b + j)·width of the table, least significant first.
type shape struct {
	buckets uint64 // those of layer 0, which are even, doubled level times
	level   uint8
	width   uint8 // bits in a fingerprint
	extra   uint8 // how many more than in layer 0
	// The next two are here, rather than in layer, to fill the padding.
	listed bool // the table is a list of hashes, and has no buckets yet
	// spilled is how many overflow entries count against the layer's capacity.
	spilled uint32
}

// words leaves room to load eight bytes at the last slot.
func (s shape) words() uint64 { return ((s.buckets*bucketSlots-1)*uint64(s.width)/8 + 15) / 8 }

func (s shape) valid() bool {
	return s.width >= minWidth && s.width <= maxWidth && s.buckets <= maxBuckets && s.words() <= slab.MaxWords
}

// next returns the shape of the layer after s.
func (s shape) next(width uint8) shape {
	return shape{buckets: 2 * s.buckets, level: s.level + 1, width: width, extra: s.extra + width - s.width}
}

// fingerprints returns how many there are: all whose part in layer 0 is not zero.
func (s *shape) fingerprints() uint64 { return 1<<(s.width&63) - 1<<(s.extra&63) }

// A layer is one cuckoo table.
type layer struct {
	shape
	table slab.Slab
	count uint64 // slots in use
	older *layer
}

func newLayer(s shape, older *layer, pool *slab.Pool) (*layer, error) {
	l := &layer{shape: s, older: older}
	return l, pool.Init(&l.table, int(s.words()))
}

// A spot is a fingerprint and the two buckets that may hold it.
type spot struct{ a, b, fp uint64 }

// locate takes the bucket from the top of h, and the fingerprint from the top of
// a multiple of h, which depends on the rest.
func (l *layer) locate(h uint64) spot {
	a := value.Scale(h, l.buckets)
	fp := 1<<(l.extra&63) + value.Scale(h*value.Golden, l.fingerprints())
	return spot{a, l.reflect(a, l.pivot(fp)), fp}
}

// pivot depends only on the part of fp that every layer has.
func (l *layer) pivot(fp uint64) uint64 { return value.Scale(value.Mix(fp>>(l.extra&63)), l.buckets) }

// reflect turns either bucket of a spot into the other. The bits that layer 0
// has are subtracted from the pivot's, made odd so that the buckets differ; the
// rest are XORed with the pivot's, which carries nothing and so keeps the nesting.
func (l *layer) reflect(bucket, pivot uint64) uint64 {
	unit := uint64(1) << (l.level & 63)
	high := (pivot|unit)&-unit - bucket&-unit
	high += l.buckets & uint64(int64(high)>>63)
	return high | (bucket^pivot)&(unit-1)
}

// spotOf returns the spot of the entry fp in bucket.
func (l *layer) spotOf(bucket, fp uint64) spot {
	return spot{bucket, l.reflect(bucket, l.pivot(fp)), fp}
}

// project returns the spot in an older layer of every item that has s in l.
func (l *layer) project(s spot, older *layer) spot {
	levels := l.level - older.level
	return spot{s.a >> levels, s.b >> levels, s.fp >> (l.extra - older.extra)}
}

// A lanes value lets one subtraction or addition compare several fingerprints
// (Warren, Hacker's Delight, section 6-1).
type lanes struct {
	ones, tops uint64 // the lowest and highest bit of each fingerprint in a load
	span       uint64 // the bits that they cover
}

var lanesOf = func() (byWidth [64]lanes) {
	for width := uint64(minWidth); width <= maxWidth; width++ {
		n := uint64(1)
		if width <= maxNarrow {
			n = 4
		} else if width <= 29 { // two start at an even bit
			n = 2
		}
		var ones uint64
		for i := range n {
			ones |= 1 << (i * width)
		}
		byWidth[width] = lanes{ones: ones, tops: ones << (width - 1), span: n * width}
	}
	return byWidth
}()

// zeros sets the top bit of each lane of x that is zero.
func (n *lanes) zeros(x uint64) uint64 {
	rest := n.tops - n.ones
	return n.tops &^ (x&rest + rest | x)
}

// anyZero is not zero if a lane of x or y is.
func (n *lanes) anyZero(x, y uint64) uint64 { return ((x-n.ones)&^x | (y-n.ones)&^y) & n.tops }

// load returns at least maxWidth bits of table, from that bit on.
func load(table []byte, bit uint64) uint64 {
	i := bit / 8
	return binary.LittleEndian.Uint64(table[i:i+8:i+8]) >> (bit % 8)
}

// start returns the first bit of a bucket.
func (l *layer) start(bucket uint64) uint64 { return bucket * bucketSlots * uint64(l.width) }

// slot returns the first bit of a slot.
func (l *layer) slot(bucket, j uint64) uint64 { return (bucket*bucketSlots + j) * uint64(l.width) }

func (l *layer) get(slot uint64) uint64 { return load(l.table.Bytes(), slot) & (1<<(l.width&63) - 1) }

// flip XORs x into a slot.
func (l *layer) flip(slot, x uint64) {
	i, shift := int(slot/64), slot%64
	words := l.table.Words()
	l.table.Set(i, words[i]^x<<shift)
	if shift+uint64(l.width) > 64 {
		l.table.Set(i+1, words[i+1]^x>>(-shift%64))
	}
}

func (l *layer) prefetch(bucket uint64) { slab.Prefetch(&l.table.Words()[l.start(bucket)/64]) }

// burst is how many items' buckets are asked for at once.
const burst = slab.Burst

// fetch locates hashes, and starts to load both buckets of each. About one bucket
// in nine spans two cache lines. Asking for both ends of every bucket costs less
// than a branch for those would.
func (l *layer) fetch(hashes []uint64, spots []spot) {
	spots = spots[:len(hashes)]
	l.locateAll(hashes, spots)
	words, size := l.table.Words(), l.start(1)
	if len(words) <= cachedWords {
		return
	}
	last := size - lanesOf[l.width&63].span + 56
	var ends [4 * burst]int
	for ; len(spots) > 0; spots = spots[min(burst, len(spots)):] {
		n := min(burst, len(spots))
		for i := range n {
			a, b := spots[i].a*size, spots[i].b*size
			e := (*[4]int)(ends[4*i:])
			e[0], e[1], e[2], e[3] = int(a/64), int(b/64), int((a+last)/64), int((b+last)/64)
		}
		slab.PrefetchAll(words, ends[:4*n])
	}
}

// locateAll is locate for many. Most filters have only layer 0, where half of the arithmetic falls away.
func (l *layer) locateAll(hashes []uint64, spots []spot) {
	if l.level > 0 {
		for i, h := range hashes {
			spots[i] = l.locate(h)
		}
		return
	}
	buckets, fingerprints := l.buckets, l.fingerprints()
	for i, h := range hashes {
		a, fp := value.Scale(h, buckets), 1+value.Scale(h*value.Golden, fingerprints)
		b := (value.Scale(value.Mix(fp), buckets) | 1) - a
		spots[i] = spot{a, b + buckets&uint64(int64(b)>>63), fp}
	}
}

// Prefetch implements filter.Prefetcher.
func (f *cuckoo) Prefetch(item []byte) {
	if f.newest.listed {
		slab.Prefetch(&f.newest.table.Words()[0])
		return
	}
	s := f.newest.locate(value.Hash(item, f.seed))
	f.newest.prefetch(s.a)
	f.newest.prefetch(s.b)
}

// survey counts the slots of both buckets that match s, and the free ones of each.
func (l *layer) survey(s spot) (copies, freeA, freeB int) {
	n, table := &lanesOf[l.width&63], l.table.Bytes()
	a, b, want := l.start(s.a), l.start(s.b), s.fp*n.ones
	for end := a + l.start(1); a < end; a, b = a+n.span, b+n.span {
		x, y := load(table, a), load(table, b)
		copies += bits.OnesCount64(n.zeros(x^want) | n.zeros(y^want)>>1)
		freeA += bits.OnesCount64(n.zeros(x))
		freeB += bits.OnesCount64(n.zeros(y))
	}
	return copies, freeA, freeB
}

func (l *layer) copies(s spot) int {
	copies, _, _ := l.survey(s)
	return copies
}

func (l *layer) has(s spot) bool {
	n, table := &lanesOf[l.width&63], l.table.Bytes()
	a, b, want := l.start(s.a), l.start(s.b), s.fp*n.ones
	for end := a + l.start(1); a < end; a, b = a+n.span, b+n.span {
		if n.anyZero(load(table, a)^want, load(table, b)^want) != 0 {
			return true
		}
	}
	return false
}

// mark turns on a bit of hits[i] if l has spots[i]. It does not branch on what
// it loads, so that the loads of many items overlap.
func (l *layer) mark(spots []spot, hits []uint64) {
	n, table, size := lanesOf[l.width&63], l.table.Bytes(), l.start(1)
	hits = hits[:len(spots)]
	for bit := uint64(0); bit < size; bit += n.span {
		for i := range spots {
			s := &spots[i]
			want := s.fp * n.ones
			hits[i] |= n.anyZero(load(table, s.a*size+bit)^want, load(table, s.b*size+bit)^want)
		}
	}
}

// find returns the first slot of a bucket that holds fp.
func (l *layer) find(bucket, fp uint64) (slot uint64, ok bool) {
	n, table := &lanesOf[l.width&63], l.table.Bytes()
	for bit, end := l.start(bucket), l.start(bucket+1); bit < end; bit += n.span {
		if z := n.zeros(load(table, bit) ^ fp*n.ones); z != 0 {
			return bit + l.firstLane(z), true
		}
	}
	return 0, false
}

// firstLane returns where the lowest lane that zeros marked starts.
func (l *layer) firstLane(zeros uint64) uint64 {
	return uint64(bits.TrailingZeros64(zeros)+1) - uint64(l.width)
}

// remove frees the first slot that matches s.
func (l *layer) remove(s spot) bool {
	slot, ok := l.find(s.a, s.fp)
	if !ok {
		slot, ok = l.find(s.b, s.fp)
	}
	if ok {
		l.flip(slot, s.fp)
		l.count = less(l.count)
	}
	return ok
}
