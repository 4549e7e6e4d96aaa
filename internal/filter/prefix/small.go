package prefix

import (
	"errors"

	"winnow/internal/slab"
)

// maxSmallBits makes 256 the most items that a Small takes.
const maxSmallBits = 8

// ErrOutgrown refuses an add to a Small. Unite makes a Set of it.
var ErrOutgrown = errors.New("the small set is full")

// A Small is a set of a few items, laid out like a Set's table. Servers hold millions
// of them, so it is meant to be part of another struct, and takes no other memory for
// its first few items. Its words are no slab: they are saved in the header, and counted
// as overhead. All its prefixes have one length. It must not be copied.
type Small struct {
	shape
	count uint16
	// The words are these two and not a slice, which makes each filter 16 bytes smaller.
	wordCount uint16
	firstWord *uint64
	inline    [2]uint64
}

func (s *Small) words() []uint64 { return slab.WordsAt(s.firstWord, s.wordCount) }

// setWords gives s that many words, which are zeros if inline is, and returns them.
func (s *Small) setWords(n int) []uint64 {
	words := s.inline[:]
	if n > len(words) {
		words = make([]uint64, n)
	}
	s.firstWord = &words[0]
	s.wordCount = uint16(n)
	return words
}

// Init makes s empty.
func (s *Small) Init(b Budget) {
	length := max(b.length(maxSmallBits-1, 0, 0), maxSmallBits)
	*s = Small{shape: shape{quotientBits: blockBits, width: uint8(length - blockBits + 1)}}
	s.setWords(len(s.inline))[0] = uint64(oneWordOn)
}

// Totals implements Source.
func (s *Small) Totals() Totals {
	return Totals{Items: uint64(s.count), Rate: Rate(s.count) * prefixOf(0, s.length()).rate()}
}

func (s *Small) tableAt(uint64) (shape, prefix, []uint64) { return s.shape, everything, s.words() }

// Bytes returns the size of the words.
func (s *Small) Bytes() int64 { return 8 * int64(len(s.words())) }

// Overhead returns the bytes held outside the struct.
func (s *Small) Overhead() int64 {
	if len(s.words()) <= len(s.inline) {
		return 0
	}
	return s.Bytes()
}

// Has reports whether the set holds a prefix of hash.
func (s *Small) Has(hash uint64) bool { return s.has(s.words(), hash) }

// Prefetch starts to load the words. Even inline ones can lie in another cache line than the struct's start.
func (s *Small) Prefetch() {
	last := int(s.wordCount) - 1
	slab.PrefetchAll(s.words(), []int{0, last / 3, 2 * last / 3, last})
}

// Add adds a hash unless the set reports it, and tells which. When it fails it has changed nothing.
func (s *Small) Add(hash uint64, pool *slab.Pool) (added bool, err error) {
	var p place
	s.find(s.words(), hash, &p)
	if p.present {
		return false, nil
	}
	if s.count >= 1<<maxSmallBits {
		return false, ErrOutgrown
	}
	m, ok := s.findGap(s.words(), &p)
	if !ok || s.count >= 2<<s.quotientBits {
		err := s.rebuild(hash, pool)
		return err == nil, err
	}
	s.insert(s.words(), hash, &p, m)
	s.count++
	return true, nil
}

// rebuild lays the prefixes out anew, with that of hash among them.
func (s *Small) rebuild(hash uint64, pool *slab.Pool) error {
	var buf [1 << maxSmallBits]prefix
	prefixes := s.appendPrefixes(buf[:0], s.words(), 0, 0, s.blocks()).with(prefixOf(hash, s.length()))
	sh := s.shape
	if len(prefixes) > 2<<sh.quotientBits {
		sh.quotientBits++
		sh.width--
	}
	counts := sh.countByBlock(prefixes)
	length := sh.wordsFor(counts)
	if err := pool.Room(8*int64(length) - s.Overhead()); err != nil {
		return err
	}
	s.shape = sh
	s.count++
	s.inline = [2]uint64{}
	sh.write(s.setWords(length), prefixes, counts)
	return nil
}
