package avx512

import "golang.org/x/sys/cpu"

// Available reports whether this processor can run Hash, and gains by it. Those from
// before VBMI2 lower their clock for wide multiplications.
var Available = cpu.X86.HasAVX512DQ && cpu.X86.HasAVX512BW && cpu.X86.HasAVX512VL && cpu.X86.HasAVX512VBMI2 && cpu.X86.HasBMI2

// Hash sets the items' hashes. If an item is longer than MaxLength, it sets none and
// returns false. It reads no byte outside the items.
//
//go:noescape
func Hash(hashes *[Lanes]uint64, items *[Lanes][]byte, seed uint64) (done bool)
