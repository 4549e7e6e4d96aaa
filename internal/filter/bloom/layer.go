package bloom

import (
	"math/bits"

	"winnow/internal/slab"
	"winnow/internal/value"
)

const (
	lineWords = 8
	lineBits  = 64 * lineWords
	// maxK is how many nine-bit positions one word holds.
	maxK = 7
	// maxLines is how many lines an item may touch in one layer.
	maxLines = 32
)

type line = [lineWords]uint64

// A layer is one Bloom filter. Its table's Tally counts its items.
type layer struct {
	*shape
	table *slab.Slab
	index int
}

// salt returns what is added to an item's hash before it is mixed, so that each of
// the item's lines in each layer is chosen independently.
func (l layer) salt(lineNumber int) uint64 {
	return uint64(l.index*maxLines+lineNumber+1) * value.Golden
}

// scramble derives the positions within a line from x. The top bits of x chose the
// line, so they are the same for all its items and cannot serve as positions.
func scramble(x uint64) uint64 { return (x ^ x>>32) * 0xd6e8feb86659fd93 }

// pick is value.Scale for an index.
func pick(x uint64, n int) int { return int(value.Scale(x, uint64(n))) }

// has reports whether the layer holds one item.
func (l layer) has(hash uint64) bool {
	words := l.table.Words()
	if l.lines == 0 {
		return flatHas(words, l.k, value.Mix(hash+l.salt(0)))
	}
	for n := range l.lines {
		x := value.Mix(hash + l.salt(n))
		if lineHas(lineAt(words, x), l.k, scramble(x)) == 0 {
			return false
		}
	}
	return true
}

// probe returns those of the wanted items that the layer holds. prefetched says that
// the caller has already prefetched their first lines.
func (l layer) probe(hashes []uint64, wanted uint64, prefetched bool) (found uint64) {
	if l.lines == 0 {
		words := l.table.Words()
		for ; wanted != 0; wanted &= wanted - 1 {
			i := bits.TrailingZeros64(wanted)
			x := value.Mix(hashes[i] + l.salt(0))
			// Most of a grown filter's lookups miss its small layers, and four bits usually show that.
			if flatHas(words, min(l.k, 4), x) && flatHas(words, l.k, x) {
				found |= 1 << i
			}
		}
		return found
	}
	for n := 0; n < l.lines && wanted != 0; n++ {
		l.prefetch(n, hashes, wanted, prefetched)
		wanted = probeLines(l.table.Words(), l.k, l.salt(n), hashes, wanted)
	}
	return wanted
}

// add adds the pending items, in order, until the layer is full. It returns the
// items that it added, and those that are neither added nor found.
func (l layer) add(hashes []uint64, pending uint64) (set, left uint64) {
	if l.lines > 0 && l.table.Tally+group <= l.capacity {
		set = l.setAll(hashes, pending, true)
		l.table.Tally += uint64(bits.OnesCount64(set))
		return set, 0
	}
	for ; pending != 0 && l.table.Tally < l.capacity; pending &= pending - 1 {
		i := bits.TrailingZeros64(pending)
		if l.set(hashes[i]) {
			set |= 1 << i
			l.table.Tally++
		}
	}
	if pending != 0 {
		pending &^= l.probe(hashes, pending, false)
	}
	return set, pending
}

// set turns an item's bits on, and reports whether any was off.
func (l layer) set(hash uint64) bool {
	if l.lines == 0 {
		return flatSet(l.table.Writable(0, l.words), l.k, value.Mix(hash+l.salt(0)))
	}
	return l.setAll([]uint64{hash}, 1, true) != 0
}

// setAll turns on the wanted items' bits, and returns the items that turned any
// on. prefetched says that the caller has already prefetched their first lines.
func (l layer) setAll(hashes []uint64, wanted uint64, prefetched bool) (set uint64) {
	for n := range l.lines {
		l.prefetch(n, hashes, wanted, prefetched)
	}
	for n := range l.lines {
		if !l.table.Watched() {
			set |= setLines(l.table.Writable(0, l.words), l.k, l.salt(n), hashes, wanted)
			continue
		}
		// A snapshot is saving each word that changes, so ask for one line at a time.
		for rest := wanted; rest != 0; rest &= rest - 1 {
			i := bits.TrailingZeros64(rest)
			x := value.Mix(hashes[i] + l.salt(n))
			at := lineWords * pick(x, l.words/lineWords)
			ln := (*line)(l.table.Writable(at, at+lineWords))
			wasOff := lineSet(ln, l.k, scramble(x))
			set |= min(wasOff, 1) << i
		}
	}
	return set
}

// cachedWords is the size up to which a layer in use is likely to be in the processor's cache.
const cachedWords = 16 << 10

// prefetch starts to load the wanted items' n-th lines, unless the layer is small
// enough to be cached or the caller has done so.
func (l layer) prefetch(n int, hashes []uint64, wanted uint64, prefetchedFirst bool) {
	if l.words > cachedWords && (n > 0 || !prefetchedFirst) {
		prefetchLines(l.table.Words(), l.salt(n), hashes, wanted)
	}
}

func lineAt(words []uint64, x uint64) *line {
	return (*line)(words[lineWords*pick(x, len(words)/lineWords):])
}

// lineHas returns 1 if the k positions are all on, and else 0. It does not stop
// at the first that is off: that branch cannot be predicted.
func lineHas(ln *line, k int, positions uint64) uint64 {
	all := uint64(1)
	for range k {
		all &= ln[positions>>6%lineWords] >> (positions % 64)
		positions >>= 9
	}
	return all
}

// lineSet turns the k positions on. It returns 0 only if they were all on already.
func lineSet(ln *line, k int, positions uint64) (wasOff uint64) {
	for range k {
		word, bit := &ln[positions>>6%lineWords], uint64(1)<<(positions%64)
		wasOff |= bit &^ *word
		*word |= bit
		positions >>= 9
	}
	return wasOff
}

func flatHas(words []uint64, k int, x uint64) bool {
	all := uint64(1)
	for range k {
		at := uint(pick(x, 64*len(words)))
		all &= words[at/64] >> (at % 64)
		x = scramble(x + value.Golden)
	}
	return all != 0
}

func flatSet(words []uint64, k int, x uint64) (changed bool) {
	var wasOff uint64
	for range k {
		at := uint(pick(x, 64*len(words)))
		bit := uint64(1) << (at % 64)
		wasOff |= bit &^ words[at/64]
		words[at/64] |= bit
		x = scramble(x + value.Golden)
	}
	return wasOff != 0
}
