package prefix

import "math/bits"

// A Budget decides how long prefixes must be for a set to keep its rate.
type Budget struct {
	// Limit is the rate that the set never passes, until its prefixes are whole hashes.
	Limit Rate
	// Expected is a number of items that the set is likely to reach. Until then, prefixes
	// are as long as at that size, so that the early doublings use up little of the limit.
	Expected uint64
}

// The rate that is left is shared out evenly over the doublings up to 2^plannedBits
// items, and always over at least minDoublings, so that it never runs out.
const (
	plannedBits  = 34
	minDoublings = 8
)

// left returns the rate that a set may still use.
func (b Budget) left(used Rate) Rate { return b.Limit - min(used, b.Limit) }

// length returns the length of new prefixes in a table whose places imply that many
// bits, in a set that has those items and has used that rate.
func (b Budget) length(impliedBits int, items uint64, used Rate) int {
	doublings := max(plannedBits-bits.Len64(max(items, b.Expected)), minDoublings)
	share := b.left(used) / Rate(doublings)
	// A table takes about one prefix for each quotient until it doubles. If each has
	// extraBits beyond the quotient, they add 2^-extraBits to the rate.
	extraBits := 64 - bits.Len64(uint64(share))
	impliedBits = max(impliedBits, bits.Len64(b.Expected)-1)
	return min(impliedBits+extraBits, maxLength)
}

// Bytes estimates the size of a set of that many items, by following its doublings.
func (b Budget) Bytes(items uint64) int64 {
	var held uint64
	var used Rate
	length := 0
	for impliedBits := blockBits; ; impliedBits++ {
		length = max(length, b.length(impliedBits, held, used))
		room := uint64(2) << impliedBits
		if items <= room {
			// A block has an index word, and half a word unused. On average, half of the gaps are left.
			blocks := float64(room) / 2 / blockQuotients
			blockBytes := float64(items)*float64(length-impliedBits+2)/8 + 4*blocks
			return int64(8*blocks + blockBytes*(1+0.5/gapShare))
		}
		used += Rate(room-held) * prefixOf(0, length).rate()
		held = room
	}
}
