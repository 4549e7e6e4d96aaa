package redisbloom

import (
	"math/bits"

	"winnow/internal/slab"
)

// free is the fingerprint of a slot that holds none.
const free = 0

// A cuckooLayer is a table of buckets. Its methods take any number for a bucket,
// and reduce it themselves.
type cuckooLayer struct {
	table      *slab.Slab
	mask       uint64 // the number of buckets, less 1
	bucketSize int
}

func newCuckooLayer(table *slab.Slab, bytes int64, bucketSize uint16) cuckooLayer {
	return cuckooLayer{table, uint64(bytes)/uint64(bucketSize) - 1, int(bucketSize)}
}

func fingerprint(hash uint64) byte { return byte(hash%255 + 1) }

// other gives either bucket of a fingerprint from the other one.
func other(bucket uint64, fp byte) uint64 { return bucket ^ uint64(fp)*0x5bd1e995 }

func (l cuckooLayer) slots() int { return int(l.mask+1) * l.bucketSize }

func (l cuckooLayer) firstSlot(bucket uint64) int { return int(bucket&l.mask) * l.bucketSize }

func (l cuckooLayer) bucket(bucket uint64) []byte {
	return l.table.Bytes()[l.firstSlot(bucket):][:l.bucketSize]
}

func (l cuckooLayer) prefetch(hash uint64) {
	slab.Prefetch(&l.table.Words()[l.firstSlot(hash)/8])
	slab.Prefetch(&l.table.Words()[l.firstSlot(other(hash, fingerprint(hash)))/8])
}

// findIn returns the first slot of a bucket that holds want, or -1.
func (l cuckooLayer) findIn(bucket uint64, want byte) int {
	for i, fp := range l.bucket(bucket) {
		if fp == want {
			return l.firstSlot(bucket) + i
		}
	}
	return -1
}

// find is findIn for a bucket of fp, and then its other one.
func (l cuckooLayer) find(bucket uint64, fp, want byte) int {
	if slot := l.findIn(bucket, want); slot >= 0 {
		return slot
	}
	return l.findIn(other(bucket, fp), want)
}

// swap puts fp in a slot and returns what was there.
func (l cuckooLayer) swap(slot int, fp byte) (old byte) {
	b := l.table.WritableBytes(slot, slot+1)
	old, b[0] = b[0], fp
	return old
}

// put stores fp in the slot that a search returned. It reports false if that was -1, for none.
func (l cuckooLayer) put(slot int, fp byte) bool {
	if slot >= 0 {
		l.swap(slot, fp)
	}
	return slot >= 0
}

func (l cuckooLayer) place(bucket uint64, fp byte) bool { return l.put(l.find(bucket, fp, free), fp) }

// evict makes room for fp by moving others to their other buckets. If that
// finds no free slot, it walks back and leaves the layer as it was.
func (l cuckooLayer) evict(bucket uint64, fp byte, rounds int) bool {
	for round := range rounds {
		fp = l.swap(l.firstSlot(bucket)+round%l.bucketSize, fp)
		bucket = other(bucket, fp)
		if l.put(l.findIn(bucket, free), fp) {
			return true
		}
	}
	for round := rounds - 1; round >= 0; round-- {
		bucket = other(bucket, fp)
		fp = l.swap(l.firstSlot(bucket)+round%l.bucketSize, fp)
	}
	return false
}

// drain moves what fingerprints it can into older layers, trying the oldest first.
func (l cuckooLayer) drain(older []cuckooLayer) (moved, empty bool) {
	empty = true
	for i, word := range l.table.Words() {
		for slot := 8 * i; word != 0 && slot < l.slots(); slot, word = slot+1, word>>8 {
			fp := byte(word)
			if fp == free {
				continue
			}
			if placeInAny(older, uint64(slot/l.bucketSize), fp) {
				l.swap(slot, free)
				moved = true
			} else {
				empty = false
			}
		}
	}
	return moved, empty
}

func placeInAny(layers []cuckooLayer, bucket uint64, fp byte) bool {
	for _, l := range layers {
		if l.place(bucket, fp) {
			return true
		}
	}
	return false
}

// usedSlots counts the bytes of a word that are not zero (Warren, Hacker's Delight, 6-1).
func usedSlots(word uint64) int {
	const low = 0x7f7f7f7f7f7f7f7f
	return bits.OnesCount64((word&low + low | word) &^ low)
}
