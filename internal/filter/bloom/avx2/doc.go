// Package avx2 probes and sets the lines of a blocked Bloom filter with vector
// instructions, on amd64. Package bloom defines the layout and has the portable twins.
package avx2
