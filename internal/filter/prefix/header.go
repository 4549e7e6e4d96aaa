package prefix

import (
	"winnow/internal/slab"
	"winnow/internal/wire"
)

// Append appends a budget as limit | expected. All fields in this file are varints, unless they give a width.
func (b Budget) Append(dst []byte) []byte {
	dst = wire.AppendUint(dst, uint64(b.Limit))
	return wire.AppendUint(dst, b.Expected)
}

// ReadBudget reads what Budget.Append wrote.
func ReadBudget(r *wire.Reader) Budget {
	b := Budget{Limit: Rate(r.Uint()), Expected: r.Uint()}
	r.Require(b.Limit < certain)
	return b
}

// Append appends totals as items | rate.
func (t Totals) Append(dst []byte) []byte {
	dst = wire.AppendUint(dst, t.Items)
	return wire.AppendUint(dst, uint64(t.Rate))
}

// maxItems is more than maxTables can hold, and keeps sums of counts from wrapping.
const maxItems = 1 << 42

// ReadTotals reads what Totals.Append wrote.
func ReadTotals(r *wire.Reader) Totals {
	t := Totals{Items: r.Uint(), Rate: Rate(r.Uint())}
	r.Require(t.Items <= maxItems && t.Rate < certain)
	return t
}

func (sh shape) append(dst []byte) []byte { return append(dst, sh.depth, sh.quotientBits, sh.width) }

func readShape(r *wire.Reader) shape {
	sh := shape{depth: r.Byte(), quotientBits: r.Byte(), width: r.Byte()}
	r.Require(sh.quotientBits >= blockBits && sh.quotientBits <= maxQuotientBits && sh.width > 0 && sh.length() <= maxLength)
	return sh
}

// AppendHeader appends all of the set that is not in its tables:
//
//	budget | totals | number of tables | for each: depth u8 | quotient bits u8 | width u8 | prefixes | words
func (s *Set) AppendHeader(dst []byte) []byte {
	dst = s.budget.Append(dst)
	dst = s.Totals().Append(dst)
	dst = wire.AppendUint(dst, uint64(len(s.tables)))
	for _, t := range s.tables {
		dst = t.append(dst)
		dst = wire.AppendUint(dst, uint64(t.count))
		dst = wire.AppendUint(dst, uint64(t.words.Len()))
	}
	return dst
}

// A tableHeader describes a table that has yet to be allocated.
type tableHeader struct {
	shape
	count, words int
	span         prefix
}

// readTables reads the tables' headers, and requires that their spans are all hashes, each once.
func readTables(r *wire.Reader) []tableHeader {
	const leastBytes = 5
	count := r.Count(min(r.Len()/leastBytes, maxTables))
	r.Require(count > 0)
	var headers []tableHeader
	var next uint64
	for i := 0; i < count && r.Err() == nil; i++ {
		h := tableHeader{shape: readShape(r), count: r.Count(maxPart), words: r.Count(maxWords)}
		if r.Err() != nil {
			break
		}
		h.span = prefixOf(next, int(h.depth))
		r.Require(h.span.first() == next && h.words >= int(h.blocks()))
		next = h.span.last() + 1
		r.Require((next == 0) == (i == count-1))
		headers = append(headers, h)
	}
	return headers
}

// Decode reads a header to the end of r, and returns its set with tables of zeros.
func Decode(r *wire.Reader, pool *slab.Pool) (*Set, error) {
	budget := ReadBudget(r)
	totals := ReadTotals(r)
	headers := readTables(r)
	if err := r.End(); err != nil {
		return nil, err
	}
	var size int64
	for _, h := range headers {
		size += 8*int64(h.words) + tableOverhead
	}
	if size > 8*slab.MaxWords {
		return nil, errTooLarge
	}
	if err := pool.Room(size); err != nil {
		return nil, err
	}
	s := &Set{budget: budget, items: totals.Items, used: totals.Rate}
	for _, h := range headers {
		t := &table{shape: h.shape, count: uint32(h.count), span: h.span}
		if err := pool.Init(&t.words, h.words); err != nil {
			s.Free(pool)
			return nil, err
		}
		s.tables = append(s.tables, t)
	}
	s.makeDirectory()
	return s, nil
}

// AppendHeader appends all of the set:
//
//	0 u8 | quotient bits u8 | width u8 | number of words | the words, u64 each
func (s *Small) AppendHeader(dst []byte) []byte {
	dst = s.append(dst)
	dst = wire.AppendUint(dst, uint64(len(s.words())))
	return append(dst, slab.AsBytes(s.words())...)
}

// maxSmallWords is more than a Small of whole hashes takes.
const maxSmallWords = 512

// Decode makes s the set that AppendHeader wrote. It fails r unless every block is sound.
func (s *Small) Decode(r *wire.Reader) {
	*s = Small{shape: readShape(r)}
	length := r.Count(maxSmallWords)
	r.Require(s.depth == 0 && s.quotientBits < maxSmallBits && s.length() >= maxSmallBits)
	r.Require(length >= len(s.inline) && length >= int(s.blocks()))
	data := r.Take(8 * length)
	if r.Err() != nil {
		return
	}
	copy(slab.AsBytes(s.setWords(length)), data)

	var buf [1 << maxSmallBits]prefix
	prefixes := s.appendPrefixes(buf[:0], s.words(), 0, 0, s.blocks())
	shortest, _ := prefixes.lengths()
	r.Require(len(prefixes) <= 2<<s.quotientBits && shortest >= s.length())
	s.count = uint16(len(prefixes))
	r.Require(s.sound(prefixes))
}

// sound reports whether the blocks lie in order within the words, each start with a run,
// and hold just those prefixes.
func (s *Small) sound(prefixes list) bool {
	var runs [1 << (maxSmallBits - blockBits)]index
	for _, p := range prefixes {
		quotient := s.quotient(uint64(p))
		runs[quotient/blockQuotients] |= 1 << (quotient % blockQuotients)
		runs[quotient/blockQuotients] += oneMore
	}
	earliest := s.blocks()
	for b, word := range s.words()[:s.blocks()] {
		x := index(word)
		if x.start() < earliest || x&withoutWord != runs[b] {
			return false
		}
		earliest = s.end(x)
		if earliest > uint(len(s.words())) || x.count() > 0 && s.words()[x.start()]&1 == 0 {
			return false
		}
	}
	return true
}
