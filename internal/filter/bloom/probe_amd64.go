//go:build !race

package bloom

import "winnow/internal/filter/bloom/avx2"

func probeLines(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) uint64 {
	if avx2.Available {
		return avx2.Probe(words, k, salt, hashes, wanted)
	}
	return probeLinesPortable(words, k, salt, hashes, wanted)
}

func setLines(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) uint64 {
	if avx2.Available {
		return avx2.Set(words, k, salt, hashes, wanted)
	}
	return setLinesPortable(words, k, salt, hashes, wanted)
}
