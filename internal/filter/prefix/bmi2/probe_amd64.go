//go:build !race

package bmi2

import "golang.org/x/sys/cpu"

// Available reports whether this processor can run Probe and Prefetch, and gains by it.
var Available = cpu.X86.HasBMI1 && cpu.X86.HasBMI2 && cpu.X86.HasPOPCNT && !slowDeposit()

// slowDeposit reports whether this is an AMD processor before Zen 3, on which PDEP takes hundreds of cycles.
func slowDeposit() bool {
	signature := processorSignature()
	family := signature>>8&0xf + signature>>20&0xff
	return family >= 0x15 && family <= 0x18
}

func processorSignature() uint32

// In both functions, a hash belongs to the table that value.Scale picks from tables, which
// must not be empty. wanted must have no bit beyond the length of hashes. The tables may
// hold anything.

// Probe returns the wanted hashes that their tables hold. It leaves the rare cases to the
// caller, as unsure: a long run, a large block, and a block at the very end of its table.
//
//go:noescape
func Probe(tables []Table, hashes []uint64, wanted uint64) (found, unsure uint64)

// Prefetch starts to load the wanted hashes' blocks.
//
//go:noescape
func Prefetch(tables []Table, hashes []uint64, wanted uint64)
