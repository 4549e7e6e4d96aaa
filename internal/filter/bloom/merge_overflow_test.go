package bloom

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"winnow/internal/slab"
	"winnow/internal/value"
)

func mergeAll(dest Mergeable, pool *slab.Pool, sources ...Mergeable) error {
	plan, err := PlanMerge(append([]Mergeable{dest}, sources...))
	if err != nil {
		return err
	}
	values := make([]value.Value, len(sources))
	for i, f := range sources {
		values[i] = f
	}
	return dest.Merge(plan, values, pool)
}

// everyKind makes a filter of items [from, to) in each way that there is.
var everyKind = map[string]func(t testing.TB, s Settings, from, to uint64) Mergeable{
	"stored":     func(t testing.TB, s Settings, from, to uint64) Mergeable { return filled(t, s, scattered, from, to) },
	"reserved":   func(t testing.TB, s Settings, from, to uint64) Mergeable { return reserved(t, s, from, to) },
	"unreserved": func(t testing.TB, s Settings, from, to uint64) Mergeable { return unreserved(t, s, from, to) },
}

func TestAnUnreservedFilterMergesWithOneOfAnyKindAndSize(t *testing.T) {
	sizes := []uint64{0, 80, 300, 9000}
	for kind, create := range everyKind {
		for _, n := range sizes {
			for _, m := range sizes {
				a, b := create(t, defaults, 0, n), unreserved(t, defaults, n, n+m)
				for _, pair := range [][2]Mergeable{{cloneOf(t, a), b}, {cloneOf(t, b), a}} {
					dest, source := pair[0], pair[1]
					if err := mergeAll(dest, slab.NewPool(0), source); err != nil {
						t.Fatalf("%s of %d, and unreserved of %d: %v", kind, n, m, err)
					}
					if items := float64(dest.Summary(nil).Items); math.Abs(items-float64(n+m)) > 0.01*float64(n+m) {
						t.Errorf("%s of %d, and unreserved of %d: they count as %g", kind, n, m, items)
					}
					once := state(dest)
					if err := mergeAll(dest, slab.NewPool(0), source); err != nil || !bytes.Equal(state(dest), once) {
						t.Errorf("%s of %d, and unreserved of %d: a second merge changed the filter (%v)", kind, n, m, err)
					}
					dest = cloneOf(t, dest)
					growTo(t, dest, n+m, n+m+1000)
					requireItems(t, dest, n+m+1000)
					if rate := dest.ErrorNow(nil); rate > defaults.Error {
						t.Errorf("%s of %d, and unreserved of %d: the rate is %g", kind, n, m, rate)
					}
				}
			}
		}
	}
}

// Filters that add layers are what every filter was in format 1, so they say which merges must work.
func TestEveryMergeOfLayersAlsoWorksWithOverflows(t *testing.T) {
	worked := 0
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 2))
		s, kinds := defaults, []string{"stored", "reserved", "unreserved"}
		if seed%2 == 0 {
			s.Capacity = 1 + rng.Uint64N(1000)
			kinds = kinds[:2]
		}
		// The filters start with the same items, and each has a few of its own.
		shared := uint64(float64(s.Capacity) * math.Pow(30, 1.5*rng.Float64()-0.5))
		var old []*Filter
		var mixed []Mergeable
		for i := range 2 + rng.Uint64N(4) {
			from := (i + 1) << 32
			to := from + rng.Uint64N(shared/5+2)
			old = append(old, filled(t, s, scattered, 0, shared))
			mixed = append(mixed, everyKind[kinds[rng.IntN(len(kinds))]](t, s, 0, shared))
			itemSource(scattered).add(t, old[i], nil, newEdit(), from, to)
			itemSource(scattered).add(t, mixed[i], nil, newEdit(), from, to)
		}
		if _, err := PlanMerge(old); err != nil {
			continue
		}
		worked++
		if err := mergeAll(mixed[0], slab.NewPool(0), mixed[1:]...); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		requireItems(t, mixed[0], shared)
	}
	if worked < 25 {
		t.Errorf("only %d merges were tried", worked)
	}
}

func TestMergingASourceAsItGrowsCostsOnlyItsNewItems(t *testing.T) {
	dest, source := unreserved(t, defaults, 0, 0), unreserved(t, defaults, 0, 0)
	for from, to := uint64(0), uint64(50); to < 20_000; from, to = to, 2*to {
		growTo(t, source, from, to)
		if err := mergeAll(dest, slab.NewPool(0), source); err != nil || dest.ErrorNow(nil) != source.ErrorNow(nil) {
			t.Fatalf("at %d items the rates are %g and %g (%v)", to, dest.ErrorNow(nil), source.ErrorNow(nil), err)
		}
	}
}

func TestMergesStopAtTheCeilingWhichLaterAddsKeep(t *testing.T) {
	const part = 10_000
	dest := unreserved(t, defaults, 0, 0)
	var items uint64
	for ; ; items += part {
		before := state(dest)
		err := mergeAll(dest, slab.NewPool(0), unreserved(t, defaults, items, items+part))
		if err == nil {
			continue
		}
		if !strings.Contains(err.Error(), "ceiling") || !strings.Contains(err.Error(), mergeAdvice) || !bytes.Equal(state(dest), before) {
			t.Errorf("the refusal is %v, or changed the filter", err)
		}
		break
	}
	if rate := dest.ErrorNow(nil); rate < 0.9*defaults.Error || items < 9*part {
		t.Errorf("a merge was refused after %d items, at a rate of %g", items, rate)
	}
	growTo(t, dest, items, 2*items)
	requireItems(t, dest, 2*items)
	if rate := dest.ErrorNow(nil); rate > defaults.Error {
		t.Errorf("after more adds the rate is %g", rate)
	}
}

func TestAMergeThatDoesNotFitChangesNothing(t *testing.T) {
	sources := []Mergeable{filled(t, defaults, scattered, 0, 2000), unreserved(t, defaults, 2000, 4000)}
	for kind, create := range everyKind {
		for _, items := range []uint64{0, 350} {
			dest := create(t, defaults, 0, items)
			before, size := state(dest), value.Size(dest)
			for limit := int64(1); ; limit += 700 {
				pool := slab.NewPool(limit)
				err := mergeAll(dest, pool, sources...)
				if err == nil {
					break
				}
				if !errors.Is(err, slab.ErrNoMemory) || !bytes.Equal(state(dest), before) || value.Size(dest) != size || pool.Budget.Used() != 0 {
					t.Fatalf("%s of %d: the merge failed with %v, and changed something", kind, items, err)
				}
			}
			requireItems(t, dest, 4000)
		}
	}
}
