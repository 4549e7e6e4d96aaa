package dump

import (
	"bytes"
	"errors"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// maxPayloadValue is the largest value that Payload reads at all. It holds the key's
// lock throughout, and only reading tells whether a value is empty enough to fit.
const maxPayloadValue = 256 << 20

// ErrTooLarge says that a value does not fit in one payload.
var ErrTooLarge = errors.New("the value is too large for one payload")

// payloadID is the same in every payload, so that equal values have equal ones.
var payloadID = id{1}

// PayloadBytes returns about the most memory that Payload takes for v.
func PayloadBytes(v value.Value, limit int) int {
	size := value.Size(v)
	if size > maxPayloadValue {
		return 0
	}
	return int(min(size+size/64+256, int64(limit)+2*stride))
}

// Payload returns the whole of v as one chunk, for DUMP, unless that is longer than limit.
func Payload(v value.Value, limit int) ([]byte, error) {
	b := body{layout: ownLayout(v), tables: tablesOf(v)}
	if b.size() > maxPayloadValue {
		return nil, ErrTooLarge
	}
	data := append(make([]byte, 0, PayloadBytes(v, limit)), startChunk(kindWhole, payloadID)...)
	data = wire.AppendBytes(data, appendOwnHeader(nil, v, b.size()))
	data, to := b.appendPieceUpTo(data, 0, b.size(), limit)
	if to < b.size() || len(data)+checksumSize > limit {
		return nil, ErrTooLarge
	}
	return endChunk(data), nil
}

// IsPayload reports whether data is meant as one of Payload's, even a damaged one.
func IsPayload(data []byte) bool { return bytes.HasPrefix(data, []byte(magic)) }

// A Filling is the tables of a payload, which have been found to fit its draft.
type Filling struct {
	Draft *Draft
	piece []byte // within the payload
}

// Open checks the whole of a payload, and returns its value as an empty draft. A store
// takes that in a few bytes of log, and then Fill in no more than the payload's.
func (f *Family) Open(payload []byte, pool *slab.Pool) (Filling, error) {
	c, err := parseChunk(payload)
	if err != nil {
		return Filling{}, err
	}
	r := wire.NewReader(c.content)
	header := r.Bytes()
	r.Require(c.kind == kindWhole)
	if r.Err() != nil {
		return Filling{}, r.Err()
	}
	piece := r.Take(r.Len())
	d, err := f.beginOwn(chunk{id: c.id, content: header}, pool)
	if err != nil {
		return Filling{}, err
	}
	s, err := d.body.checkPiece(piece)
	if err != nil || s != (span{0, d.body.size()}) {
		value.Free(d, pool)
		return Filling{}, wire.ErrMalformed
	}
	return Filling{d, piece}, nil
}

// Fill finishes the draft.
func (f Filling) Fill(e *value.Edit) {
	e.Log = append(e.Log, f.piece...)
	_ = f.Draft.Apply(f.piece, e.Pool) // Open has read the same piece
}
