package counting

import (
	"math/bits"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

const (
	countersPerWord = 16
	counterMask     = 15
	// maxCounter is the highest count. An add that would pass it goes to the
	// overflow table instead, so every counter is exact and deletes bring it back to 0.
	maxCounter = 14
	// stuck marks a counter that has lost count, and never changes again. No add
	// makes one, but filters and logs of format 1 may hold them.
	stuck   = 15
	maxRows = 64
	// bloomGroup is smaller than group because an item fetches a line in every row.
	bloomGroup = 16
)

// A grid is the geometry of a counting Bloom filter (Fan, Cao, Almeida and
// Broder, 2000). An item has one 4-bit counter in each row, so no two of its
// counters coincide. Counter c of the table is bits 4c to 4c+3.
//
//	row 0   | 0 0 1 0 2 0 0 1 ...
//	row 1   | 1 0 0 0 0 3 0 0 ...
type grid struct{ rows, rowWords uint64 }

func (g grid) words() uint64 { return g.rows * g.rowWords }

// counter returns the word of h's counter in a row, and its first bit there.
func (g grid) counter(h, row uint64) (word int, shift uint64) {
	c := value.Scale(value.Mix(h+row*value.Golden), g.rowWords*countersPerWord)
	return int(row*g.rowWords + c/countersPerWord), c % countersPerWord * 4
}

// A bloom is a counting Bloom filter. Each copy of an item is either in all of
// the item's counters or in the overflow table, and counts toward the capacity in both.
type bloom struct {
	common
	grid
	table slab.Slab
	items uint64
}

func (f *bloom) prefetch(h uint64) {
	if words := f.table.Words(); len(words) > cachedWords {
		for row := range f.rows {
			word, _ := f.counter(h, row)
			slab.Prefetch(&words[word])
		}
	}
}

// each hashes items and yields them in order, fetching their counters a group ahead.
func (f *bloom) each(items [][]byte, yield func(i int, h uint64) bool) {
	var hashes [bloomGroup]uint64
	for at := 0; at < len(items); at += bloomGroup {
		part := items[at:min(at+bloomGroup, len(items))]
		for i, item := range part {
			hashes[i] = value.Hash(item, f.seed)
			f.prefetch(hashes[i])
		}
		for i := range part {
			if !yield(at+i, hashes[i]) {
				return
			}
		}
	}
}

// least returns the lowest of h's counters.
func (f *bloom) least(h uint64) uint64 {
	words := f.table.Words()
	least := uint64(counterMask)
	for row := uint64(0); row < f.rows && least > 0; row++ {
		word, shift := f.counter(h, row)
		least = min(least, words[word]>>shift&counterMask)
	}
	return least
}

func (f *bloom) has(h uint64) bool { return f.least(h) > 0 || f.overflow.count(h) > 0 }

// step adds delta, which is 1 or -1, to h's counters in the first rows, unless they are stuck.
func (f *bloom) step(h, rows uint64, delta int64) {
	words := f.table.Words()
	for row := range rows {
		word, shift := f.counter(h, row)
		if words[word]>>shift&counterMask != stuck {
			f.table.Set(word, words[word]+uint64(delta)<<shift)
		}
	}
}

// raise adds 1 to h's counters. If one is at maxCounter, it leaves them all as they were and reports false.
func (f *bloom) raise(h uint64) bool {
	words := f.table.Words()
	for row := range f.rows {
		word, shift := f.counter(h, row)
		count := words[word] >> shift & counterMask
		if count < maxCounter {
			f.table.Set(word, words[word]+1<<shift)
		} else if count == maxCounter {
			f.step(h, row, -1)
			return false
		}
	}
	return true
}

// insert adds one copy of h.
func (f *bloom) insert(h uint64, j *journal) error {
	if f.items >= f.capacity {
		return filter.ErrFull
	}
	if f.raise(h) {
		j.item(opAdd, 0, h)
	} else if err := f.spill(h, j); err != nil {
		return err
	}
	f.items = plus(f.items, 1)
	return nil
}

// spill counts h in the overflow table, which it makes or doubles if it must.
func (f *bloom) spill(h uint64, j *journal) error {
	for {
		if _, ok := f.overflow.add(h, 1); ok {
			j.item(opSpill, 0, h)
			return nil
		}
		if err := f.growOverflow(j); err != nil {
			return err
		}
	}
}

// remove takes one copy of h away. It tries the overflow table first, since the
// counters of an item that is only there belong to other items.
func (f *bloom) remove(h uint64) bool {
	spilled := f.overflow.remove(h)
	if spilled == 0 {
		if f.least(h) == 0 {
			return false
		}
		f.step(h, f.rows, -1)
	}
	f.items = less(f.items)
	f.deletes = plus(f.deletes, 1)
	return true
}

// Contains implements filter.Filter.
func (f *bloom) Contains(items [][]byte, found []bool, _ filter.Clock) {
	f.each(items, func(i int, h uint64) bool {
		found[i] = f.has(h)
		return true
	})
}

// Count implements filter.Counting.
func (f *bloom) Count(item []byte) uint64 {
	h := value.Hash(item, f.seed)
	return plus(f.least(h), f.overflow.count(h))
}

// Add implements filter.Counting.
func (f *bloom) Add(items [][]byte, e *value.Edit) (int, error) { return f.AddNew(items, nil, nil, e) }

// AddNew implements filter.Filter. Without added, it adds old items too.
func (f *bloom) AddNew(items [][]byte, added []bool, _ filter.Clock, e *value.Edit) (done int, err error) {
	j := journal{Edit: e}
	f.each(items, func(i int, h uint64) bool {
		wanted := added == nil || !f.has(h)
		if wanted {
			err = f.insert(h, &j)
		}
		if err != nil {
			return false
		}
		done++
		if added != nil {
			added[i] = wanted
		}
		return true
	})
	return done, err
}

// Delete implements filter.Counting.
func (f *bloom) Delete(items [][]byte, deleted []bool, e *value.Edit) {
	j := journal{Edit: e}
	f.each(items, func(i int, h uint64) bool {
		deleted[i] = f.remove(h)
		if deleted[i] {
			j.item(opDelete, 0, h)
		}
		return true
	})
}

// Compact implements filter.Counting. Only the overflow table can shrink.
func (f *bloom) Compact(e *value.Edit) {
	j := journal{Edit: e}
	if f.deletes > 0 {
		f.deletes = 0
		j.entry(opCompact)
	}
	f.shrinkOverflow(&j)
}

// Summary implements filter.Filter.
func (f *bloom) Summary(filter.Clock) filter.Summary {
	return filter.Summary{Kind: "counting-bloom", Items: f.items, Capacity: f.capacity, Layers: 1, ErrorTarget: f.rate, Expansion: f.expansion}
}

// Details gives the counters as buckets.
func (f *bloom) Details() filter.Details { return f.details(f.words() * countersPerWord) }

// ErrorNow multiplies the rows' fills. The start of a row is a fair sample.
func (f *bloom) ErrorNow(filter.Clock) float64 {
	const enoughWords, lowBits = 1 << 13, 0x1111111111111111
	rate, sample := 1.0, min(f.rowWords, enoughWords)
	for row := range f.rows {
		used := 0
		for _, w := range f.table.Words()[row*f.rowWords:][:sample] {
			used += bits.OnesCount64((w | w>>1 | w>>2 | w>>3) & lowBits)
		}
		rate *= float64(used) / float64(sample*countersPerWord)
	}
	return min(1, rate+hashFloor(f.items))
}
