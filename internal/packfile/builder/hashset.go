package builder

import (
	"fmt"
	"io"
	"os"
	"slices"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// A hashSet sorts hashes and drops their repeats: an external merge sort.
type hashSet struct {
	limit int    // of len(held)
	dir   string // for the spool

	held    []uint64 // not spilled yet
	scratch []uint64 // for sorting
	spool   *os.File // nil until the first spill
	runEnds []int64  // where each sorted run ends in the spool
}

func (s *hashSet) add(items [][]byte) error {
	for len(items) > 0 {
		if len(s.held) == s.limit {
			if err := s.makeRoom(); err != nil {
				return err
			}
		}
		from := len(s.held)
		n := min(len(items), s.limit-from)
		s.reserve(from + n)
		s.held = s.held[:from+n]
		value.HashAll(s.held[from:], items, 0)
		items = items[n:]
	}
	return nil
}

// reserve grows in few and large steps, which leave little garbage.
func (s *hashSet) reserve(n int) {
	if n > cap(s.held) {
		s.held = append(make([]uint64, 0, min(8*n, s.limit)), s.held...)
	}
}

// makeRoom spills the hashes, unless dropping their repeats frees most of the room.
func (s *hashSet) makeRoom() error {
	s.sortHeld()
	if len(s.held) <= s.limit/4 {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("cannot keep the items' hashes on disk: %w", err)
	}
	return nil
}

func (s *hashSet) sortHeld() {
	if len(s.scratch) < len(s.held) {
		s.scratch = make([]uint64, len(s.held))
	}
	sortHashes(s.held, s.scratch)
	s.held = slices.Compact(s.held)
}

func (s *hashSet) spill() error {
	if s.spool == nil {
		spool, err := os.CreateTemp(s.dir, ".winnow-pack-")
		if err != nil {
			return err
		}
		s.spool = spool
		if err := os.Remove(spool.Name()); err != nil {
			return err
		}
	}
	if _, err := s.spool.Write(slab.AsBytes(s.held)); err != nil {
		return err
	}
	end, err := s.spool.Seek(0, io.SeekCurrent)
	s.runEnds = append(s.runEnds, end)
	s.held = s.held[:0]
	return err
}

// finish returns the number of distinct hashes. The last run stays in memory.
func (s *hashSet) finish() (count uint64, _ error) {
	s.sortHeld()
	s.scratch = nil
	sorted, err := s.merge()
	for ; err == nil && sorted.more(); count++ {
		err = sorted.advance()
	}
	return count, err
}

// merge returns the distinct hashes in order. It comes after finish.
func (s *hashSet) merge() (*merger, error) {
	runs := []*run{{unread: s.held}}
	var start int64
	for _, end := range s.runEnds {
		runs = append(runs, &run{spilled: io.NewSectionReader(s.spool, start, end-start), left: (end - start) / 8})
		start = end
	}
	return newMerger(runs)
}

func (s *hashSet) close() {
	if s.spool != nil {
		_ = s.spool.Close() // Nothing in it is wanted.
	}
}

// sortHashes is a radix sort by the top 22 bits, which leaves even hashes in groups of a few for
// slices.Sort. It is several times as fast as that alone. scratch must be as long as hashes.
func sortHashes(hashes, scratch []uint64) {
	if len(hashes) < radix*radix/16 {
		slices.Sort(hashes)
		return
	}
	from := 0
	for _, to := range distribute(scratch, hashes, 64-radixBits) {
		part := hashes[from:to]
		start := 0
		for _, end := range distribute(part, scratch[from:to], 64-2*radixBits) {
			if end-start > 1 {
				slices.Sort(part[start:end])
			}
			start = end
		}
		from = to
	}
}

const (
	radixBits = 11
	radix     = 1 << radixBits
)

// distribute copies src to dst in the order of the digit at shift, and returns where each digit's hashes end.
func distribute(dst, src []uint64, shift uint) (next [radix]int) {
	for _, hash := range src {
		next[hash>>shift%radix]++
	}
	total := 0
	for digit, count := range next {
		next[digit] = total
		total += count
	}
	for _, hash := range src {
		digit := hash >> shift % radix
		dst[next[digit]] = hash
		next[digit]++
	}
	return next
}
