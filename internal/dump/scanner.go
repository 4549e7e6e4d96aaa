package dump

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"winnow/internal/filter/redisbloom"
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

// maxHeader is the longest argument that a server takes, less the chunk around the header.
const maxHeader = 64<<20 - 64

var (
	errUnknown = errors.New("no dump of this key is at that iterator (an idle one expires): start again from 0")
	errInDoubt = errors.New("several dumps of this key are at that iterator: start again from 0, on one connection")
)

func isOwnIterator(iterator int64) bool { return iterator/ownFlag == 1 }

// A Key names a filter.
type Key struct {
	DB   int
	Name string
}

// A Step is one SCANDUMP.
type Step struct {
	Key      Key
	Filter   value.Value // what the key holds; the caller has its read lock
	Iterator int64
	Client   uint64
	Now      int64        // Unix milliseconds
	Watch    func() Watch // starts to watch the key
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
	b, err := src.bodyFrom(from, step.Filter)
	if err != nil {
		sc.abandon(s)
		return 0, nil, err
	}
	to, data := s.read(b, from)
	next = s.iterator(to)
	sc.advance(s, step.Iterator, next)
	return next, data, nil
}

func (sc *Scanner) first(step Step) (next int64, data []byte, err error) {
	l := layoutOf(step.Filter)
	header := step.Filter.AppendHeader(nil)
	if len(header) > maxHeader {
		return 0, nil, fmt.Errorf("the filter's header has %d bytes, and LOADCHUNK takes %d", len(header), maxHeader)
	}
	s := &session{key: step.Key, client: step.Client, size: l.size()}
	if _, imported := step.Filter.(redisbloom.Filter); !imported {
		s.id = newID()
		s.tag = ownFlag | rand.Int64N(1<<numberBits)<<positionBits
		own := wire.AppendWord(append(startChunk(kindHeader, s.id), step.Filter.Type().ID), uint64(s.size))
		header = endChunk(append(own, header...))
	}
	if s.size == tallySize || sc.mayCopy(s.size) {
		s.source, err = copySource(step.Filter, l)
	} else {
		s.source = liveSource(step.Filter, l, step.Watch)
	}
	if err != nil {
		return 0, nil, err
	}
	s.next = s.iterator(0)
	sc.open(s, step.Now)
	return s.iterator(0), header, nil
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
