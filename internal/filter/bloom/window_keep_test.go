package bloom

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/value"
)

func TestWindowAddAbsentRenewsNothingAndStopsAtARefusal(t *testing.T) {
	e := newEdit()
	w, err := NewWindow(Settings{Capacity: 100, Error: 1e-9}, 1000, e.Pool)
	if err != nil {
		t.Fatal(err)
	}
	twin, _ := value.Clone(w, e.Pool)
	var all, even [][]byte
	for i := range 250 {
		all = append(all, []byte{byte(i)})
		if i%2 == 0 && i < 200 {
			even = append(even, all[i])
		}
	}
	results := make([]bool, len(all))
	if _, err := w.AddAbsent(even, results, at(0), e); err != nil || slices.Contains(results[:100], false) {
		t.Fatalf("the first adds: %v", err)
	}
	n, err := w.AddAbsent(all, results, at(900), e)
	if n != 200 || !errors.Is(err, filter.ErrFull) || w.Summary(at(900)).Items != 200 || w.Fill(at(900)) != 1 {
		t.Fatalf("took %d items: %v", n, err)
	}
	found := make([]bool, n)
	w.Contains(all[:n], found, at(1500))
	for i := range n {
		if odd := i%2 == 1; results[i] != odd || found[i] != odd {
			t.Fatalf("item %d was new: %v, and outlasts the first adds: %v", i, results[i], found[i])
		}
	}
	if err := twin.Apply(e.Log, e.Pool); err != nil || !bytes.Equal(state(twin), state(w)) {
		t.Errorf("replay differs (%v)", err)
	}
}
