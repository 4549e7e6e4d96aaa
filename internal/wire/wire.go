// Package wire reads and writes the fields that winnow's formats are made of.
// Fixed-width numbers are little-endian; the others are varints.
package wire

import (
	"encoding/binary"
	"errors"
	"math"
)

// ErrMalformed reports bytes that do not follow their format.
var ErrMalformed = errors.New("malformed data")

// AppendUint appends x as a varint.
func AppendUint(dst []byte, x uint64) []byte { return binary.AppendUvarint(dst, x) }

// AppendInt appends x as a zigzag varint.
func AppendInt(dst []byte, x int64) []byte { return binary.AppendVarint(dst, x) }

// AppendWord appends x as eight bytes.
func AppendWord(dst []byte, x uint64) []byte { return binary.LittleEndian.AppendUint64(dst, x) }

// AppendFloat appends the eight bytes of x.
func AppendFloat(dst []byte, x float64) []byte { return AppendWord(dst, math.Float64bits(x)) }

// AppendBytes appends b after its length.
func AppendBytes[T string | []byte](dst []byte, b T) []byte {
	return append(AppendUint(dst, uint64(len(b))), b...)
}

// A Reader takes fields off a byte slice. After a failure every read gives
// zero, so a caller reads all its fields and then checks once.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader of b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Len returns the number of unread bytes.
func (r *Reader) Len() int { return len(r.rest) }

// Require fails the reader unless ok.
func (r *Reader) Require(ok bool) {
	if !ok {
		r.rest = nil
		r.failed = true
	}
}

// Err returns ErrMalformed if any read has failed.
func (r *Reader) Err() error {
	if r.failed {
		return ErrMalformed
	}
	return nil
}

// End is Err, and also fails if bytes are left over.
func (r *Reader) End() error {
	r.Require(len(r.rest) == 0)
	return r.Err()
}

// Take returns the next n bytes without copying them.
func (r *Reader) Take(n int) []byte {
	r.Require(n >= 0 && n <= len(r.rest))
	if r.failed {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Byte reads one byte.
func (r *Reader) Byte() byte {
	b := r.Take(1)
	if !r.failed {
		return b[0]
	}
	return 0
}

// Uint reads what AppendUint wrote.
func (r *Reader) Uint() uint64 {
	x, n := binary.Uvarint(r.rest)
	r.Require(n > 0)
	if r.failed {
		return 0
	}
	r.rest = r.rest[n:]
	return x
}

// Int reads what AppendInt wrote.
func (r *Reader) Int() int64 {
	x := r.Uint()
	return int64(x>>1) ^ -int64(x&1)
}

// Count reads what AppendUint wrote, and fails if it is above limit.
func (r *Reader) Count(limit int) int {
	x := r.Uint()
	r.Require(limit >= 0 && x <= uint64(limit))
	if r.failed {
		return 0
	}
	return int(x)
}

// Word reads what AppendWord wrote.
func (r *Reader) Word() uint64 {
	b := r.Take(8)
	if !r.failed {
		return binary.LittleEndian.Uint64(b)
	}
	return 0
}

// Float reads what AppendFloat wrote.
func (r *Reader) Float() float64 { return math.Float64frombits(r.Word()) }

// Bytes reads what AppendBytes wrote, without copying it.
func (r *Reader) Bytes() []byte { return r.Take(r.Count(len(r.rest))) }
