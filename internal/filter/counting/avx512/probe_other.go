//go:build !amd64 || race

package avx512

// Available is false under the race detector too, which cannot see into assembly.
const Available = false

// Locate does nothing.
func Locate(*Layer, *[Group]uint64, int, *Spots) {}

// Prefetch does nothing.
func Prefetch(*Layer, *[Group]uint64, uint64) {}

// Match finds nothing.
func Match(_ *Layer, _, _ *[Group]uint64, _ uint64) (found uint64) { return 0 }
