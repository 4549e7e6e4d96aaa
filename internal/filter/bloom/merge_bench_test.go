package bloom

import (
	"testing"

	"winnow/internal/slab"
)

// BenchmarkMergeUnreserved times the union of two filters that have no item in common.
func BenchmarkMergeUnreserved(b *testing.B) {
	const items = 1_000_000
	first, second := unreserved(b, defaults, 0, items), unreserved(b, defaults, items, 2*items)
	for b.Loop() {
		if err := mergeAll(unreserved(b, defaults, 0, 0), slab.NewPool(0), first, second); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.Elapsed())/float64(b.N*2*items), "ns/item")
}
