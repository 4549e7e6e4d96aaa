// Package murmur has the two forms of Austin Appleby's MurmurHash2 by which Redis
// and RedisBloom place items. They are part of the file format.
package murmur

import "encoding/binary"

// M64 is the multiplier of Sum64.
const M64 = 0xc6a4a7935bd1e995

// Sum64 is MurmurHash64A.
func Sum64(item []byte, seed uint64) uint64 {
	h := seed ^ uint64(len(item))*M64
	for ; len(item) >= 8; item = item[8:] {
		w := binary.LittleEndian.Uint64(item) * M64
		h = (h ^ (w^w>>47)*M64) * M64
	}
	if len(item) > 0 {
		for i, b := range item {
			h ^= uint64(b) << (8 * i)
		}
		h *= M64
	}
	h = (h ^ h>>47) * M64
	return h ^ h>>47
}

// Sum32 is the 32-bit MurmurHash2.
func Sum32(item []byte, seed uint32) uint32 {
	const m = 0x5bd1e995
	h := seed ^ uint32(len(item))
	for ; len(item) >= 4; item = item[4:] {
		w := binary.LittleEndian.Uint32(item) * m
		h = h*m ^ (w^w>>24)*m
	}
	if len(item) > 0 {
		for i, b := range item {
			h ^= uint32(b) << (8 * i)
		}
		h *= m
	}
	h = (h ^ h>>13) * m
	return h ^ h>>15
}
