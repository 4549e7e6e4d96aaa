package slab

import (
	"fmt"
	"sync/atomic"
)

// A Budget counts the bytes in use against a limit. The zero Budget has no
// limit. It is safe for concurrent use.
//
// The limit is meant to bound resident memory, and three kinds of memory are
// resident without being charged. Each is free up to an allowance, and beyond it
// takes room from the limit:
//
//   - Rounding: the heap gives a table more than it asks for.
//   - Gaps: keys are never moved, so the space of a deleted key among live ones
//     serves only another of a like size.
//   - The copies that a snapshot holds: see Backlog.
type Budget struct {
	used, limit atomic.Int64
	rounding    atomic.Int64
	gaps        atomic.Int64 // as last measured
	unmeasured  atomic.Int64 // the bytes asked for since then
	backlog     atomic.Pointer[Backlog]
	frozen      frozenSet
}

const (
	// Rounding is a few percent as a rule, but a quarter at worst.
	baseRounding = 2 << 20
	roundingPart = 25

	// Collected garbage leaves gaps too, which the next keys fill. So the allowance for
	// gaps is all that package heaplimit allows for garbage, or plain churn would be refused.
	baseGaps        = 24 << 20
	gapsPartOfLimit = 8

	// measureEvery is how many bytes may be asked for before the gaps are measured again.
	measureEvery = 1 << 20
	// A request above this much could pass the bound on top of gaps that the collector has yet to find.
	baseLargeRequest        = 16 << 20
	largeRequestPartOfLimit = 32
)

// A Heap tells of the Go heap of a process that runs one server and nothing else.
type Heap interface {
	// MakeRoom returns garbage to the system, if with coming more bytes the
	// process would pass its bound. It may take as long as a collection.
	MakeRoom(coming int64)
	// Gaps returns the unused bytes in pages that are partly in use.
	Gaps() int64
}

var heap atomic.Pointer[Heap]

// SetHeap makes every Budget heed h. Without a Heap, gaps count for nothing.
func SetHeap(h Heap) { heap.Store(&h) }

// HasHeap reports whether SetHeap has been called.
func HasHeap() bool { return heap.Load() != nil }

func makeRoomOnHeap(coming int64) {
	if h := heap.Load(); h != nil {
		(*h).MakeRoom(coming)
	}
}

// Used returns the bytes charged.
func (b *Budget) Used() int64 { return b.used.Load() }

// ExcessRounding returns the rounding that is beyond its allowance for the bytes in use.
func (b *Budget) ExcessRounding() int64 {
	return max(0, b.rounding.Load()-baseRounding-b.Used()/roundingPart)
}

// SetLimit sets the limit in bytes; 0 means none.
func (b *Budget) SetLimit(limit int64) { b.limit.Store(limit) }

// Adjust charges delta bytes, or gives them back, whatever the limit.
func (b *Budget) Adjust(delta int64) {
	if delta != 0 {
		b.used.Add(delta)
	}
}

// check refuses size more bytes on top of used.
func (b *Budget) check(used, size int64) error {
	limit := b.limit.Load()
	if limit == 0 {
		return nil
	}
	left := limit - used - b.ExcessRounding() - b.backlog.Load().excessCopies()
	if size > left {
		return fmt.Errorf("%w: %d bytes are needed and 'maxmemory' leaves %d", ErrNoMemory, size, max(0, left))
	}

	unmeasured := b.unmeasured.Add(size)
	if unmeasured > measureEvery {
		b.measureGaps()
	}
	if size > left-b.excessGaps(limit) || size > baseLargeRequest+limit/largeRequestPartOfLimit {
		makeRoomOnHeap(size)
		b.measureGaps()
	}
	if excess := b.excessGaps(limit); size > left-excess {
		return fmt.Errorf("%w: %d bytes are needed and 'maxmemory' leaves %d, as %d are in gaps left by deleted keys of other sizes",
			ErrNoMemory, size, max(0, left-excess), excess)
	}
	return nil
}

func (b *Budget) measureGaps() {
	b.unmeasured.Store(0)
	if h := heap.Load(); h != nil {
		b.gaps.Store((*h).Gaps())
	}
}

// excessGaps returns the gaps beyond their allowance, which they share with the rounding that is free.
func (b *Budget) excessGaps(limit int64) int64 {
	freeRounding := b.rounding.Load() - b.ExcessRounding()
	return max(0, b.gaps.Load()+freeRounding-baseGaps-limit/gapsPartOfLimit)
}
