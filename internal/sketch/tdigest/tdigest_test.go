package tdigest

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"sort"
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

func holding(compression int64, observations ...float64) *Digest {
	d := sketchtest.Must(New(compression, slab.NewPool(0)))
	mustAdd(d, sketchtest.NewEdit(), observations...)
	return d
}

func mustAdd(d *Digest, e *value.Edit, observations ...float64) {
	if err := d.Add(observations, e); err != nil {
		panic(err)
	}
}

func merged(compression int64, sources ...*Digest) *Digest {
	d := holding(compression)
	d.Replace(sketchtest.Must(Gather(compression, sources)), sketchtest.NewEdit())
	return d
}

func sample(n int, draw func() float64) []float64 {
	xs := make([]float64, n)
	for i := range xs {
		xs[i] = draw()
	}
	return xs
}

var distributions = map[string]func(*rand.Rand) float64{
	"uniform":   (*rand.Rand).Float64,
	"lognormal": func(r *rand.Rand) float64 { return math.Exp(3 * r.NormFloat64()) },
	"pareto":    func(r *rand.Rand) float64 { return math.Exp(r.ExpFloat64()) },
	"cauchy":    func(r *rand.Rand) float64 { return r.NormFloat64() / r.NormFloat64() },
}

func TestRankErrorStaysWithinItsBounds(t *testing.T) {
	sizes := []int{2_500, 20_000, sketchtest.Trials(300_000)}
	for name, draw := range distributions {
		for _, n := range sizes {
			r := sketchtest.Rand(uint64(n))
			xs := sample(n, func() float64 { return draw(r) })
			rising := slices.Sorted(slices.Values(xs))
			falling := slices.Clone(rising)
			slices.Reverse(falling)
			var parts []*Digest
			for part := range slices.Chunk(xs, n/250) {
				parts = append(parts, holding(100, part...))
			}
			for order, d := range map[string]*Digest{
				"shuffled": holding(100, xs...), "rising": holding(100, rising...),
				"falling": holding(100, falling...), "merged": merged(100, parts...),
			} {
				checkRanks(t, name+", "+order, d, rising)
			}
		}
	}
}

func checkRanks(t *testing.T, name string, d *Digest, rising []float64) {
	n := float64(len(rising))
	for q, limit := range map[float64]float64{0.001: 0.001, 0.25: 0.01, 0.5: 0.01, 0.99: 0.002, 0.999: 0.001} {
		miss := math.Abs(float64(sort.SearchFloat64s(rising, d.Quantile(q)))/n - q)
		miss = max(miss, math.Abs(d.Below(rising[int(q*n)])/n-q))
		t.Logf("%s, n %v, q %v: off by %.4f%%", name, n, q, 100*miss)
		if miss > limit {
			t.Errorf("%s, n %v, q %v: too far off", name, n, q)
		}
	}
	if d.Min() != rising[0] || d.Max() != rising[len(rising)-1] || d.Count() != int64(n) {
		t.Errorf("%s: %d observations from %v to %v", name, d.Count(), d.Min(), d.Max())
	}
}

func TestAFewObservationsAreExact(t *testing.T) {
	r := sketchtest.Rand(1)
	for n := 1; n < 150; n += 7 {
		xs := sample(n, func() float64 { return float64(r.IntN(n)) })
		mixed := merged(100, holding(100, xs[:n/2]...))
		mustAdd(mixed, sketchtest.NewEdit(), xs[n/2:]...)
		for _, d := range []*Digest{holding(100, xs...), merged(100, mixed), mixed} {
			checkExact(t, d, slices.Sorted(slices.Values(xs)))
		}
	}
}

func checkExact(t *testing.T, d *Digest, rising []float64) {
	n, sum := float64(len(rising)), 0.0
	for i, x := range rising {
		less, upTo := float64(sort.SearchFloat64s(rising, x)), float64(sort.SearchFloat64s(rising, x+0.5))
		sum += x
		got := [...]float64{d.Nth(int64(i)), d.Quantile((float64(i) + 0.9) / n), d.Below(x), d.Below(x + 0.5), d.TrimmedMean(0, (float64(i)+0.5)/n)}
		if want := [...]float64{x, x, (less + upTo) / 2, upTo, sum / float64(i+1)}; got != want {
			t.Fatalf("observation %d of %v: got %v, want %v", i, n, got, want)
		}
	}
}

func TestOneObservationIsEveryQuantile(t *testing.T) {
	for _, x := range []float64{0.1, -math.MaxFloat64, 5e-324} {
		for _, d := range []*Digest{holding(100, x), merged(1, holding(1, x)), holding(10, slices.Repeat([]float64{x}, 999)...)} {
			for _, q := range []float64{0, 1e-320, 0.3, 0.999, 1} {
				if got, mean := d.Quantile(q), d.TrimmedMean(q/2, q); got != x || mean != x {
					t.Errorf("of %v, quantile %v is %v and the mean %v", x, q, got, mean)
				}
			}
		}
	}
}

func TestAnswersRiseAndStayFinite(t *testing.T) {
	r := sketchtest.Rand(2)
	for _, draw := range []func() float64{
		r.NormFloat64,
		func() float64 { return float64(r.IntN(5)) },
		func() float64 { return math.MaxFloat64 * float64(r.IntN(2)*2-1) },
		func() float64 { return math.Ldexp(r.Float64()-0.5, r.IntN(2090)-1066) },
	} {
		for _, compression := range []int64{1, 7, 100} {
			checkRising(t, holding(compression, sample(5000, draw)...))
		}
	}
}

func checkRising(t *testing.T, d *Digest) {
	last, lastBelow := d.Min(), 0.0
	for q := 0.0; q < 1; q += 0.0007 {
		x := d.Quantile(q)
		below, mean := d.Below(x), d.TrimmedMean(q, 1)
		if !finite(x) || !finite(below) || !finite(mean) || x < last || x > d.Max() || below < lastBelow {
			t.Fatalf("quantile %v is %v with %v below and a mean of %v, after %v with %v", q, x, below, mean, last, lastBelow)
		}
		last, lastBelow = x, below
	}
}

func TestTheMostObservationsFit(t *testing.T) {
	for _, compression := range []int64{2, 5, 49, 50, 100} {
		r := sketchtest.Rand(3)
		d := holding(compression, r.Float64())
		for d.Count() < 1<<51 {
			mustAdd(d, sketchtest.NewEdit(), r.Float64()-float64(d.Count()), r.Float64()+float64(d.Count()))
			d = merged(compression, d, d)
			if d.centroids >= d.maxCentroids() {
				t.Fatalf("%d observations need %d centroids", d.Count(), d.centroids)
			}
		}
		if _, err := Gather(compression, []*Digest{d, d, d, d}); !errors.Is(err, ErrOverflow) {
			t.Errorf("past the limit: %v", err)
		}
	}
}

func TestBadSettingsAndObservationsAreRefused(t *testing.T) {
	d, e := holding(100, 1), sketchtest.NewEdit()
	for _, x := range []float64{math.NaN(), math.Inf(-1)} {
		if err := d.Add([]float64{2, x}, e); !errors.Is(err, ErrNotFinite) || len(e.Log) > 0 || d.Count() != 1 {
			t.Errorf("adding %v: %v", x, err)
		}
	}
	for _, compression := range []int64{0, -1, MaxCompression + 1, math.MaxInt64} {
		if _, err := New(compression, e.Pool); !errors.Is(err, ErrCompression) {
			t.Errorf("compression %d: %v", compression, err)
		}
	}
	many := slices.Repeat([]*Digest{holding(100, make([]float64, 512)...)}, MaxMergeNodes/512+1)
	if _, err := Gather(100, many); !errors.Is(err, ErrMergeSize) {
		t.Errorf("a huge merge: %v", err)
	}
	sketchtest.RefusedForMemory(t, func(p *slab.Pool) (*Digest, error) { return New(50, p) })
}

func TestReplayGivesTheSameDigest(t *testing.T) {
	for _, compression := range []int64{1, 20, 500} {
		d, r := holding(compression), sketchtest.Rand(4)
		sketchtest.Replays(t, d, 100, func(e *value.Edit) {
			switch r.IntN(30) {
			case 0:
				d.Replace(Contents{}, e)
				sketchtest.Same(t, d, holding(compression))
			case 1, 2:
				d.Replace(sketchtest.Must(Gather(compression, []*Digest{d, holding(9, 1, 2), d})), e)
			}
			mustAdd(d, e, sample(r.IntN(200), r.NormFloat64)...)
			d.Quantile(0.5) // reading must leave no trace
		})
	}
}

func TestTheEncodingIsPinned(t *testing.T) {
	d, e := holding(20, 1), sketchtest.NewEdit()
	d.Replace(sketchtest.Must(Gather(20, []*Digest{d, holding(9, 2, 3)})), e)
	for i := range uint64(20_000) {
		mustAdd(d, e, float64(value.Mix(i)>>40)/7)
	}
	sketchtest.Golden(t, "state", sketchtest.State(d), "552288c050717c49")
	sketchtest.Golden(t, "log", e.Log, "88b22b34c041652c")
}

func TestAddsAndQueriesDoNotAllocate(t *testing.T) {
	d, e, r := holding(100), sketchtest.NewEdit(), sketchtest.Rand(5)
	if n := testing.AllocsPerRun(5000, func() {
		e.Log = e.Log[:0]
		mustAdd(d, e, r.Float64())
		d.Below(d.Quantile(0.9) + d.TrimmedMean(0, 0.5))
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzDigest(f *testing.F) {
	d, e := holding(2), sketchtest.NewEdit()
	mustAdd(d, e, sample(50, sketchtest.Rand(6).Float64)...)
	d.Replace(sketchtest.Must(Gather(2, []*Digest{d})), e)
	sketchtest.Seed(f, d, e.Log)
	sketchtest.Fuzz(f, Type, func(d *Digest, e *value.Edit) {
		_ = d.Add([]float64{d.Below(d.Quantile(0.4)), d.Nth(3), d.TrimmedMean(0.1, 0.9)}, e)
		if c, err := Gather(int64(d.compression), []*Digest{d, d}); err == nil {
			sketchtest.Clone(d).Replace(c, e)
		}
	})
}

func BenchmarkAdd(b *testing.B) { benchmark(b, func(*Digest) {}) }

func BenchmarkAddAndQuantile(b *testing.B) { benchmark(b, func(d *Digest) { d.Quantile(0.99) }) }

func benchmark(b *testing.B, read func(*Digest)) {
	d, e, r := holding(100), sketchtest.NewEdit(), sketchtest.Rand(7)
	for b.Loop() {
		e.Log = e.Log[:0]
		mustAdd(d, e, r.Float64())
		read(d)
	}
}
