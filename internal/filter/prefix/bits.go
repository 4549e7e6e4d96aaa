package prefix

import "math/bits"

// The functions in this file treat words as one string of bits, lowest bit first.

const eachByte = 0x0101010101010101

// bitsAt returns the 64 bits from a position on. Those past the end of words are arbitrary.
func bitsAt(words []uint64, position uint) uint64 {
	at, shift := position/64, position%64
	next := min(at+1, uint(len(words)-1))
	return words[at]>>shift | words[next]<<1<<(^shift%64)
}

// insertBits puts the n bits of x at a position, and moves those from there on up
// by n, which must be from 1 to 63. The last n bits of words are lost.
func insertBits(words []uint64, position, n uint, x uint64) {
	words = words[position/64:]
	shift := position % 64
	kept := words[0] & (1<<shift - 1)
	moved := words[0] ^ kept
	words[0] = kept | x<<shift | moved<<(n%64)
	carry := moved>>(-n%64) | x>>1>>(^shift%64)
	for i := 1; i < len(words); i++ {
		word := words[i]
		words[i] = word<<(n%64) | carry
		carry = word >> (-n % 64)
	}
}

// orBits turns on the bits of x from a position on. They must lie within words.
func orBits(words []uint64, position uint, x uint64) {
	at, shift := position/64, position%64
	words[at] |= x << shift
	words[min(at+1, uint(len(words)-1))] |= x >> 1 >> (^shift % 64)
}

// nthOneInByte[n][b] is the position of b's 1 that has n ones below it.
var nthOneInByte = func() (table [8][256]uint8) {
	for b := range 256 {
		for n, rest := 0, uint8(b); rest != 0; n, rest = n+1, rest&(rest-1) {
			table[n][b] = uint8(bits.TrailingZeros8(rest))
		}
	}
	return table
}()

// nthOneInWord returns the position of the 1 that has n ones below it, which must
// exist (Vigna, "Broadword Implementation of Rank/Select Queries", 2008).
func nthOneInWord(word uint64, n uint) uint {
	sums := word - word>>1&0x5555555555555555
	sums = sums&0x3333333333333333 + sums>>2&0x3333333333333333
	sums = (sums + sums>>4) & 0x0f0f0f0f0f0f0f0f * eachByte // byte i counts the ones in bytes 0 to i
	beyond := (sums + (127-uint64(n))*eachByte) & (0x80 * eachByte)
	shift := uint(bits.TrailingZeros64(beyond|1<<63)) & 56
	n -= uint(sums << 8 >> shift)
	return shift + uint(nthOneInByte[n%8][uint8(word>>shift)])
}

// nthOne returns the position of the 1 that has n ones below it, or limit if that is less.
func nthOne(words []uint64, n, limit uint) uint {
	for at := uint(0); at < limit; at += 64 {
		word := words[at/64]
		ones := uint(bits.OnesCount64(word))
		if n < ones {
			return min(at+nthOneInWord(word, n), limit)
		}
		n -= ones
	}
	return limit
}

// lanes describes how slots of one width lie side by side in a word.
type lanes struct {
	lowBits uint64 // the lowest bit of each whole slot
	bits    uint   // in those slots together
}

var lanesOf = func() (table [64]lanes) {
	for width := uint(1); width < 64; width++ {
		for l := &table[width]; l.bits+width <= 64; l.bits += width {
			l.lowBits |= 1 << l.bits
		}
	}
	return table
}()
