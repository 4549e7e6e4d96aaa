package window

import "math/bits"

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
	if t.slab.Words()[stampAt(at.block, at.bucket)] < now {
		t.clearExpired(at.block, at.bucket/pageBuckets, now)
	}
	start := t.start(at.block, at.bucket)
	t.setBits(start+at.index*tickBits, liveTicks-1, tick%liveTicks)
	t.setBits(start+ticksBits+at.index*uint64(t.width), t.fingerprints(), fp)
}

// setBits makes x the field that starts at a bit, and has the ones of mask.
func (t *table) setBits(bit, mask, x uint64) {
	words := t.slab.Words()
	i, shift := int(bit/64), bit%64
	setIfChanged(&t.slab, i, words[i]&^(mask<<shift)|x<<shift)
	if beyond := mask >> (64 - shift); beyond != 0 {
		setIfChanged(&t.slab, i+1, words[i+1]&^beyond|x>>(64-shift))
	}
}

// clearExpired frees the slots of a page's expired entries, and stamps it with now.
func (t *table) clearExpired(block, page, now uint64) {
	first := page * pageBuckets
	stamp := stampAt(block, first)
	written := t.slab.Words()[stamp]
	t.slab.Set(stamp, now)
	if written == 0 {
		return // the page is empty, and reading it would only wait for memory
	}
	expired := expiredTicks(written, now)
	from, to := t.start(block, first), t.start(block, min(first+pageBuckets, t.buckets))
	if expired == allTicks {
		for i := from / 64; i < (to+63)/64; i++ { // a page starts at a word
			setIfChanged(&t.slab, int(i), 0)
		}
		return
	}
	data := t.slab.Bytes()
	for start := from; start < to; start += t.bucketSize {
		for slots := expired.slotsIn(load(data, start)); slots != 0; slots &= slots - 1 {
			t.setBits(start+ticksBits+slots.first()*uint64(t.width), t.fingerprints(), 0)
		}
	}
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
	steps[0], steps[1] = step(s.a), step(s.b)
	for p, next := 0, 2; next < len(steps); p++ {
		for j := range bucketSlots {
			from := slot{s.block, uint64(steps[p]), uint64(j)}
			other := t.otherBucket(from.bucket, t.fingerprintAt(from))
			t.prefetch(s.block, other)
			steps[next+j] = step(other)
		}
		for end := next + bucketSlots; next < end; next++ {
			bucket := uint64(steps[next])
			free := t.emptySlots(s.block, bucket) | t.expiredSlots(s.block, bucket, now)
			if free != 0 {
				freed := t.shift(steps, next, slot{s.block, bucket, free.first()}, now)
				t.write(freed, s.fp, now, now)
				return true
			}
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
