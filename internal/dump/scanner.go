package dump

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"winnow/internal/filter/redisbloom"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// An iterator of winnow's own format names its dump, and stays exact in a double:
//
//	| 1 | the dump's number, 24 bits | position in the body ÷ stride, 28 bits |
//
// One of RedisBloom's is the position plus 1.
const (
	positionBits = 28
	numberBits   = 24
	ownFlag      = 1 << (positionBits + numberBits)
)

// maxHeader is the longest argument that a server takes.
const maxHeader = 64 << 20

var (
	errUnknown = errors.New("no dump of this key is at that iterator (an idle one expires): start again from 0")
	errInDoubt = errors.New("several dumps of this key are at that iterator: start again from 0, on one connection")
)

func isOwnIterator(iterator int64) bool { return iterator/ownFlag == 1 }

// A Key names a value.
type Key struct {
	DB   int
	Name string
}

// A Step is one SCANDUMP.
type Step struct {
	Key      Key
	Value    value.Value // what the key holds, or nil after the first step; the caller has its read lock
	Iterator int64
	Client   uint64
	Now      int64 // Unix milliseconds
	// A dump of any value has a Budget, for what it must keep. It is always in winnow's own format.
	Budget *slab.Budget
	// A dump of one family's filter has Watch instead, which starts to watch the key.
	Watch func() Watch
}

// Scan returns the next iterator and its chunk, or 0 after the last. The chunk
// is good until the key's lock is released. A step may be repeated, and may
// come from another client than the one before.
func (sc *Scanner) Scan(step Step) (next int64, data []byte, err error) {
	if step.Iterator == 0 {
		return sc.first(step)
	}
	s, src, err := sc.resume(step)
	if err != nil {
		return 0, nil, err
	}
	from := s.position(step.Iterator)
	if from >= s.size {
		sc.finish(s)
		return 0, nil, nil
	}
	b, err := src.bodyFrom(from, step.Value)
	if err != nil {
		sc.abandon(s)
		return 0, nil, err
	}
	to, data := s.read(b, from)
	if b.frozen != nil && b.frozen.lost {
		sc.abandon(s)
		return 0, nil, errLost
	}
	next = s.iterator(to)
	sc.advance(s, step.Iterator, next)
	return next, data, nil
}

func (sc *Scanner) first(step Step) (next int64, data []byte, err error) {
	s := &session{key: step.Key, client: step.Client}
	var l layout
	var header []byte
	if imported, ok := step.Value.(redisbloom.Filter); ok && step.Budget == nil {
		l = redisLayout(imported)
		header = imported.AppendHeader(nil)
	} else {
		l = ownLayout(step.Value)
		s.id = newID()
		s.tag = ownFlag | rand.Int64N(1<<numberBits)<<positionBits
		header = endChunk(appendOwnHeader(startChunk(kindHeader, s.id), step.Value, l.size()))
	}
	if len(header) > maxHeader {
		return 0, nil, fmt.Errorf("the value's header has %d bytes, and LOADCHUNK takes %d", len(header), maxHeader)
	}
	s.size = l.size()
	switch {
	case s.size == tallySize || sc.mayCopy(s.size):
		s.source, err = copySource(step.Value, l)
	case step.Budget != nil:
		s.source = frozenSource(step.Value, l, step.Budget)
	default:
		s.source = liveSource(step.Value, l, step.Watch)
	}
	if err != nil {
		return 0, nil, err
	}
	s.next = s.iterator(0)
	sc.open(s, step.Now)
	return s.iterator(0), header, nil
}

func appendOwnHeader(dst []byte, v value.Value, bodySize int64) []byte {
	return v.AppendHeader(wire.AppendWord(append(dst, v.Type().ID), uint64(bodySize)))
}

func (s *session) own() bool { return s.tag != 0 }

func (s *session) iterator(position int64) int64 {
	if s.own() {
		return s.tag | (position+stride-1)/stride
	}
	return position + 1
}

func (s *session) position(iterator int64) int64 {
	if s.own() {
		return (iterator - s.tag) * stride
	}
	return iterator - 1
}

// awaits reports whether a step can be this dump's. An iterator of RedisBloom's
// names no dump, so it must be the next one or, unless exact, the last one again.
func (s *session) awaits(iterator int64, exact bool) bool {
	switch {
	case s.ended():
		return !exact && iterator == s.iterator(s.size)
	case s.own():
		return s.tag <= iterator && iterator <= s.iterator(s.size)
	}
	return iterator == s.next || !exact && iterator == s.last
}

func (s *session) read(b body, from int64) (to int64, data []byte) {
	if s.own() {
		data, to = b.appendPiece(startChunk(kindPiece, s.id), from)
		return to, endChunk(data)
	}
	data = b.redisChunkAt(from)
	return from + int64(len(data)), data
}
