package dump

import (
	"slices"
	"sort"

	"winnow/internal/wire"
)

// maxSpans bounds the separate parts of a body that may have arrived.
const maxSpans = 1 << 16

// A span is the bytes [from, to) of a body.
type span struct{ from, to int64 }

// spans are in order, and no two touch.
type spans []span

// touching returns the range of those that s overlaps or adjoins.
func (all spans) touching(s span) (first, end int) {
	return sort.Search(len(all), func(i int) bool { return all[i].to >= s.from }),
		sort.Search(len(all), func(i int) bool { return all[i].from > s.to })
}

func (all spans) hasRoomFor(s span) bool {
	first, end := all.touching(s)
	return first < end || len(all) < maxSpans
}

func (all spans) with(s span) spans {
	first, end := all.touching(s)
	if first < end {
		s = span{min(s.from, all[first].from), max(s.to, all[end-1].to)}
	}
	return slices.Replace(all, first, end, s)
}

// appendTo appends the count, then each span's distance from the one before, and its length.
func (all spans) appendTo(dst []byte) []byte {
	dst = wire.AppendUint(dst, uint64(len(all)))
	var at int64
	for _, s := range all {
		dst = wire.AppendUint(dst, uint64(s.from-at))
		dst = wire.AppendUint(dst, uint64(s.to-s.from))
		at = s.to
	}
	return dst
}

func readSpans(r *wire.Reader, size int64) spans {
	all := make(spans, r.Count(r.Len()/2))
	var at int64
	for i := range all {
		from := at + int64(r.Count(int(size-at)))
		to := from + int64(r.Count(int(size-from)))
		r.Require(from < to && (i == 0 || at < from))
		all[i] = span{from, to}
		at = to
	}
	return all
}
