package bloom

import (
	"bytes"
	"errors"
	"math"
	"strings"
	"testing"

	"winnow/internal/slab"
	"winnow/internal/value"
)

func merge(dest *Filter, pool *slab.Pool, sources ...*Filter) error {
	plan, err := PlanMerge(append([]*Filter{dest}, sources...))
	if err != nil {
		return err
	}
	values := make([]value.Value, len(sources))
	for i, f := range sources {
		values[i] = f
	}
	return dest.Merge(plan, values, pool)
}

func TestMergeFindsEveryItemAndCountsThemOnce(t *testing.T) {
	for _, rate := range []float64{0.01, 1e-5} {
		s := Settings{Capacity: 20_000, Error: rate, Expansion: 2}
		dest := filled(t, s, scattered, 0, 8000)
		if err := merge(dest, slab.NewPool(0), filled(t, s, scattered, 5000, 15_000), filled(t, s, scattered, 14_000, 19_500)); err != nil {
			t.Fatal(err)
		}
		if found := itemSource(scattered).found(dest, nil, 0, 19_500); found != 19_500 {
			t.Errorf("%d items are found", found)
		}
		if items := dest.Summary(nil).Items; math.Abs(float64(items)/19_500-1) > 0.02 {
			t.Errorf("19,500 distinct items count as %d", items)
		}
		itemSource(scattered).add(t, dest, nil, newEdit(), 19_500, 70_000)
		if dest.ErrorNow(nil) > rate {
			t.Errorf("after more adds the rate is %g", dest.ErrorNow(nil))
		}
	}
}

func TestMergeCopiesAGrownFilterExactly(t *testing.T) {
	s := Settings{Capacity: 100, Error: 0.01, Expansion: 2}
	dest, source := filled(t, s, nil, 0, 0), filled(t, s, scattered, 0, 5000)
	if err := merge(dest, slab.NewPool(2000), source); !errors.Is(err, slab.ErrNoMemory) || !bytes.Equal(state(dest), state(filled(t, s, nil, 0, 0))) {
		t.Errorf("without the memory: %v, and %d layers", err, dest.layerCount())
	}
	if err := merge(dest, slab.NewPool(0), source, source); err != nil || !bytes.Equal(state(dest), state(source)) {
		t.Errorf("the copy differs (%v)", err)
	}
}

func TestMergeRefusesOtherSeedsOtherShapesAndABrokenCeiling(t *testing.T) {
	s := Settings{Capacity: 1000, Error: 0.01, Expansion: 2}
	for reason, other := range map[string]*Filter{
		"seeds":   filled(t, Settings{Capacity: 1000, Error: 0.01, Expansion: 2, Seed: 1}, nil, 0, 0),
		"shapes":  filled(t, Settings{Capacity: 1001, Error: 0.01, Expansion: 2}, nil, 0, 0),
		"ceiling": filled(t, s, scattered, 1000, 1500),
	} {
		if err := merge(filled(t, s, scattered, 0, 700), slab.NewPool(0), other); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%s: %v", reason, err)
		}
	}
}
