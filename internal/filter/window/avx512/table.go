// Package avx512 locates and surveys hashes in the first table of a window filter, eight
// at a time, on amd64. It never writes to the table. Package window defines the layout
// and has the portable twins.
package avx512

const (
	// Lanes is how many hashes each step takes.
	Lanes = 8
	// Group is how many hashes a call takes at most.
	Group = 64
	// BucketSlots is how many entries a bucket has.
	BucketSlots = 4
)

// A Table is what a survey needs to know of one table. Each number is below 2^32.
type Table struct {
	// Words must have ten bytes at the start of every bucket.
	Words                  []uint64
	Blocks, Buckets        uint64 // the buckets of each block
	BlockWords, StampWords uint64 // in each block
	BucketBits             uint64
	Width                  uint64 // of a fingerprint; at most 16
	Fingerprints           uint64 // 2^Width - 1
}

// Spots say where each hash of a group may be. The first four are the fields of window's spot.
type Spots struct {
	Block, A, B, Fingerprint [Group]uint64
	StartA, StartB           [Group]uint64 // the bits at which the buckets start
}

// Moves has, for each slot of each hash's bucket A, the start of the other bucket of the entry in it.
type Moves [BucketSlots][Group]uint64
