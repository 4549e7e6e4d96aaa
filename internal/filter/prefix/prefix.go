// Package prefix holds a filter that needs no capacity. It keeps the first bits
// of each item's hash, and reports any hash that starts with one of them. An
// L-bit prefix adds exactly 2^-L to the error rate, so one sum is both the rate
// and the means to keep its ceiling. Later items get longer prefixes: one bit
// more each time that the filter doubles (Pagh, Segev and Wieder, "How to
// Approximate a Set Without Knowing Its Size in Advance", 2013).
//
// Most of a prefix is implied by where it is stored, as in a quotient filter:
//
//	hash = | depth bits | quotient bits      | remainder ...
//	         the table    its block, its run   kept in a slot
//
// A slot holds the remainder's bits, then a 1, then zeros, so remainders of
// different lengths share a table. When a table doubles, each remainder gives one
// bit to the quotient (Dayan et al., "InfiniFilter", 2023). A prefix that has none
// left becomes two that are a bit longer (Dayan et al., "Aleph Filter", 2024).
//
// A table starts with a word for each block of 32 quotients. The blocks follow,
// each starting at a word, with gaps between them to grow into:
//
//	table       | index word | index word | ... | block | gap | block | block | gap |
//	index word  | start: 20 bits | count: 12 bits | which quotients have a run: 32 bits |
//	block       | count bits, 1 where a run starts | count slots, in order |
//
// So a lookup reads one index word and one block. A table grows in three ways,
// each bounded by the size of one table, which is about 300 KB at most at 1%:
//
//   - When the gaps near a block are used up, the blocks are copied with new gaps.
//   - At about two prefixes for each quotient, it is rebuilt with twice the quotients.
//   - If it would then be too large, or if chosen hashes crowd one block, it splits.
//
// The log holds only hashes, and replay makes the same decisions with the same
// integer arithmetic. So the constants that decide them are part of the file format.
//
// Tables can come from a client. Whatever they hold, no function here reads or
// writes outside them or fails to end, and a rebuild drops what is out of place.
package prefix

import (
	"math"
	"math/bits"
	"slices"
)

// A prefix stands for all the hashes that start with some bits. It is those bits,
// then a 1, then zeros. As numbers, prefixes that do not overlap are in the order of their hashes.
type prefix uint64

const (
	// everything is the prefix of no bits.
	everything prefix = 1 << 63
	maxLength         = 63
)

// prefixOf returns the first length bits of hash.
func prefixOf(hash uint64, length int) prefix {
	end := uint64(everything) >> length
	return prefix(hash&-end | end)
}

func (p prefix) length() int { return maxLength - bits.TrailingZeros64(uint64(p)) }

// first returns the lowest hash that starts with p.
func (p prefix) first() uint64 { return uint64(p & (p - 1)) }

// last returns the highest hash that starts with p.
func (p prefix) last() uint64 { return uint64(p | (p - 1)) }

// rate returns the share of all hashes that start with p.
func (p prefix) rate() Rate { return Rate(p & -p) }

// halves returns p followed by a 0, and p followed by a 1.
func (p prefix) halves() (low, high prefix) {
	step := p & -p / 2
	return p - step, p + step
}

// precedes returns 1 if p starts before other, or at the same hash and is shorter, and else 0.
func (p prefix) precedes(other prefix) uint64 {
	_, greater := bits.Sub64(uint64(other), uint64(p), 0)
	_, before := bits.Sub64(p.first(), other.first(), greater)
	return before
}

// A Rate is a false-positive rate in units of 2^-63. Sums of them are exact.
type Rate uint64

// certain is a rate of 1.
const certain = Rate(everything)

// RateOf returns the Rate for a chance, which it takes to be from 0 to 1.
func RateOf(chance float64) Rate { return Rate(math.Ldexp(min(max(chance, 0), 1), maxLength)) }

// Chance returns r as a number from 0 to 1.
func (r Rate) Chance() float64 { return math.Ldexp(float64(r), -maxLength) }

// A list is prefixes in order, none of which overlaps another.
type list []prefix

// add appends p, which must start no earlier than the last prefix and be no shorter
// if it starts at the same hash. It leaves p out if the last prefix covers it.
func (l list) add(p prefix) list {
	if len(l) > 0 && p.first() <= l[len(l)-1].last() {
		return l
	}
	return append(l, p)
}

// with returns the list with p in its place, unless a prefix covers p already.
// No prefix in the list may be longer than p.
func (l list) with(p prefix) list {
	at, _ := slices.BinarySearch(l, p)
	if at > 0 && l[at-1].last() >= p.first() || at < len(l) && l[at].first() <= p.last() {
		return l
	}
	return slices.Insert(l, at, p)
}

// union returns the prefixes of two lists, without those that a shorter one covers.
func (l list) union(other list) list {
	if len(l) == 0 {
		return other
	}
	if len(other) == 0 {
		return l
	}
	both := make(list, 0, len(l)+len(other))
	var i, j uint64
	for i < uint64(len(l)) && j < uint64(len(other)) {
		// This picks a or b without a branch, which the processor could not predict.
		a, b := l[i], other[j]
		takeA := a.precedes(b)
		both = both.add(b ^ (a^b)&prefix(-takeA))
		i += takeA
		j += 1 - takeA
	}
	for _, p := range l[i:] {
		both = both.add(p)
	}
	for _, p := range other[j:] {
		both = both.add(p)
	}
	return both
}

func (l list) rate() (sum Rate) {
	for _, p := range l {
		sum += p.rate()
	}
	return sum
}

// lengths returns those of the shortest and the longest prefix, or maxLength and 0 if there is none.
func (l list) lengths() (shortest, longest int) {
	var ends Rate
	for _, p := range l {
		ends |= p.rate()
	}
	return min(bits.LeadingZeros64(uint64(ends)), maxLength), max(maxLength-bits.TrailingZeros64(uint64(ends)), 0)
}

// lengthened returns a list of the same hashes in which no prefix is shorter than length.
func (l list) lengthened(length int) list {
	unit := prefixOf(0, length)
	var pieces int
	for _, p := range l {
		pieces += 1 << max(length-p.length(), 0)
	}
	longer := make(list, 0, pieces)
	for _, p := range l {
		if p.rate() <= unit.rate() {
			longer = append(longer, p)
			continue
		}
		for i := range prefix(1) << (length - p.length()) {
			longer = append(longer, prefix(p.first())+2*i*unit+unit)
		}
	}
	return longer
}
