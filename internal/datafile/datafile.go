// Package datafile reads and writes what all the files of a data directory
// share: a header, and then checksummed frames. It also holds the layout of a
// snapshot. docs/persistence.md describes the formats.
//
//	header | magic 8 | version 4 | salt 4 | number 8 | mark 8 | checksum of these 4 |
//	frame  | length 8 | label 16 | checksum of the payload 4 | checksum of these 4 | payload |
package datafile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"winnow/internal/vfs"
)

// The sizes of a file's header and of a frame's.
const (
	HeaderSize      = 36
	FrameHeaderSize = 32
)

// The formats. A lone server goes on writing the first, so that its files also open in earlier releases.
const (
	LoneVersion   = 1
	GroupVersion  = 2 // of a member's files
	latestVersion = GroupVersion
)

// TempSuffix ends the name of a file that is still being written.
const TempSuffix = ".tmp"

// Causes of Damage, and the refusal of a later format, which is not damage.
var (
	ErrChecksum = errors.New("a checksum does not match")
	ErrCutShort = errors.New("the file is cut short")
	ErrVersion  = errors.New("it was written by a later version of winnow")
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// A Header begins a file. Each kind of file gives Number and Mark its own meaning.
type Header struct {
	Magic   string
	Version uint32
	// Salt goes into each frame's checksum, so that users' bytes cannot pass for a frame.
	Salt   uint32
	Number uint64
	Mark   uint64
}

// NewHeader returns a header with a random salt.
func NewHeader(magic string, version uint32, number, mark uint64) Header {
	return Header{Magic: magic, Version: version, Salt: rand.Uint32(), Number: number, Mark: mark}
}

// Bytes encodes the header.
func (h Header) Bytes() []byte {
	b := []byte(h.Magic)
	b = le.AppendUint32(b, h.Version)
	b = le.AppendUint32(b, h.Salt)
	b = le.AppendUint64(b, h.Number)
	b = le.AppendUint64(b, h.Mark)
	return le.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// HeaderSumMatches reports whether an encoded header agrees with its checksum.
func HeaderSumMatches(b []byte) bool {
	return le.Uint32(b[32:]) == crc32.Checksum(b[:32], castagnoli)
}

func parseHeader(b []byte, magic string) (Header, error) {
	version := le.Uint32(b[8:])
	switch {
	case string(b[:8]) != magic:
		return Header{}, errors.New("it does not begin as such a file does")
	case !HeaderSumMatches(b):
		return Header{}, ErrChecksum
	case version > latestVersion:
		return Header{}, fmt.Errorf("%w (format %d; this one reads up to format %d)", ErrVersion, version, latestVersion)
	}
	return Header{Magic: magic, Version: version, Salt: le.Uint32(b[12:]), Number: le.Uint64(b[16:]), Mark: le.Uint64(b[24:])}, nil
}

// A Label is the two numbers that say what a frame holds. Each kind of file
// reads them through a type of its own.
type Label [2]uint64

// A Frame is a frame's header, as it was read.
type Frame struct {
	Length     uint64 // of the payload
	Label      Label
	payloadSum uint32
}

// PutFrameHeader fills in the header of a frame that will be written at offset, in a file with that salt.
func PutFrameHeader(header []byte, label Label, payload []byte, salt uint32, offset int64) {
	Frame{uint64(len(payload)), label, crc32.Checksum(payload, castagnoli)}.putHeader(header, salt, offset)
}

func (f Frame) putHeader(header []byte, salt uint32, offset int64) {
	le.PutUint64(header, f.Length)
	le.PutUint64(header[8:], f.Label[0])
	le.PutUint64(header[16:], f.Label[1])
	le.PutUint32(header[24:], f.payloadSum)
	le.PutUint32(header[28:], frameHeaderSum(header, salt, offset))
}

// frameHeaderSum ties a frame to its file and to its place there.
func frameHeaderSum(header []byte, salt uint32, offset int64) uint32 {
	return crc32.Update(salt^uint32(offset), castagnoli, header[:FrameHeaderSize-4])
}

// A Series is numbered files with a common prefix, such as log-00000007.winnow.
type Series string

// LoneLogs are the logs of a lone server.
const LoneLogs Series = "log"

// Name returns the name of one file of the series.
func (s Series) Name(number uint64) string { return fmt.Sprintf("%s-%08d.winnow", s, number) }

// Numbers returns the numbers of the series' files among names, in rising order.
func (s Series) Numbers(names []string) (numbers []uint64) {
	for _, name := range names {
		digits := strings.TrimSuffix(strings.TrimPrefix(name, string(s)+"-"), ".winnow")
		if n, err := strconv.ParseUint(digits, 10, 63); err == nil && s.Name(n) == name {
			numbers = append(numbers, n)
		}
	}
	slices.Sort(numbers)
	return numbers
}

// Publish gives a synced temporary file its own name, durably.
func Publish(dir vfs.Dir, name string) error {
	if err := dir.Rename(name+TempSuffix, name); err != nil {
		return err
	}
	return dir.Sync()
}

// IsTemp reports whether name is that of a file which was never published.
func IsTemp(name string) bool { return strings.HasSuffix(name, ".winnow"+TempSuffix) }
