package avx2

import "golang.org/x/sys/cpu"

// Available reports whether this processor can run Probe and Set.
var Available = cpu.X86.HasAVX2 && cpu.X86.HasBMI1 && cpu.X86.HasBMI2

// Neither function checks its bounds: words must be one or more whole lines, k
// from 1 to 7, and wanted must have no bit beyond the length of hashes.

// Probe returns the wanted items whose k bits are all on.
//
//go:noescape
func Probe(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) (found uint64)

// Set turns the wanted items' k bits on, in order, and returns the items of which any was off.
//
//go:noescape
func Set(words []uint64, k int, salt uint64, hashes []uint64, wanted uint64) (set uint64)
