package window

import (
	"winnow/internal/filter/window/avx512"
	"winnow/internal/value"
)

// useVectors is a variable so that tests can compare both ways.
var useVectors = avx512.Available

// suitsVectors reports whether a group of n items should go through package avx512 in the first table.
func (f *Filter) suitsVectors(n int) bool {
	return useVectors && n >= avx512.Lanes && f.first.width <= maxInOneLoad
}

// A vectorGroup is a group of hashes that package avx512 has located in a first table.
type vectorGroup struct {
	table avx512.Table
	spots avx512.Spots
	all   uint64 // has bit i for each hash i
}

// fetch locates the first n hashes in t, and starts to load both buckets of each.
func (v *vectorGroup) fetch(t *table, hashes *[group]uint64, n int) {
	v.table = avx512.Table{
		Words: t.slab.Words(), Blocks: t.blocks, Buckets: t.buckets, BlockWords: t.blockSize, StampWords: t.stampWords,
		BucketBits: t.bucketSize, Width: uint64(t.width), Fingerprints: t.fingerprints(),
	}
	v.all = 1<<n - 1
	avx512.Locate(&v.table, hashes, n, &v.spots)
	if t.slab.Len() > cachedWords {
		avx512.Prefetch(&v.table, &v.spots.StartA, v.all)
		avx512.Prefetch(&v.table, &v.spots.StartB, v.all)
	}
}

// askFirstByVectors is the twin of askFirst.
func (b *batch) askFirstByVectors(f *Filter, items [][]byte, found []bool, now uint64) {
	value.HashAll(b.hashes[:len(items)], items, f.settings.Seed)
	var v vectorGroup
	v.fetch(&f.first, &b.hashes, len(items))
	live, _ := avx512.Survey(&v.table, &v.spots, len(items), now)
	for i := range items {
		found[i] = live&1 != 0
		live >>= 1
	}
}

// prepareAddsByVectors is the twin of prepareAdds.
func (b *batch) prepareAddsByVectors(f *Filter, items [][]byte) {
	n := len(items)
	value.HashAll(b.hashes[:n], items, f.settings.Seed)
	var v vectorGroup
	v.fetch(&f.first, &b.hashes, n)
	for i := range b.spots[:n] {
		b.spots[i] = spot{v.spots.Block[i], v.spots.A[i], v.spots.B[i], v.spots.Fingerprint[i]}
	}
	f.prefetchLater(b.hashes[:n])
	if !f.first.movesWaitForMemory() {
		return
	}
	live, free := avx512.Survey(&v.table, &v.spots, n, f.tick)
	var moves avx512.Moves
	avx512.FindMoves(&v.table, &v.spots, n, &moves)
	for j := range moves {
		avx512.Prefetch(&v.table, &moves[j], v.all&^(live|free))
	}
}
