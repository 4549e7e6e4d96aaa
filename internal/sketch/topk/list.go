package topk

import (
	"cmp"
	"slices"
)

// An Entry is an item on the list.
type Entry struct {
	Item  []byte
	Count uint32
}

// List returns the list, the most frequent item first. The items are good
// until the next change.
func (s *Sketch) List() []Entry { return s.list.entries() }

func (l *list) entries() []Entry {
	entries := make([]Entry, 0, len(l.byHash))
	for _, e := range l.heap {
		if e.count > 0 {
			entries = append(entries, Entry{e.item, e.count})
		}
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return cmp.Compare(b.Count, a.Count) })
	return entries
}

// A list is a heap of k places, the least count first. An empty place counts 0.
type list struct {
	heap   []*place
	byHash map[uint64]*place
	bytes  int64 // held by the items

	// expelled holds the last item that was pushed off, so that the next one
	// that joins can reuse its memory.
	expelled []byte
}

type place struct {
	item  []byte
	hash  uint64
	count uint32
	index int32 // in the heap
}

// maxReused is the size above which the list does not keep an expelled item.
const maxReused = 256

func newList(k uint64) list {
	l := list{heap: make([]*place, k), byHash: make(map[uint64]*place, k)}
	places := make([]place, k)
	for i := range places {
		places[i].index = int32(i)
		l.heap[i] = &places[i]
	}
	return l
}

// capacityFor rounds up, so that items of about one length can share memory.
func capacityFor(item []byte) int { return max(32, (len(item)+31)&^31) }

// mostGrowth returns the most bytes that the list takes on when all of the items join it.
func (l *list) mostGrowth(items [][]byte) int64 {
	var total, largest int
	for _, item := range items {
		total += capacityFor(item)
		largest = max(largest, capacityFor(item))
	}
	return int64(min(total, largest*len(l.heap)))
}

func (l *list) least() uint32 { return l.heap[0].count }

func (l *list) raise(p *place, count uint32) {
	p.count = count
	l.sink(p)
}

// replaceLeast returns the item that had the place, or nil if it was empty.
func (l *list) replaceLeast(hash uint64, item []byte, count uint32) []byte {
	p := l.heap[0]
	expelled := p.item
	if expelled != nil {
		delete(l.byHash, p.hash)
		l.bytes -= int64(cap(expelled))
	}
	l.fill(p, hash, item)
	l.raise(p, count)
	if cap(expelled) <= maxReused {
		l.expelled = expelled
	}
	return expelled
}

func (l *list) fill(p *place, hash uint64, item []byte) {
	memory := l.expelled
	if size := capacityFor(item); cap(memory) != size {
		memory = make([]byte, 0, size)
	}
	memory = append(memory[:0], item...)
	p.item, p.hash = memory, hash
	l.expelled = nil
	l.byHash[hash] = p
	l.bytes += int64(cap(p.item))
}

// sink moves p down to where it belongs. Its first step also passes an equal
// count: ties then expel the items that they do in RedisBloom.
func (l *list) sink(p *place) {
	for passes := int64(p.count); ; passes = int64(p.count) - 1 {
		i := 2*int(p.index) + 1
		if i+1 < len(l.heap) && l.heap[i+1].count < l.heap[i].count {
			i++
		}
		if i >= len(l.heap) || int64(l.heap[i].count) > passes {
			return
		}
		child := l.heap[i]
		l.heap[p.index], l.heap[i] = child, p
		p.index, child.index = child.index, p.index
	}
}
