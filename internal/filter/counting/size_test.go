package counting

import (
	"errors"
	"math"
	"slices"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

func bitsPerItem(bytes int64, n uint64) float64 { return 8 * float64(bytes) / float64(n) }

func plannedBits(t *testing.T, s Settings) float64 {
	t.Helper()
	size, err := Bytes(s)
	if err != nil {
		t.Fatalf("%+v: %v", s, err)
	}
	return bitsPerItem(size+int64(cuckooBytes+layerBytes), s.Capacity)
}

func TestReservedCapacityFitsInThePromisedBits(t *testing.T) {
	for _, rate := range []float64{0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6} {
		for _, n := range []uint64{1000, 1004, 1500, 50_000} {
			r := newRig(t, growing(n, rate))
			r.fill(sequential, 0, n)
			got, most := bitsPerItem(r.size(), n), spareBits-math.Log2(rate)
			if rate == 0.01 && n == 50_000 {
				most = 10.6
			}
			if layers := r.Summary(nil).Layers; got > most || layers != 1 {
				t.Errorf("%d items at %g: %.2f bits each in %d layers, want at most %.2f in one", n, rate, got, layers, most)
			}
		}
	}
}

func TestPlannedBitsAtEveryRate(t *testing.T) {
	for rate := 0.5; rate >= 1e-6; rate *= 0.99 {
		for _, n := range []uint64{1700, 2500, 10_000, 1e6, 5e9} {
			if got := plannedBits(t, growing(n, rate)); got > spareBits-math.Log2(rate) {
				t.Errorf("%d items at %g: %.2f bits each", n, rate, got)
			}
		}
	}
}

func TestBloomIsNearTheTextbookSize(t *testing.T) {
	for _, rate := range []float64{0.01, 1e-4, 1e-6} {
		if got, textbook := plannedBits(t, fixed(Bloom, 1e6, rate)), -4*math.Log2(rate)/math.Ln2; got > 1.02*textbook {
			t.Errorf("at %g: %.2f bits an item, and the textbook's has %.2f", rate, got, textbook)
		}
	}
}

func TestAMillionItemsInADefaultFilter(t *testing.T) {
	r := newRig(t, growing(1024, 0.01))
	r.fill(sequential, 0, 1e6)
	if wrong := r.falsePositives(sequential, 1e5); r.size() > 3e6 || wrong > 1000 {
		t.Errorf("%d bytes, and %d false positives in 100,000", r.size(), wrong)
	}
}

func TestRepeatsAreCountedAndCostLittle(t *testing.T) {
	for _, c := range []struct{ capacity, others, repeats uint64 }{{1024, 0, scaled(1e6)}, {1, 0, 1000}, {5000, 4999, 1000}} {
		r := newRig(t, growing(c.capacity, 0.01))
		r.fill(sequential, 0, c.others)
		before, item := r.size(), []byte("again")
		same := slices.Repeat([][]byte{item}, int(c.repeats))
		r.add(same...)
		if got, more := r.Count(item), r.size()-before; got != c.repeats || more >= 1000 {
			t.Errorf("%+v: counted %d, in %d more bytes", c, got, more)
		}
		r.remove(same...)
		if r.Count(item) != 0 {
			t.Errorf("%+v: %d copies outlast their deletes", c, r.Count(item))
		}
	}
}

func TestMemoryIsFlatUnderChurn(t *testing.T) {
	const step = 50
	for _, c := range []struct{ capacity, live uint64 }{{100, 100}, {2000, 2000}, {100, 1500}, {100, 2000}} {
		r := newRig(t, growing(c.capacity, 0.01))
		r.fill(sequential, 0, c.live)
		before, layers := r.size(), r.Summary(nil).Layers
		for at := uint64(0); at < 30_000; at += step {
			r.remove(numbered(at, step)...)
			r.fill(sequential, at+c.live, step)
		}
		if got := r.Summary(nil).Layers; got != layers || r.size() > before+400 {
			t.Errorf("%+v: from %d layers and %d bytes to %d and %d", c, layers, before, got, r.size())
		}
	}
}

// Items that come in threes cannot fill a layer. They must make it grow, not pour into the overflow table.
func TestClumpsDoNotStallGrowth(t *testing.T) {
	r := newRig(t, growing(3000, 0.01))
	for _, item := range numbered(0, 1250) {
		r.add(item, item, item)
	}
	if layers := r.Summary(nil).Layers; layers != 2 {
		t.Errorf("%d layers hold 3,750 copies", layers)
	}
}

func TestCompactGivesMemoryBack(t *testing.T) {
	r := newRig(t, growing(1000, 0.01))
	empty, repeats := r.size(), slices.Repeat(numbered(0, 100), 10)
	r.add(repeats...)
	r.add(numbered(100, 20_000)...)
	r.remove(repeats...)
	r.remove(numbered(100, 19_200)...)
	r.e.Pool.Budget.SetLimit(1)
	r.Compact(r.e)
	r.wantAll(numbered(19_300, 800)...)
	if r.size() != empty || r.Details().Deletes != 0 || r.e.Pool.Unchecked {
		t.Errorf("%d bytes and %d deletes, want %d and 0", r.size(), r.Details().Deletes, empty)
	}
}

func TestBytesIsWhatNewTakes(t *testing.T) {
	for _, s := range []Settings{growing(1, 0.5), growing(12345, 1e-4), fixed(Cuckoo, 999, 1e-15), fixed(Bloom, 5000, 0.01)} {
		if got, err := Bytes(s); err != nil || got != newRig(t, s).e.Pool.Budget.Used() {
			t.Errorf("%+v: %d, %v", s, got, err)
		}
	}
}

// The table is mapped, so only the pages that are touched take memory.
func TestCapacityPast32Bits(t *testing.T) {
	if testing.Short() {
		t.Skip("maps 3 GB")
	}
	r := newRig(t, growing(1<<32+1, 0.5))
	r.add(numbered(0, 20)...)
	r.wantAll(numbered(0, 20)...)
	if got := r.Summary(nil).Capacity; got != 1<<32+1 || r.falsePositives(sequential, 20) > 0 {
		t.Errorf("the capacity is %d, or strangers are found", got)
	}
}

func TestNewRefuses(t *testing.T) {
	eachKind(t, func(t *testing.T, kind Kind) {
		for _, c := range []struct {
			capacity uint64
			rate     float64
			want     error
		}{
			{0, 0.01, errCapacity},
			{10, 0, errRate}, {10, 1, errRate}, {10, -1, errRate}, {10, math.NaN(), errRate}, {10, math.Inf(1), errRate},
			{1, 1e-320, errTooTight}, {1, 1e-20, errTooTight}, {1e6, 1e-15, errTooTight},
			{1e12, 0.01, errTooLarge}, {maxCapacity, 0.5, errTooLarge}, {1 << 63, 0.01, errTooLarge}, {math.MaxUint64, 0.01, errTooLarge},
			{1e9, 0.01, slab.ErrNoMemory},
		} {
			pool := slab.NewPool(1 << 20)
			if f, err := New(fixed(kind, c.capacity, c.rate), pool); f != nil || !errors.Is(err, c.want) || pool.Budget.Used() != 0 {
				t.Errorf("%d at %g: %v, want %v", c.capacity, c.rate, err, c.want)
			}
		}
	})
	if _, err := Bytes(fixed(2, 10, 0.01)); !errors.Is(err, errKind) {
		t.Errorf("a third kind: %v", err)
	}
}

// wantRefusal checks that adding item fails with want and changes nothing.
func (r *rig) wantRefusal(item []byte, want error) {
	r.t.Helper()
	before, logged := r.clone(), len(r.e.Log)
	for _, items := range [][][]byte{{item}, {item, item}} {
		if n, err := r.Add(items, r.e); n != 0 || !errors.Is(err, want) || len(r.e.Log) != logged {
			r.t.Fatalf("added %d, with error %v, want %v", n, err, want)
		}
	}
	r.wantEqual(before)
}

func TestAFixedFilterTakesExactlyItsCapacity(t *testing.T) {
	eachKind(t, func(t *testing.T, kind Kind) {
		for n := uint64(1); n < 3000; n += 1 + n/8 {
			r := newRig(t, fixed(kind, n, 0.01))
			if got, err := r.Add(numbered(0, n+5), r.e); got != int(n) || !errors.Is(err, filter.ErrFull) {
				t.Fatalf("added %d of %d: %v", got, n, err)
			}
			r.wantRefusal([]byte("late"), filter.ErrFull)
			r.remove(numbered(0, 1)...)
			r.add([]byte("late"))
		}
	})
}

func TestRefusedMemoryChangesNothing(t *testing.T) {
	r, item := newRig(t, growing(100, 1e-4)), []byte("again")
	r.e.Pool.Budget.SetLimit(r.e.Pool.Budget.Used())
	r.add(item, item)
	r.wantRefusal(item, slab.ErrNoMemory) // no overflow table
	r.add(numbered(0, 98)...)
	r.wantRefusal([]byte("late"), slab.ErrNoMemory) // no layer
	r.e.Pool.Budget.SetLimit(0)
	r.add(item, []byte("late"))
}

func TestGrowthStopsBeforeTheRateBreaks(t *testing.T) {
	r, items := newRig(t, growing(100, 1e-14)), numbered(0, 200_000)
	n, err := r.Add(items, r.e)
	if !errors.Is(err, filter.ErrMaxLayers) || n < 700 || r.ErrorNow(nil) > 1e-14 {
		t.Fatalf("added %d, at a rate of %g: %v", n, r.ErrorNow(nil), err)
	}
	r.wantRefusal(items[n], filter.ErrMaxLayers)
}

func TestClearedIsLikeNew(t *testing.T) {
	for _, s := range []Settings{growing(10, 0.01), fixed(Bloom, 1000, 0.01)} {
		s.Seed = 7
		r := newRig(t, s)
		r.add(slices.Repeat(numbered(0, 100), 6)...)
		r.remove(numbered(0, 10)...)
		pool := slab.NewPool(0)
		cleared, err := r.Cleared(pool)
		if err != nil {
			t.Fatal(err)
		}
		adopt(t, cleared, pool).wantEqual(newRig(t, s))
		if v, err := r.Cleared(slab.NewPool(1)); v != value.Value(nil) || !errors.Is(err, slab.ErrNoMemory) {
			t.Errorf("without memory: %v, %v", v, err)
		}
	}
}
