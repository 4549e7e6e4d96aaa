//go:build !amd64 || race

package avx512

// Available is false under the race detector too, which cannot see into assembly.
const Available = false

// Locate does nothing.
func Locate(*Table, *[Group]uint64, int, *Spots) {}

// Prefetch does nothing.
func Prefetch(*Table, *[Group]uint64, uint64) {}

// Survey finds nothing.
func Survey(*Table, *Spots, int, uint64) (live, free uint64) { return 0, 0 }

// FindMoves does nothing.
func FindMoves(*Table, *Spots, int, *Moves) {}
