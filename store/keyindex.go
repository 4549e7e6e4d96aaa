package store

import (
	"math/bits"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// An Entry is a key and what it holds. It is good only while its lock is held.
// The fields fill one cache line.
type Entry struct {
	next      *Entry
	key       string
	value     value.Value
	deadline  int64  // Unix milliseconds; 0 for none
	hash      uint32 // of the key
	epoch     uint32 // the latest snapshot that has no more need of this entry
	heapIndex int32  // its place in the expiry heap, counted from 1; 0 if it is not there
	slot      uint16
	shard     uint8
	space     space
}

// entryOverhead is an Entry, its bucket and the rounding of its key.
const entryOverhead = 64 + 12 + 8

// Key returns the entry's name.
func (e *Entry) Key() string { return e.key }

// Value returns what the entry holds. To change it, use Tx.Update.
func (e *Entry) Value() value.Value { return e.value }

// Deadline returns when the entry expires, in Unix milliseconds, or 0 for never.
func (e *Entry) Deadline() int64 { return e.deadline }

// Size returns the bytes that the entry counts against the memory limit.
func (e *Entry) Size() int64 { return keySize(len(e.key)) + value.Size(e.value) }

func keySize(length int) int64 { return entryOverhead + int64(length) }

// A keyIndex is one shard's part of one database: a chained hash map whose
// buckets are in hash order. A hash therefore serves as a cursor that outlasts
// any resizing, which a Go map cannot offer SCAN or a snapshot.
type keyIndex struct {
	buckets  []*Entry
	count    int
	expiries expiryHeap
}

func (x *keyIndex) bucketOf(hash uint32) int { return int(uint64(hash) * uint64(len(x.buckets)) >> 32) }

func (x *keyIndex) find(hash uint32, key []byte) *Entry {
	if len(x.buckets) == 0 {
		return nil
	}
	e := x.buckets[x.bucketOf(hash)]
	for e != nil && (e.hash != hash || e.key != string(key)) {
		e = e.next
	}
	return e
}

func (x *keyIndex) insert(e *Entry) {
	x.count++
	if x.count > len(x.buckets) {
		x.resize(max(2*len(x.buckets), 2))
	}
	x.chain(e)
}

func (x *keyIndex) chain(e *Entry) {
	head := &x.buckets[x.bucketOf(e.hash)]
	e.next = *head
	*head = e
}

func (x *keyIndex) remove(e *Entry) {
	at := &x.buckets[x.bucketOf(e.hash)]
	for *at != e {
		at = &(*at).next
	}
	*at = e.next
	e.next = nil
	x.count--
	if x.count < len(x.buckets)/8 {
		x.resize(len(x.buckets) / 2)
	}
}

func (x *keyIndex) resize(buckets int) {
	old := x.buckets
	x.buckets = make([]*Entry, buckets)
	for i, e := range old {
		prefetchChains(old[i:])
		for e != nil {
			next := e.next
			x.chain(e)
			e = next
		}
	}
}

// prefetchChains is for a pass over buckets that has reached the first of rest. It starts
// to load a later bucket's first entry, and the second entry of one whose first has arrived.
func prefetchChains(rest []*Entry) {
	const distance = 8
	if len(rest) <= 2*distance {
		return
	}
	slab.PrefetchAt(rest[2*distance])
	if e := rest[distance]; e != nil {
		slab.PrefetchAt(e.next)
	}
}

// endOfIndex is the cursor after the last hash.
const endOfIndex = 1 << 32

// walk visits the entries whose hash is at least cursor, a whole bucket at a
// time, until it has seen limit of them. It returns where to go on from.
func (x *keyIndex) walk(cursor uint64, limit int, visit func(*Entry)) (next uint64, seen int) {
	if x.count == 0 {
		return endOfIndex, 0
	}
	i := x.bucketOf(uint32(cursor))
	for ; i < len(x.buckets) && seen < limit; i++ {
		prefetchChains(x.buckets[i:])
		for e := x.buckets[i]; e != nil; e = e.next {
			if uint64(e.hash) >= cursor {
				visit(e)
				seen++
			}
		}
	}
	return uint64(i) << 32 >> bits.TrailingZeros(uint(len(x.buckets))), seen
}
