//go:build !amd64 || race

package bmi2

// Available is false under the race detector too, which cannot see into assembly.
const Available = false

// Probe is unsure of every hash.
func Probe(_ []Table, _ []uint64, wanted uint64) (found, unsure uint64) { return 0, wanted }

// Prefetch does nothing.
func Prefetch([]Table, []uint64, uint64) {}
