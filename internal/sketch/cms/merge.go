package cms

import (
	"math/big"
	"math/bits"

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

// Merge implements value.Merger: s becomes the weighted sum of the sources. It
// refuses if a counter would be negative or full, or comes from one that is stuck.
func (s *Sketch) Merge(plan []byte, sources []value.Value, _ *slab.Pool) error {
	list, err := s.weigh(plan, sources)
	if err != nil {
		return err
	}
	total, ok := list.total()
	for i := 0; ok && i < s.table.Len(); i++ {
		_, ok = list.word(i)
	}
	if !ok {
		return ErrOverflow
	}
	words := s.table.Writable(0, s.table.Len())
	for i := range words {
		words[i], _ = list.word(i)
	}
	s.total = total
	return nil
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

func (list weightedSources) total() (int64, bool) {
	total := new(big.Int)
	for _, t := range list {
		total.Add(total, new(big.Int).Mul(big.NewInt(t.weight), big.NewInt(t.total)))
	}
	return total.Int64(), total.Sign() >= 0 && total.IsInt64()
}

// word returns word i of the merged table.
func (list weightedSources) word(i int) (uint64, bool) {
	var low, high sum
	for _, t := range list {
		word := t.table.Words()[i]
		if uint32(word) == stuck || word>>32 == stuck {
			return 0, false
		}
		low, high = low.plus(t.weight, uint32(word)), high.plus(t.weight, uint32(word>>32))
	}
	return high.low<<32 | low.low, low.fits() && high.fits()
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

// fits reports whether a counter can hold s.
func (s sum) fits() bool { return s.high == 0 && s.low < stuck }
