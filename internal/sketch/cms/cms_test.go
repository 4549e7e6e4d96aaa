package cms

import (
	"errors"
	"math"
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

var item = sketchtest.Item

func newSketch(width, depth uint64) *Sketch {
	return sketchtest.Must(New(width, depth, slab.NewPool(0)))
}

// holding returns a wide sketch in which item i has the i-th count.
func holding(counts ...int64) *Sketch {
	s := newSketch(999, 3)
	for i, count := range counts {
		sketchtest.Must(s.Add(item(i), count, sketchtest.NewEdit()))
	}
	return s
}

func TestDimensionsFollowFromShareAndProbability(t *testing.T) {
	for _, c := range []struct {
		share, probability float64
		width, depth       uint64
	}{{0.001, 0.01, 2000, 7}, {0.3, 0.5, 7, 1}, {0.01, 0.25, 200, 2}, {0.01, 0.2499, 200, 3}, {0.99, 0.999999, 3, 1}} {
		if width, depth := Dimensions(c.share, c.probability); width != c.width || depth != c.depth {
			t.Errorf("%+v: got %d by %d", c, width, depth)
		}
	}
}

func TestAbsurdSizesAreRefused(t *testing.T) {
	wide, _ := Dimensions(1e-320, 0.5)
	_, deep := Dimensions(0.5, 1e-320)
	for _, size := range [][2]uint64{{0, 1}, {1, 0}, {1, MaxDepth + 1}, {1 << 63, 2}, {MaxCounters/2 + 1, 2}, {wide, 1}, {1, deep}} {
		if _, err := New(size[0], size[1], slab.NewPool(1<<20)); !errors.Is(err, ErrSize) {
			t.Errorf("%d: %v", size, err)
		}
	}
	sketchtest.RefusedForMemory(t, func(p *slab.Pool) (*Sketch, error) { return New(101, 3, p) })
}

func TestEstimatesKeepTheirBounds(t *testing.T) {
	const items = 20_000
	events := sketchtest.Trials(200_000)
	r := sketchtest.Rand(1)
	for name, draw := range map[string]func() int{
		"zipf":    sketchtest.Zipf(r, items),
		"uniform": func() int { return r.IntN(items) },
		// The worst case: each heavy item alone passes the bound of any that meets it.
		"heavy": func() int { return r.IntN(90) },
	} {
		for _, bound := range [][2]float64{{0.01, 0.1}, {0.01, 0.01}, {0.001, 0.01}} {
			s, exact := newSketch(Dimensions(bound[0], bound[1])), make([]int64, items)
			feed(t, s, exact, events, draw)
			if over := countOver(t, s, exact, bound[0]); float64(over) > bound[1]*items {
				t.Errorf("%s, %v: %d estimates are past the bound", name, bound, over)
			}
		}
	}
}

// feed adds events, of which some are deletions.
func feed(t *testing.T, s *Sketch, exact []int64, events int, draw func() int) {
	e := sketchtest.NewEdit()
	for n := range events {
		i, increment := draw(), int64(1+n%3)
		if n%5 == 0 {
			increment = -min(exact[i], 4)
		}
		exact[i] += increment
		if count, err := s.Add(item(i), increment, e); err != nil || count < exact[i] {
			t.Fatalf("item %d has %d; Add gave %d, %v", i, exact[i], count, err)
		}
	}
}

func countOver(t *testing.T, s *Sketch, exact []int64, share float64) (over int) {
	for i, want := range exact {
		if got := s.Count(item(i)); got < want {
			t.Fatalf("item %d: %d is below the true %d", i, got, want)
		} else if float64(got-want) > share*float64(s.Total()) {
			over++
		}
	}
	return over
}

func TestARefusedAddChangesNothing(t *testing.T) {
	s, e := holding(5), sketchtest.NewEdit()
	for increment, want := range map[int64]error{
		-6: ErrUnderflow, math.MinInt64: ErrUnderflow, stuck - 5: ErrOverflow, math.MaxInt64: ErrOverflow, 0: nil,
	} {
		if _, err := s.Add(item(0), increment, e); !errors.Is(err, want) || len(e.Log) > 0 {
			t.Errorf("%d: error %v, log %x", increment, err, e.Log)
		}
	}
	sketchtest.Same(t, s, holding(5))
}

func TestAFullCounterSticks(t *testing.T) {
	s, e := newSketch(2, 2), sketchtest.NewEdit()
	sketchtest.Must(s.Add(item(0), stuck-1, e))
	neighbour := 1
	for first := value.Hash(item(0), 0); ; neighbour++ {
		if h := value.Hash(item(neighbour), 0); s.counterIndex(h, 0) == s.counterIndex(first, 0) && s.counterIndex(h, 1) != s.counterIndex(first, 1) {
			break
		}
	}
	for _, step := range [][2]int64{{9, 9}, {-9, 0}} {
		if count, err := s.Add(item(neighbour), step[0], e); count != step[1] || err != nil {
			t.Errorf("adding %d gave %d, %v", step[0], count, err)
		}
	}
	if got := s.Count(item(0)); got != stuck-1 {
		t.Errorf("the large count became %d", got)
	}
	if err := s.Merge(Plan([]int64{1}), []value.Value{s}, e.Pool); !errors.Is(err, ErrOverflow) {
		t.Errorf("merging a stuck counter: %v", err)
	}
}

func TestMergeGivesTheWeightedSumOrRefuses(t *testing.T) {
	a, b, big := holding(5, 2), holding(1, 0, 7), holding(stuck-1)
	for _, c := range []struct {
		sources []value.Value
		weights []int64
		want    *Sketch
		err     error
	}{
		{[]value.Value{a, b}, []int64{3, 1}, holding(16, 6, 7), nil},
		{[]value.Value{a, a, b, b}, []int64{2, -1, math.MaxInt64, -math.MaxInt64}, a, nil},
		{[]value.Value{big, holding(stuck - 2)}, []int64{1, -1}, holding(1), nil},
		{[]value.Value{big, holding(1)}, []int64{1, 1}, nil, ErrOverflow},
		{[]value.Value{a, b}, []int64{7, -1}, nil, ErrOverflow},
		{[]value.Value{holding(4)}, []int64{1 << 62}, nil, ErrOverflow},
		{[]value.Value{a, a}, []int64{math.MinInt64, math.MinInt64}, nil, ErrOverflow},
		{[]value.Value{a, newSketch(999, 2)}, []int64{1, 1}, nil, ErrMismatch},
		{[]value.Value{a, b}, []int64{1}, nil, wire.ErrMalformed},
	} {
		s := holding(0, 0, 0, 9)
		if err := s.Merge(Plan(c.weights), c.sources, nil); !errors.Is(err, c.err) {
			t.Fatalf("weights %d: %v, want %v", c.weights, err, c.err)
		} else if err != nil {
			c.want = holding(0, 0, 0, 9)
		}
		sketchtest.Same(t, s, c.want)
	}
}

func TestMergeIntoASource(t *testing.T) {
	s := holding(5, 2)
	if err := s.Merge(Plan([]int64{2, -1}), []value.Value{s, holding(3)}, nil); err != nil {
		t.Fatal(err)
	}
	sketchtest.Same(t, s, holding(7, 4))
}

func TestReplayGivesTheSameSketch(t *testing.T) {
	s, r := newSketch(15, 3), sketchtest.Rand(2)
	sketchtest.Replays(t, s, 200, func(e *value.Edit) {
		for range 5 {
			_, _ = s.Add(item(r.IntN(40)), (r.Int64N(10)-3)<<r.IntN(29), e) // refusals are part of the test
		}
	})
}

func TestTheEncodingIsPinned(t *testing.T) {
	s, e := newSketch(33, 3), sketchtest.NewEdit()
	for i := range 100 {
		sketchtest.Must(s.Add(item(i), int64(i*i), e))
	}
	sketchtest.Golden(t, "state", sketchtest.State(s), "f7e83f88e109f89c")
	sketchtest.Golden(t, "log", e.Log, "3d03cc1118efb8f1")
	sketchtest.Golden(t, "plan", Plan([]int64{1, -2, 1 << 40}), "5a1b00930ea25a95")
}

func TestAddsAndQueriesDoNotAllocate(t *testing.T) {
	s, e, x := holding(), sketchtest.NewEdit(), item(0)
	if n := testing.AllocsPerRun(100, func() { e.Log = e.Log[:0]; _, _ = s.Add(x, s.Count(x)%2+1, e) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzSketch(f *testing.F) {
	s, e := newSketch(5, 3), sketchtest.NewEdit()
	sketchtest.Must(s.Add(item(0), 300, e))
	sketchtest.Seed(f, s, e.Log)
	sketchtest.Fuzz(f, Type, func(s *Sketch, e *value.Edit) {
		_, _ = s.Add(item(1), s.Count(item(0))-7, e)
		_ = s.Merge(Plan([]int64{3}), []value.Value{s}, e.Pool)
	})
}

func BenchmarkAdd(b *testing.B) {
	s, e, x := newSketch(Dimensions(0.001, 0.01)), sketchtest.NewEdit(), make([]byte, 0, 8)
	for i := uint64(0); b.Loop(); i++ {
		e.Log = e.Log[:0]
		_, _ = s.Add(wire.AppendWord(x, i), 1, e)
	}
}
