package packfile

import (
	"encoding/binary"
	"math/bits"
)

// A Probe is what a lookup reads and expects: three slots whose exclusive or is the fingerprint.
type Probe struct {
	Bits        [3]uint64 // where in the file the slots start
	fingerprint uint64
}

// Contains reports whether the file may hold the item with that xxHash64.
func (l *Layout) Contains(file []byte, hash uint64) bool {
	if l.Shards == 0 {
		return false
	}
	var p Probe
	l.Locate(&p, hash)
	return l.Matches(file, &p)
}

// Locate is the first half of Contains, and reads no slot. The filter must not be empty.
// It must agree with FastFilter/xorfilter, which fills the slots.
func (l *Layout) Locate(p *Probe, hash uint64) {
	s := &l.shards[ShardOf(hash, l.Shards)]
	x := mix(hash + s.Seed)
	length := uint64(s.SegmentLength)
	width := uint64(l.Width)
	first, _ := bits.Mul64(x, uint64(s.Segments)*length)
	second := (first + length) ^ (x >> 18 & (length - 1))
	third := (first + 2*length) ^ (x & (length - 1))
	p.Bits[0] = s.firstBit + first*width
	p.Bits[1] = s.firstBit + second*width
	p.Bits[2] = s.firstBit + third*width
	p.fingerprint = x ^ x>>32
}

// Matches is the second half of Contains.
func (l *Layout) Matches(file []byte, p *Probe) bool {
	// A whole word can be read at any slot, since the checksum follows the last one.
	slot := func(bit uint64) uint64 { return binary.LittleEndian.Uint64(file[bit/8:]) >> (bit % 8) }
	difference := p.fingerprint ^ slot(p.Bits[0]) ^ slot(p.Bits[1]) ^ slot(p.Bits[2])
	return difference&(1<<l.Width-1) == 0
}

// mix is the finalizer of MurmurHash3.
func mix(x uint64) uint64 {
	x = (x ^ x>>33) * 0xff51afd7ed558ccd
	x = (x ^ x>>33) * 0xc4ceb9fe1a85ec53
	return x ^ x>>33
}
