// Package bmi2 looks hashes up in the tables of a prefix set with the bit instructions
// of amd64. Package prefix defines the layout and has the portable twins.
package bmi2

// A Table is what a lookup needs to know of one table. Make it with Describe.
type Table struct {
	words   []uint64
	lowBits uint64 // the lowest bit of each slot in a window

	depth, impliedBits, width     uint8
	quotientShift, remainderShift uint8
	window                        uint8 // the bits of the whole slots that one load gives
}

// loadBits is how many bits are left of an eight-byte load that was shifted to start at any bit.
const loadBits = 57

// Describe returns the Table for those words, which must have an index word for each block.
func Describe(words []uint64, depth, quotientBits, width uint8) Table {
	t := Table{
		words: words, depth: depth, impliedBits: depth + quotientBits, width: width,
		quotientShift: 64 - quotientBits, remainderShift: 64 - width,
	}
	for ; t.window+width <= loadBits; t.window += width {
		t.lowBits |= 1 << t.window
	}
	return t
}
