package hll

import (
	"errors"
	"math"
	"math/rand/v2"
	"sync"
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const standardError = 0.0082

func items(from, to int) (list [][]byte) {
	for i := from; i < to; i++ {
		list = append(list, sketchtest.Item(i))
	}
	return list
}

func holding(from, to int) *Sketch {
	s := new(Sketch)
	sketchtest.Must(s.Add(items(from, to), sketchtest.NewEdit()))
	return s
}

// checkErrors allows for the noise in measuring a standard error: three times its own.
func checkErrors(t *testing.T, n int, counts []int64) {
	t.Helper()
	var sum, squares float64
	for _, count := range counts {
		miss := float64(count)/float64(n) - 1
		sum, squares = sum+miss, squares+miss*miss
	}
	trials := float64(len(counts))
	bias, spread := sum/trials, math.Sqrt(squares/trials)
	t.Logf("%d items: error %.3f%%, bias %+.3f%%", n, 100*spread, 100*bias)
	if spread > standardError*(1+3/math.Sqrt(2*trials)) || math.Abs(bias) > 3*standardError/math.Sqrt(trials) {
		t.Errorf("%d items: too far off", n)
	}
}

func TestErrorOnRealItems(t *testing.T) {
	sizes := []int{1, 10, 1000, maxMarks, maxMarks + 9, 10_000, 40_000, 100_000}
	counts, e := make([][]int64, len(sizes)), sketchtest.NewEdit()
	for trial := range uint64(sketchtest.Trials(100)) {
		s, n, item := new(Sketch), 0, [][]byte{nil}
		for i, size := range sizes {
			for ; n < size; n++ {
				item[0], e.Log = wire.AppendUint(wire.AppendUint(item[0][:0], trial), uint64(n)), e.Log[:0]
				sketchtest.Must(s.Add(item, e))
			}
			counts[i] = append(counts[i], s.Count())
		}
	}
	for i, size := range sizes {
		checkErrors(t, size, counts[i])
	}
}

// drawn returns the registers that about n items leave: none of the Poisson
// number in a register passes rank k with chance exp(-n/registers/2^k).
func drawn(r *rand.Rand, n int) *histogram {
	c := new(histogram)
	for range registers {
		_, rank := math.Frexp(float64(n) / registers / r.ExpFloat64())
		c[max(0, min(rank, maxRank))]++
	}
	return c
}

func TestErrorOfManyLargeSketches(t *testing.T) {
	r := sketchtest.Rand(1)
	for _, n := range []int{1e6, 1e7, 1e8, 1e12} {
		counts := make([]int64, sketchtest.Trials(500))
		for i := range counts {
			counts[i] = drawn(r, n).estimate()
		}
		checkErrors(t, n, counts)
	}
}

func TestAHundredMillionHashes(t *testing.T) {
	s, pool, fed := new(Sketch), slab.NewPool(0), 0
	for n := int(1e5); n <= sketchtest.Trials(1e8); n *= 10 {
		for ; fed < n; fed++ {
			s.insert(markOf(value.Mix(uint64(fed))), pool)
		}
		checkErrors(t, n, []int64{s.Count()})
	}
}

func TestSizeFollowsTheNumberOfItems(t *testing.T) {
	for n, want := range map[int]int64{0: 48, 1: 64, 100: 560, 1000: 4144, 50_000: 16_592} {
		if got := value.Size(holding(0, n)); got != want {
			t.Errorf("%d items take %d bytes, want %d", n, got, want)
		}
	}
}

func TestAddReportsAChange(t *testing.T) {
	s, e := new(Sketch), sketchtest.NewEdit()
	for i := 0; i < 30_000; i += 50 {
		batch := items(i, i+49)
		sketchtest.Must(s.Add(batch, e))
		if sketchtest.Must(s.Add(batch, e)) {
			t.Fatal("repeated items changed the sketch")
		}
		before := string(sketchtest.State(s))
		if changed := sketchtest.Must(s.Add(items(i+49, i+50), e)); changed == (before == string(sketchtest.State(s))) {
			t.Fatalf("item %d: Add reported %v", i, changed)
		}
	}
}

func TestAUnionIsTheSketchOfAllItems(t *testing.T) {
	sizes := []int{0, 3, 1500, maxMarks, 9000}
	for _, a := range sizes {
		for _, b := range sizes {
			s, other, want := holding(0, a), holding(a/2, a/2+b), holding(0, max(a, a/2+b))
			if got, _ := CountUnion([]*Sketch{s, other, s}); got != want.Count() {
				t.Errorf("%d and %d: counted %d, want %d", a, b, got, want.Count())
			}
			s.Count() // the merge must not leave this count behind
			if err := s.AddSketches([]*Sketch{other}, sketchtest.NewEdit()); err != nil || s.Count() != want.Count() {
				t.Errorf("%d and %d: merged to %d, %v; want %d", a, b, s.Count(), err, want.Count())
			}
			sketchtest.Same(t, s, want)
		}
	}
}

func TestARefusalChangesNothing(t *testing.T) {
	for _, n := range []int{100, 5000} {
		s, e := holding(0, 3), &value.Edit{Pool: slab.NewPool(64)}
		_, err := s.Add(items(3, n), e)
		for _, err := range []error{err, s.AddSketches([]*Sketch{holding(3, n)}, e)} {
			if !errors.Is(err, slab.ErrNoMemory) || len(e.Log) > 0 {
				t.Errorf("%d items: error %v, %d bytes logged", n, err, len(e.Log))
			}
		}
		sketchtest.Same(t, s, holding(0, 3))
	}
}

func TestReplayGivesTheSameSketch(t *testing.T) {
	for _, mergeSize := range []int{40, 3000} {
		s, n := new(Sketch), 0
		sketchtest.Replays(t, s, 60, func(e *value.Edit) {
			n += 100
			if n%700 != 0 {
				sketchtest.Must(s.Add(items(n-150, n), e))
			} else if err := s.AddSketches([]*Sketch{s, holding(10*n, 10*n+mergeSize)}, e); err != nil {
				t.Fatal(err)
			}
			if got, want := s.Count(), sketchtest.Clone(s).Count(); got != want {
				t.Fatalf("the running count is %d, a fresh one %d", got, want)
			}
		})
	}
}

func TestReadersShareASketch(t *testing.T) {
	s := holding(0, 5000)
	want := sketchtest.Clone(s).Count()
	var readers sync.WaitGroup
	for range 4 {
		readers.Go(func() {
			if got := s.Count(); got != want {
				t.Errorf("counted %d, want %d", got, want)
			}
		})
	}
	readers.Wait()
}

func TestTheEncodingIsPinned(t *testing.T) {
	s, e := new(Sketch), sketchtest.NewEdit()
	sketchtest.Must(s.Add(items(0, 100), e))
	sketchtest.Golden(t, "sparse", sketchtest.State(s), "2634b526ad388481")
	if err := s.AddSketches([]*Sketch{holding(0, 5000)}, e); err != nil {
		t.Fatal(err)
	}
	sketchtest.Golden(t, "state", sketchtest.State(s), "5803e5fa12cc5d56")
	sketchtest.Golden(t, "log", e.Log, "b076d13e625e48e2")
}

func TestAddsAndQueriesDoNotAllocate(t *testing.T) {
	s, e, batch := holding(0, 5000), sketchtest.NewEdit(), [][]byte{nil}
	if n := testing.AllocsPerRun(100, func() {
		e.Log, batch[0] = e.Log[:0], wire.AppendInt(batch[0][:0], s.Count())
		_, _ = s.Add(batch, e)
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzSketch(f *testing.F) {
	e := sketchtest.NewEdit()
	sketchtest.Must(new(Sketch).Add(items(0, 9), e))
	sketchtest.Seed(f, holding(5, 20), e.Log)
	sketchtest.Seed(f, holding(0, 3000), append(e.Log, make([]byte, 4+registers)...))
	sketchtest.Fuzz(f, Type, func(s *Sketch, e *value.Edit) {
		_, _ = s.Add(items(0, int(s.Count()%7)), e)
		_ = holding(0, 2).AddSketches([]*Sketch{s}, e)
	})
}

func BenchmarkAddAndCount(b *testing.B) {
	s, e, batch := new(Sketch), sketchtest.NewEdit(), [][]byte{nil}
	for i := uint64(0); b.Loop(); i++ {
		if i%50_000 == 0 {
			s = new(Sketch)
		}
		e.Log, batch[0] = e.Log[:0], wire.AppendWord(batch[0][:0], i)
		_, _ = s.Add(batch, e)
		s.Count()
	}
}
