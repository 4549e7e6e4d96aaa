package window

import (
	"slices"
	"testing"
)

// A window filter that was given no capacity has one of 100. The manual quotes these figures.
func TestBitsPerItemFarPastTheCapacity(t *testing.T) {
	r := newRig(t, growing(100, 0.01))
	var all []float64
	var sum float64
	for from, to := uint64(0), uint64(1000); to <= 100_000; from, to = to, to+to/50 {
		r.put(numbered(from, to-from))
		all = append(all, r.bitsPerItem()*100/float64(to))
		sum += all[len(all)-1]
	}
	mean, worst := sum/float64(len(all)), slices.Max(all)
	t.Logf("from 1,000 to 100,000 items: mean %.1f bits, worst %.1f", mean, worst)
	if mean > 40 || worst > 60 {
		t.Errorf("the mean is %.1f bits an item, and the worst %.1f", mean, worst)
	}
}
