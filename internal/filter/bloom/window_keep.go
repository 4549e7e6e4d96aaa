package bloom

import (
	"math/bits"

	"winnow/internal/filter"
	"winnow/internal/value"
)

var _ filter.Window = (*Window)(nil)

// AddAbsent implements filter.Window.
func (w *Window) AddAbsent(items [][]byte, added []bool, clock filter.Clock, e *value.Edit) (n int, err error) {
	if err := w.Advance(clock.Now(), e); err != nil {
		return 0, err
	}
	before := w.own
	var buf [group]uint64
	for n < len(items) && err == nil {
		var done int
		hashes := w.gens[0].hashGroup(&buf, items[n:])
		done, err = w.addAbsentGroup(hashes, added[n:], e)
		n += done
	}
	if w.own != before {
		w.logOwn(e)
	}
	return n, err
}

// addAbsentGroup gives the newest generation those of a group that no older one
// holds. It returns how many of the group came before the first that is refused.
func (w *Window) addAbsentGroup(hashes []uint64, added []bool, e *value.Edit) (int, error) {
	var held uint64
	for _, g := range w.gens[1:] {
		held |= g.probe(hashes, g.layerCount(), false)
	}
	var absent [group]uint64
	var index [group]int // of each absent one in the group
	count := 0
	for i, h := range hashes {
		added[i] = false
		if held>>i&1 == 0 {
			absent[count] = h
			index[count] = i
			count++
		}
	}
	fresh, done, err := w.gens[0].add(absent[:count], e)
	w.own[0] += uint64(bits.OnesCount64(fresh))
	for j, i := range index[:done] {
		added[i] = fresh>>j&1 != 0
	}
	if err != nil {
		return index[done], err
	}
	return len(hashes), nil
}

// Fill implements filter.Window. Only the newest generation takes items, and so only it refuses them.
func (w *Window) Fill(clock filter.Clock) float64 {
	if w.elapsed(clock.Now()) > 0 {
		return 0
	}
	s := w.gens[0].Summary(clock)
	return float64(s.Items) / float64(s.Capacity)
}
