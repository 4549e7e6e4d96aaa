package cms

import (
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

func newRedisSketch(width, depth uint64) *Sketch {
	return sketchtest.Must(NewRedis(width, depth, 0, slab.NewPool(0)))
}

func TestReplayGivesTheSameRedisSketch(t *testing.T) {
	s, r := newRedisSketch(15, 3), sketchtest.Rand(2)
	sketchtest.Replays(t, s, 100, func(e *value.Edit) {
		for range 5 {
			_, _ = s.Add(item(r.IntN(40)), (r.Int64N(10)-3)<<r.IntN(31), e) // refusals are part of the test
		}
	})
}

func TestTheRedisEncodingIsPinned(t *testing.T) {
	s, e := newRedisSketch(33, 3), sketchtest.NewEdit()
	for i := range 100 {
		sketchtest.Must(s.Add(item(i), int64(i*i), e))
	}
	sketchtest.Golden(t, "state", sketchtest.State(s), "4a21c1624861ee04")
	sketchtest.Golden(t, "log", e.Log, "e8e99d0de1f8c114")
}

func FuzzRedisSketch(f *testing.F) {
	s, e := newRedisSketch(5, 3), sketchtest.NewEdit()
	sketchtest.Must(s.Add(item(0), 300, e))
	sketchtest.Seed(f, s, e.Log)
	sketchtest.Fuzz(f, RedisType, func(s *Sketch, e *value.Edit) {
		_, _ = s.Add(item(1), s.Count(item(0))-7, e)
		_ = s.Merge(Plan([]int64{3}), []value.Value{s}, e.Pool)
	})
}
