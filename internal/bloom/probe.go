package bloom

import (
	"math/bits"

	"winnow/internal/slab"
	"winnow/internal/value"
)

func prefetchLines(words []uint64, salt uint64, hashes []uint64, wanted uint64) {
	for ; wanted != 0; wanted &= wanted - 1 {
		slab.Prefetch(&lineAt(words, value.Mix(hashes[bits.TrailingZeros64(wanted)]+salt))[0])
	}
}

// probeLines returns those of the wanted items whose line for salt has all k of their bits.
func probeLines(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) (found uint64) {
	prefetchLines(words, salt, hashes, wanted)
	for ; wanted != 0; wanted &= wanted - 1 {
		i := bits.TrailingZeros64(wanted)
		x := value.Mix(hashes[i] + salt)
		found |= lineHas(lineAt(words, x), k, scramble(x)) << i
	}
	return found
}
