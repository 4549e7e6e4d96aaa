//go:build !race

package avx512

import "golang.org/x/sys/cpu"

// Available reports whether this processor can run this package's functions, and gains
// by it. Those from before VBMI2 lower their clock for wide multiplications.
var Available = cpu.X86.HasAVX512DQ && cpu.X86.HasAVX512VBMI2 && cpu.X86.HasBMI1

// In masks, bit i stands for hash i.

// Locate sets the spots of the first n hashes, and perhaps of a few more.
//
//go:noescape
func Locate(l *Layer, hashes *[Group]uint64, n int, spots *Spots)

// Prefetch starts to load the wanted buckets, which Locate has set.
//
//go:noescape
func Prefetch(l *Layer, buckets *[Group]uint64, wanted uint64)

// Match returns the wanted hashes whose bucket, which Locate has set, holds their fingerprint.
//
//go:noescape
func Match(l *Layer, buckets, fingerprints *[Group]uint64, wanted uint64) (found uint64)
