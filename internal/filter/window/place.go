package window

import (
	"encoding/binary"
	"math/bits"

	"winnow/internal/slab"
)

// Where an entry goes is part of the log's format, since replay places it again.
// Nothing here writes until it knows that it will succeed, since a failure is not logged.

// How many full buckets a short and a long search for a free slot may pass through.
const shortSearch, longSearch = 10, 300

// insert stores a new entry in the first free slot of the emptier bucket (a, if
// they tie), or else moves other entries. free is what survey gave. It fails if
// the table is at its limit, or if it finds no slot.
func (t *table) insert(s *spot, free slotSet, now uint64) bool {
	entries := t.entries()
	if entries.total() >= t.limit {
		return false
	}
	if free != 0 {
		inA, inB := bits.OnesCount64(uint64(free&allSlots)), bits.OnesCount64(uint64(free&^allSlots))
		preferB := slotSet((inA - inB) >> 63)
		t.write(s.slot((free &^ (allSlots & preferB)).first()), s.fp, now, now)
	} else if !t.displace(s, now) {
		return false
	}
	entries.add(now)
	return true
}

// renew gives a live entry the current tick.
func (t *table) renew(at slot, fp, now uint64) {
	t.entries().move(t.tickAt(at), now)
	t.write(at, fp, now, now)
}

// write puts an entry that is live now in a slot, whatever was there.
func (t *table) write(at slot, fp, tick, now uint64) {
	if t.slab.Words()[stampAt(at.block, at.bucket)] < now-spareTicks {
		t.clearExpired(at.block, at.bucket/pageBuckets, now)
	}
	tickAt := t.start(at.block, at.bucket) + at.index*tickBits
	gap := ticksBits + at.index*(uint64(t.width)-tickBits) // from the tick to the fingerprint
	if t.width <= maxNarrow {
		setBits(&t.slab, tickAt, (tickValues-1)|t.fingerprints()<<(gap%64), tick%tickValues|fp<<(gap%64))
		return
	}
	setBits(&t.slab, tickAt, tickValues-1, tick%tickValues)
	setBits(&t.slab, tickAt+gap, t.fingerprints(), fp)
}

// maxNarrow is the widest fingerprint that lies within 64 bits of its tick in every slot.
const maxNarrow = 15

// setBits makes x the field that starts at a bit, and has the ones of mask.
func setBits(s *slab.Slab, bit, mask, x uint64) {
	i, shift := int(bit/64), bit%64
	old := s.Words()[i : i+2]
	low := old[0]&^(mask<<shift) | x<<shift
	high := old[1]&^(mask>>1>>(63-shift)) | x>>1>>(63-shift)
	if s.Watched() {
		setIfChanged(s, i, low)
		setIfChanged(s, i+1, high)
		return
	}
	// Writing both words is quicker than a branch for the fields that span two.
	words := s.Writable(i, i+2)
	words[0], words[1] = low, high
}

// clearExpired frees the slots of a page's expired entries, and stamps it with now.
func (t *table) clearExpired(block, page, now uint64) {
	first := page * pageBuckets
	end := min(first+pageBuckets, t.buckets)
	from, to := int(t.start(block, first)/64), int((t.start(block, end)+63)/64) // a page starts at a word
	stamp := t.slab.Words()[stampAt(block, first)]
	switch {
	case stamp == 0: // the page is empty, and reading it would only wait for memory
	case ticksPassed(stamp, now) == tickValues:
		for i := from; i < to; i++ {
			setIfChanged(&t.slab, i, 0)
		}
	default:
		for i := from; i < to; i += lineWords {
			slab.Prefetch(&t.slab.Words()[i])
		}
		if t.width <= maxInOneLoad && !t.slab.Watched() {
			t.clearWholeBuckets(t.start(block, first), t.start(block, end), ticksPassed(stamp, now), now)
			break
		}
		for bucket := first; bucket < end; bucket += 2 {
			t.clearPair(&spot{block: block, a: bucket, b: bucket + 1}, now)
		}
	}
	t.slab.Set(stampAt(block, first), now)
}

// clearWholeBuckets is clearPair for the buckets between two bits of one page, for which
// that many ticks have passed. It rewrites all fingerprints, since the processor could not
// predict which have expired. So it does not suit a snapshot, which notes each word that is written.
func (t *table) clearWholeBuckets(from, to, passed, now uint64) {
	var masks [allSlots + 1]uint64 // the fingerprints' bits, for each slotSet of a bucket
	for slots := slotSet(1); slots <= allSlots; slots++ {
		masks[slots] = masks[slots&(slots-1)] | t.fingerprints()<<(slots.first()*uint64(t.width)%64)
	}
	// The counts follow the last bucket, so there are always two more words.
	data := slab.AsBytes(t.slab.Writable(int(from/64), int(to/64)+2))
	var expired [pageBuckets / 2]uint8
	pairs := expired[:(to-from)/(2*t.bucketSize)]
	// All loads of ticks come first, because a load that overlaps a recent store has to wait for it.
	for i := range pairs {
		a := 2 * uint64(i) * t.bucketSize
		pairs[i] = uint8(expiredAmong(load(data, a), load(data, a+t.bucketSize), passed|passed<<32, now))
	}
	for i, slots := range pairs {
		clearBits(data, 2*uint64(i)*t.bucketSize+ticksBits, masks[slotSet(slots)&allSlots])
	}
	for i, slots := range pairs {
		clearBits(data, (2*uint64(i)+1)*t.bucketSize+ticksBits, masks[slots>>bucketSlots])
	}
}

// clearBits turns off the ones of mask, counted from a bit. They must lie within the eight bytes from there.
func clearBits(table []byte, bit, mask uint64) {
	word := table[bit/8 : bit/8+8]
	binary.LittleEndian.PutUint64(word, binary.LittleEndian.Uint64(word)&^(mask<<(bit%8)))
}

// clearPair frees the slots of the expired entries in two buckets.
func (t *table) clearPair(pair *spot, now uint64) {
	for slots := t.expiredSlots(pair, now); slots != 0; slots &= slots - 1 {
		at := pair.slot(slots.first())
		setBits(&t.slab, t.start(at.block, at.bucket)+ticksBits+at.index*uint64(t.width), t.fingerprints(), 0)
	}
}

// movesWaitForMemory reports whether t is so crowded that adds often move entries, and too large to be cached.
func (t *table) movesWaitForMemory() bool {
	return 4*t.entries().total() > 3*t.limit && t.slab.Len() > cachedWords
}

// prefetchMoves starts to load the buckets that search will try first, for those
// spots whose own buckets are full. Their waits for memory then overlap.
func (t *table) prefetchMoves(spots []spot, now uint64) {
	if !t.movesWaitForMemory() {
		return
	}
	var wanted [2 * group * bucketSlots]int
	data := t.slab.Bytes()
	n := 0
	for i := range spots {
		s := &spots[i]
		if live, free := t.survey(s, now); live|free != 0 {
			continue
		}
		bit := t.start(s.block, s.a) + ticksBits
		for j := range uint64(bucketSlots) {
			other := t.otherBucket(s.a, load(data, bit+j*uint64(t.width))&t.fingerprints())
			wanted[n], wanted[n+1] = t.ends(s.block, other)
			n += 2
		}
	}
	slab.PrefetchAll(t.slab.Words(), wanted[:n])
}

// A step is the number of a bucket that a search has reached. The steps form a
// tree that is kept in an array. Steps 0 and 1 are the new entry's own buckets,
// and step 2+4p+j is the bucket to which the entry in slot j of step p can move.
type step = uint16

// displace stores s, whose buckets are full. Most searches are short, and do not
// pay for clearing a long array.
func (t *table) displace(s *spot, now uint64) bool {
	var short [2 + shortSearch*bucketSlots]step
	return t.search(s, short[:], now) || t.searchFar(s, now)
}

//go:noinline
func (t *table) searchFar(s *spot, now uint64) bool {
	var long [2 + longSearch*bucketSlots]step
	return t.search(s, long[:], now)
}

// search goes breadth first (Li, Andersen, Kaminsky and Freedman, 2014). The
// path that it finds is a shortest one, so no bucket is on it twice.
func (t *table) search(s *spot, steps []step, now uint64) bool {
	data := t.slab.Bytes()
	steps[0], steps[1] = step(s.a), step(s.b)
	for next := 2; next < len(steps); next += 2 { // two steps at a time, as many as one survey takes
		parent := uint64(steps[(next-2)/bucketSlots])
		j := uint64(next-2) % bucketSlots
		bit := t.start(s.block, parent) + ticksBits + j*uint64(t.width)
		pair := spot{
			block: s.block,
			a:     t.otherBucket(parent, load(data, bit)&t.fingerprints()),
			b:     t.otherBucket(parent, load(data, bit+uint64(t.width))&t.fingerprints()),
			fp:    s.fp,
		}
		steps[next], steps[next+1] = step(pair.a), step(pair.b)
		if _, free := t.survey(&pair, now); free != 0 {
			i := free.first()
			freed := t.shift(steps, next+int(i/bucketSlots), pair.slot(i), now)
			t.write(freed, s.fp, now, now)
			return true
		}
	}
	return false
}

// shift moves each entry on the path to step i along by one, the last into free.
// It returns the slot that this frees.
func (t *table) shift(steps []step, i int, free slot, now uint64) slot {
	for i >= 2 {
		parent := (i - 2) / bucketSlots
		from := slot{free.block, uint64(steps[parent]), uint64(i-2) % bucketSlots}
		t.write(free, t.fingerprintAt(from), t.tickAt(from), now)
		free = from
		i = parent
	}
	return free
}
