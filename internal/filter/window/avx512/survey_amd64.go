//go:build !race

package avx512

import "golang.org/x/sys/cpu"

// Available reports whether this processor can run this package's functions, and gains
// by it. Those from before VBMI2 lower their clock for wide multiplications.
var Available = cpu.X86.HasAVX512DQ && cpu.X86.HasAVX512VBMI2 && cpu.X86.HasBMI1

// The functions work on the first n hashes, and on the rest of the last eight. n must be
// from 1 to Group. In masks, bit i stands for hash i. The spots must come from Locate.

// Locate sets the spots of hashes.
//
//go:noescape
func Locate(t *Table, hashes *[Group]uint64, n int, spots *Spots)

// Prefetch starts to load the wanted ones of the buckets that start at those bits.
//
//go:noescape
func Prefetch(t *Table, starts *[Group]uint64, wanted uint64)

// Survey returns the spots that have a live entry in that tick, and those that have a free slot.
//
//go:noescape
func Survey(t *Table, spots *Spots, n int, now uint64) (live, free uint64)

// FindMoves sets moves.
//
//go:noescape
func FindMoves(t *Table, spots *Spots, n int, moves *Moves)
