package hll

import (
	"testing"

	"winnow/internal/sketch"
	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

func redisHolding(from, to int) *Sketch {
	s := New(sketch.RedisHash)
	sketchtest.Must(s.Add(items(from, to), sketchtest.NewEdit()))
	return s
}

func TestARedisUnionIsTheSketchOfAllItems(t *testing.T) {
	sizes := []int{0, 1, 900, 6000}
	for _, a := range sizes {
		for _, b := range sizes {
			s, want := redisHolding(0, a), redisHolding(0, max(a, a/2+b))
			if err := s.Merge(nil, []value.Value{redisHolding(a/2, a/2+b)}, slab.NewPool(0)); err != nil {
				t.Fatal(err)
			}
			back := sketchtest.Must(FromRedisString(s.RedisString(), slab.NewPool(0)))
			if string(back.RedisString()) != string(want.RedisString()) || back.Count() != want.Count() {
				t.Errorf("%d and %d: counted %d, want %d", a, b, back.Count(), want.Count())
			}
		}
	}
}

func TestReplayGivesTheSameRedisSketch(t *testing.T) {
	s, n := New(sketch.RedisHash), 0
	sketchtest.Replays(t, s, 40, func(e *value.Edit) {
		n += 100
		sketchtest.Must(s.Add(items(n-150, n), e))
	})
}

func TestTheRedisEncodingIsPinned(t *testing.T) {
	s, e := New(sketch.RedisHash), sketchtest.NewEdit()
	sketchtest.Must(s.Add(items(0, 100), e))
	sketchtest.Golden(t, "sparse", sketchtest.State(s), "e3a11e5e77b5b0be")
	sketchtest.Must(s.Add(items(0, 5000), e))
	sketchtest.Golden(t, "state", sketchtest.State(s), "90cb404a7daf3eae")
	sketchtest.Golden(t, "log", e.Log, "f9de901b54741471")
}

func FuzzRedisSketch(f *testing.F) {
	e := sketchtest.NewEdit()
	sketchtest.Must(New(sketch.RedisHash).Add(items(0, 9), e))
	sketchtest.Seed(f, redisHolding(5, 20), e.Log)
	sketchtest.Seed(f, redisHolding(0, 3000), e.Log)
	sketchtest.Fuzz(f, RedisType, func(s *Sketch, e *value.Edit) {
		_, _ = s.Add(items(0, int(s.Count()%7)), e)
		_ = redisHolding(0, 2).AddSketches([]*Sketch{s}, e)
		sketchtest.Must(FromRedisString(s.RedisString(), slab.NewPool(0)))
	})
}
