package bloom

import (
	"bytes"
	"errors"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

var huge = flag.Bool("huge", false, "measure filters of 10 and 100 million items, which takes a minute")

// defaults are the settings of a filter that a first add makes.
var defaults = Settings{Capacity: 100, Error: 0.01, Expansion: 2}

func unreserved(t testing.TB, s Settings, from, to uint64) *Unreserved {
	t.Helper()
	u, err := NewUnreserved(s)
	if err != nil {
		t.Fatal(err)
	}
	itemSource(scattered).add(t, u, nil, newEdit(), from, to)
	return u
}

func reserved(t testing.TB, s Settings, from, to uint64) *Filter {
	t.Helper()
	s.Overflows = true
	return filled(t, s, scattered, from, to)
}

// requireItems requires that the first n items are found.
func requireItems(t testing.TB, f filter.Filter, n uint64) {
	t.Helper()
	if found := itemSource(scattered).found(f, nil, 0, n); found != n {
		t.Fatalf("%d of %d items are found", found, n)
	}
}

// growTo adds items [from, to) without keeping a log, and returns the filter's bits for each of the to items.
func growTo(t testing.TB, f filter.Filter, from, to uint64) float64 {
	e := newEdit()
	for ; from < to; from += 50_000 {
		e.Log = e.Log[:0]
		itemSource(scattered).add(t, f, nil, e, from, min(from+50_000, to))
	}
	return 8 * float64(value.Size(f)) / float64(to)
}

func TestNoSmallSizeIsWorseThanTheWorstAllowed(t *testing.T) {
	for set := range uint64(10) {
		base := set << 32
		u, e := unreserved(t, defaults, base, base+999), newEdit()
		for n := uint64(1000); n < 2500; n++ {
			itemSource(scattered).add(t, u, nil, e, base+n-1, base+n)
			if bits := 8 * float64(value.Size(u)) / float64(n); bits > 22.5 {
				t.Fatalf("%d items take %.2f bits each", n, bits)
			}
		}
	}
}

// bitsOverSizes returns the mean and the worst bits per item at sizes 2% apart, from 1,000 to most.
func bitsOverSizes(t *testing.T, f filter.Filter, most uint64) (mean, worst float64) {
	var all []float64
	for from, to := uint64(0), uint64(1000); from < most; from, to = to, min(to+to/50, most) {
		all = append(all, growTo(t, f, from, to))
		mean += all[len(all)-1]
	}
	return mean / float64(len(all)), slices.Max(all)
}

func TestUnreservedBitsPerItem(t *testing.T) {
	most := uint64(160_000)
	if *huge {
		most = 10_000_000
	}
	for _, target := range []struct{ rate, mean, worst float64 }{{0.01, 19.5, 22.5}, {0.001, 24, math.Inf(1)}} {
		u := unreserved(t, Settings{Capacity: 100, Error: target.rate, Expansion: 2}, 0, 0)
		mean, worst := bitsOverSizes(t, u, most)
		t.Logf("at %g, up to %d items: mean %.2f, worst %.2f, error %.3g", target.rate, most, mean, worst, u.ErrorNow(nil))
		if mean > target.mean || worst > target.worst || u.ErrorNow(nil) > unreservedShare*target.rate {
			t.Errorf("the limits are %+v", target)
		}
		requireItems(t, u, most/10)
	}
}

func TestAHundredMillionUnreservedItems(t *testing.T) {
	if !*huge {
		t.Skip("needs -huge")
	}
	const items = 100_000_000
	u := unreserved(t, defaults, 0, 0)
	bits := growTo(t, u, 0, items)
	measured := float64(itemSource(scattered).found(u, nil, strangers, strangers+1e7)) / 1e7
	t.Logf("%.2f bits per item; error %.3g, measured %.3g", bits, u.ErrorNow(nil), measured)
	if bits > 24 || measured > unreservedShare*defaults.Error {
		t.Error("the limits are 24 bits, and 0.4 of the rate")
	}
	requireItems(t, u, items)
}

func TestOutgrownBitsPerItem(t *testing.T) {
	capacity := uint64(20_000)
	if *huge {
		capacity = 1_000_000
	}
	s := Settings{Capacity: capacity, Error: 0.01, Expansion: 2}
	f := reserved(t, s, 0, capacity)
	if layered := filled(t, s, scattered, 0, capacity); value.Size(f) != value.Size(layered) || !slices.Equal(f.first.Words(), layered.first.Words()) {
		t.Error("within its capacity, a filter that may overflow differs from one that may not")
	}
	little := growTo(t, f, capacity, capacity*102/100)
	far := growTo(t, f, capacity*102/100, 10*capacity)
	t.Logf("reserved for %d: %.2f bits at 1.02 times, %.2f at 10 times, error %.3g", capacity, little, far, exactRate(f)+f.overflow().Totals().Rate.Chance())
	if little > 12.5 || far > 19.5 {
		t.Error("the limits are 12.5 and 19.5")
	}
	if summary := f.Summary(nil); summary.Layers != 4 || summary.Layers-summary.Unasked != 2 || summary.Capacity != 15*capacity {
		t.Errorf("its summary is %+v", summary)
	}
	requireItems(t, f, 10*capacity)
}

func TestTheEstimateOfAnUnreservedFilterIsClose(t *testing.T) {
	for _, rate := range []float64{0.1, 0.01, 1e-6} {
		u := unreserved(t, Settings{Capacity: 100, Error: rate, Expansion: 2}, 0, 0)
		for from, to := uint64(0), uint64(5000); to < 70_000; from, to = to, to*3/2 {
			growTo(t, u, from, to)
			if ratio := float64(UnreservedBytes(rate, to)) / float64(value.Size(u)); math.Abs(ratio-1) > 0.1 {
				t.Errorf("for %d items at %g, the estimate is %.2f of the size", to, rate, ratio)
			}
		}
	}
}

func TestTheSmallFormIsAsLargeAsItSays(t *testing.T) {
	u := unreserved(t, defaults, 0, 3)
	if size := value.Size(u); size != 48 || unsafe.Sizeof(*u) != 48 || unsafe.Sizeof(Filter{}) != filterOverhead {
		t.Errorf("three items take %d bytes, in a struct of %d", size, unsafe.Sizeof(*u))
	}
	item, added, e := [][]byte{[]byte("a")}, []bool{false}, newEdit()
	if allocs := testing.AllocsPerRun(10, func() {
		e.Log = e.Log[:0]
		u, _ = NewUnreserved(defaults)
		_, _ = u.AddNew(item, added, nil, e)
	}); allocs != 1 {
		t.Errorf("a filter of one item takes %v allocations", allocs)
	}
}

func TestAnOverflowKeepsTheRateAndKnowsIt(t *testing.T) {
	const probes = 100_000
	for _, rate := range []float64{0.5, 0.05, 0.01} {
		s := Settings{Capacity: 100, Error: rate, Expansion: 2}
		for _, f := range []filter.Filter{unreserved(t, s, 0, 250), unreserved(t, s, 0, 40_000), reserved(t, s, 0, 40_000)} {
			hits := float64(itemSource(scattered).found(f, nil, strangers, strangers+probes))
			told := f.ErrorNow(nil)
			if told > rate || math.Abs(hits-told*probes) > 4*math.Sqrt(told*probes) {
				t.Errorf("%+v: ErrorNow is %.3g, and %.3g was measured", f.Summary(nil), told, hits/probes)
			}
		}
	}
}

func TestASummaryCountsTheLayersThatGrowthWouldHaveAdded(t *testing.T) {
	for expansion := uint32(1); expansion <= 3; expansion++ {
		s := Settings{Capacity: 100, Error: 1e-9, Expansion: expansion}
		for _, items := range []uint64{0, 1, 100, 101, 300, 301, 400, 401, 1500} {
			want := filled(t, s, scattered, 0, items).Summary(nil)
			for _, f := range []filter.Filter{unreserved(t, s, 0, items), reserved(t, s, 0, items)} {
				got := f.Summary(nil)
				asked := got.Layers - got.Unasked
				got.Unasked = 0
				if got != want || asked > 2 {
					t.Errorf("got %+v with %d layers asked, want %+v", got, asked, want)
				}
			}
		}
	}
}

func cloneOf[V value.Value](t testing.TB, v V) V {
	t.Helper()
	clone, err := value.Clone(v, slab.NewPool(0))
	if err != nil {
		t.Fatal(err)
	}
	return clone.(V)
}

// The replica is copied now and then, as a snapshot or a dump would, and some adds are refused for want of memory.
func TestOverflowsAgreeWithSingleItemsAndWithReplay(t *testing.T) {
	for seed := range uint64(12) {
		rng := rand.New(rand.NewPCG(seed, 1))
		s := Settings{Capacity: 1 + rng.Uint64N(500), Error: math.Pow(10, -0.5-8*rng.Float64()), Expansion: 1 + rng.Uint32N(3), Seed: seed % 3}
		var batched filter.Filter = reserved(t, s, 0, 0)
		if seed%2 == 0 {
			batched = unreserved(t, s, 0, 0)
		}
		single, replica := cloneOf(t, batched), cloneOf(t, batched)
		for round := range 60 {
			items := make([][]byte, 1+rng.IntN(150))
			for i := range items {
				items[i] = sequential(nil, rng.Uint64N(5000))
			}
			e := &value.Edit{Pool: slab.NewPool(int64(round % 2))}
			added := make([]bool, len(items))
			n, err := batched.AddNew(items, added, nil, e)
			if (err == nil) != (n == len(items)) || err != nil && !errors.Is(err, slab.ErrNoMemory) {
				t.Fatalf("seed %d: %d of %d items, and %v", seed, n, len(items), err)
			}
			for i := range n {
				var was, fresh [1]bool
				single.Contains(items[i:i+1], was[:], nil)
				_, _ = single.AddNew(items[i:i+1], fresh[:], nil, newEdit())
				if added[i] != fresh[0] || fresh[0] == was[0] {
					t.Fatalf("seed %d, item %d: batch %v, single %v, found before %v", seed, i, added[i], fresh, was)
				}
			}
			replica = cloneOf(t, replica)
			if err := replica.Apply(e.Log, slab.NewPool(0)); err != nil {
				t.Fatal(err)
			}
			if !bytes.Equal(state(batched), state(single)) || !bytes.Equal(state(batched), state(replica)) || value.Size(batched) != value.Size(replica) {
				t.Fatalf("seed %d, round %d: the filters differ", seed, round)
			}
		}
	}
}

// Replay repeats each decision to grow, so those are part of the file format, like the layout.
func TestOverflowLayoutAndGrowthArePinned(t *testing.T) {
	for _, want := range []struct {
		filter filter.Filter
		items  uint64
		digest uint64
	}{
		{unreserved(t, defaults, 0, 0), 100, 0x739be494ac5e4eed},
		{unreserved(t, defaults, 0, 0), 160_000, 0x1b3c01fc5b050726},
		{reserved(t, Settings{Capacity: 1000, Error: 1e-6, Expansion: 4, Seed: 42}, 0, 0), 6000, 0x48527e41141c1b50},
	} {
		e := newEdit()
		itemSource(scattered).add(t, want.filter, nil, e, 0, want.items)
		if got := xxhash.Sum64(slices.Concat(state(want.filter), e.Log)); got != want.digest {
			t.Errorf("%d items: digest %#x", want.items, got)
		}
	}
}

func TestAnOverflowAllocatesOnlyToGrow(t *testing.T) {
	u, e := unreserved(t, defaults, 0, 50_000), newEdit()
	n := uint64(50_000)
	itemSource(scattered).eachBatch(0, 200, func(items [][]byte, results []bool) {
		if allocs := testing.AllocsPerRun(20, func() {
			n++
			items[0] = scattered(items[0][:0], n)
			e.Log = e.Log[:0]
			_, _ = u.AddNew(items, results, nil, e)
			u.Contains(items, results, nil)
		}); allocs != 0 {
			t.Errorf("%v allocations", allocs)
		}
	})
}

func FuzzOverflowingDecodeAndApply(f *testing.F) {
	for _, start := range []filter.Filter{unreserved(f, defaults, 0, 0), unreserved(f, defaults, 0, 250), reserved(f, defaults, 0, 90)} {
		e := newEdit()
		header := start.AppendHeader(nil)
		itemSource(sequential).add(f, start, nil, e, 0, 20)
		f.Add(start.Type() == UnreservedType, header, []byte{}, e.Log)
		f.Add(start.Type() == UnreservedType, start.AppendHeader(nil), state(start)[len(start.AppendHeader(nil)):], e.Log)
	}
	f.Fuzz(func(t *testing.T, isUnreserved bool, header, body, log []byte) {
		typ, e := OverflowingType, &value.Edit{Pool: slab.NewPool(1 << 20)}
		if isUnreserved {
			typ = UnreservedType
		}
		v, err := typ.Decode(header, e.Pool)
		if err == nil {
			for _, table := range value.Tables(v) {
				body = body[copy(table.WritableBytes(0, int(table.Size())), body):]
			}
			_ = v.Apply(log, e.Pool)
			fl := v.(Mergeable)
			_, _ = fl.AddNew([][]byte{log, header}, make([]bool, 2), nil, e)
			fl.Contains([][]byte{log, header}, make([]bool, 2), nil)
			fl.(filter.Prefetcher).Prefetch(log)
			fl.ErrorNow(nil)
			fl.Summary(nil)
			fl.Layers()
			_ = mergeAll(fl, e.Pool, unreserved(t, defaults, 0, 2))
			cloneOf(t, fl)
			value.Free(v, e.Pool)
		}
		if used := e.Pool.Budget.Used(); used != 0 {
			t.Errorf("%d bytes are still charged", used)
		}
	})
}

// BenchmarkUnreserved also gives the longest that a batch of 1,000 adds held the filter.
func BenchmarkUnreserved(b *testing.B) {
	const items = 4_000_000
	var u *Unreserved
	b.Run("add", func(b *testing.B) {
		var longest time.Duration
		for b.Loop() {
			u = unreserved(b, defaults, 0, 0)
			e := newEdit()
			for from := uint64(0); from < items; from += 1000 {
				e.Log = e.Log[:0]
				start := time.Now()
				itemSource(sequential).add(b, u, nil, e, from, from+1000)
				longest = max(longest, time.Since(start))
			}
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*items), "ns/item")
		b.ReportMetric(longest.Seconds()*1000, "longest-ms")
	})
	b.Run("contains", func(b *testing.B) {
		for b.Loop() {
			itemSource(sequential).found(u, nil, items/2, items/2+items)
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*items), "ns/item")
	})
}
