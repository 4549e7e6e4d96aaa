// Package packfile is the format of a packed filter, which docs/packed.md describes: a binary
// fuse filter (Graf and Lemire, 2022) in shards, so that a large one is built a piece at a time.
//
//	file    | header | shard | slots | shard | slots | … | CRC-32 of all before it 8 |
//	header  | "WINNOWPK" | version 4 | width 4 | items 8 | error rate 8 | shards 8 |
//	shard   | seed 8 | segment length 4 | segments 4 |
//	slots   | (segments + 2) × segment length slots of width bits, filled up to whole words |
//
// Numbers are little-endian. The public package imports this one, so it must import nothing of the server's.
package packfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"math/bits"

	"winnow/internal/wire"
)

const (
	// Magic starts every packed file, of any version.
	Magic   = "WINNOWPK"
	version = 1

	// MaxWidth is the most bits that a slot can have.
	MaxWidth = 32

	headerSize   = 40
	shardSize    = 16
	checksumSize = 8
)

// The causes for which a file is refused.
var (
	ErrNotPacked = errors.New("not a packed filter")
	ErrVersion   = errors.New("the packed filter has an unknown format")
	ErrDamaged   = errors.New("the packed filter is damaged")

	errCut = fmt.Errorf("%w: it is cut short", ErrDamaged)
)

// A Header describes a whole filter.
type Header struct {
	Width  uint32  // the bits in a slot
	Items  uint64  // distinct hashes
	Error  float64 // the rate that was asked for
	Shards uint64  // 0 exactly if Items is
}

// ErrorBound returns the chance of a false positive: that a fingerprint matches, or a whole hash does.
func (h Header) ErrorBound() float64 {
	if h.Items == 0 {
		return 0
	}
	return math.Ldexp(1, -int(h.Width)) + math.Ldexp(float64(h.Items), -64)
}

// Append appends the start of a file.
func (h Header) Append(dst []byte) []byte {
	dst = binary.LittleEndian.AppendUint32(append(dst, Magic...), version)
	dst = binary.LittleEndian.AppendUint32(dst, h.Width)
	return wire.AppendWord(wire.AppendFloat(wire.AppendWord(dst, h.Items), h.Error), h.Shards)
}

func parseHeader(data []byte) (Header, error) {
	if !bytes.HasPrefix([]byte(Magic), data[:min(len(data), len(Magic))]) {
		return Header{}, ErrNotPacked
	}
	if len(data) < headerSize {
		return Header{}, errCut
	}
	if v := binary.LittleEndian.Uint32(data[8:]); v != version {
		return Header{}, fmt.Errorf("%w: its version is %d and this reader knows only %d, so a later winnow made it, or it is damaged",
			ErrVersion, v, version)
	}
	r := wire.NewReader(data[16:])
	h := Header{Width: binary.LittleEndian.Uint32(data[12:]), Items: r.Word(), Error: r.Float(), Shards: r.Word()}
	validRate := h.Error > 0 && h.Error < 1
	if h.Width < 1 || h.Width > MaxWidth || !validRate || h.Items > math.MaxInt64 || (h.Items == 0) != (h.Shards == 0) {
		return Header{}, fmt.Errorf("%w: its header is impossible", ErrDamaged)
	}
	return h, nil
}

// A Shard describes the filter of the hashes that ShardOf gives to it.
type Shard struct {
	Seed          uint64
	SegmentLength uint32 // a power of two
	Segments      uint32 // that can hold an item's first slot; two more follow them
}

// ShardOf returns which of that many shards holds a hash. The shards are in the order of their hashes.
func ShardOf(hash, shards uint64) uint64 {
	i, _ := bits.Mul64(hash, shards)
	return i
}

// Append appends what precedes a shard's slots.
func (s Shard) Append(dst []byte) []byte {
	dst = binary.LittleEndian.AppendUint32(wire.AppendWord(dst, s.Seed), s.SegmentLength)
	return binary.LittleEndian.AppendUint32(dst, s.Segments)
}

func (s Shard) slots() uint64 { return (uint64(s.Segments) + 2) * uint64(s.SegmentLength) }

func parseShard(data []byte) (Shard, error) {
	if len(data) < shardSize {
		return Shard{}, errCut
	}
	s := Shard{binary.LittleEndian.Uint64(data), binary.LittleEndian.Uint32(data[8:]), binary.LittleEndian.Uint32(data[12:])}
	if bits.OnesCount32(s.SegmentLength) != 1 || s.Segments == 0 || s.slots() > math.MaxUint32 {
		return Shard{}, fmt.Errorf("%w: a shard is impossible", ErrDamaged)
	}
	return s, nil
}

// A Layout is all of a file but its slots, and says where those are. It never changes.
type Layout struct {
	Header
	shards []placedShard
	size   uint64 // of the file
}

type placedShard struct {
	Shard
	firstBit uint64 // where in the file its slots start
}

// Size returns the bytes in the file, which are whole words.
func (l *Layout) Size() int64 { return int64(l.size) }

// Parse checks every byte of a file, and returns its layout.
func Parse(file []byte) (*Layout, error) {
	l, err := readLayout(file, func(_, offset uint64) uint64 { return offset })
	switch size := uint64(len(file)); {
	case err != nil:
		return nil, err
	case size < l.size:
		return nil, errCut
	case size > l.size:
		return nil, fmt.Errorf("%w: it has %d bytes where its header makes %d", ErrDamaged, size, l.size)
	}
	covered := len(file) - checksumSize
	if binary.LittleEndian.Uint64(file[covered:]) != uint64(crc32.ChecksumIEEE(file[:covered])) {
		return nil, fmt.Errorf("%w: its checksum does not match", ErrDamaged)
	}
	return l, nil
}

// AppendOutline appends the file without its slots and checksum.
func (l *Layout) AppendOutline(dst []byte) []byte {
	dst = l.Append(dst)
	for _, s := range l.shards {
		dst = s.Append(dst)
	}
	return dst
}

// ParseOutline reads what AppendOutline wrote.
func ParseOutline(outline []byte) (*Layout, error) {
	l, err := readLayout(outline, func(i, _ uint64) uint64 { return headerSize + i*shardSize })
	if err != nil || uint64(len(outline)) != headerSize+l.Shards*shardSize {
		return nil, wire.ErrMalformed
	}
	return l, nil
}

// readLayout reads the header and the shards. Given shard i's offset in the file, locate returns where data has it.
func readLayout(data []byte, locate func(i, offset uint64) uint64) (*Layout, error) {
	const maxSize = 1 << 60 // Every bit has a position.
	h, err := parseHeader(data)
	if err != nil {
		return nil, err
	}
	if h.Shards > uint64(len(data))/shardSize {
		return nil, errCut
	}
	l := &Layout{Header: h, shards: make([]placedShard, h.Shards), size: headerSize}
	for i := range h.Shards {
		s, err := parseShard(data[min(locate(i, l.size), uint64(len(data))):])
		if err != nil {
			return nil, err
		}
		l.size += shardSize
		l.shards[i] = placedShard{s, 8 * l.size}
		l.size += (s.slots()*uint64(h.Width) + 63) / 64 * 8
		if l.size > maxSize {
			return nil, errCut
		}
	}
	l.size += checksumSize
	return l, nil
}
