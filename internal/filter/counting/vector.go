package counting

import (
	"winnow/internal/filter/counting/avx512"
	"winnow/internal/value"
)

// minVectorItems is the fewest items that gain by a vectorLookup.
const minVectorItems = 4

// suitsVectors reports whether package avx512 can ask l, and so every older layer too.
func (l *layer) suitsVectors() bool { return avx512.Available && l.buckets < 1<<32 && l.width <= 32 }

// A vectorLookup asks a filter for a group of items with package avx512. In its masks, bit i stands for item i.
type vectorLookup struct {
	hashes [group]uint64
	spots  avx512.Spots
}

// containsByVectors is Contains for a filter whose newest layer suits vectors.
func (f *cuckoo) containsByVectors(items [][]byte, found []bool) {
	var v vectorLookup
	for len(items) > 0 {
		n := min(group, len(items))
		value.HashAll(v.hashes[:n], items, f.seed)
		missing := uint64(1)<<n - 1
		for l := f.newest; l != nil && missing != 0; l = l.older {
			missing &^= v.probe(l, n, missing)
		}
		for i := range found[:n] {
			found[i] = missing&1 == 0
			missing >>= 1
		}
		if f.overflow != nil {
			for i, h := range v.hashes[:n] {
				found[i] = f.overflow.count(h) > 0 || found[i]
			}
		}
		items, found = items[n:], found[n:]
	}
}

// probe returns those of the wanted items, among the first n, that l has. It fetches both
// buckets at once: sparing the second after a hit makes every miss wait for memory twice.
func (v *vectorLookup) probe(l *layer, n int, wanted uint64) (found uint64) {
	lanes := &lanesOf[l.width&63]
	described := avx512.Layer{
		Table: l.table.Words(), Buckets: l.buckets, Fingerprints: l.fingerprints(), Level: uint64(l.level), Extra: uint64(l.extra),
		BucketBits: l.start(1), LoadBits: lanes.span, Ones: lanes.ones, Tops: lanes.tops,
	}
	avx512.Locate(&described, &v.hashes, n, &v.spots)
	if l.table.Len() > cachedWords {
		avx512.Prefetch(&described, &v.spots.First, wanted)
		avx512.Prefetch(&described, &v.spots.Second, wanted)
	}
	found = avx512.Match(&described, &v.spots.First, &v.spots.Wanted, wanted)
	return found | avx512.Match(&described, &v.spots.Second, &v.spots.Wanted, wanted&^found)
}
