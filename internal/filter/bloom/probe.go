package bloom

import (
	"math/bits"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// The functions in this file work on one line of each wanted item: the line that salt picks.

func prefetchLines(words []uint64, salt uint64, hashes []uint64, wanted uint64) {
	var lines [group]int
	n := 0
	for ; wanted != 0; wanted &= wanted - 1 {
		lines[n] = lineWords * pick(value.Mix(hashes[bits.TrailingZeros64(wanted)]+salt), len(words)/lineWords)
		n++
	}
	slab.PrefetchAll(words, lines[:n])
}

// probeLinesPortable returns the items whose k bits are all on.
func probeLinesPortable(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) (found uint64) {
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted)
		x := value.Mix(hashes[i] + salt)
		found |= lineHas(lineAt(words, x), k, scramble(x)) << i
	}
	return found
}

// setLinesPortable turns the items' k bits on, in order, and returns the items of which any was off.
func setLinesPortable(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) (set uint64) {
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted)
		x := value.Mix(hashes[i] + salt)
		wasOff := lineSet(lineAt(words, x), k, scramble(x))
		set |= min(wasOff, 1) << i
	}
	return set
}
