package topk

import (
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

func newRedisSketch(shape Shape) *RedisSketch {
	return sketchtest.Must(NewRedis(shape, slab.NewPool(0)))
}

// churnRedis makes a narrow sketch decay its buckets and change its list.
func churnRedis(s *RedisSketch, seed uint64, e *value.Edit) {
	r := sketchtest.Rand(seed)
	for range 50 {
		s.Add(item(int(seed/4)+r.IntN(16)), r.Uint32N(100)>>r.IntN(8), e)
	}
}

func TestReplayGivesTheSameRedisSketch(t *testing.T) {
	for _, decay := range []float64{0.9, 0.999, 1} {
		s, seed := newRedisSketch(Shape{5, 12, 3, decay}), uint64(0)
		sketchtest.Replays(t, s, 50, func(e *value.Edit) {
			seed++
			churnRedis(s, seed, e)
		})
	}
}

func TestTheRedisEncodingIsPinned(t *testing.T) {
	s, e := newRedisSketch(Shape{5, 12, 3, 0.99}), sketchtest.NewEdit()
	for i := range 500 {
		s.Add(item(i*i%37), uint32(i%9), e)
	}
	sketchtest.Golden(t, "state", sketchtest.State(s), "99b99f9d0abf5e87")
	sketchtest.Golden(t, "log", e.Log, "a5bf8a415a4a87f0")
}

func FuzzRedisSketch(f *testing.F) {
	s, e := newRedisSketch(Shape{3, 4, 2, 0.9}), sketchtest.NewEdit()
	sketchtest.Seed(f, s, nil)
	churnRedis(s, 1, e)
	sketchtest.Seed(f, s, e.Log)
	sketchtest.Fuzz(f, RedisType, func(s *RedisSketch, e *value.Edit) {
		s.Add(item(len(s.List())), s.Count(item(0))%MaxIncrement+1, e)
	})
}
