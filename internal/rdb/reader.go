// Package rdb reads and writes values as Redis saves them, in its snapshots and
// in the payloads of DUMP. Everything there is made of two things:
//
//	number  00xxxxxx | 01xxxxxx and a byte | 0x80 and 4 bytes | 0x81 and 8 bytes    big-endian
//	string  a number and that many bytes
//	        0xC0, 0xC1 or 0xC2 and a signed integer of 1, 2 or 4 bytes, for its decimal text
//	        0xC3, the packed length, the full length and LZF data
//
// A value is a type byte and what that type holds. A HyperLogLog is a string. The
// filters and the other sketches are a module's values: see module.go.
package rdb

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc64"
	"io"
	"math"
	"strconv"
)

// ErrDamaged is wrapped by every complaint about bytes that break the format.
var ErrDamaged = errors.New("damaged data")

// UnknownSize is the size of an input whose end is not known in advance.
const UnknownSize = math.MaxInt64

// The first bytes of the long numbers, and of the strings that are not plain.
const (
	number32    = 0x80
	number64    = 0x81
	stringInt8  = 0xc0
	stringInt16 = 0xc1
	stringInt32 = 0xc2
	stringLZF   = 0xc3
)

var jones = crc64.MakeTable(0x95ac9329ac4bc9b5)

// Checksum extends Redis's CRC-64, which starts from 0, over data. Unlike the
// library's, that sum is inverted neither before nor after.
func Checksum(sum uint64, data []byte) uint64 { return ^crc64.Update(^sum, jones, data) }

// A Reader takes fields off a stream, and consumes no byte beyond them. After a
// failure every read gives zero, so a caller reads its fields and then checks
// Err once. A loop over a count from the input must check Err in each round.
type Reader struct {
	src          *bufio.Reader
	offset, size int64
	sum          uint64
	unsummed     bool // the checksum has been checked already
	err          error
	scratch      [8]byte
}

// NewReader returns a Reader of src, which holds size more bytes, or UnknownSize.
// A length that cannot fit in them is refused before any memory is taken for it.
func NewReader(src *bufio.Reader, size int64) *Reader { return &Reader{src: src, size: size} }

// Err returns the first failure. It wraps io.ErrUnexpectedEOF if the input ended
// early, and ErrDamaged if it broke the format. Otherwise it is the stream's own.
func (r *Reader) Err() error { return r.err }

// Offset returns how many bytes have been read.
func (r *Reader) Offset() int64 { return r.offset }

// Checksum returns the checksum of the bytes that have been read.
func (r *Reader) Checksum() uint64 { return r.sum }

// Damaged fails the reader with ErrDamaged and a reason, unless it has failed already.
func (r *Reader) Damaged(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
	}
}

func (r *Reader) fail(err error) {
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	if r.err == nil {
		r.err = err
	}
}

// has fails the reader unless n more bytes may come, and reports whether it is still good.
func (r *Reader) has(n uint64) bool {
	if n > uint64(r.size-r.offset) {
		r.fail(io.ErrUnexpectedEOF)
	}
	return r.err == nil
}

// peek returns between 1 and n of the next bytes without consuming them, or none after a failure.
func (r *Reader) peek(n uint64) []byte {
	if !r.has(n) {
		return nil
	}
	_, err := r.src.Peek(1)
	if err != nil {
		r.fail(err)
		return nil
	}
	data, _ := r.src.Peek(int(min(n, uint64(r.src.Buffered())))) // they are in the buffer
	return data
}

// consume passes over data, which is the start of what peek returned.
func (r *Reader) consume(data []byte) {
	if !r.unsummed {
		r.sum = Checksum(r.sum, data)
	}
	r.offset += int64(len(data))
	_, _ = r.src.Discard(len(data)) // they are in the buffer
}

// Fill reads len(dst) raw bytes. After a failure it leaves the rest of dst as it was.
func (r *Reader) Fill(dst []byte) {
	for len(dst) > 0 && r.err == nil {
		data := r.peek(uint64(len(dst)))
		dst = dst[copy(dst, data):]
		r.consume(data)
	}
}

// Skip passes over n raw bytes.
func (r *Reader) Skip(n uint64) {
	for n > 0 && r.err == nil {
		data := r.peek(n)
		n -= uint64(len(data))
		r.consume(data)
	}
}

// few reads up to eight raw bytes, which are good until the next read.
func (r *Reader) few(n int) []byte {
	data := r.scratch[:n]
	r.Fill(data)
	if r.err != nil {
		clear(data)
	}
	return data
}

// Byte reads one raw byte.
func (r *Reader) Byte() byte { return r.few(1)[0] }

// Word reads eight raw bytes, as a little-endian number.
func (r *Reader) Word() uint64 { return binary.LittleEndian.Uint64(r.few(8)) }

// Number reads a number.
func (r *Reader) Number() uint64 { return r.numberAfter(r.Byte()) }

func (r *Reader) numberAfter(first byte) uint64 {
	switch {
	case first < 0x40:
		return uint64(first)
	case first < 0x80:
		return uint64(first&0x3f)<<8 | uint64(r.Byte())
	case first == number32:
		return uint64(binary.BigEndian.Uint32(r.few(4)))
	case first == number64:
		return binary.BigEndian.Uint64(r.few(8))
	}
	r.Damaged("no number starts with the byte %#x", first)
	return 0
}

// A stringHead is what comes before a string's bytes.
type stringHead struct {
	length uint64 // of the string itself
	stored uint64 // the bytes that follow
	packed bool
	digits []byte // the whole string, if it was saved as an integer
}

func (r *Reader) stringHead() (h stringHead) {
	first := r.Byte()
	switch first {
	case stringInt8:
		h = integerHead(int64(int8(r.Byte())))
	case stringInt16:
		h = integerHead(int64(int16(binary.LittleEndian.Uint16(r.few(2)))))
	case stringInt32:
		h = integerHead(int64(int32(binary.LittleEndian.Uint32(r.few(4)))))
	case stringLZF:
		h = stringHead{packed: true, stored: r.Number(), length: r.Number()}
		if h.length/maxPacking > h.stored {
			r.Damaged("%d packed bytes cannot hold %d", h.stored, h.length)
		}
	default:
		h.length = r.numberAfter(first)
		h.stored = h.length
	}
	if !r.has(h.stored) {
		return stringHead{}
	}
	return h
}

func integerHead(n int64) stringHead {
	digits := strconv.AppendInt(nil, n, 10)
	return stringHead{length: uint64(len(digits)), digits: digits}
}

// stringBody reads the string that h began into dst, which has its length.
func (r *Reader) stringBody(h stringHead, dst []byte) {
	switch {
	case h.packed:
		r.unpack(dst, h.stored)
	case h.digits != nil:
		copy(dst, h.digits)
	default:
		r.Fill(dst)
	}
}

// String reads a string into new memory, and fails if it is longer than limit.
func (r *Reader) String(limit int) []byte {
	h := r.stringHead()
	if h.length > uint64(limit) {
		r.Damaged("a string has %d bytes, and the limit is %d", h.length, limit)
		return nil
	}
	s := make([]byte, h.length)
	r.stringBody(h, s)
	if r.err != nil {
		return nil
	}
	return s
}

// StringInto reads a string that must be as long as dst. It takes no memory, however long that is.
func (r *Reader) StringInto(dst []byte) {
	h := r.stringHead()
	if h.length != uint64(len(dst)) {
		r.Damaged("a string has %d bytes where %d belong", h.length, len(dst))
		return
	}
	r.stringBody(h, dst)
}

// SkipString passes over a string, without unpacking it.
func (r *Reader) SkipString() { r.Skip(r.stringHead().stored) }

// mayUnpackTo fails the reader unless the rest of the input could hold strings of
// n bytes in all. It is asked before a table is made for them.
func (r *Reader) mayUnpackTo(n uint64) bool { return r.has(n / maxPacking) }
