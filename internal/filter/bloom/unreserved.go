package bloom

import (
	"errors"

	"winnow/internal/filter"
	"winnow/internal/filter/prefix"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// An Unreserved filter is a standard filter that was given no capacity. Servers hold
// millions of them, so it starts in a small form, which is all in this struct for its first
// few items. When it outgrows that, it hands all its work to a Filter that has no layer.
type Unreserved struct {
	spec  *spec
	large *Filter // nil while it is small
	small prefix.Small
}

const unreservedOverhead = 48

// UnreservedType is the type of an Unreserved filter. Its header is one of
//
//	0 u8 | a header of OverflowingType with no layer, up to its shape | the small set's header
//	1 u8 | a header of OverflowingType
//
// While it is small, its log has opInsert, and then one opOverflow as it becomes large.
var UnreservedType = &value.Type{ID: value.UnreservedID, Name: filter.StandardName,
	Decode: func(header []byte, pool *slab.Pool) (value.Value, error) {
		return asValue(decodeUnreserved(header, pool))
	}}

const (
	formSmall = 0
	formLarge = 1
)

// NewUnreserved returns an empty filter. The capacity and the expansion, which must not
// be 0, size nothing: it reports them, and merges with filters that have the same.
func NewUnreserved(s Settings) (*Unreserved, error) {
	if s.Expansion == 0 {
		return nil, errors.New("a filter that cannot grow needs a capacity")
	}
	s.Overflows = true
	sp, err := specFor(s)
	if err != nil {
		return nil, err
	}
	return newUnreserved(sp), nil
}

// UnreservedBytes estimates the size of an unreserved filter with that error rate and that many items.
func UnreservedBytes(rate float64, items uint64) int64 {
	s := Settings{Capacity: 100, Error: rate}
	return unreservedOverhead + s.overflowBudget(0, 0).Bytes(items)
}

func newUnreserved(sp *spec) *Unreserved {
	u := &Unreserved{spec: sp}
	u.small.Init(u.budget())
	return u
}

func (u *Unreserved) budget() prefix.Budget { return u.spec.overflowBudget(0, 0) }

// Contains implements filter.Filter.
func (u *Unreserved) Contains(items [][]byte, found []bool, clock filter.Clock) {
	if u.large != nil {
		u.large.Contains(items, found, clock)
		return
	}
	for i, item := range items {
		found[i] = u.small.Has(value.Hash(item, u.spec.Seed))
	}
}

// Prefetch implements filter.Prefetcher.
func (u *Unreserved) Prefetch(item []byte) {
	if u.large != nil {
		u.large.Prefetch(item)
		return
	}
	u.small.Prefetch()
}

// AddNew implements filter.Filter.
func (u *Unreserved) AddNew(items [][]byte, added []bool, clock filter.Clock, e *value.Edit) (n int, err error) {
	for u.large == nil && n < len(items) {
		done, err := u.addToSmall(items[n:min(n+group, len(items))], added[n:], e)
		n += done
		if errors.Is(err, prefix.ErrOutgrown) {
			err = u.outgrow(e)
		}
		if err != nil {
			return n, err
		}
	}
	if n == len(items) {
		return n, nil
	}
	done, err := u.large.AddNew(items[n:], added[n:], clock, e)
	return n + done, err
}

// addToSmall is AddNew for one group of items.
func (u *Unreserved) addToSmall(items [][]byte, added []bool, e *value.Edit) (n int, err error) {
	var hashes [group]uint64
	var fresh uint64
	for ; n < len(items); n++ {
		hashes[n] = value.Hash(items[n], u.spec.Seed)
		added[n], err = u.small.Add(hashes[n], e.Pool)
		if err != nil {
			break
		}
		if added[n] {
			fresh |= 1 << n
		}
	}
	e.Log = appendInserts(e.Log, hashes[:], fresh)
	return n, err
}

func (u *Unreserved) outgrow(e *value.Edit) error {
	if err := e.Pool.Room(overflowRoom + u.small.Bytes()); err != nil {
		return err
	}
	if err := u.enlarge(u.budget(), e.Pool); err != nil {
		return err
	}
	e.Log = append(e.Log, opOverflow)
	e.Log = u.budget().Append(e.Log)
	return nil
}

// enlarge moves the small form's items into the large form.
func (u *Unreserved) enlarge(b prefix.Budget, pool *slab.Pool) error {
	set, err := prefix.Unite([]prefix.Source{&u.small}, u.small.Totals(), b, pool)
	if err != nil {
		return err
	}
	large := &Filter{spec: u.spec}
	large.setOverflow(set)
	u.becomeLarge(large)
	return nil
}

func (u *Unreserved) becomeLarge(large *Filter) {
	u.large = large
	u.small = prefix.Small{}
}

// Apply implements value.Value.
func (u *Unreserved) Apply(log []byte, pool *slab.Pool) error {
	for r := wire.NewReader(log); r.Len() > 0; {
		if err := u.applyEntry(r.Byte(), r, pool); err != nil {
			return err
		}
	}
	return nil
}

func (u *Unreserved) applyEntry(op byte, r *wire.Reader, pool *slab.Pool) error {
	switch {
	case u.large != nil:
		return u.large.applyEntry(op, r, pool)
	case op == opOverflow:
		budget := prefix.ReadBudget(r)
		if r.Err() != nil {
			return r.Err()
		}
		return u.enlarge(budget, pool)
	case op != opInsert:
		return wire.ErrMalformed
	}
	var buf [group]uint64
	hashes := readHashes(r, &buf)
	if r.Err() != nil {
		return r.Err()
	}
	for _, hash := range hashes {
		if _, err := u.small.Add(hash, pool); err != nil {
			return err
		}
	}
	return nil
}

// Cleared implements filter.Filter.
func (u *Unreserved) Cleared(*slab.Pool) (value.Value, error) { return newUnreserved(u.spec), nil }

// Summary implements filter.Filter.
func (u *Unreserved) Summary(clock filter.Clock) filter.Summary {
	if u.large != nil {
		return u.large.Summary(clock)
	}
	s := filter.Summary{Kind: "bloom", ErrorTarget: u.spec.Error, Expansion: u.spec.Expansion}
	countOverflow(&s, u.spec.Capacity, u.small.Totals().Items)
	return s
}

// ErrorNow implements filter.Filter.
func (u *Unreserved) ErrorNow(clock filter.Clock) float64 {
	if u.large != nil {
		return u.large.ErrorNow(clock)
	}
	return u.small.Totals().Rate.Chance()
}

// Layers implements filter.Standard.
func (u *Unreserved) Layers() []filter.Layer {
	if u.large != nil {
		return u.large.Layers()
	}
	return []filter.Layer{u.spec.describeOverflow(u.spec.Capacity, u.small.Totals().Items, u.small.Bytes(), u.budget())}
}

// Type implements value.Value.
func (u *Unreserved) Type() *value.Type { return UnreservedType }

// MonotoneTables implements value.PartlyMonotone.
func (u *Unreserved) MonotoneTables() int {
	if u.large != nil {
		return u.large.MonotoneTables()
	}
	return 0
}

// KeepOthers implements value.PartlyMonotone.
func (u *Unreserved) KeepOthers() []*slab.Kept {
	if u.large != nil {
		return u.large.KeepOthers()
	}
	return nil
}

// Overhead implements value.Value.
func (u *Unreserved) Overhead() int64 {
	if u.large != nil {
		return unreservedOverhead + u.large.Overhead()
	}
	return unreservedOverhead + u.small.Overhead()
}

// AppendTables implements value.Value. The small form has none.
func (u *Unreserved) AppendTables(dst []*slab.Slab) []*slab.Slab {
	if u.large != nil {
		return u.large.AppendTables(dst)
	}
	return dst
}

// AppendHeader implements value.Value.
func (u *Unreserved) AppendHeader(dst []byte) []byte {
	if u.large != nil {
		return u.large.AppendHeader(append(dst, formLarge))
	}
	dst = u.spec.append(append(dst, formSmall), 0)
	return u.small.AppendHeader(dst)
}

func decodeUnreserved(header []byte, pool *slab.Pool) (*Unreserved, error) {
	r := wire.NewReader(header)
	if form := r.Count(formLarge); form == formLarge {
		large, err := readFilter(r, true, pool)
		if err != nil {
			return nil, err
		}
		return &Unreserved{spec: large.spec, large: large}, nil
	}
	stored, layers := readSpec(r, true)
	r.Require(layers == 0)
	u := new(Unreserved)
	u.small.Decode(r)
	if err := r.End(); err != nil {
		return nil, err
	}
	u.spec = storedSpec(stored)
	return u, nil
}
