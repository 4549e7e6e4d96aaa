//go:build !amd64

package avx512

// Available reports whether this processor can run Hash.
const Available = false

// Hash sets no hash.
func Hash(*[Lanes]uint64, *[Lanes][]byte, uint64) (done bool) { return false }
