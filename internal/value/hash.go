package value

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"

	"winnow/internal/value/avx512"
)

// Hash returns the xxHash64 of an item. Like Mix, it is part of the file format.
func Hash(item []byte, seed uint64) uint64 {
	if seed == 0 {
		return xxhash.Sum64(item)
	}
	return seededHash(item, seed)
}

// HashAll fills hashes from the first items.
func HashAll(hashes []uint64, items [][]byte, seed uint64) {
	for ; avx512.Available && len(hashes) >= avx512.Lanes; items = items[avx512.Lanes:] {
		if done := avx512.Hash((*[avx512.Lanes]uint64)(hashes), (*[avx512.Lanes][]byte)(items), seed); !done {
			hashEach(hashes[:avx512.Lanes], items, seed)
		}
		hashes = hashes[avx512.Lanes:]
	}
	if len(hashes) > 0 {
		hashEach(hashes, items, seed)
	}
}

func hashEach(hashes []uint64, items [][]byte, seed uint64) {
	items = items[:len(hashes)]
	if seed != 0 {
		for i, item := range items {
			hashes[i] = seededHash(item, seed)
		}
		return
	}
	for i, item := range items {
		hashes[i] = xxhash.Sum64(item)
	}
}

func seededHash(item []byte, seed uint64) uint64 {
	var d xxhash.Digest
	d.ResetWithSeed(seed)
	_, _ = d.Write(item) // never fails
	return d.Sum64()
}

// Golden is 2^64 divided by the golden ratio. Mix(h + i*Golden) gives a hash's i-th variant.
const Golden = 0x9e3779b97f4a7c15

// Mix is the finalizer of SplitMix64 (Steele, Lea and Flood, 2014): a bijection
// in which every bit of the result depends on every bit of x.
func Mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Scale maps x to a number below n by its top bits, without a division (Lemire, 2016).
func Scale(x, n uint64) uint64 {
	hi, _ := bits.Mul64(x, n)
	return hi
}
