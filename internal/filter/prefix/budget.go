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
