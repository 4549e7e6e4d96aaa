// Package value says what the keyspace needs of the things that it holds.
//
// A value is a header, which is small, and tables, which may be huge. Copying,
// saving, loading, dumping and freeing are written once in those terms.
package value

import "winnow/internal/slab"

// A Type is one layout of value.
type Type struct {
	// ID names the layout in files and dumps. It is never reused.
	ID byte
	// Name is what TYPE answers.
	Name string
	// Decode rebuilds a value from its header, with tables of zeros for the
	// caller to fill. It keeps no reference to header, and when it fails it
	// leaves nothing taken from pool. Headers and tables can come from a client:
	// whatever they hold, the value must not panic or hang.
	Decode func(header []byte, pool *slab.Pool) (Value, error)
}

// A Value is a filter or a sketch. Its methods that change nothing run
// concurrently, under a read lock; the others run alone.
type Value interface {
	Type() *Type
	// AppendHeader appends all of the state that is not in the tables.
	AppendHeader(dst []byte) []byte
	// AppendTables appends the tables, in an order that the header fixes.
	AppendTables(dst []*slab.Slab) []*slab.Slab
	// Overhead returns, in constant time, the bytes held outside the tables' words.
	Overhead() int64
	// Apply repeats the changes that were appended to an Edit's Log, one or
	// several end to end. The result is the same bit for bit: it depends on no
	// clock, setting or limit. A malformed log is an error, never a panic.
	Apply(log []byte, pool *slab.Pool) error
}

// An Edit is given to a method that changes a value. A method that changes
// nothing appends nothing.
type Edit struct {
	Pool *slab.Pool
	// Log receives what Apply needs to repeat the change. What it already holds is not the value's.
	Log []byte
}

// A Merger is a value that can take in others.
type Merger interface {
	Value
	// Merge combines sources, which may include the value itself, as plan says.
	// It runs both live and in replay, so it is as deterministic as Apply. When
	// it fails it has changed nothing.
	Merge(plan []byte, sources []Value, pool *slab.Pool) error
}

// A Monotone value only ever turns bits on in its tables, and Apply does not
// depend on which are on. A snapshot may therefore hold later bits.
type Monotone interface {
	Value
	Monotone()
}

// A PartlyMonotone value is like a Monotone one in its first tables. Its other tables
// change in any way, and are small enough to be copied while a client waits.
type PartlyMonotone interface {
	Value
	// MonotoneTables returns how many of the first tables only ever turn bits on.
	MonotoneTables() int
	// KeepOthers keeps each of the other tables as it is now, and returns them in
	// order. It needs only a read lock. The caller releases them.
	KeepOthers() []*slab.Kept
}

// MonotoneTables returns how many of the first tables of v only ever turn bits on, given how many it has.
func MonotoneTables(v Value, tables int) int {
	switch v := v.(type) {
	case Monotone:
		return tables
	case PartlyMonotone:
		return v.MonotoneTables()
	}
	return 0
}

// A Timed value changes as time passes. Times are Unix milliseconds.
type Timed interface {
	Value
	// Due returns when Advance next has work to do, or 0 for never.
	Due() int64
	// Advance brings the value up to now, which may be earlier than before.
	Advance(now int64, e *Edit) error
}

// An Expiring value can outlive its use. Its key is then deleted, as at a deadline.
type Expiring interface {
	Timed
	// Expired is asked after the Advance that was due.
	Expired() bool
}

// A Blocked value has tables that are made of blocks. A copy whose blocks were
// each read at one moment, in order and after the header, holds every item that
// the value held at the start. So a dump may read it while it changes.
type Blocked interface {
	Value
	// BlockWords returns the size of a block in each table. A table's last block may be shorter.
	BlockWords() []int
}

// A Draft is a value that is still being put together.
type Draft interface {
	Value
	// Finished returns nil, or else the value, with the same tables, that now takes its place.
	Finished() Value
}

// Tables returns the tables of v.
func Tables(v Value) []*slab.Slab { return v.AppendTables(nil) }

// Size returns the bytes that v holds.
func Size(v Value) int64 {
	size := v.Overhead()
	for _, t := range Tables(v) {
		size += t.Size()
	}
	return size
}

// Free gives the tables of v back.
func Free(v Value, pool *slab.Pool) {
	for _, t := range Tables(v) {
		pool.Free(t)
	}
}

// Clone returns a copy of v that shares nothing with it.
func Clone(v Value, pool *slab.Pool) (Value, error) {
	if err := pool.Room(Size(v)); err != nil {
		return nil, err
	}
	clone, err := v.Type().Decode(v.AppendHeader(nil), pool)
	if err != nil {
		return nil, err
	}
	sources := Tables(v)
	for i, t := range Tables(clone) {
		t.CopyFrom(sources[i])
	}
	return clone, nil
}
