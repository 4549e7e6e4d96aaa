package window

import (
	"encoding/binary"
	"fmt"
	"testing"
)

// BenchmarkEvenTraffic times one item, in batches of 1,000, on a filter that takes its capacity in every window.
func BenchmarkEvenTraffic(b *testing.B) {
	const capacity, batchSize = 3_000_000, 1000
	for _, rate := range []float64{0.01, 1e-6} {
		r := newRig(b, growing(capacity, rate))
		items, results := numbered(0, batchSize), make([]bool, batchSize)
		number := func(from uint64) {
			for i, item := range items {
				binary.BigEndian.PutUint64(item, from+uint64(i))
			}
		}
		var next uint64
		addBatch := func() {
			number(next)
			next += batchSize
			r.now += minute * batchSize / capacity
			r.e.Log = r.e.Log[:0]
			if _, err := r.AddNew(items, results, r, r.e); err != nil {
				b.Fatal(err)
			}
		}
		for next < 4*capacity/3 {
			addBatch()
		}
		b.Run(fmt.Sprint("add/", rate), func(b *testing.B) {
			for i := 0; i < b.N; i += batchSize {
				addBatch()
			}
		})
		for name, from := range map[string]uint64{"present": next - capacity, "absent": strangers} {
			b.Run(fmt.Sprint(name, "/", rate), func(b *testing.B) {
				for i := 0; i < b.N; i += batchSize {
					number(from + uint64(i%capacity))
					r.Contains(items, results, r)
				}
			})
		}
	}
}
