// Package static holds a packed file as a value: a standard filter that can be asked but not changed.
//
// Its one table is the file, byte for byte. Its header is the file's outline, and lookups take
// every size and position from that, so no content of the table can lead one astray.
package static

import (
	"winnow/internal/filter"
	"winnow/internal/packfile"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Type is the type of a packed filter.
var Type = &value.Type{ID: value.PackedID, Name: filter.StandardName, Decode: decode}

// A Filter is a packed filter.
type Filter struct {
	layout *packfile.Layout
	file   slab.Slab
}

var (
	_ filter.Standard   = (*Filter)(nil)
	_ filter.Prefetcher = (*Filter)(nil)
	_ value.Monotone    = (*Filter)(nil)
)

// Open checks the packed file at path, and returns a copy of it as a value.
// For a file of another kind, the error wraps packfile.ErrNotPacked.
func Open(path string, pool *slab.Pool) (*Filter, error) {
	file, err := packfile.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Release() //nolint:errcheck // The copy is made by then.
	return copyOf(file.Layout, file.Bytes, pool)
}

// FromBytes is Open for the content of a file.
func FromBytes(file []byte, pool *slab.Pool) (*Filter, error) {
	layout, err := packfile.Parse(file)
	if err != nil {
		return nil, err
	}
	return copyOf(layout, file, pool)
}

func copyOf(layout *packfile.Layout, file []byte, pool *slab.Pool) (*Filter, error) {
	f, err := newFilter(layout, pool)
	if err != nil {
		return nil, err
	}
	copy(f.file.WritableBytes(0, len(file)), file)
	return f, nil
}

func newFilter(layout *packfile.Layout, pool *slab.Pool) (*Filter, error) {
	f := &Filter{layout: layout}
	if err := pool.Room(f.Overhead() + layout.Size()); err != nil {
		return nil, err
	}
	if err := pool.Init(&f.file, int(layout.Size()/8)); err != nil {
		return nil, err
	}
	return f, nil
}

func decode(header []byte, pool *slab.Pool) (value.Value, error) {
	layout, err := packfile.ParseOutline(header)
	if err != nil {
		return nil, err
	}
	f, err := newFilter(layout, pool)
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Type implements value.Value.
func (*Filter) Type() *value.Type { return Type }

// AppendHeader implements value.Value.
func (f *Filter) AppendHeader(dst []byte) []byte { return f.layout.AppendOutline(dst) }

// AppendTables implements value.Value.
func (f *Filter) AppendTables(dst []*slab.Slab) []*slab.Slab { return append(dst, &f.file) }

// Overhead implements value.Value.
func (f *Filter) Overhead() int64 { return 128 + 24*int64(f.layout.Shards) }

// Apply refuses any change, as none is ever logged.
func (*Filter) Apply(log []byte, _ *slab.Pool) error { return wire.NewReader(log).End() }

// Monotone lets snapshots and dumps read the table as it is, since it never changes.
func (*Filter) Monotone() {}

// Contains implements filter.Filter.
func (f *Filter) Contains(items [][]byte, found []bool, _ filter.Clock) {
	Contains(f.layout, f.file.Bytes(), items, found)
}

// group is how many lookups wait for memory together.
const group = 32

// Contains sets found[i] if a packed file may hold items[i].
func Contains(layout *packfile.Layout, file []byte, items [][]byte, found []bool) {
	if len(items) == 1 || layout.Shards == 0 {
		for i, item := range items {
			found[i] = layout.Contains(file, value.Hash(item, 0))
		}
		return
	}
	var (
		hashes [group]uint64
		probes [group]packfile.Probe
		slots  [3]slab.Address
	)
	for at := 0; at < len(items); at += group {
		n := min(group, len(items)-at)
		value.HashAll(hashes[:n], items[at:], 0)
		for i := range n {
			layout.Locate(&probes[i], hashes[i])
			for j, bit := range probes[i].Bits {
				slots[j] = slab.AddressOf(&file[bit/8])
			}
			slab.PrefetchAddresses(slots[:]) // at once, since a processor drops those of a long burst
		}
		for i := range n {
			found[at+i] = layout.Matches(file, &probes[i])
		}
	}
}

// Prefetch implements filter.Prefetcher.
func (f *Filter) Prefetch(item []byte) {
	if f.layout.Shards == 0 {
		return
	}
	var p packfile.Probe
	f.layout.Locate(&p, value.Hash(item, 0))
	for _, bit := range p.Bits {
		slab.Prefetch(&f.file.Words()[bit/64])
	}
}

// AddNew refuses every item, even one that the filter holds.
func (*Filter) AddNew([][]byte, []bool, filter.Clock, *value.Edit) (int, error) {
	return 0, filter.ErrReadOnly
}

// Cleared refuses.
func (*Filter) Cleared(*slab.Pool) (value.Value, error) { return nil, filter.ErrReadOnly }

// Summary implements filter.Filter.
func (f *Filter) Summary(filter.Clock) filter.Summary {
	return filter.Summary{Kind: "packed", Items: f.layout.Items, Capacity: f.layout.Items, Layers: 1, ErrorTarget: f.layout.Error, ReadOnly: true}
}

// ErrorNow implements filter.Filter.
func (f *Filter) ErrorNow(filter.Clock) float64 { return f.layout.ErrorBound() }

// Layers implements filter.Standard.
func (f *Filter) Layers() []filter.Layer {
	return []filter.Layer{{Bytes: f.file.Size(), Hashes: 3, Capacity: f.layout.Items, Items: f.layout.Items, Error: f.layout.Error}}
}
