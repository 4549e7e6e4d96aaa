// Package dump takes values apart for SCANDUMP and DUMP, and puts them together for
// LOADCHUNK and RESTORE. Through BF.SCANDUMP and CF.SCANDUMP, a filter that came from RedisBloom
// leaves in RedisBloom's format, where a chunk is bare bytes and its iterator says where
// they end. All else uses winnow's own, which knows only that a value is a header and tables:
//
//	chunk   | "WINNOWDP" | version 1 | kind 1 | dump id 16 | content | xxHash64 of all before it 8 |
//	header  | type id 1 | bytes in the body 8 | the value's header |      the content of kind 0
//	piece   | from 8 | to 8 | run | run | …                               the content of kind 1
//	payload | length | header | one piece, of the whole body |            the content of kind 2
//	run     | zeros | length | that many bytes |                          two varints, then bytes
//
// The body is each table followed by its Tally, end to end, and a piece gives
// the bytes [from, to) of it. The id is random, and ties pieces to their header.
// Every later version will keep the magic, the version and the checksum where
// they are. No chunk is 38 bytes long, which RedisBloom would take for a header.
package dump

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"winnow/internal/wire"
)

const (
	magic        = "WINNOWDP"
	version      = 1
	checksumSize = 8

	kindHeader = 0
	kindPiece  = 1
	kindWhole  = 2
)

// Refusals of a chunk.
var (
	ErrNoHeader = errors.New("a dump must start with its header")
	ErrDamaged  = errors.New("the chunk is damaged: its checksum does not match")
	ErrVersion  = errors.New("the dump is from a later winnow")
	ErrNotOwn   = errors.New("the chunk is none of SCANDUMP's: one from BF.SCANDUMP or CF.SCANDUMP may need BF.LOADCHUNK or CF.LOADCHUNK")
	errMisfit   = errors.New("the chunk does not fit the dump's header")
)

// An id is all zeros for a dump in RedisBloom's format.
type id [16]byte

type chunk struct {
	kind    byte
	id      id
	content []byte
}

func startChunk(kind byte, of id) []byte {
	return append(append([]byte(magic), version, kind), of[:]...)
}

func endChunk(data []byte) []byte { return wire.AppendWord(data, xxhash.Sum64(data)) }

func parseChunk(data []byte) (c chunk, err error) {
	r := wire.NewReader(data)
	covered := r.Take(len(data) - checksumSize)
	if r.Word() != xxhash.Sum64(covered) || !bytes.HasPrefix(covered, []byte(magic)) {
		return c, ErrDamaged
	}
	r = wire.NewReader(covered[len(magic):])
	if v := r.Byte(); v != version {
		return c, fmt.Errorf("%w: it has format version %d, and this release reads version %d", ErrVersion, v, version)
	}
	c.kind = r.Byte()
	copy(c.id[:], r.Take(len(c.id)))
	c.content = r.Take(r.Len())
	r.Require(c.kind <= kindWhole && c.id != id{})
	return c, r.Err()
}

// IsOwn reports whether a chunk is in winnow's format, even a damaged one.
func IsOwn(iterator int64, data []byte) bool {
	return isOwnIterator(iterator) || bytes.HasPrefix(data, []byte(magic))
}

// Content returns the part of a chunk that is the same in every dump of an unchanged filter.
func Content(data []byte) []byte {
	if c, err := parseChunk(data); err == nil {
		return c.content
	}
	return data
}
