package window

import (
	"encoding/binary"
	"math/bits"

	"winnow/internal/slab"
	"winnow/internal/value"
)

const (
	bucketSlots = 4
	tickBits    = 4
	// ticksBits is the size of a bucket's four ticks, which come before its fingerprints.
	ticksBits   = bucketSlots * tickBits
	pageBuckets = 128
	lineWords   = 8 // in a cache line
	// cachedWords is the size up to which a table is not worth prefetching.
	cachedWords = 1 << 12
	// cachedStampsWords is the same for its stamps, which are under a hundredth of it.
	cachedStampsWords = 1 << 20
)

// A table is a cuckoo table whose entries expire.
//
//	table   | block | block | … | counts |
//	block   | a stamp (word) for each page of 128 buckets | bucket | bucket | … |
//	bucket  | 4 ticks of 4 bits | 4 fingerprints; 0 is a free slot |
//
// An entry keeps its tick modulo 16. A page's stamp is the whole tick in which its
// expired entries were last cleared, and a write more than 3 ticks later clears
// them again. So every entry of a page is from one of the 16 ticks from 12 before
// the stamp to 3 after it, and has a known age however long ago that was. No timer
// has to sweep the table.
//
// Both buckets of an item are in one block, so entries never move between blocks.
// A dump can therefore read one block at a time while adds go on.
type table struct {
	shape
	slab slab.Slab
	next *table

	// These follow from the shape, and are kept for speed.
	blockSize  uint64 // in words
	stampWords uint64 // at the start of each block
	bucketSize uint64 // in bits
	countsAt   int    // the word after the last block
}

func (t *table) init(s shape, pool *slab.Pool) error {
	t.shape = s
	t.blockSize = s.blockWords()
	t.stampWords = s.pages()
	t.bucketSize = s.bucketBits()
	t.countsAt = int(s.blocks * t.blockSize)
	return pool.Init(&t.slab, int(s.words()))
}

// A spot is a fingerprint and the two buckets that may hold it.
type spot struct {
	block uint64 // its first word
	a, b  uint64 // numbered within the block
	fp    uint64
}

// locate reads the hash as a fraction, and takes the block, the first bucket and
// the fingerprint from its leading digits in turn.
func (t *table) locate(h uint64) spot {
	if t.level > 0 {
		h = value.Mix(h ^ t.salt)
	}
	block, rest := bits.Mul64(h, t.blocks)
	a, rest := bits.Mul64(rest, t.buckets)
	fp := 1 + value.Scale(rest, t.fingerprints())
	return spot{block * t.blockSize, a, t.otherBucket(a, fp), fp}
}

// otherBucket turns either bucket of a fingerprint into the other. Their sum is
// odd and the number of buckets is even, so they always differ.
func (t *table) otherBucket(bucket, fp uint64) uint64 {
	other := (value.Scale(value.Mix(fp), t.buckets) | 1) - bucket
	return other + t.buckets&uint64(int64(other)>>63)
}

// start returns the first bit of a bucket.
func (t *table) start(block, bucket uint64) uint64 {
	return 64*(block+t.stampWords) + bucket*t.bucketSize
}

// load returns at least maxWidth bits of table, from that bit on.
func load(table []byte, bit uint64) uint64 {
	i := bit / 8
	return binary.LittleEndian.Uint64(table[i:i+8:i+8]) >> (bit % 8)
}

// A slotSet has bit j for slot j of a bucket. For a spot, bits 4 to 7 are bucket b's.
type slotSet uint64

const allSlots slotSet = 1<<bucketSlots - 1

func (s slotSet) first() uint64 { return uint64(bits.TrailingZeros64(uint64(s))) }

// A lanes value lets a few operations compare all the fingerprints of one load
// (Warren, Hacker's Delight, section 6-1).
type lanes struct {
	ones, tops uint64 // the lowest and highest bit of each fingerprint
	gather     uint64 // a product with it has the highest bits side by side, from bit 60
	count      uint64 // of fingerprints in a load
}

// maxInOneLoad is the widest fingerprint of which one load gives a bucket's four.
const maxInOneLoad = 16

var lanesOf = func() (byWidth [64]lanes) {
	for width := uint64(minWidth); width <= maxWidth; width++ {
		n := lanes{count: 1}
		if width <= maxInOneLoad { // a bucket starts at a multiple of 4 bits, and of 8 if the width is even
			n.count = 4
		} else if width <= 29 {
			n.count = 2
		}
		for i := range n.count {
			top := (i+1)*width - 1
			n.ones |= 1 << (i * width)
			n.tops |= 1 << top
			n.gather |= 1 << (60 + i - top)
		}
		byWidth[width] = n
	}
	return byWidth
}()

// zeros returns the lanes of x that are zero.
func (n *lanes) zeros(x uint64) slotSet {
	rest := n.tops - n.ones
	return slotSet(n.tops &^ (x&rest + rest | x) * n.gather >> 60)
}

// anyZero reports whether a lane of x or y is zero.
func (n *lanes) anyZero(x, y uint64) bool { return ((x-n.ones)&^x|(y-n.ones)&^y)&n.tops != 0 }

// scan returns the slots of a spot that hold its fingerprint, live or not, and those that are empty.
func (t *table) scan(s *spot) (equal, empty slotSet) {
	n := &lanesOf[t.width&63]
	data := t.slab.Bytes()
	a, b := t.start(s.block, s.a)+ticksBits, t.start(s.block, s.b)+ticksBits
	want := s.fp * n.ones
	x, y := load(data, a), load(data, b)
	equal = n.zeros(x^want) | n.zeros(y^want)<<bucketSlots
	empty = n.zeros(x) | n.zeros(y)<<bucketSlots
	for j := n.count; j < bucketSlots; j += n.count { // wide fingerprints take more loads
		offset := j * uint64(t.width)
		x, y = load(data, a+offset), load(data, b+offset)
		equal |= (n.zeros(x^want) | n.zeros(y^want)<<bucketSlots) << j
		empty |= (n.zeros(x) | n.zeros(y)<<bucketSlots) << j
	}
	return equal, empty
}

// ticksPassed returns how many of the 16 ticks that start 12 before then have expired by now.
func ticksPassed(then, now uint64) uint64 { return min(now-min(then, now), tickValues) }

// stampAt returns the word that holds the stamp of a bucket's page.
func stampAt(block, bucket uint64) int { return int(block + bucket/pageBuckets) }

// expiredSlots returns the slots of a spot whose entries have expired. Empty ones may be among them.
func (t *table) expiredSlots(s *spot, now uint64) slotSet {
	data := t.slab.Bytes()
	ticksA, ticksB := load(data, t.start(s.block, s.a)), load(data, t.start(s.block, s.b))
	return expiredAmong(ticksA, ticksB, t.passed(s.block, s.a, now)|t.passed(s.block, s.b, now)<<32, now)
}

// passed is ticksPassed for the stamp of a bucket's page.
func (t *table) passed(block, bucket, now uint64) uint64 {
	return ticksPassed(t.slab.Words()[stampAt(block, bucket)], now)
}

// expiredAmong is expiredSlots for two buckets that start with those bits. It compares
// all eight ticks at once, each in a byte of its own, with bucket a in the low half of
// the word and bucket b in the high half. The halves of passed are ticksPassed for each.
//
// It numbers the ticks from the oldest that is live now. The expired ones then wrap round
// to the highest numbers, one for each tick that has passed, and adding passed makes them carry.
func expiredAmong(a, b, passed, now uint64) slotSet {
	const (
		eachByte   = 0x0101010101010101
		eachOfHalf = 0x01010101
		nibbles    = 0x0f * eachByte
		// A half has its slots in the order 0, 2, 1, 3. A product with this has the
		// lowest bit of each byte in the top byte, in the order of a slotSet.
		gather = 1<<56 | 1<<(58-8) | 1<<(57-16) | 1<<(59-24) | 1<<(60-32) | 1<<(62-40) | 1<<(61-48) | 1<<(63-56)
	)
	ticks := a&0xffff | b&0xffff<<32
	ticks = ((ticks|ticks<<12)&nibbles + (ticksPerWindow-now)%tickValues*eachByte) & nibbles
	return slotSet((ticks + passed*eachOfHalf) >> tickBits & eachByte * gather >> 56)
}

// loadBucket returns the bits from the start of a bucket, and those from its first fingerprint.
func loadBucket(table []byte, start uint64) (ticks, fingerprints uint64) {
	i := start / 8
	bucket := table[i : i+10 : i+10]
	return uint64(binary.LittleEndian.Uint32(bucket) >> (start % 8)), binary.LittleEndian.Uint64(bucket[ticksBits/8:]) >> (start % 8)
}

// survey returns the slots of a spot that hold a live entry for it, and those that an add may take.
// An add calls it three times on average, so for the usual widths it does its work without a call.
func (t *table) survey(s *spot, now uint64) (live, free slotSet) {
	if t.width > maxInOneLoad {
		equal, empty := t.scan(s)
		expired := t.expiredSlots(s, now)
		return equal &^ expired, empty | expired
	}
	passed := t.passed(s.block, s.a, now) | t.passed(s.block, s.b, now)<<32
	data := t.slab.Bytes()
	ticksA, a := loadBucket(data, t.start(s.block, s.a))
	ticksB, b := loadBucket(data, t.start(s.block, s.b))
	expired := expiredAmong(ticksA, ticksB, passed, now)
	n := &lanesOf[t.width&63]
	free = expired | n.zeros(a) | n.zeros(b)<<bucketSlots
	want := s.fp * n.ones
	if !n.anyZero(a^want, b^want) {
		return 0, free
	}
	return (n.zeros(a^want) | n.zeros(b^want)<<bucketSlots) &^ expired, free
}

// has reports whether a spot has a live entry. It reads the stamps only if a fingerprint matches.
func (t *table) has(s *spot, now uint64) bool {
	equal, _ := t.scan(s)
	return equal != 0 && equal&^t.expiredSlots(s, now) != 0
}

// A slot is the place of one entry.
type slot struct{ block, bucket, index uint64 }

// slot returns the slot that has bit i in the spot's slotSets.
func (s *spot) slot(i uint64) slot {
	inB := -(i / bucketSlots) // a mask, since the processor could not predict a branch
	return slot{s.block, s.a ^ (s.a^s.b)&inB, i % bucketSlots}
}

func (t *table) fingerprintAt(at slot) uint64 {
	bit := t.start(at.block, at.bucket) + ticksBits + at.index*uint64(t.width)
	return load(t.slab.Bytes(), bit) & t.fingerprints()
}

// tickAt returns an entry's tick modulo 16.
func (t *table) tickAt(at slot) uint64 {
	return load(t.slab.Bytes(), t.start(at.block, at.bucket)+at.index*tickBits) % tickValues
}

// ends returns the first and about the last word that loads from a bucket touch.
// Fetching both costs less than a branch for the buckets that span two cache lines.
func (t *table) ends(block, bucket uint64) (first, last int) {
	start := t.start(block, bucket)
	return int(start / 64), int((start + t.bucketSize + 16) / 64)
}

// fetch locates hashes, and starts to load both buckets of each.
func (t *table) fetch(hashes []uint64, spots []spot) {
	spots = spots[:len(hashes)]
	for i, h := range hashes {
		spots[i] = t.locate(h)
	}
	words := t.slab.Words()
	if len(words) <= cachedWords {
		return
	}
	var ends [4 * slab.Burst]int
	for ; len(spots) > 0; spots = spots[min(slab.Burst, len(spots)):] {
		n := min(slab.Burst, len(spots))
		for i := range n {
			s := &spots[i]
			e := (*[4]int)(ends[4*i:])
			e[0], e[1] = t.ends(s.block, s.a)
			e[2], e[3] = t.ends(s.block, s.b)
		}
		slab.PrefetchAll(words, ends[:4*n])
		if len(words) > cachedStampsWords {
			for i := range n {
				s := &spots[i]
				ends[2*i], ends[2*i+1] = stampAt(s.block, s.a), stampAt(s.block, s.b)
			}
			slab.PrefetchAll(words, ends[:2*n])
		}
	}
}

func (t *table) prefetch(block, bucket uint64) {
	slab.Prefetch(&t.slab.Words()[t.start(block, bucket)/64])
}
