// Package counting holds the two filters that can count and delete: a cuckoo
// filter that grows, and a counting Bloom filter that does not.
//
// A cuckoo filter (Fan, Andersen, Kaminsky and Mitzenmacher, 2014) keeps a short
// fingerprint of each item in one of two buckets. This one grows by adding a
// layer with twice the buckets and fingerprints at least as wide. What no
// bucket should or can take is counted by its whole hash in an overflow table.
//
//	layer 0    |    bucket 0     |    bucket 1     |    a bucket is four
//	layer 1    |   0    |   1    |   2    |   3    |    packed fingerprints;
//	layer 2    | 0 | 1  | 2 | 3  | 4 | 5  | 6 | 7  |    zero is a free slot
//	overflow   hash -> copies
//
// The layers nest: dropping low bits from an item's buckets and fingerprint in
// one layer gives those in an older one. Two items that collide in a layer
// therefore collide in every older one, and a delete that takes the newest match
// leaves an entry that serves the other item, whichever of them it was made for.
package counting

import (
	"errors"
	"fmt"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// The layouts. A counting Bloom filter is of BloomOverflowType while it has an
// overflow table, and a cuckoo filter of ListedType until it takes its buckets.
var (
	CuckooType = &value.Type{ID: value.CuckooID, Name: filter.CountingName, Decode: decodeCuckoo}
	BloomType  = &value.Type{ID: value.CountingBloomID, Name: filter.CountingName, Decode: decodeBloom}

	ListedType        = &value.Type{ID: value.ListedCuckooID, Name: filter.CountingName, Decode: decodeListed}
	BloomOverflowType = &value.Type{ID: value.CountingBloomOverflowID, Name: filter.CountingName, Decode: decodeBloomOverflow}
)

// Types returns every layout of this package.
func Types() []*value.Type {
	return []*value.Type{CuckooType, BloomType, BloomOverflowType, ListedType}
}

// A Kind chooses a layout.
type Kind uint8

// The kinds of counting filter.
const (
	Cuckoo Kind = iota
	Bloom
)

// Settings say what filter to make.
type Settings struct {
	Kind     Kind
	Capacity uint64
	Error    float64
	Seed     uint64
	// StartSmall lets a cuckoo filter list its first few items, and take the memory for its capacity only later.
	StartSmall bool
	// A cuckoo filter doubles when it is full, unless Expansion is 0. Beyond
	// that, these three are only echoed by Summary and Details.
	Expansion, BucketSize, MaxIterations uint32
}

var (
	errKind     = errors.New("unknown kind of counting filter")
	errCapacity = errors.New("the capacity must be at least 1")
	errRate     = errors.New("the error rate must be between 0 and 1")
	errTooTight = errors.New("the error rate is too low for a filter of this capacity")
	errTooLarge = fmt.Errorf("%w: a filter of this capacity and error rate would be larger than 1 TiB", slab.ErrNoMemory)
)

const (
	// maxCapacity is more than any slab holds, and small enough that no size wraps.
	maxCapacity = 1 << 42
	// maxCount is where counts stop, so that a few of them add up to an int64.
	maxCount = 1 << 60
	// group is how many items are hashed, and their memory fetched, ahead of use.
	group = 64
	// cachedWords is the size up to which a table is not worth prefetching.
	cachedWords = 1 << 12
)

// A plan is the geometry of a filter that is yet to be made.
type plan interface {
	words() uint64
	build(c common, pool *slab.Pool) (filter.Counting, error)
}

// New returns an empty filter. It refuses settings that it cannot honour before it allocates.
func New(s Settings, pool *slab.Pool) (filter.Counting, error) {
	p, err := s.plan()
	if err != nil {
		return nil, err
	}
	c := common{
		capacity: s.Capacity, rate: s.Error, seed: s.Seed,
		expansion: s.Expansion, bucketSize: s.BucketSize, maxIterations: s.MaxIterations,
	}
	if first, ok := p.(shape); ok && s.StartSmall && s.Capacity >= minListedCapacity {
		return first.buildListed(c, pool)
	}
	return p.build(c, pool)
}

// Bytes returns the size of the table that New would take.
func Bytes(s Settings) (int64, error) {
	p, err := s.plan()
	if err != nil {
		return 0, err
	}
	return 8 * int64(p.words()), nil
}

func (s Settings) plan() (plan, error) {
	switch {
	case s.Capacity == 0:
		return nil, errCapacity
	case !validRate(s.Error):
		return nil, errRate
	case s.Capacity > maxCapacity:
		return nil, errTooLarge
	case s.Kind == Cuckoo:
		return planCuckoo(s)
	case s.Kind == Bloom:
		return planBloom(s)
	}
	return nil, errKind
}

func validRate(rate float64) bool { return rate > 0 && rate < 1 }

// common is what both kinds have: their settings, and a table for what their own layout cannot count.
type common struct {
	overflow *overflow // nil until an item needs it

	capacity, seed, deletes              uint64
	rate                                 float64
	expansion, bucketSize, maxIterations uint32
}

// appendTo writes the start of either header. Fields are varints unless marked.
//
//	capacity, rate (float), seed, expansion, bucket size, max iterations, deletes
func (c *common) appendTo(dst []byte) []byte {
	dst = wire.AppendFloat(wire.AppendUint(dst, c.capacity), c.rate)
	return appendUints(dst, c.seed, uint64(c.expansion), uint64(c.bucketSize), uint64(c.maxIterations), c.deletes)
}

func readCommon(r *wire.Reader) common {
	const most = 1<<32 - 1
	c := common{
		capacity: uint64(r.Count(maxCapacity)), rate: r.Float(), seed: r.Uint(),
		expansion: uint32(r.Count(most)), bucketSize: uint32(r.Count(most)), maxIterations: uint32(r.Count(most)),
		deletes: uint64(r.Count(maxCount)),
	}
	r.Require(c.capacity > 0 && validRate(c.rate))
	return c
}

func appendUints(dst []byte, fields ...uint64) []byte {
	for _, x := range fields {
		dst = wire.AppendUint(dst, x)
	}
	return dst
}

// fresh returns the settings without the history.
func (c *common) fresh() common {
	settings := *c
	settings.deletes = 0
	settings.overflow = nil
	return settings
}

func (c *common) details(buckets uint64) filter.Details {
	return filter.Details{Buckets: buckets, Deletes: c.deletes, BucketSize: c.bucketSize, MaxIterations: c.maxIterations}
}

// plus adds two counts, and less takes 1 off a count. They stop at maxCount and
// at 0, because a table from a dump need not agree with the counts in its header.
func plus(a, b uint64) uint64 { return min(min(a, maxCount)+min(b, maxCount), maxCount) }
func less(a uint64) uint64    { return max(a, 1) - 1 }
