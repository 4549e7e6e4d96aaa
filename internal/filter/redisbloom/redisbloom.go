// Package redisbloom keeps filters in RedisBloom's two layouts. One that was
// imported gives the answers of its source, changes as its source would, and
// can be sent back.
//
// A value's header is the header of RedisBloom's dump, and its tables are the
// dump's layers, each padded to whole words. Fields are little-endian.
//
//	Bloom   | items 8 | layers 4 | options 4 | expansion 4 |  then, for each layer:
//	        | bytes 8 | bits 8 | items 8 | error 8 | bits per item 8 | hashes 4 | capacity 8 | 0 |
//	Cuckoo  | items 8 | buckets 8 | deletes 8 | layers 8 | bucket size 2 | iterations 2 | expansion 2 |
//
// A Bloom layer is a plain array of bits, and a cuckoo layer an array of buckets
// of one-byte fingerprints. Every rule here is that of RedisBloom 8.8, as seen
// in its replies and dumps.
package redisbloom

import (
	"errors"
	"fmt"
	"math"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// Refusals of a header. ErrNotHeader is for bytes that do not even have its shape.
var (
	ErrNotHeader  = errors.New("not the header of a dump")
	ErrOldRelease = errors.New("the dump comes from an old RedisBloom release, which hashes or grows by other rules")
)

// A Filter is a Bloom or a Cuckoo.
type Filter interface {
	value.Value
	// LayerSizes returns the bytes that each table takes in a dump.
	LayerSizes() []int64
}

const (
	maxLayerBytes = 8 * slab.MaxWords
	// batch is how many items are hashed and prefetched before the first is probed.
	batch = 16
	// cachedBytes is the size up to which a table is taken to be in the CPU's cache.
	cachedBytes = 256 << 10
	// sampleWords bounds how much of one layer ErrorNow reads.
	sampleWords = 1 << 16
)

var errTooLarge = fmt.Errorf("%w: a layer cannot be larger than 1 TiB", slab.ErrNoMemory)

func inconsistent(format string, args ...any) error {
	return fmt.Errorf("the header does not add up: "+format, args...)
}

func newTable(bytes int64, pool *slab.Pool) (*slab.Slab, error) {
	return pool.New(int((bytes + 7) / 8))
}

// newTables takes all of the tables or none.
func newTables(sizes []int64, pool *slab.Pool) ([]*slab.Slab, error) {
	if err := pool.Room(sum(sizes)); err != nil {
		return nil, err
	}
	tables := make([]*slab.Slab, 0, len(sizes))
	for _, size := range sizes {
		t, err := newTable(size, pool)
		if err != nil {
			for _, t := range tables {
				pool.Free(t)
			}
			return nil, err
		}
		tables = append(tables, t)
	}
	return tables, nil
}

func sum(sizes []int64) (total int64) {
	for _, size := range sizes {
		total += size
	}
	return total
}

// addCapped keeps a sum of counts from a client's header within a RESP integer.
func addCapped(total, n uint64) uint64 {
	return min(total+min(n, math.MaxInt64), math.MaxInt64)
}

// fill returns the share of a layer's cells that are in use. Items spread
// evenly, so the start of a large layer is a fair sample.
func fill(t *slab.Slab, bytes int64, cellsPerByte int, used func(word uint64) int) float64 {
	sample := t.Words()[:min(t.Len(), sampleWords)]
	count := 0
	for _, word := range sample {
		count += used(word)
	}
	return min(1, float64(count)/float64(min(bytes, 8*sampleWords)*int64(cellsPerByte)))
}
