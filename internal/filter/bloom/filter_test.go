package bloom

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cespare/xxhash/v2"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

var thorough = flag.Bool("thorough", false, "measure the rates at every size, which takes minutes")

// An itemSource writes the n-th of a sequence of distinct items.
type itemSource func(dst []byte, n uint64) []byte

func sequential(dst []byte, n uint64) []byte { return binary.BigEndian.AppendUint64(dst, n) }

func scattered(dst []byte, n uint64) []byte {
	return binary.BigEndian.AppendUint64(append(dst, "/page/"...), value.Mix(n))
}

// eachBatch gives items [from, to) to f, a few at a time.
func (src itemSource) eachBatch(from, to uint64, f func(items [][]byte, results []bool)) {
	size := min(to-from, 500)
	items := make([][]byte, size)
	results := make([]bool, size)
	for ; from < to; from += size {
		n := min(to-from, size)
		for i := range n {
			items[i] = src(items[i][:0], from+i)
		}
		f(items[:n], results[:n])
	}
}

func (src itemSource) add(t testing.TB, f filter.Filter, clock filter.Clock, e *value.Edit, from, to uint64) {
	t.Helper()
	src.eachBatch(from, to, func(items [][]byte, added []bool) {
		if _, err := f.AddNew(items, added, clock, e); err != nil {
			t.Fatal(err)
		}
	})
}

func (src itemSource) found(f filter.Filter, clock filter.Clock, from, to uint64) (n uint64) {
	src.eachBatch(from, to, func(items [][]byte, found []bool) {
		f.Contains(items, found, clock)
		for _, hit := range found {
			if hit {
				n++
			}
		}
	})
	return n
}

func newEdit() *value.Edit { return &value.Edit{Pool: slab.NewPool(0)} }

func filled(t testing.TB, s Settings, src itemSource, from, to uint64) *Filter {
	t.Helper()
	e := newEdit()
	f, err := New(s, e.Pool)
	if err != nil {
		t.Fatal(err)
	}
	src.add(t, f, nil, e, from, to)
	return f
}

// state returns everything that a value holds.
func state(v value.Value) []byte {
	b := v.AppendHeader(nil)
	for _, table := range value.Tables(v) {
		b = binary.LittleEndian.AppendUint64(append(b, table.Bytes()...), table.Tally)
	}
	return b
}

const strangers = 1 << 60 // items from here on are never added

// exactRate reads every line, where ErrorNow samples a large layer and can be 1% out.
func exactRate(f *Filter) (rate float64) {
	for i := range f.layerCount() {
		l := f.layer(i)
		rate = either(rate, unionFill(l.shape, 1, l.table.Words()).rate(l.shape))
	}
	return rate
}

// checkRate fills filters with items each, and probes them for items never added.
func checkRate(t *testing.T, s Settings, src itemSource, items uint64) {
	t.Helper()
	probes := min(uint64(200/s.Error), 300_000)
	if *thorough {
		probes = uint64(100 / s.Error)
	}
	filters := max(2000/items, 1) // tiny filters are judged on average
	probes = max(probes/filters, 1)
	var hits uint64
	for i := range filters {
		f := filled(t, s, src, i*items, (i+1)*items)
		if found := src.found(f, nil, i*items, (i+1)*items); found != items {
			t.Fatalf("%+v: %d of %d items are found", s, found, items)
		}
		if now := exactRate(f); filters == 1 && now > s.Error {
			t.Errorf("%+v: the bits give a rate of %.5g", s, now)
		}
		hits += src.found(f, nil, strangers+i*probes, strangers+(i+1)*probes)
	}
	if mean := s.Error * float64(filters*probes); float64(hits) > mean+3*math.Sqrt(mean) {
		t.Errorf("%+v with %d items: %d false positives where the rate allows %.1f", s, items, hits, mean)
	}
}

func TestRateIsACeiling(t *testing.T) {
	capacities := []uint64{1, 3, 100, 700, 2000, 50_000}
	if *thorough {
		capacities = append(capacities, 10, 1_000_000, 10_000_000)
	}
	for _, rate := range []float64{0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6} {
		t.Run(fmt.Sprint(rate), func(t *testing.T) {
			t.Parallel()
			for i, capacity := range capacities {
				sources := []itemSource{sequential, scattered}
				checkRate(t, Settings{Capacity: capacity, Error: rate}, sources[i%2], capacity)
				if *thorough {
					checkRate(t, Settings{Capacity: capacity, Error: rate}, sources[1-i%2], capacity)
				}
			}
			checkRate(t, Settings{Capacity: 1, Error: rate, Expansion: 2}, sequential, 1000)
			checkRate(t, Settings{Capacity: 50, Error: rate, Expansion: 2}, scattered, 51_150)
		})
	}
}

func bitsPerItem(t *testing.T, s Settings) float64 {
	t.Helper()
	l, err := Plan(s)
	if err != nil {
		t.Fatal(err)
	}
	return 8 * float64(l.Bytes+filterOverhead) / float64(s.Capacity)
}

func TestBitsPerItemStayWithinTheirLimits(t *testing.T) {
	for rate := 0.01; rate > 1e-9; rate /= 1.7 {
		for _, capacity := range []uint64{100_000, 1_234_567, 5_000_000_000} {
			if got, limit := bitsPerItem(t, Settings{Capacity: capacity, Error: rate}), -1.06*1.44*math.Log2(rate); got > limit {
				t.Errorf("NONSCALING, %d items at %.3g: %.2f bits each, over %.2f", capacity, rate, got, limit)
			}
		}
	}
	for rate, redisBloom := range map[float64]float64{0.01: 11.03, 1e-3: 15.82, 1e-4: 20.61, 1e-6: 30.20} {
		for _, capacity := range []uint64{10_000, 100_000_000} {
			if got := bitsPerItem(t, Settings{Capacity: capacity, Error: rate, Expansion: 2}); got > redisBloom {
				t.Errorf("scaling, %d items at %g: %.2f bits each, over RedisBloom's %.2f", capacity, rate, got, redisBloom)
			}
		}
	}
	f := filled(t, Settings{Capacity: 100, Error: 0.01, Expansion: 2}, sequential, 0, 1_000_000)
	if size := value.Size(f); size > 4_900_000 {
		t.Errorf("a million items in a default filter take %d bytes", size)
	}
}

func TestErrorNowIsCloseToTheMeasuredRate(t *testing.T) {
	for _, items := range []uint64{80, 15_000, 70_000} {
		f := filled(t, Settings{Capacity: min(items, 20_000), Error: 0.02, Expansion: 2}, scattered, 0, items)
		const probes = 300_000
		measured := float64(itemSource(scattered).found(f, nil, strangers, strangers+probes)) / probes
		if now := f.ErrorNow(nil); math.Abs(now/measured-1) > 0.15 {
			t.Errorf("%d items: ErrorNow is %.4f and the measured rate %.4f", items, now, measured)
		}
	}
}

// A batch must behave as its items would one at a time, and its log must rebuild the filter.
func TestBatchesAgreeWithSingleItemsAndWithReplay(t *testing.T) {
	for seed := range uint64(30) {
		rng := rand.New(rand.NewPCG(seed, 0))
		s := Settings{Capacity: 1 + rng.Uint64N(1500), Error: math.Pow(10, -0.5-6*rng.Float64()), Expansion: rng.Uint32N(3), Seed: seed % 2}
		batched, single, replayed := filled(t, s, nil, 0, 0), filled(t, s, nil, 0, 0), filled(t, s, nil, 0, 0)
		e := newEdit()
		for range 25 {
			items := make([][]byte, 1+rng.IntN(200))
			for i := range items {
				items[i] = sequential(nil, rng.Uint64N(3000))
			}
			added := make([]bool, len(items))
			n, err := batched.AddNew(items, added, nil, e)
			for i := range min(n+1, len(items)) {
				var was, fresh [1]bool
				single.Contains(items[i:i+1], was[:], nil)
				_, oneErr := single.AddNew(items[i:i+1], fresh[:], nil, newEdit())
				refusalDiffers := i == n && (!errors.Is(err, filter.ErrFull) || !errors.Is(oneErr, err))
				answerDiffers := i < n && (added[i] != fresh[0] || fresh[0] == was[0])
				if refusalDiffers || answerDiffers {
					t.Fatalf("seed %d, item %d of %d: batch %v %v, single %v %v, found before %v", seed, i, n, added[i], err, fresh, oneErr, was)
				}
			}
		}
		if err := replayed.Apply(e.Log, e.Pool); err != nil {
			t.Fatal(err)
		}
		if !bytes.Equal(state(batched), state(single)) || !bytes.Equal(state(batched), state(replayed)) {
			t.Fatalf("seed %d: the filters differ", seed)
		}
	}
}

func TestGrowthIsRefusedAtTheLimits(t *testing.T) {
	grow := func(s Settings, limit int64) (*Filter, error) {
		e := &value.Edit{Pool: slab.NewPool(limit)}
		f, err := New(s, e.Pool)
		for n := uint64(0); err == nil; n++ {
			_, err = f.AddNew([][]byte{sequential(nil, n)}, make([]bool, 1), nil, e)
		}
		return f, err
	}
	if f, err := grow(Settings{Capacity: 1, Error: 0.01, Expansion: 1}, 0); !errors.Is(err, filter.ErrMaxLayers) || f.layerCount() != MaxLayers {
		t.Errorf("expansion 1 ended with %v at %d layers", err, f.layerCount())
	}
	if f, err := grow(Settings{Capacity: 100, Error: 0.01, Expansion: 2}, 1000); !errors.Is(err, slab.ErrNoMemory) || f.layerCount() != 2 {
		t.Errorf("1,000 bytes ended with %v at %d layers", err, f.layerCount())
	}
}

func TestAbsurdSettingsAreRefused(t *testing.T) {
	for _, s := range []Settings{
		{Capacity: 0, Error: 0.01}, {Capacity: 1, Error: 0}, {Capacity: 1, Error: 1}, {Capacity: 1, Error: math.NaN()},
		{Capacity: 1, Error: 1e-320}, {Capacity: 1e9, Error: 1e-12}, {Capacity: math.MaxUint64, Error: 0.999999}, {Capacity: 1 << 50, Error: 0.01},
	} {
		if l, err := Plan(s); err == nil {
			t.Errorf("%+v gave %+v", s, l)
		}
	}
}

// The hash, the layout and the encodings are the file format. If this fails, stored filters would answer wrongly.
func TestLayoutIsPinned(t *testing.T) {
	for _, want := range []struct {
		header string
		digest uint64
	}{
		{"7b14ae47e17a843f02000164120007", 0xd711eb3e9804ebe7},
		{"7b14ae47e17a843f000001e807a0010106", 0xe2a65216132b919b},
		{"8dedb5a0f7c6b03e002a01e807f0030307", 0x33ce840577458440},
	} {
		header, _ := hex.DecodeString(want.header)
		e := newEdit()
		f, err := decodeFilter(header, e.Pool)
		if err != nil {
			t.Fatal(err)
		}
		itemSource(scattered).add(t, f, nil, e, 0, 100)
		if got := xxhash.Sum64(slices.Concat(state(f), e.Log)); got != want.digest {
			t.Errorf("header %s: digest %#x", want.header, got)
		}
	}
}

func TestAddsAndLookupsAllocateNothing(t *testing.T) {
	f, e := filled(t, Settings{Capacity: 1e6, Error: 0.01, Expansion: 2, Seed: 7}, nil, 0, 0), newEdit()
	var n uint64
	itemSource(sequential).eachBatch(0, 200, func(items [][]byte, results []bool) {
		if allocs := testing.AllocsPerRun(20, func() {
			n++
			items[0] = scattered(items[0][:0], n)
			e.Log = e.Log[:0]
			_, _ = f.AddNew(items, results, nil, e)
			f.Contains(items, results, nil)
		}); allocs != 0 {
			t.Errorf("%v allocations", allocs)
		}
	})
}

func FuzzDecodeAndApply(f *testing.F) {
	e := newEdit()
	grown := filled(f, Settings{Capacity: 10, Error: 0.01, Expansion: 9}, nil, 0, 0)
	f.Add(false, grown.AppendHeader(nil), e.Log)
	itemSource(sequential).add(f, grown, nil, e, 0, 120)
	f.Add(false, grown.AppendHeader(nil), e.Log)
	w, e := newTestWindow(f, 10, 1000)
	header := w.AppendHeader(nil)
	itemSource(sequential).add(f, w, at(5000), e, 0, 30)
	f.Add(true, header, e.Log)

	f.Fuzz(func(t *testing.T, window bool, header, log []byte) {
		typ, e := FilterType, &value.Edit{Pool: slab.NewPool(1 << 20)}
		if window {
			typ = WindowType
		}
		v, err := typ.Decode(header, e.Pool)
		if err == nil {
			_ = v.Apply(log, e.Pool)
			fl, items, found := v.(filter.Standard), [][]byte{log, header}, make([]bool, 2)
			if n, _ := fl.AddNew(items, found, at(6000), e); n == 2 {
				fl.Contains(items, found, at(6000))
				if !found[0] || !found[1] {
					t.Error("an item just added is not found")
				}
			}
			fl.ErrorNow(at(6000))
			value.Free(v, e.Pool)
		}
		if used := e.Pool.Budget.Used(); used != 0 {
			t.Errorf("%d bytes are still charged", used)
		}
	})
}

func benchmarkFilter(b *testing.B, run func(f *Filter, items [][]byte, results []bool, e *value.Edit)) {
	for _, capacity := range []uint64{1e5, 1e8, 1e9} {
		b.Run(fmt.Sprintf("capacity=%.0e", float64(capacity)), func(b *testing.B) {
			e := newEdit()
			f, err := New(Settings{Capacity: capacity, Error: 0.01, Expansion: 2}, e.Pool)
			if err != nil {
				b.Fatal(err)
			}
			defer value.Free(f, e.Pool)
			e.Pool.Warm()
			items, results := make([][]byte, 1000), make([]bool, 1000)
			for i := range items {
				items[i] = scattered(make([]byte, 2), uint64(i))
			}
			for n := uint64(0); b.Loop(); n++ {
				round := n % (capacity / 2000)
				for _, item := range items {
					binary.LittleEndian.PutUint64(item, round)
				}
				e.Log = e.Log[:0]
				run(f, items, results, e)
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*len(items)), "ns/item")
		})
	}
}

func BenchmarkContains(b *testing.B) {
	benchmarkFilter(b, func(f *Filter, items [][]byte, found []bool, _ *value.Edit) { f.Contains(items, found, nil) })
}

func BenchmarkAdd(b *testing.B) {
	benchmarkFilter(b, func(f *Filter, items [][]byte, added []bool, e *value.Edit) {
		if _, err := f.AddNew(items, added, nil, e); err != nil {
			b.Fatal(err)
		}
	})
}

// BenchmarkAddUnreserved is the worst ordinary case: every add asks a dozen older layers first.
func BenchmarkAddUnreserved(b *testing.B) {
	const items = 3_000_000
	for b.Loop() {
		filled(b, Settings{Capacity: 100, Error: 0.01, Expansion: 2}, sequential, 0, items)
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*items), "ns/item")
}
