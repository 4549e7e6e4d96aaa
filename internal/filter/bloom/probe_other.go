//go:build !amd64 || race

package bloom

// The race detector cannot see into assembly, so it gets the portable code too.

func probeLines(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) uint64 {
	return probeLinesPortable(words, k, salt, hashes, wanted)
}

func setLines(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) uint64 {
	return setLinesPortable(words, k, salt, hashes, wanted)
}
