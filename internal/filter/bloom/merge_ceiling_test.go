package bloom

import (
	"testing"

	"winnow/internal/slab"
)

// A union with an overflow may fill a layer past that layer's own budget. Later merges
// must count the layer as it is, or they would give the same part of the rate away twice.
func TestALayerThatAMergeOverfilledLeavesLessRoomToLaterMerges(t *testing.T) {
	s := Settings{Capacity: 2000, Error: 0.01, Expansion: 2}
	dest := reserved(t, s, 0, s.Capacity+50)
	items := s.Capacity + 50
	for dest.ErrorNow(nil) < 0.9*s.Error {
		if err := mergeAll(dest, slab.NewPool(0), reserved(t, s, items, items+10)); err != nil {
			t.Fatal(err)
		}
		items += 10
	}
	const part = 4000
	for mergeAll(dest, slab.NewPool(0), unreserved(t, s, items, items+part)) == nil {
		items += part
	}
	if err := mergeAll(dest, slab.NewPool(0), cloneOf(t, dest)); err != nil {
		t.Errorf("a merge that adds nothing: %v", err)
	}
	growTo(t, dest, items, items+20_000)
	requireItems(t, dest, items+20_000)
	if rate := dest.ErrorNow(nil); rate > s.Error {
		t.Errorf("the rate is %g", rate)
	}
}

// Filters that add layers merge at such a rate, though the hash keeps them from reaching it too.
func TestFiltersMergeAtARateThatTheHashCannotReach(t *testing.T) {
	const items = 1000
	s := Settings{Capacity: 100, Error: 1e-17, Expansion: 2}
	for kind, create := range everyKind {
		for _, pair := range [][2]Mergeable{
			{create(t, s, 0, items), unreserved(t, s, 0, items+10)},
			{create(t, s, 0, items), reserved(t, s, 0, items+10)},
		} {
			if err := mergeAll(pair[0], slab.NewPool(0), pair[1]); err != nil {
				t.Fatalf("%s: %v", kind, err)
			}
			requireItems(t, pair[0], items+10)
		}
	}
}
