// Package avx512 looks hashes up in a layer of a cuckoo filter, eight at a time, on
// amd64. Package counting defines the layout and has the portable twins.
package avx512

const (
	// Lanes is how many hashes each step takes.
	Lanes = 8
	// Group is how many hashes a call takes at most.
	Group = 64
)

// A Layer is what a lookup needs to know of one layer.
type Layer struct {
	// Table must have eight bytes at the start of every load from every bucket.
	Table        []uint64
	Buckets      uint64 // below 2^32
	Fingerprints uint64 // how many there are; below 2^32
	Level, Extra uint64 // how many bits more than in layer 0 a bucket's number and a fingerprint have
	BucketBits   uint64
	LoadBits     uint64 // those of the whole fingerprints that one load gives
	Ones, Tops   uint64 // the lowest and the highest bit of each of those fingerprints
}

// Spots say where each hash of a group may be.
type Spots struct {
	First, Second [Group]uint64 // the bits at which its buckets start
	Wanted        [Group]uint64 // its fingerprint, once for each in a load
}
