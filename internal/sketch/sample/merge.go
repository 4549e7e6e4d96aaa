package sample

import (
	"container/heap"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Merge implements value.Merger: s becomes the sample of its own stream and those of
// the sources together, and keeps its k. There is no plan, and the sources are distinct.
// One of them may be s, whose stream still counts once.
func (s *Sketch) Merge(plan []byte, sources []value.Value, pool *slab.Pool) error {
	if len(plan) > 0 {
		return wire.ErrMalformed
	}
	sketches := []*Sketch{s}
	for _, v := range sources {
		source, ok := v.(*Sketch)
		if !ok {
			return wire.ErrMalformed
		}
		if source != s {
			sketches = append(sketches, source)
		}
	}
	merged := Sketch{k: s.k}
	var err error
	merged.limit = union(sketches, s.k, func(run []Entry) bool {
		err = pool.Room(merged.Overhead() + leafSize(run))
		if err == nil {
			merged.leaves = append(merged.leaves, leafOf(run, pool))
			merged.size += len(run)
		}
		return err == nil
	})
	if err != nil {
		value.Free(&merged, pool)
		return err
	}
	value.Free(s, pool)
	*s = merged
	return nil
}

// UnionBytes returns the memory that an empty sample of that k needs to take in the sketches.
func UnionBytes(k int, sketches []*Sketch) int64 {
	bytes := int64(overhead)
	union(sketches, k, func(run []Entry) bool {
		bytes += leafSize(run)
		return true
	})
	return bytes
}

func leafSize(run []Entry) int64 {
	return int64(leafOverhead + tableBytes(entryBytes*len(run)+itemBytesOf(run)))
}

// union gives the first k entries of the sketches' union to emit, a leaf's worth
// at a time, for as long as that reports true. It returns the union's limit.
func union(sketches []*Sketch, k int, emit func(run []Entry) bool) (limit uint64) {
	limit = leastLimit(sketches)
	cursors := newCursorHeap(sketches)
	var run []Entry
	used := 0
	for taken := 0; len(cursors) > 0 && cursors[0].head <= limit; taken++ {
		if taken == k {
			limit = cursors[0].head - 1
			break
		}
		e := cursors.takeLeast()
		needs := entryBytes + len(e.Item)
		if isLarge(len(e.Item)) {
			needs = maxLeafBytes
		}
		if used+needs > maxLeafBytes {
			if !emit(run) {
				return limit
			}
			run, used = run[:0], 0
		}
		run = append(run, e)
		used += needs
	}
	if len(run) > 0 {
		emit(run)
	}
	return limit
}

// A cursorHeap holds the cursors that are not done, the least hash first. It implements heap.Interface.
type cursorHeap []*headedCursor

type headedCursor struct {
	cursor
	head uint64 // its hash
}

func newCursorHeap(sketches []*Sketch) (h cursorHeap) {
	for _, s := range sketches {
		if c := s.cursor(); !c.done() {
			heap.Push(&h, &headedCursor{c, c.hash()})
		}
	}
	return h
}

// takeLeast moves the cursors past the least hash, and returns its entry with the sum of its counts.
func (h *cursorHeap) takeLeast() Entry {
	e := (*h)[0].entry()
	h.advance()
	for len(*h) > 0 && (*h)[0].head == e.hash {
		e.Count = min(e.Count+(*h)[0].entry().Count, MaxCount)
		h.advance()
	}
	return e
}

func (h *cursorHeap) advance() {
	c := (*h)[0]
	c.next()
	if c.done() {
		heap.Pop(h)
		return
	}
	c.head = c.hash()
	heap.Fix(h, 0)
}

func (h cursorHeap) Len() int           { return len(h) }
func (h cursorHeap) Less(i, j int) bool { return h[i].head < h[j].head }
func (h cursorHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *cursorHeap) Push(x any)        { *h = append(*h, x.(*headedCursor)) }

func (h *cursorHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}
