package counting

import (
	"fmt"
	"testing"
)

const benchCapacity = 100_000_000

// perItem times use on batches of items that it has not seen, numbered from
// first. Writing the items is timed too, and costs about a nanosecond each.
func perItem(b *testing.B, size int, first uint64, use func(items [][]byte)) {
	items := numbered(0, uint64(size))
	b.ResetTimer()
	for at := 0; at < b.N; at += size {
		use(source(sequential).refill(items, first+uint64(at)))
	}
}

func warmRig(b *testing.B, s Settings) *rig {
	r := newRig(b, s)
	r.e.Pool.Warm()
	return r
}

func eachShape(b *testing.B, run func(b *testing.B, s Settings, size int)) {
	for _, s := range []Settings{growing(benchCapacity, 0.01), growing(benchCapacity, 1e-6), fixed(Bloom, benchCapacity, 0.01)} {
		for _, size := range []int{1, 128, 1000} {
			b.Run(fmt.Sprintf("%s/rate=%g/batch=%d", kindNames[s.Kind], s.Error, size), func(b *testing.B) { run(b, s, size) })
		}
	}
}

// BenchmarkContains asks for items that are there, the worst case.
func BenchmarkContains(b *testing.B) {
	eachShape(b, func(b *testing.B, s Settings, size int) {
		r, found := warmRig(b, s), make([]bool, size)
		r.fill(sequential, 0, min(uint64(b.N), s.Capacity))
		perItem(b, size, 0, func(items [][]byte) { r.Contains(items, found, nil) })
	})
}

func (r *rig) addUnlogged(items [][]byte) {
	r.add(items...)
	r.e.Log = r.e.Log[:0]
}

// BenchmarkAdd fills an empty filter: all the way with -benchtime=100000000x.
func BenchmarkAdd(b *testing.B) {
	eachShape(b, func(b *testing.B, s Settings, size int) { perItem(b, size, 0, warmRig(b, s).addUnlogged) })
}

func BenchmarkContainsAfterGrowth(b *testing.B) {
	r, found := newRig(b, growing(1024, 0.01)), make([]bool, 1000)
	r.fill(sequential, 0, 1_000_000)
	perItem(b, len(found), strangers, func(items [][]byte) { r.Contains(items, found, nil) })
}

func BenchmarkContainsOneInASmallFilter(b *testing.B) {
	r, found := newRig(b, growing(1024, 0.01)), make([]bool, 1)
	r.fill(sequential, 0, 1000)
	perItem(b, 1, 0, func(items [][]byte) { r.Contains(items, found, nil) })
}

// BenchmarkChurnAtCapacity times one delete and one add in a full filter.
func BenchmarkChurnAtCapacity(b *testing.B) {
	const capacity, size = 10_000_000, 1000
	r, old, deleted := warmRig(b, growing(capacity, 0.01)), numbered(0, size), make([]bool, size)
	r.fill(sequential, 0, capacity)
	next := uint64(0)
	perItem(b, size, capacity, func(items [][]byte) {
		r.Delete(source(sequential).refill(old, next), deleted, r.e)
		r.addUnlogged(items)
		next += size
	})
}
