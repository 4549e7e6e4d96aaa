// Package tdigest is the t-digest (Dunning and Ertl, "Computing extremely
// accurate quantiles using t-digests", 2019), which tells how numbers are spread.
//
// Neighbouring observations are clustered into centroids, which are small near
// both ends and largest at the median. New observations wait in a buffer until
// it is full. The buffer is kept in order, so a reader searches both as they
// stand, and changes nothing.
//
//	header  compression, centroids, buffered, times compressed (varints)
//	table   | mean end | mean end | … | buffered values, rising | free |
//	        all floats; a centroid's end is its weight plus that of those before it
//	log     each observation (float); or a word of ones, then the number (varint),
//	        means and weights of the centroids that replace all the rest
//
// Replay repeats the clustering, so it uses only operations that IEEE 754
// rounds exactly, with conversions that keep the compiler from fusing them.
package tdigest

import (
	"errors"
	"fmt"
	"math"
	"sort"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const (
	// MaxCompression bounds the size of a digest, and the work of clustering it.
	MaxCompression = 100_000
	// MaxObservations is as far as a float counts exactly.
	MaxObservations = 1<<53 - 1

	maxBuffered = 1024 // bounds the work of keeping the buffer in order
	replaceWord = math.MaxUint64
	overhead    = 80
)

// The refusals. Running out of memory wraps slab.ErrNoMemory.
var (
	ErrCompression = fmt.Errorf("the compression must be from 1 to %d", MaxCompression)
	ErrOverflow    = errors.New("a digest holds fewer than 2^53 observations")
	ErrNotFinite   = errors.New("an observation must be a finite number")
)

// Type is the layout of a Digest.
var Type = &value.Type{ID: value.TDigestID, Name: "TDIS-TYPE", Decode: decode}

// A Digest is a t-digest.
type Digest struct {
	compression         int
	centroids, buffered int // together less than the capacity
	compressions        uint64
	table               slab.Slab
}

// New returns an empty digest. A higher compression costs memory and buys accuracy.
func New(compression int64, pool *slab.Pool) (*Digest, error) {
	if err := checkCompression(compression); err != nil {
		return nil, err
	}
	d := &Digest{compression: int(compression)}
	if err := pool.Room(overhead + 16*int64(d.capacity())); err != nil {
		return nil, err
	}
	if err := pool.Init(&d.table, 2*d.capacity()); err != nil {
		return nil, err
	}
	return d, nil
}

func checkCompression(compression int64) error {
	if compression < 1 || compression > MaxCompression {
		return ErrCompression
	}
	return nil
}

// capacity is the most centroids and buffered values that d holds together.
func (d *Digest) capacity() int { return 6*d.compression + 10 }

// A Summary describes a digest's size and settings.
type Summary struct {
	Compression, Capacity   int64
	Centroids, Buffered     int64
	Clustered, Compressions int64 // observations in centroids; times that the buffer was emptied
}

// Summary describes d.
func (d *Digest) Summary() Summary {
	return Summary{
		Compression: int64(d.compression), Capacity: int64(d.capacity()),
		Centroids: int64(d.centroids), Buffered: int64(d.buffered),
		Clustered: int64(d.start(d.centroids)), Compressions: int64(d.compressions),
	}
}

func (d *Digest) float(i int) float64 { return math.Float64frombits(d.table.Words()[i]) }
func (d *Digest) mean(i int) float64  { return d.float(2 * i) }
func (d *Digest) end(i int) float64   { return d.float(2*i + 1) }

// start returns the weight of the centroids before the i-th.
func (d *Digest) start(i int) float64 {
	if i == 0 {
		return 0
	}
	return d.end(i - 1)
}

// bufferedValue returns the j-th value of the buffer.
func (d *Digest) bufferedValue(j int) float64 { return d.float(2*d.centroids + j) }

func (d *Digest) weight() float64 { return d.start(d.centroids) + float64(d.buffered) }

// Add adds observations, all or none.
func (d *Digest) Add(observations []float64, e *value.Edit) error {
	if d.weight()+float64(len(observations)) > MaxObservations {
		return ErrOverflow
	}
	for _, x := range observations {
		if !finite(x) {
			return ErrNotFinite
		}
	}
	for _, x := range observations {
		d.add(x)
		e.Log = wire.AppendFloat(e.Log, x)
	}
	return nil
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }

func (d *Digest) add(x float64) {
	at := d.bufferedUpTo(x)
	tail := d.table.Writable(2*d.centroids+at, 2*d.centroids+d.buffered+1)
	copy(tail[1:], tail)
	tail[0] = math.Float64bits(x)
	d.buffered++
	if d.buffered == maxBuffered || d.centroids+d.buffered == d.capacity() {
		d.compress()
	}
}

// bufferedUpTo returns how many buffered values are x or less.
func (d *Digest) bufferedUpTo(x float64) int {
	return sort.Search(d.buffered, func(j int) bool { return d.bufferedValue(j) > x })
}

// Type implements value.Value.
func (d *Digest) Type() *value.Type { return Type }

// Overhead implements value.Value.
func (d *Digest) Overhead() int64 { return overhead }

// AppendTables implements value.Value.
func (d *Digest) AppendTables(dst []*slab.Slab) []*slab.Slab { return append(dst, &d.table) }

// AppendHeader implements value.Value.
func (d *Digest) AppendHeader(dst []byte) []byte {
	dst = wire.AppendUint(wire.AppendUint(dst, uint64(d.compression)), uint64(d.centroids))
	return wire.AppendUint(wire.AppendUint(dst, uint64(d.buffered)), d.compressions)
}

func decode(header []byte, pool *slab.Pool) (value.Value, error) {
	r := wire.NewReader(header)
	shape := Digest{compression: r.Count(MaxCompression)}
	centroids := r.Count(shape.maxCentroids())
	buffered := r.Count(maxBuffered - 1)
	compressions := r.Uint()
	r.Require(centroids+buffered < shape.capacity())
	if err := r.End(); err != nil {
		return nil, err
	}
	d, err := New(int64(shape.compression), pool)
	if err != nil {
		return nil, err
	}
	d.centroids, d.buffered, d.compressions = centroids, buffered, compressions
	return d, nil
}

// Apply implements value.Value.
func (d *Digest) Apply(log []byte, _ *slab.Pool) error {
	r := wire.NewReader(log)
	for r.Len() > 0 {
		word := r.Word()
		if word == replaceWord {
			d.replayReplace(r)
			continue
		}
		x := math.Float64frombits(word)
		r.Require(finite(x))
		if r.Err() == nil {
			d.add(x)
		}
	}
	return r.Err()
}
