package cms

import (
	"math/big"
	"math/bits"

	"winnow/internal/sketch"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Plan returns the plan for a Merge that gives each source its weight: one
// zigzag varint for each.
func Plan(weights []int64) []byte {
	var plan []byte
	for _, w := range weights {
		plan = wire.AppendInt(plan, w)
	}
	return plan
}

// Merge implements value.Merger: s becomes the weighted sum of the sources, and takes
// their hash. It refuses if a counter would be negative or full, or comes from one that is stuck.
func (s *Sketch) Merge(plan []byte, sources []value.Value, _ *slab.Pool) error {
	sum, err := s.checkSum(plan, sources)
	if err == nil {
		s.become(sum)
	}
	return err
}

// A checkedSum is a merge that can no longer fail.
type checkedSum struct {
	sources weightedSources
	total   int64
	hash    sketch.Hash
}

func (s *Sketch) checkSum(plan []byte, sources []value.Value) (checkedSum, error) {
	list, err := s.weigh(plan, sources)
	if err != nil {
		return checkedSum{}, err
	}
	hash, err := list.commonHash(s.hash)
	if err != nil {
		return checkedSum{}, err
	}
	total, ok := list.total()
	for i := 0; ok && i < s.table.Len(); i++ {
		_, ok = list.word(i, hash)
	}
	if !ok {
		return checkedSum{}, ErrOverflow
	}
	return checkedSum{list, total, hash}, nil
}

func (s *Sketch) become(sum checkedSum) {
	words := s.table.Writable(0, s.table.Len())
	for i := range words {
		words[i], _ = sum.sources.word(i, sum.hash)
	}
	s.total = sum.total
	s.hash = sum.hash
}

// A weighted is one source of a merge, with its weight.
type weighted struct {
	*Sketch
	weight int64
}

type weightedSources []weighted

// weigh lists each source once, so that naming one many times adds no work.
func (s *Sketch) weigh(plan []byte, sources []value.Value) (weightedSources, error) {
	r := wire.NewReader(plan)
	weights := map[*Sketch]sum{}
	for _, v := range sources {
		source, ok := v.(*Sketch)
		if !ok || source.width != s.width || source.depth != s.depth {
			return nil, ErrMismatch
		}
		weights[source] = weights[source].plus(r.Int(), 1)
	}
	var list weightedSources // in any order: the sums are exact
	for source, w := range weights {
		weight := int64(w.low)
		if w.high != weight>>63 {
			return nil, ErrOverflow
		}
		if weight != 0 {
			list = append(list, weighted{source, weight})
		}
	}
	return list, r.End()
}

// commonHash returns the hash of the sources that hold anything, or else fallback.
func (list weightedSources) commonHash(fallback sketch.Hash) (sketch.Hash, error) {
	hash, found := fallback, false
	for _, t := range list {
		if t.CountsNothing() {
			continue
		}
		if found && t.hash != hash {
			return hash, sketch.ErrMixedHashes
		}
		hash, found = t.hash, true
	}
	return hash, nil
}

// CountsNothing reports whether s is as if new, so that it suits a merge with either hash.
func (s *Sketch) CountsNothing() bool { return s.total == 0 && s.table.IsZero() }

func (list weightedSources) total() (int64, bool) {
	total := new(big.Int)
	for _, t := range list {
		total.Add(total, new(big.Int).Mul(big.NewInt(t.weight), big.NewInt(t.total)))
	}
	return total.Int64(), total.Sign() >= 0 && total.IsInt64()
}

// word returns word i of the merged table. RedisBloom takes a full counter for a number like any other.
func (list weightedSources) word(i int, hash sketch.Hash) (uint64, bool) {
	most := uint64(stuck - 1)
	if hash == sketch.RedisHash {
		most = stuck
	}
	var low, high sum
	for _, t := range list {
		word := t.table.Words()[i]
		if word&stuck > most || word>>32 > most {
			return 0, false
		}
		low, high = low.plus(t.weight, uint32(word)), high.plus(t.weight, uint32(word>>32))
	}
	return high.low<<32 | low.low, low.fits(most) && high.fits(most)
}

// A sum is a signed number of 128 bits, which holds 2^32 products without wrapping.
type sum struct {
	high int64
	low  uint64
}

func (s sum) plus(weight int64, count uint32) sum {
	high, low := bits.Mul64(uint64(weight), uint64(count))
	low, carry := bits.Add64(s.low, low, 0)
	return sum{s.high + int64(high+carry) - weight>>63&int64(count), low}
}

// fits reports whether s lies between 0 and most.
func (s sum) fits(most uint64) bool { return s.high == 0 && s.low <= most }
