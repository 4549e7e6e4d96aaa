// Package filter says what the BF and CF commands need of a filter, whatever its layout.
package filter

import (
	"errors"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// The names that TYPE gives the two families, which are RedisBloom's.
const (
	StandardName = "MBbloom--"
	CountingName = "MBbloomCF"
)

// Refusals of an add. Running out of memory wraps slab.ErrNoMemory.
var (
	ErrFull      = errors.New("the filter is full and may not grow")
	ErrMaxLayers = errors.New("the filter has reached its limit of layers")
	ErrReadOnly  = errors.New("a packed filter is read-only: pack its items again, and import the file with --replace")
)

// A Clock tells Unix time in milliseconds. Only window filters ask it.
type Clock interface{ Now() int64 }

// A Filter answers whether it may hold an item. Methods that take items write
// one result for each; they take any number and allocate nothing unless the
// filter grows.
type Filter interface {
	value.Value
	// Contains sets found[i] for items[i].
	Contains(items [][]byte, found []bool, clock Clock)
	// AddNew adds, in order, the items that the filter does not report yet, and
	// sets added[i]. It stops at the first item that it must refuse, and returns
	// how many came before it.
	AddNew(items [][]byte, added []bool, clock Clock, e *value.Edit) (int, error)
	// Cleared returns an empty filter with the same settings, at its first size.
	Cleared(pool *slab.Pool) (value.Value, error)
	// Summary describes the filter. It is cheap, because it reads no table.
	Summary(clock Clock) Summary
	// ErrorNow works out the false-positive rate from what the tables hold now.
	// It reads only a sample of a large table.
	ErrorNow(clock Clock) float64
}

// A Prefetcher can start to load what a lookup of an item will read, so that the
// lookups of a pipeline over many keys wait for memory together.
type Prefetcher interface{ Prefetch(item []byte) }

// A Summary describes a filter's size and settings.
type Summary struct {
	Kind     string // "bloom", "window", "packed", "cuckoo", "counting-bloom", "redisbloom-bloom" or "redisbloom-cuckoo"
	Items    uint64
	Capacity uint64 // of all layers together
	Layers   int
	// Unasked is how many of those layers cost a lookup nothing. A filter that grows without
	// layers still reports those that RedisBloom would have, since clients watch that number.
	Unasked     int
	ErrorTarget float64
	Expansion   uint32 // as asked for; 0 if the filter never grows
	WindowMs    int64  // 0 unless it is a window filter
	ReadOnly    bool   // It takes no items at all, so it is never nearly full.
}

// A Standard filter stands behind the BF commands.
type Standard interface {
	Filter
	// Layers describes each layer, oldest first, for BF.DEBUG.
	Layers() []Layer
}

// A Window is a standard filter that forgets. Its AddNew starts the window again for an item that is there.
type Window interface {
	Standard
	// AddAbsent is AddNew, but leaves an item that is there to expire when it would have.
	AddAbsent(items [][]byte, added []bool, clock Clock, e *value.Edit) (int, error)
	// Fill returns how near a filter that may not grow is to refusing items, from 0 to 1.
	Fill(clock Clock) float64
}

// A Layer describes one layer of a standard filter.
type Layer struct {
	Bytes           int64
	Hashes          int
	Capacity, Items uint64
	Error           float64
}

// A Counting filter stands behind the CF commands.
type Counting interface {
	Filter
	// Add adds one more copy of each item. Like AddNew, it stops at the first item
	// that it must refuse, and returns how many came before it.
	Add(items [][]byte, e *value.Edit) (int, error)
	// Delete removes one copy of each item, in order, and sets deleted[i].
	Delete(items [][]byte, deleted []bool, e *value.Edit)
	// Count returns at least the number of copies of item, up to the most that the layout can count.
	Count(item []byte) uint64
	// Compact gives back what memory it can, and sets the count of deletes to zero.
	Compact(e *value.Edit)
	// Details returns what CF.INFO shows beyond the Summary.
	Details() Details
}

// Details are the figures of a counting filter that RedisBloom's clients expect.
type Details struct {
	Buckets, Deletes          uint64
	BucketSize, MaxIterations uint32
}
