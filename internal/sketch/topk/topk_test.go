package topk

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

var item = sketchtest.Item

func newSketch(shape Shape) *Sketch { return sketchtest.Must(New(shape, slab.NewPool(0))) }

func TestTheDefaultShapeFindsTheTop(t *testing.T) {
	for seed := range uint64(sketchtest.Trials(3)) {
		for _, k := range []int{10, 100, 1000} {
			found, worst := findTop(k, seed)
			t.Logf("k = %d: found %d, counts within %.2f%%", k, found, 100*worst)
			if found < k*95/100 || k <= 100 && worst > 0.05 {
				t.Errorf("k = %d, seed %d: too far off", k, seed)
			}
		}
	}
}

// findTop returns how many of the true top k are listed after a million events
// drawn from 100,000 items, and the worst error of a listed count.
func findTop(k int, seed uint64) (found int, worst float64) {
	s, e := newSketch(ShapeFor(uint64(k))), sketchtest.NewEdit()
	draw, exact, names := sketchtest.Zipf(sketchtest.Rand(seed), 100_000), make([]int, 100_000), make([][]byte, 100_000)
	for i := range names {
		names[i] = item(int(seed)<<20 + i)
	}
	for range 1_000_000 {
		i := draw()
		exact[i]++
		e.Log = e.Log[:0]
		s.Add(names[i], 1, e)
	}
	kth := slices.Sorted(slices.Values(exact))[len(exact)-k]
	for i, count := range exact {
		if s.Listed(names[i]) {
			worst = max(worst, math.Abs(float64(s.Count(names[i]))/float64(count)-1))
			if count >= kth {
				found++
			}
		}
	}
	return found, worst
}

func TestAWideSketchIsExact(t *testing.T) {
	const k = 7
	s, e, r := newSketch(Shape{k, 5000, 5, 0.9}), sketchtest.NewEdit(), sketchtest.Rand(1)
	names := []string{"", "\x00", "a", "a\x00", string(make([]byte, 999))}
	for i := range 25 {
		names = append(names, string(item(i)))
	}
	exact, listed := map[string]uint32{}, map[string]bool{}
	for range 3000 {
		name, increment := names[r.IntN(len(names))], 1+r.Uint32N(50)
		exact[name] += increment
		if expelled := s.Add([]byte(name), increment, e); expelled != nil {
			if !listed[string(expelled)] {
				t.Fatalf("expelled %q, which was not listed", expelled)
			}
			delete(listed, string(expelled))
		}
		if s.Listed([]byte(name)) {
			listed[name] = true
		}
		checkExact(t, s, exact, len(listed))
	}
}

func checkExact(t *testing.T, s *Sketch, exact map[string]uint32, length int) {
	var counts []uint32
	for name, count := range exact {
		counts = append(counts, count)
		if s.Count([]byte(name)) != count {
			t.Fatalf("%q counts %d, want %d", name, s.Count([]byte(name)), count)
		}
	}
	slices.Sort(counts)
	list := s.List()
	if len(list) != length || length != min(len(exact), int(s.shape.K)) {
		t.Fatalf("%d are listed, and %d should be", len(list), length)
	}
	for i, entry := range list {
		if want := counts[len(counts)-1-i]; entry.Count != want || exact[string(entry.Item)] != want {
			t.Fatalf("place %d holds %q with %d, want a count of %d", i, entry.Item, entry.Count, want)
		}
	}
}

// Many collisions at once must do, on average, about what they do one at a time.
func TestALargeIncrementDecaysABucketLikeManySmallOnes(t *testing.T) {
	const trials = 2000
	for _, c := range []struct {
		decay             float64
		count, collisions uint32
	}{{0.9, 1, 1}, {0.9, 20, 1}, {0.9, 20, 30}, {0.9, 10, 100}, {0.99, 200, 300}, {1, 5, 8}, {1, 50, 8}, {0.5, 60, 99}} {
		w, r := newDecayer(c.decay), sketchtest.Rand(1)
		var got, want float64
		for range trials {
			lost, unused := w.apply(c.count, c.collisions)
			got, want = got+float64(lost+unused), want+applySingly(c.decay, c.count, c.collisions, r.Float64)
		}
		if math.Abs(got-want) > 0.06*want+0.02*trials {
			t.Errorf("%+v: %.2f lost or unused on average, want %.2f", c, got/trials, want/trials)
		}
	}
}

func applySingly(decay float64, count, collisions uint32, random func() float64) (lostOrUnused float64) {
	for range collisions {
		if count == 0 || random() < math.Pow(decay, float64(count)) {
			count -= min(count, 1)
			lostOrUnused++
		}
	}
	return lostOrUnused
}

func TestTheLargestIncrementTakesABucket(t *testing.T) {
	s, e := newSketch(Shape{1, 1, 1, 1}), sketchtest.NewEdit()
	s.Add(item(0), 30_000, e)
	if expelled := s.Add(item(1), MaxIncrement, e); !bytes.Equal(expelled, item(0)) || s.Count(item(1)) != 70_001 {
		t.Errorf("expelled %q, and counts %d", expelled, s.Count(item(1)))
	}
}

func TestACountStopsAtItsLimit(t *testing.T) {
	s, e := newSketch(Shape{1, 1, 1, 0.9}), sketchtest.NewEdit()
	for range maxCount/MaxIncrement + 2 {
		s.Add(item(0), MaxIncrement, e)
	}
	if got := s.Count(item(0)); got != maxCount || uint32(s.table.Words()[0]) != maxCount {
		t.Errorf("counts %d, in bucket %x", got, s.table.Words()[0])
	}
}

func TestAbsurdShapesAreRefused(t *testing.T) {
	for shape, want := range map[Shape]error{
		{0, 1, 1, 1}: ErrSize, {MaxK + 1, 1, 1, 1}: ErrSize, {1, 1 << 63, 2, 1}: ErrSize, {1, 1, MaxDepth + 1, 1}: ErrSize,
		{1, 1, 1, 0}: ErrDecay, {1, 1, 1, 1.1}: ErrDecay, {1, 1, 1, math.NaN()}: ErrDecay,
		{1, MaxWidth, MaxDepth, 1}: slab.ErrNoMemory,
	} {
		if _, err := New(shape, slab.NewPool(0)); !errors.Is(err, want) {
			t.Errorf("%+v: %v", shape, err)
		}
	}
	sketchtest.RefusedForMemory(t, func(p *slab.Pool) (*Sketch, error) { return New(ShapeFor(50), p) })
}

func TestItemsAreCharged(t *testing.T) {
	s, e, large := newSketch(ShapeFor(1)), sketchtest.NewEdit(), make([]byte, 1<<20)
	if err := s.Room([][]byte{item(0), large}, slab.NewPool(1<<20-1)); !errors.Is(err, slab.ErrNoMemory) {
		t.Errorf("room for too much: %v", err)
	}
	empty := s.Overhead()
	s.Add(large, 1, e)
	full := s.Overhead()
	s.Add(item(0), 2, e)
	if full-empty != 1<<20 || s.Overhead()-empty != 32 || cap(s.list.expelled) > maxReused {
		t.Errorf("the overhead went from %d to %d to %d", empty, full, s.Overhead())
	}
}

// churn makes a narrow sketch decay its buckets and change its list.
func churn(s *Sketch, seed uint64, e *value.Edit) {
	for i := range uint64(50) {
		x := value.Mix(seed<<8 + i)
		s.Add(bytes.Repeat(item(int(seed/4+x%16)), int(x%16)), uint32(x>>32)%MaxIncrement>>(x>>8%8+10), e)
	}
}

func TestReplayGivesTheSameSketch(t *testing.T) {
	for _, decay := range []float64{1e-320, 0.9, 0.999, 1} {
		s, seed := newSketch(Shape{5, 12, 3, decay}), uint64(0)
		sketchtest.Replays(t, s, 100, func(e *value.Edit) { seed++; churn(s, seed, e) })
	}
}

func TestTheEncodingIsPinned(t *testing.T) {
	s, e := newSketch(Shape{5, 12, 3, 0.99}), sketchtest.NewEdit()
	for seed := range uint64(100) {
		churn(s, seed, e)
	}
	sketchtest.Golden(t, "state", sketchtest.State(s), "72a174842e46cb3f")
	sketchtest.Golden(t, "log", e.Log, "c9bea542508f78b8")
}

func TestNoAllocationWhileTheListChanges(t *testing.T) {
	s, e, x, count := newSketch(Shape{3, 9999, 3, 0.9}), sketchtest.NewEdit(), []byte{0}, uint32(0)
	if n := testing.AllocsPerRun(200, func() {
		count++
		e.Log, x[0] = e.Log[:0], byte(count)
		if s.Add(x, count, e) == nil && count > 3 {
			t.Fatal("nothing was expelled")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzSketch(f *testing.F) {
	s, e := newSketch(Shape{3, 4, 2, 0.9}), sketchtest.NewEdit()
	sketchtest.Seed(f, s, nil)
	churn(s, 1, e)
	sketchtest.Seed(f, s, e.Log)
	sketchtest.Fuzz(f, Type, func(s *Sketch, e *value.Edit) {
		s.Add(item(len(s.List())), s.Count(item(0))%MaxIncrement+1, e)
	})
}

// The time should hardly depend on the increment, even where buckets decay slowly.
func BenchmarkAdd(b *testing.B) {
	for _, increment := range []uint32{1, 100, MaxIncrement} {
		for _, decay := range []float64{0.9, 0.99999} {
			b.Run(fmt.Sprint(increment, "/", decay), func(b *testing.B) {
				s, e, x := newSketch(Shape{100, 800, 4, decay}), sketchtest.NewEdit(), make([]byte, 3)
				for i := 0; b.Loop(); i++ {
					e.Log, x[0], x[1], x[2] = e.Log[:0], byte(i), byte(i>>8), byte(i>>16)
					s.Add(x, increment, e)
				}
			})
		}
	}
}
