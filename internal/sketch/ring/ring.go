// Package ring makes a sketch forget. It keeps nine sketches, the slices, each for an
// eighth of a window. Events go into the newest, and a reader sums those that are live.
//
//	age     8     7     6     5     4     3     2     1     0
//	     |-----|-----|-----|-----|-----|-----|-----|-----|--+--|
//	        '--------------------- a window ----------------' now
//
// An event is live for the rest of its own slice and for eight more: at
// least a window, and at most 1.125.
//
// There is no timer. A writer first turns the ring to its own time, which replaces
// the expired slices by blank ones, and logs that turn so that replay needs no clock.
// A reader changes nothing: it leaves out the slices that a turn would replace.
//
// Slices begin at multiples of their length since 1970, so all rings of one window are
// in step. If the clock goes back past the start of the newest slice, that slice begins
// again. Events then stay longer, none goes early, and the ring is out of step until it has emptied.
//
//	header  the window in milliseconds (varint), the newest slice's start (zigzag
//	        varint), and each slice's header after its length, the newest first
//	tables  the slices', in that order
//	a turn  how many slices have begun (varint), the new start (zigzag varint)
package ring

import (
	"fmt"
	"slices"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const (
	perWindow = 8
	// Slices is how many sketches a ring has.
	Slices = perWindow + 1
	// MaxWindowMs is the longest window, 100 years.
	MaxWindowMs = 100 * 365 * 24 * 3600 * 1000

	// MaxTime is the latest time that a ring takes. Nothing that is computed from it wraps.
	MaxTime = maxStart / perWindow

	maxStart = 1 << 60
)

var errWindow = fmt.Errorf("a window lasts from 1 to %d milliseconds", MaxWindowMs)

// A Slice is the sketch of an eighth of a window. S is its own type.
type Slice[S any] interface {
	value.Value
	// Empty reports, from the header alone, whether nothing has been counted.
	Empty() bool
	// Blank returns an empty sketch of the same shape.
	Blank(pool *slab.Pool) (S, error)
}

// A Ring is the slices of one window. The times that its methods take are Unix milliseconds.
type Ring[S Slice[S]] struct {
	windowMs int64
	// start is when the newest slice began, in eighths of a millisecond. In that unit a slice lasts windowMs.
	start int64
	byAge [Slices]S
}

// New returns a ring of an empty sketch and eight more like it. If it fails, it frees the sketch.
func New[S Slice[S]](windowMs int64, first S, pool *slab.Pool) (Ring[S], error) {
	r := Ring[S]{windowMs: windowMs}
	err := pool.Room(first.Overhead() + (Slices-1)*value.Size(first))
	if windowMs < 1 || windowMs > MaxWindowMs {
		err = errWindow
	}
	if err == nil {
		err = fill(r.byAge[1:], pool, func() (S, error) { return first.Blank(pool) })
	}
	if err != nil {
		value.Free(first, pool)
		return r, err
	}
	r.byAge[0] = first
	return r, nil
}

// fill makes a sketch for each place. If one fails, it frees the others.
func fill[S Slice[S]](places []S, pool *slab.Pool, next func() (S, error)) error {
	for i := range places {
		s, err := next()
		if err != nil {
			free(places[:i], pool)
			return err
		}
		places[i] = s
	}
	return nil
}

func free[S Slice[S]](sketches []S, pool *slab.Pool) {
	for _, s := range sketches {
		value.Free(s, pool)
	}
}

// WindowMs returns the length of the window.
func (r *Ring[S]) WindowMs() int64 { return r.windowMs }

// All returns the slices as of the last turn, the newest first.
func (r *Ring[S]) All() []S { return r.byAge[:] }

// Live returns those of them whose events still count.
func (r *Ring[S]) Live(now int64) []S { return r.byAge[:Slices-r.begunBy(now)] }

// Aged returns the slice that has an age at a time, unless that began after the last turn.
func (r *Ring[S]) Aged(age int, now int64) (s S, exists bool) {
	age -= r.begunBy(now)
	if age < 0 {
		return s, false
	}
	return r.byAge[age], true
}

// countsAny reports whether any events still count.
func (r *Ring[S]) countsAny(now int64) bool {
	return slices.ContainsFunc(r.Live(now), func(s S) bool { return !s.Empty() })
}

// begunBy returns how many slices have begun since the newest, up to Slices.
func (r *Ring[S]) begunBy(now int64) int {
	elapsed := perWindow*now - r.start
	if elapsed < r.windowMs {
		return 0
	}
	return int(min(elapsed/r.windowMs, Slices))
}

// oldestInUse returns the age of the oldest slice that is not empty, or -1.
func (r *Ring[S]) oldestInUse() int {
	age := Slices - 1
	for age >= 0 && r.byAge[age].Empty() {
		age--
	}
	return age
}

// Due returns when the next events expire, or 0 if there are none.
func (r *Ring[S]) Due() int64 {
	age := r.oldestInUse()
	if age < 0 {
		return 0
	}
	end := r.start + int64(Slices-age)*r.windowMs
	return max(1, (end+perWindow-1)/perWindow)
}

// A Turn moves a ring on, or starts its newest slice again.
type Turn struct {
	begun int
	start int64
}

// TurnTo returns the turn that brings the ring to now, and whether there is need of one.
func (r *Ring[S]) TurnTo(now int64) (t Turn, needed bool) {
	eighths := perWindow * now
	t.begun = r.begunBy(now)
	switch {
	case t.begun == 0 && eighths >= r.start:
		return Turn{start: r.start}, false
	case !r.countsAny(now):
		t.start = eighths - eighths%r.windowMs
	default:
		t.start = min(r.start+int64(t.begun)*r.windowMs, eighths)
	}
	return t, true
}

// Apply makes a turn, and reports whether any events expired. No limit on
// memory refuses it, as each blank slice replaces one of its size.
func (r *Ring[S]) Apply(t Turn, pool *slab.Pool) (expired bool, _ error) {
	kept := Slices - t.begun
	var blanks [Slices]S
	inUse := max(r.oldestInUse()+1-kept, 0) // the first so many of the expired slices
	err := pool.WithoutLimit(func() error {
		return fill(blanks[:inUse], pool, func() (S, error) { return r.byAge[0].Blank(pool) })
	})
	if err != nil {
		return false, err
	}
	free(r.byAge[kept:][:inUse], pool)
	copy(blanks[inUse:], r.byAge[kept+inUse:])
	copy(r.byAge[t.begun:], r.byAge[:kept])
	copy(r.byAge[:t.begun], blanks[:])
	r.start = t.start
	return inUse > 0, nil
}

// Follow times the slices of r, which are about to be filled from those that have the
// same age in the sources at now, so that no event expires before it would have there.
func (r *Ring[S]) Follow(sources []*Ring[S], now int64) {
	var starts []int64
	for _, source := range sources {
		if source.countsAny(now) {
			turn, _ := source.TurnTo(now)
			starts = append(starts, turn.start)
		}
	}
	if starts != nil {
		r.start = slices.Max(starts)
	}
}

// AppendTo appends the turn to a log.
func (t Turn) AppendTo(log []byte) []byte {
	return wire.AppendInt(wire.AppendUint(log, uint64(t.begun)), t.start)
}

// ReadTurn reads what AppendTo wrote.
func ReadTurn(in *wire.Reader) Turn { return Turn{begun: in.Count(Slices), start: readStart(in)} }

func readStart(in *wire.Reader) int64 {
	start := in.Int()
	in.Require(start >= -maxStart && start <= maxStart)
	return start
}

// Overhead returns the bytes that the slices hold outside their tables.
func (r *Ring[S]) Overhead() (bytes int64) {
	for _, s := range r.byAge {
		bytes += s.Overhead()
	}
	return bytes
}

// AppendTables appends the tables of the slices.
func (r *Ring[S]) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for _, s := range r.byAge {
		dst = s.AppendTables(dst)
	}
	return dst
}

// AppendHeader appends all of the state that is not in the tables.
func (r *Ring[S]) AppendHeader(dst []byte) []byte {
	dst = wire.AppendInt(wire.AppendUint(dst, uint64(r.windowMs)), r.start)
	var header []byte
	for _, s := range r.byAge {
		header = s.AppendHeader(header[:0])
		dst = wire.AppendBytes(dst, header)
	}
	return dst
}

// Decode reads what AppendHeader wrote. layout is that of S, and shapeOf must be the same for all slices.
func Decode[S Slice[S], Shape comparable](in *wire.Reader, layout *value.Type, shapeOf func(S) Shape, pool *slab.Pool) (Ring[S], error) {
	r := Ring[S]{windowMs: int64(in.Count(MaxWindowMs)), start: readStart(in)}
	in.Require(r.windowMs > 0)
	err := fill(r.byAge[:], pool, func() (s S, _ error) {
		header := in.Bytes()
		if in.Err() != nil {
			return s, in.Err()
		}
		v, err := layout.Decode(header, pool)
		if err != nil {
			return s, err
		}
		return v.(S), nil
	})
	if err != nil {
		return r, err
	}
	if slices.ContainsFunc(r.byAge[1:], func(s S) bool { return shapeOf(s) != shapeOf(r.byAge[0]) }) {
		free(r.byAge[:], pool)
		return r, wire.ErrMalformed
	}
	return r, nil
}
