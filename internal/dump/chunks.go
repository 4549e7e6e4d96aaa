package dump

import (
	"iter"

	"winnow/internal/value"
)

// Chunks gives what SCANDUMP would, for a value that does not change meanwhile.
func Chunks(v value.Value) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		of := newID()
		b := body{layout: ownLayout(v), tables: tablesOf(v)}
		more := yield(endChunk(appendOwnHeader(startChunk(kindHeader, of), v, b.size())))
		for position := int64(0); more && position < b.size(); {
			var piece []byte
			piece, position = b.appendPiece(startChunk(kindPiece, of), position)
			more = yield(endChunk(piece))
		}
	}
}

// Verify returns an error unless data is a sound chunk in winnow's own format, of a version that this release reads.
func Verify(data []byte) error {
	_, err := parseChunk(data)
	return err
}
