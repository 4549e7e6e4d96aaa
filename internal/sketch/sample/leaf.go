package sample

import (
	"sort"

	"winnow/internal/slab"
)

const (
	entryBytes = 16
	endBits    = 21 // enough for MaxItemBytes
	endMask    = 1<<endBits - 1

	// maxLeafBytes is the most that a leaf of small items uses.
	maxLeafBytes = 8 << 10
	// leafStep is what a leaf's table grows and shrinks by.
	leafStep = 256
	// leafOverhead counts the leaf and its place in Sketch.leaves.
	leafOverhead = 80
)

// A leaf is a run of entries in order of hash. Its table holds two words for each, then
// their items end to end in the same order, then zeros up to a multiple of leafStep:
//
//	| hash | count, end | hash | count, end | item | item | 0 0 0 |
//
// The end, in the low bits, is where the entry's item ends among the items. The table
// may come from a client, so an end is cut to the bytes that are there before it is used.
//
// A large item has a leaf to itself, so that it is never moved.
type leaf struct {
	entries   int
	itemBytes int
	table     slab.Slab
}

func isLarge(itemBytes int) bool { return entryBytes+itemBytes > maxLeafBytes/4 }

func (l *leaf) holdsLargeItem() bool { return l.entries == 1 && isLarge(l.itemBytes) }

func (l *leaf) used() int { return entryBytes*l.entries + l.itemBytes }

// tableBytes returns the size of the table of a leaf that uses that many bytes.
func tableBytes(used int) int { return (used + leafStep - 1) / leafStep * leafStep }

// newLeaf returns a leaf of zeros. The caller has checked that there is room for it.
func newLeaf(entries, itemBytes int, pool *slab.Pool) *leaf {
	l := &leaf{entries: entries, itemBytes: itemBytes}
	// A table this small is on the heap, so only the limit could refuse it.
	_ = pool.WithoutLimit(func() error { return pool.Init(&l.table, tableBytes(l.used())/8) })
	return l
}

// leafOf returns a leaf that holds the entries.
func leafOf(entries []Entry, pool *slab.Pool) *leaf {
	l := newLeaf(len(entries), itemBytesOf(entries), pool)
	words := l.table.Writable(0, 2*len(entries))
	items := l.table.WritableBytes(entryBytes*len(entries), l.used())
	end := 0
	for i, e := range entries {
		end += copy(items[end:], e.Item)
		words[2*i] = e.hash
		words[2*i+1] = e.Count<<endBits | uint64(end)
	}
	return l
}

func itemBytesOf(entries []Entry) (bytes int) {
	for _, e := range entries {
		bytes += len(e.Item)
	}
	return bytes
}

func (l *leaf) hash(i int) uint64 { return l.table.Words()[2*i] }

func (l *leaf) count(i int) uint64 { return l.table.Words()[2*i+1] >> endBits }

// start returns where the item of entry i starts among the items. i may be l.entries.
func (l *leaf) start(i int) int {
	if i == 0 {
		return 0
	}
	return min(int(l.table.Words()[2*i-1]&endMask), l.itemBytes)
}

func (l *leaf) items() []byte { return l.table.Bytes()[entryBytes*l.entries : l.used()] }

func (l *leaf) entry(i int) Entry {
	end := l.start(i + 1)
	return Entry{hash: l.hash(i), Count: l.count(i), Item: l.items()[min(l.start(i), end):end:end]}
}

func (l *leaf) countAgain(i int) {
	if l.count(i) < MaxCount {
		l.table.Set(2*i+1, l.table.Words()[2*i+1]+1<<endBits)
	}
}

// fitted returns l, or a copy that replaces it, with the table that suits a leaf of that many used bytes.
func (l *leaf) fitted(used int, pool *slab.Pool) *leaf {
	if tableBytes(used) == int(l.table.Size()) {
		return l
	}
	fitted := newLeaf(0, used, pool)
	fitted.entries, fitted.itemBytes = l.entries, l.itemBytes
	copy(fitted.table.WritableBytes(0, used), l.table.Bytes())
	pool.Free(&l.table)
	return fitted
}

// with returns l, or the leaf that replaces it, with e as entry i.
func (l *leaf) with(i int, e Entry, pool *slab.Pool) *leaf {
	start, used := l.start(i), l.used()
	itemAt := entryBytes*l.entries + start
	grown := used + entryBytes + len(e.Item)
	l = l.fitted(grown, pool)
	bytes := l.table.WritableBytes(0, grown)
	copy(bytes[itemAt+entryBytes+len(e.Item):], bytes[itemAt:used])
	copy(bytes[entryBytes*(i+1):], bytes[entryBytes*i:itemAt])
	copy(bytes[itemAt+entryBytes:], e.Item)
	l.entries++
	l.itemBytes += len(e.Item)

	words := l.table.Writable(2*i, 2*l.entries)
	words[0] = e.hash
	words[1] = e.Count<<endBits | uint64(start)
	for at := 1; at < len(words); at += 2 {
		words[at] += uint64(len(e.Item))
	}
	return l
}

// withoutLast returns l, or the leaf that replaces it, without its last entry.
func (l *leaf) withoutLast(pool *slab.Pool) *leaf {
	bytes := l.table.WritableBytes(entryBytes*(l.entries-1), l.used())
	l.entries--
	l.itemBytes = l.start(l.entries)
	copy(bytes, bytes[entryBytes:][:l.itemBytes])
	clear(bytes[l.itemBytes:])
	return l.fitted(l.used(), pool)
}

// middle returns the entry, other than the first, before which about half of the bytes lie. l has at least two.
func (l *leaf) middle() int {
	pastHalf := func(i int) bool { return 2*(entryBytes*(i+1)+l.start(i+1)) >= l.used() }
	return 1 + sort.Search(l.entries-2, pastHalf)
}

// split frees l, and returns leaves of its entries before i and from i on.
func (l *leaf) split(i int, pool *slab.Pool) (left, right *leaf) {
	cut := l.start(i)
	left = l.part(0, i, l.items()[:cut], pool)
	right = l.part(i, l.entries, l.items()[cut:], pool)
	pool.Free(&l.table)
	return left, right
}

// part returns a leaf of the entries [from, to), whose items are given.
func (l *leaf) part(from, to int, items []byte, pool *slab.Pool) *leaf {
	part := newLeaf(to-from, len(items), pool)
	words := part.table.Writable(0, 2*part.entries)
	copy(words, l.table.Words()[2*from:])
	skipped := uint64(l.start(from))
	for at := 1; at < len(words); at += 2 {
		words[at] -= skipped
	}
	copy(part.table.WritableBytes(entryBytes*part.entries, part.used()), items)
	return part
}
