package prefix

import "math/bits"

const (
	// blockBits is the number of a quotient's last bits that choose its run within a block.
	blockBits      = 5
	blockQuotients = 1 << blockBits

	countBits = 12
	// maxWords is the most words that an index word can point into.
	maxWords = 1 << (32 - countBits)

	// A block holds 32 to 72 prefixes on average, so only chosen hashes reach these counts.
	// An add to a full block rebuilds its table, and a rebuild splits it until no block is crowded.
	fullBlock    = 1024
	crowdedBlock = 512

	// maxMovedBlocks is how many blocks an add may move in order to reach a gap.
	maxMovedBlocks = 128
)

// A shape says how a table's words are laid out.
type shape struct {
	depth        uint8 // the hash's first bits, which all of the table's prefixes share
	quotientBits uint8
	width        uint8 // of a slot
}

// length returns that of the longest prefix that fits, which is the one that a new item gets.
func (sh shape) length() int { return int(sh.depth) + int(sh.quotientBits) + int(sh.width) - 1 }

func (sh shape) blocks() uint { return 1 << (sh.quotientBits - blockBits) }

func (sh shape) quotient(hash uint64) uint {
	return uint(hash << (sh.depth % 64) >> (-sh.quotientBits % 64))
}

// remainder returns as many of the bits after the quotient as a slot is wide.
func (sh shape) remainder(hash uint64) uint64 {
	return hash << ((sh.depth + sh.quotientBits) % 64) >> (-sh.width % 64)
}

// blockWords returns the length of a block of count prefixes.
func (sh shape) blockWords(count uint) uint { return (count*(uint(sh.width)+1) + 63) / 64 }

// An index is a block's index word.
type index uint64

const (
	oneMore     index = 1 << 32               // adds 1 to the count
	oneWordOn   index = 1 << (32 + countBits) // adds 1 to the start
	withoutWord       = oneWordOn - 1         // masks the start off
)

func (x index) start() uint { return uint(x / oneWordOn) }

func (x index) count() uint { return uint(x/oneMore) % (1 << countBits) }

// hasRun returns 1 if some prefix has that quotient, and else 0.
func (x index) hasRun(quotient uint) uint64 { return uint64(x) >> (quotient % blockQuotients) & 1 }

// runsBefore counts the block's runs of lower quotients.
func (x index) runsBefore(quotient uint) uint {
	return uint(bits.OnesCount32(uint32(x) & (1<<(quotient%blockQuotients) - 1)))
}

// end returns the word after a block's last.
func (sh shape) end(x index) uint { return x.start() + sh.blockWords(x.count()) }

// has reports whether a table holds a prefix of hash.
func (sh shape) has(words []uint64, hash uint64) bool {
	quotient := sh.quotient(hash)
	x := index(words[quotient/blockQuotients])
	return x.hasRun(quotient) != 0 && sh.runHas(words, x, hash) != 0
}

// runHas is has for a hash whose quotient has a run, in the block of index x. It
// returns 1 or 0, so that a caller need not branch on what it cannot predict.
func (sh shape) runHas(words []uint64, x index, hash uint64) uint64 {
	count, end := x.count(), sh.end(x)
	if count == 0 || end > uint(len(words)) {
		return 0
	}
	block := words[x.start():end]
	first, after := findRun(block, count, x.runsBefore(sh.quotient(hash)))

	// This compares a word of slots at once. Subtracting 1 from a slot changes its
	// closing 1 and the zeros after it, which are the bits that need not match.
	width := uint(sh.width)
	l := lanesOf[width%64]
	wanted := sh.remainder(hash) * l.lowBits
	highBits := l.lowBits << ((width - 1) % 64)
	var matches uint64
	for at, stop := count+first*width, count+after*width; at < stop; at += l.bits {
		slots := bitsAt(block, at)
		differences := (slots ^ wanted) &^ (slots ^ (slots - l.lowBits))
		inRun := ^uint64(0) >> (-min(stop-at, 64) % 64)
		matches |= (differences - l.lowBits) &^ differences & highBits & inRun
	}
	return (matches | -matches) >> 63
}

// findRun returns the slots [first, after) of the run that has n runs before it.
func findRun(block []uint64, count, n uint) (first, after uint) {
	starts := block[0]
	if uint(bits.OnesCount64(starts)) <= n+1 {
		return nthOne(block, n, count), nthOne(block, n+1, count)
	}
	first = nthOneInWord(starts, n)
	after = first + 1 + uint(bits.TrailingZeros64(starts>>(first%64)>>1))
	return min(first, count), min(after, count)
}

// A place is where a hash belongs in a table.
type place struct {
	quotient uint
	index    index
	run      uint // the slot at which its run starts, or will
	slot     uint
	present  bool // the table holds a prefix of the hash already
	damaged  bool // its block lies outside the table, which must be rebuilt
}

func (p *place) block() uint { return p.quotient / blockQuotients }

// find sets p to the place of a hash.
func (sh shape) find(words []uint64, hash uint64, p *place) {
	quotient := sh.quotient(hash)
	x := index(words[quotient/blockQuotients])
	*p = place{quotient: quotient, index: x}
	count, end := x.count(), sh.end(x)
	if x.start() < sh.blocks() || end > uint(len(words)) {
		p.damaged = true
		return
	}
	if count == 0 {
		return
	}
	block := words[x.start():end]
	first, after := findRun(block, count, x.runsBefore(quotient))
	p.run, p.slot = first, first
	if x.hasRun(quotient) == 0 {
		return
	}
	width, wanted := uint(sh.width), sh.remainder(hash)
	for i := first; i < after; i++ {
		slot := bitsAt(block, count+i*width) & (1<<(width%64) - 1)
		if slot^wanted < 2*(slot&-slot) {
			p.present = true
			return
		}
		p.slot += uint((slot - wanted) >> 63)
	}
}

// A move is what an add changes: the index words up to that of lastBlock, and the
// words from the start of its own block up to end.
type move struct{ lastBlock, end uint }

// findGap works out which blocks must move up by a word for p's block to take one
// more prefix. It reports false if there is no gap within reach.
func (sh shape) findGap(words []uint64, p *place) (m move, ok bool) {
	end := sh.end(p.index)
	if sh.end(p.index+oneMore) == end {
		return move{p.block(), end}, true
	}
	last := sh.blocks() - 1
	for b := p.block(); b <= min(p.block()+maxMovedBlocks, last) && end < uint(len(words)); b++ {
		if b == last || index(words[b+1]).start() > end {
			return move{b, end + 1}, true
		}
		next := index(words[b+1])
		if next.start() != end {
			break
		}
		end = sh.end(next)
	}
	return move{}, false
}

// insert adds the prefix of hash at its place, with a move from findGap.
func (sh shape) insert(words []uint64, hash uint64, p *place, m move) {
	count := p.index.count()
	oldEnd, end := sh.end(p.index), sh.end(p.index+oneMore)
	if end > oldEnd {
		copy(words[end:m.end], words[oldEnd:])
		words[oldEnd] = 0
		for b := p.block() + 1; b <= m.lastBlock; b++ {
			words[b] += uint64(oneWordOn)
		}
	}
	block := words[p.index.start():end]
	width := uint(sh.width)
	// The later slots move up to make room for the new slot, and for a spare bit before it.
	spare := count + p.slot*width
	insertBits(block, spare, width+1, (sh.remainder(hash)|1)<<1)
	// The bits before the spare one move up into it, to make room for the new mark. A new
	// run is marked by a 1, and a run that exists gets one more 0 after its 1.
	after := ^uint64(1) << (spare % 64)
	later := block[spare/64] & after
	hadRun := p.index.hasRun(p.quotient)
	insertBits(block[:spare/64+1], min(p.run+uint(hadRun), count), 1, 1-hadRun)
	block[spare/64] = block[spare/64]&^after | later
	words[p.block()] = uint64(p.index+oneMore) | 1<<(p.quotient%blockQuotients)
}
