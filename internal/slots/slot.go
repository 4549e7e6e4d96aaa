// Package slots describes a cluster: which slot a key is in, which group owns each
// slot, and what one group stores of that. It also says what the commands need of
// the server's part in a cluster.
package slots

import (
	"bytes"
	"fmt"
	"iter"
	"math/bits"
)

// Count is the number of slots.
const Count = 16384

// Of returns a key's slot, as Redis Cluster does: the CRC-16/XMODEM of the key,
// or of its first {tag} if that is not empty.
func Of(key []byte) uint16 {
	if open := bytes.IndexByte(key, '{'); open >= 0 {
		if length := bytes.IndexByte(key[open+1:], '}'); length > 0 {
			key = key[open+1:][:length]
		}
	}
	return crc16(key) % Count
}

// crcTables[n][b] is the checksum of the byte b followed by n zeros.
var crcTables = func() (tables [8][256]uint16) {
	for b := range 256 {
		crc := uint16(b) << 8
		for n := range tables {
			for range 8 {
				crc = crc<<1 ^ 0x1021*(crc>>15)
			}
			tables[n][b] = crc
		}
	}
	return tables
}()

// crc16 takes eight bytes at a step, since it runs for every key of every command.
func crc16(b []byte) (crc uint16) {
	t := &crcTables
	for ; len(b) >= 8; b = b[8:] {
		crc = t[7][b[0]^byte(crc>>8)] ^ t[6][b[1]^byte(crc)] ^ t[5][b[2]] ^ t[4][b[3]] ^ t[3][b[4]] ^ t[2][b[5]] ^ t[1][b[6]] ^ t[0][b[7]]
	}
	for ; len(b) >= 2; b = b[2:] {
		crc = t[1][b[0]^byte(crc>>8)] ^ t[0][b[1]^byte(crc)]
	}
	if len(b) == 1 {
		crc = crc<<8 ^ t[0][b[0]^byte(crc>>8)]
	}
	return crc
}

// A Range is the slots from First to Last, both included.
type Range struct{ First, Last uint16 }

// All is every slot.
var All = Range{0, Count - 1}

// Valid reports whether the range holds at least one slot, and only slots.
func (r Range) Valid() bool { return r.First <= r.Last && r.Last < Count }

// Len returns the number of slots.
func (r Range) Len() int { return int(r.Last) - int(r.First) + 1 }

// String writes the range as CLUSTER NODES does.
func (r Range) String() string {
	if r.First == r.Last {
		return fmt.Sprint(r.First)
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// Set returns the range's slots.
func (r Range) Set() *Set {
	s := new(Set)
	s.Add(r)
	return s
}

// A Set has a bit for each slot.
type Set [Count / 64]uint64

// Has reports whether a slot is in the set.
func (s *Set) Has(slot uint16) bool { return s[slot/64%(Count/64)]>>(slot%64)&1 != 0 }

// Add puts a range's slots in the set.
func (s *Set) Add(r Range) {
	for slot := r.First; slot <= r.Last; slot++ {
		s[slot/64] |= 1 << (slot % 64)
	}
}

// Union returns the slots that are in either set.
func (s *Set) Union(other *Set) *Set {
	return s.combine(other, func(a, b uint64) uint64 { return a | b })
}

// Without returns the slots that are not in other.
func (s *Set) Without(other *Set) *Set {
	return s.combine(other, func(a, b uint64) uint64 { return a &^ b })
}

// Differing returns the slots that are in only one of the sets.
func (s *Set) Differing(other *Set) *Set {
	return s.combine(other, func(a, b uint64) uint64 { return a ^ b })
}

func (s *Set) combine(other *Set, word func(a, b uint64) uint64) *Set {
	result := new(Set)
	for i := range s {
		result[i] = word(s[i], other[i])
	}
	return result
}

// Len returns the number of slots.
func (s *Set) Len() (n int) {
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

// Slots visits the slots in rising order.
func (s *Set) Slots() iter.Seq[uint16] {
	return func(yield func(uint16) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(uint16(64*i + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}

// Ranges returns the fewest ranges that make up the set, in rising order.
func (s *Set) Ranges() (ranges []Range) {
	for slot := range s.Slots() {
		if last := len(ranges) - 1; last >= 0 && ranges[last].Last+1 == slot {
			ranges[last].Last = slot
		} else {
			ranges = append(ranges, Range{slot, slot})
		}
	}
	return ranges
}
