package window

import (
	"errors"
	"math"
	"math/rand/v2"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

func TestEvenTrafficTakesThePromisedBits(t *testing.T) {
	const capacity, steps = 12_000, 60 // in a window
	const perStep = capacity / steps
	for rate, most := range map[float64]float64{0.01: 18, 0.001: 22} {
		r := newRig(t, growing(capacity, rate))
		for step := range uint64(3 * steps) {
			r.now += minute / steps
			r.put(numbered(step*perStep, perStep))
			if got := r.bitsPerItem(); got > most {
				t.Fatalf("at %g: %.2f bits an item in step %d, want at most %g", rate, got, step, most)
			}
		}
		r.wantAll(numbered(2*capacity-perStep, capacity+perStep))
		r.wantRate(200)
		// Items of 1.1 windows ago and more are found no more often than strangers.
		old := numbered(0, 19*capacity/10)
		if got := r.hits(old); float64(got) > 1.2*rate*float64(len(old)) {
			t.Errorf("at %g: %d of %d old items are found", rate, got, len(old))
		}
	}
}

func TestLargeFiltersArePlannedWithinThePromisedBits(t *testing.T) {
	for rate, most := range map[float64]float64{0.01: 18, 0.001: 22} {
		for capacity := uint64(10_000); capacity < 1e11; capacity += capacity / 7 {
			bytes, err := Bytes(growing(capacity, rate))
			bytes += new(Filter).Overhead()
			if got := 8 * float64(bytes) / float64(capacity); err != nil || got > most {
				t.Errorf("%d items at %g: %.2f bits each (%v)", capacity, rate, got, err)
			}
		}
	}
}

func TestEveryCapacityFitsInItsFirstTable(t *testing.T) {
	for capacity := uint64(1); capacity < 30_000; capacity += 1 + capacity/2 {
		r := newRig(t, growing(capacity, 0.01))
		items := numbered(capacity<<20, capacity)
		r.put(items)
		r.wantAll(items)
		if s := r.Summary(r); s.Layers != 1 || s.Capacity != capacity {
			t.Errorf("capacity %d: %+v", capacity, s)
		}
	}
}

func TestItemsThatKeepComingTakeNoMoreMemory(t *testing.T) {
	r := newRig(t, growing(2000, 0.01))
	size, items := value.Size(r.Filter), numbered(0, 2000)
	r.put(items)
	for range 40 {
		r.now += minute / 7
		if fresh := r.put(items); fresh != 0 || value.Size(r.Filter) != size || r.Summary(r).Items > 2000 {
			t.Fatalf("%d items are new again, in %d bytes: %+v", fresh, value.Size(r.Filter), r.Summary(r))
		}
	}
}

// Bursts come as close as the capacity allows, and some come twice.
func TestBurstsWithinTheCapacityTakeAtMostFortyBits(t *testing.T) {
	const capacity = 5000
	random := rand.New(rand.NewPCG(1, 2))
	r := newRig(t, growing(capacity, 0.01))
	var most float64
	for burst := range uint64(16) {
		items := numbered(burst*capacity, capacity)
		r.put(items)
		if burst == 1 {
			r.wantRate(300)
		}
		most = max(most, r.bitsPerItem())
		if burst > 1 && random.IntN(2) == 0 {
			r.now += random.Int64N(2 * tickMs)
			r.put(items)
			most = max(most, r.bitsPerItem())
		}
		r.now += minute
		r.wantAll(items)
		r.now++
	}
	if most > 40 || most < 30 {
		t.Errorf("%.1f bits an item at most; want a second table, within 40", most)
	}
}

func TestGrowthKeepsTheRateAndPassesThoughSomeItemsStay(t *testing.T) {
	for _, expansion := range []uint32{1, 4} {
		s := growing(100, 0.01)
		s.Expansion = expansion
		r := newRig(t, s)
		empty, spike := value.Size(r.Filter), numbered(0, 25_000)
		r.put(spike)
		r.wantAll(spike)
		r.wantRate(400)
		if got := r.Summary(r); got.Layers < 5 || got.Capacity < 25_000 || got.Items < 24_700 || got.Items > 25_000 {
			t.Errorf("after the spike: %+v", got)
		}
		regulars := spike[len(spike)-80:] // they are in the last table
		for range 20 {
			r.now += minute / 8
			r.sweep()
			if fresh := r.put(regulars); fresh != 0 {
				t.Fatalf("%d items were lost", fresh)
			}
			if got := r.Summary(r).Items; got > 100 && got < 24_700 {
				t.Fatalf("%d items are counted", got)
			}
		}
		if got := value.Size(r.Filter); got != empty {
			t.Errorf("%d bytes long after the spike, and %d before it", got, empty)
		}
	}
}

func TestTheRatesOfFullTablesSumToAtMostTheFilters(t *testing.T) {
	for _, rate := range []float64{0.9, 0.1, 0.01, 0.0079, 0.001, 1e-6, 1e-9} {
		f := &Filter{settings: growing(10, rate)}
		f.first.shape, _ = f.settings.firstShape()
		sum := f.first.rate(f.first.limit)
		for next, err := f.nextShape(); err == nil; next, err = f.nextShape() {
			f.last().next = &table{shape: next}
			sum += next.rate(next.limit)
		}
		if sum > rate || f.last().limit < 1e7 {
			t.Errorf("at %g: the sum is %g, and the last table holds %d", rate, sum, f.last().limit)
		}
	}
}

// A client who knows the seed can choose hashes that all share their two buckets.
func TestChosenCollisionsLoseNothingAndCostOneTable(t *testing.T) {
	const capacity = 300
	r := newRig(t, growing(capacity, 1e-6))
	twin := r.clone()
	r.advance(r.now, r.e)
	var chosen []uint64
	a := &adder{Edit: r.e, renew: true}
	for h := uint64(0); len(chosen) < capacity; h += 1 << 38 {
		if s := r.first.locate(h); s.a == 0 && s.b == 1 {
			chosen = append(chosen, h)
			if _, err := r.addOrGrow(h, &s, a); err != nil {
				t.Fatal(err)
			}
		}
	}
	for _, h := range chosen {
		if !r.has(h, r.tick) {
			t.Fatalf("%x is lost", h)
		}
	}
	if s := r.Summary(r); s.Layers != 2 || r.first.entries().total() != 2*bucketSlots {
		t.Errorf("%+v, with %d entries in the first table", s, r.first.entries().total())
	}
	r.replayOn(twin)
}

func TestARefusedAddChangesNothing(t *testing.T) {
	for want, expansion := range map[error]uint32{slab.ErrNoMemory: 2, filter.ErrFull: 0} {
		s := growing(500, 1e-6)
		s.Expansion = expansion
		r := newRig(t, s)
		r.e.Pool.Budget.SetLimit(r.e.Pool.Budget.Used())
		items := numbered(0, 1000)
		n, err := r.AddNew(items, make([]bool, 1000), r, r.e)
		if !errors.Is(err, want) || n < 500 || expansion == 0 && n != 500 {
			t.Fatalf("added %d: %v, want %v", n, err, want)
		}
		before, logged := r.clone(), len(r.e.Log)
		if done, err := r.AddNew(items[n:][:1], []bool{false}, r, r.e); done != 0 || !errors.Is(err, want) || len(r.e.Log) != logged {
			t.Errorf("the next add: %d, %v", done, err)
		}
		r.wantEqual(before)
		r.e.Pool.Budget.SetLimit(0)
		r.now += minute + 1
		r.put(numbered(1000, 500)) // a window later, the whole capacity is there again
	}
}

func TestImpossibleSettingsAreRefused(t *testing.T) {
	for _, c := range []struct {
		Settings
		want error
	}{
		{growing(0, 0.01), errSettings}, {growing(10, 1), errSettings}, {growing(10, math.NaN()), errSettings},
		{Settings{Capacity: 1, Error: 0.1}, errWindow}, {Settings{Capacity: 1, Error: 0.1, WindowMs: MaxWindowMs + 1}, errWindow},
		{growing(10, 1e-20), errTooTight}, {growing(1e6, 1e-15), errTooTight},
		{growing(1e12, 0.01), errTooLarge}, {growing(math.MaxUint64, 0.01), errTooLarge}, {growing(1e9, 0.01), slab.ErrNoMemory},
	} {
		pool := slab.NewPool(1 << 20)
		if f, err := New(c.Settings, pool); f != nil || !errors.Is(err, c.want) || pool.Budget.Used() != 0 {
			t.Errorf("%+v: %v, want %v", c.Settings, err, c.want)
		}
	}
}

func TestAddsAndLookupsDoNotAllocate(t *testing.T) {
	for _, size := range []uint64{1, 500} {
		r := newRig(t, growing(20_000, 0.01))
		r.put(numbered(0, 30_000))
		items, results := numbered(strangers, size), make([]bool, size)
		allocs := testing.AllocsPerRun(5, func() {
			r.now += tickMs
			r.e.Log = r.e.Log[:0]
			_, _ = r.AddAbsent(items, results, r, r.e)
			_, _ = r.AddNew(items, results, r, r.e)
			r.Contains(items, results, r)
		})
		if allocs != 0 || !results[0] {
			t.Errorf("%d items: %v allocations", size, allocs)
		}
	}
}
