package hll

import (
	"bytes"
	"errors"
	"math/bits"

	"winnow/internal/murmur"
	"winnow/internal/sketch"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// RedisType is the layout of a Sketch with Redis's hash. Its registers are Redis's, and so
// are its answers. While it is sparse it lists only the registers that are not 0: a mark
// for each, with nothing between the register and the rank.
var RedisType = &value.Type{ID: value.RedisHyperLogLogID, Name: Type.Name, Decode: decodeRedis}

func decodeRedis(header []byte, pool *slab.Pool) (value.Value, error) {
	return New(sketch.RedisHash).decode(header, pool)
}

func redisMark(register int, rank byte) mark { return mark(register)<<(32-precision) | mark(rank) }

// redisMarkOf takes the register from the low bits of the hash, and counts zeros upward from there.
func redisMarkOf(item []byte) mark {
	hash := murmur.Sum64(item, 0xadc83b19)
	rank := bits.TrailingZeros64(hash>>precision|1<<(maxRank-1)) + 1
	return redisMark(int(hash%registers), byte(rank))
}

func estimateMarks(marks []mark) int64 {
	c := histogram{0: uint16(registers - len(marks))}
	for _, m := range marks {
		c[m.rank()]++
	}
	return c.estimate()
}

// highestOfEachRegister thins out rising marks, in place.
func highestOfEachRegister(marks []mark) []mark {
	kept := marks[:0]
	for i, m := range marks {
		if i+1 == len(marks) || marks[i+1].register() != m.register() {
			kept = append(kept, m)
		}
	}
	return kept
}

// Redis keeps a HyperLogLog as a string:
//
//	| "HYLL" | form | 3 unused | a cached count 8, stale if its top bit is set | registers |
//
// In formPacked each register is six bits, from the low ones of each byte. In formRuns:
//
//	00xxxxxx            x + 1 zeros
//	01xxxxxx xxxxxxxx   likewise
//	1vvvvvxx            x + 1 registers of rank v + 1
const (
	magic      = "HYLL"
	formPacked = 0
	formRuns   = 1
	headSize   = 16
	packedSize = headSize + registers*6/8

	maxRunRank = 32
	// maxRunsSize is where Redis, by default, gives up formRuns.
	maxRunsSize = 3000
	// MaxStringSize is the longest that a HyperLogLog can be in Redis: a long run for each register.
	MaxStringSize = headSize + 2*registers
)

// ErrNotRedisString is for a string in which Redis would find no HyperLogLog either.
var ErrNotRedisString = errors.New("the string is no HyperLogLog")

// FromRedisString returns the sketch that Redis keeps as text.
func FromRedisString(text []byte, pool *slab.Pool) (*Sketch, error) {
	if len(text) <= headSize || !bytes.HasPrefix(text, []byte(magic)) {
		return nil, ErrNotRedisString
	}
	var marks []mark
	ok := false
	switch {
	case text[len(magic)] == formRuns:
		marks, ok = marksOfRuns(text[headSize:])
	case text[len(magic)] == formPacked && len(text) == packedSize:
		marks, ok = marksOfPacked(text[headSize:])
	}
	if !ok {
		return nil, ErrNotRedisString
	}
	s := New(sketch.RedisHash)
	if err := s.room(len(marks), pool); err != nil {
		return nil, err
	}
	if len(marks) > maxMarks {
		s.marks = marks
		s.densify(pool)
	} else {
		s.marks = append(make([]mark, 0, capacityFor(len(marks))), marks...)
	}
	return s, nil
}

func marksOfRuns(runs []byte) (marks []mark, ok bool) {
	register := 0
	for ; len(runs) > 0 && register < registers; runs = runs[1:] {
		switch op := runs[0]; {
		case op >= 0x80:
			for range op&3 + 1 {
				marks = append(marks, redisMark(register, op>>2&31+1))
				register++
			}
		case op < 0x40:
			register += int(op) + 1
		case len(runs) == 1:
			return nil, false
		default:
			runs = runs[1:]
			register += int(op&63)<<8 + int(runs[0]) + 1
		}
	}
	return marks, register == registers && len(runs) == 0
}

func marksOfPacked(packed []byte) (marks []mark, ok bool) {
	marks = make([]mark, 0, registers)
	for register := 0; len(packed) > 0; packed = packed[3:] {
		four := uint32(packed[0]) | uint32(packed[1])<<8 | uint32(packed[2])<<16
		for range 4 {
			rank := byte(four & 63)
			if rank > maxRank {
				return nil, false
			}
			if rank > 0 {
				marks = append(marks, redisMark(register, rank))
			}
			four >>= 6
			register++
		}
	}
	return marks, true
}

// RedisString returns the text that Redis would keep for s, which has Redis's hash.
func (s *Sketch) RedisString() []byte {
	head := [headSize]byte{len(magic): formRuns, headSize - 1: 0x80}
	copy(head[:], magic)
	text, ok := s.appendRuns(head[:])
	if ok {
		return text
	}
	text = make([]byte, packedSize)
	copy(text, head[:])
	text[len(magic)] = formPacked
	for m := range s.usedRegisters {
		bit := 8*headSize + 6*m.register()
		shifted := uint16(m.rank()) << (bit % 8)
		text[bit/8] |= byte(shifted)
		if shifted > 0xff {
			text[bit/8+1] |= byte(shifted >> 8)
		}
	}
	return text
}

// usedRegisters yields a mark for each register that is not 0, in order.
func (s *Sketch) usedRegisters(yield func(mark) bool) {
	for _, m := range s.marks {
		if !yield(m) {
			return
		}
	}
	if s.table == nil {
		return
	}
	for register, rank := range s.table.Bytes() {
		if rank > 0 && !yield(redisMark(register, min(rank, maxRank))) {
			return
		}
	}
}

// appendRuns reports false if the registers do not suit formRuns.
func (s *Sketch) appendRuns(text []byte) (_ []byte, ok bool) {
	next := 0 // the first register that no run covers yet
	for m := range s.usedRegisters {
		if m.rank() > maxRunRank || len(text) > maxRunsSize {
			return nil, false
		}
		op := 0x80 | (m.rank()-1)<<2
		last := &text[len(text)-1]
		if next > 0 && m.register() == next && *last&^3 == op && *last&3 < 3 {
			*last++
		} else {
			text = append(appendZeros(text, m.register()-next), op)
		}
		next = m.register() + 1
	}
	text = appendZeros(text, registers-next)
	return text, len(text) <= maxRunsSize
}

func appendZeros(text []byte, n int) []byte {
	switch {
	case n == 0:
		return text
	case n <= 64:
		return append(text, byte(n-1))
	}
	return append(text, 0x40|byte((n-1)>>8), byte(n-1))
}
