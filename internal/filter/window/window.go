// Package window holds the filter that forgets: an item is found for one window
// after its last add, and is gone by 13/12 of a window.
//
// Time is cut into ticks of a twelfth of the window. The filter is a cuckoo
// table (Fan, Andersen, Kaminsky and Mitzenmacher, 2014) whose entries are a
// fingerprint and the tick of the last add. An entry is live in its own tick and
// the 12 after it. Adding an item that is there only rewrites the tick, so an
// item that keeps coming takes one entry.
//
// The first table is sized for even traffic. An item that it cannot take goes to
// a further table, and such tables are dropped again once they are empty. Each
// table has a limit of entries, and the rates at those limits sum to at most the
// filter's rate.
//
// Only Advance reads the time into the filter, and it logs what it read. Replay
// therefore needs no clock. A lookup changes nothing: it works out from its own
// clock which entries are live, so it is right even if nobody calls Advance.
package window

import (
	"math/rand/v2"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// Settings are what a user chooses about a filter.
type Settings struct {
	Capacity uint64 // distinct items in one window
	Error    float64
	WindowMs int64
	Seed     uint64
	// Expansion is the factor between the sizes of later tables; 1 counts as 2.
	// With 0, the filter refuses items past its capacity.
	Expansion uint32
	// ExpireIdle has the key deleted once the filter has forgotten its last item.
	ExpireIdle bool
}

// A Filter is a standard filter that forgets.
type Filter struct {
	settings Settings
	timeline
	first table // the others hang from it
}

var (
	_ filter.Window     = (*Filter)(nil)
	_ filter.Prefetcher = (*Filter)(nil)
	_ value.Expiring    = (*Filter)(nil)
	_ value.Blocked     = (*Filter)(nil)
)

// newSalt gives each table after the first a hash that clients cannot predict. So
// items that were chosen to collide can make a filter add one table, and no more.
var newSalt = rand.Uint64

// New returns an empty filter.
func New(s Settings, pool *slab.Pool) (*Filter, error) {
	first, err := s.firstShape()
	if err != nil {
		return nil, err
	}
	return newFilter(s, first, pool)
}

func newFilter(s Settings, first shape, pool *slab.Pool) (*Filter, error) {
	f := &Filter{settings: s}
	if err := f.first.init(first, pool); err != nil {
		return nil, err
	}
	return f, nil
}

// Cleared implements filter.Filter.
func (f *Filter) Cleared(pool *slab.Pool) (value.Value, error) {
	empty, err := newFilter(f.settings, f.first.shape, pool)
	if err != nil {
		return nil, err
	}
	if f.settings.ExpireIdle {
		empty.timeline = f.timeline // so that the empty filter is still due, and expires then
	}
	return empty, nil
}

func (f *Filter) last() *table {
	t := &f.first
	for t.next != nil {
		t = t.next
	}
	return t
}

// Summary implements filter.Filter.
func (f *Filter) Summary(clock filter.Clock) filter.Summary {
	s := filter.Summary{
		Kind: "window", Capacity: f.settings.Capacity, ErrorTarget: f.settings.Error,
		Expansion: f.settings.Expansion, WindowMs: f.settings.WindowMs,
	}
	now := f.readingTick(clock)
	for t := &f.first; t != nil; t = t.next {
		s.Items += t.itemsAt(now)
		s.Layers++
		if t.level > 0 && s.Expansion > 0 {
			s.Capacity += t.limit
		}
	}
	return s
}

// Fill implements filter.Window.
func (f *Filter) Fill(clock filter.Clock) float64 {
	return min(1, float64(f.itemsInWindow(f.readingTick(clock)))/float64(f.settings.Capacity))
}

// itemsInWindow leaves out the oldest live tick, whose items may be more than a window old.
func (f *Filter) itemsInWindow(now uint64) (items uint64) {
	for t := &f.first; t != nil; t = t.next {
		items += t.itemsAt(now + 1)
	}
	return items
}

// ErrorNow implements filter.Filter.
func (f *Filter) ErrorNow(clock filter.Clock) float64 {
	now := f.readingTick(clock)
	allMiss := 1.0
	var rate float64
	for t := &f.first; t != nil; t = t.next {
		hit := min(1, t.rate(t.entries().liveAt(now)))
		rate += allMiss * hit
		allMiss *= 1 - hit
	}
	return min(1, rate)
}

// Layers implements filter.Standard. An item has two buckets, which it gives as hashes.
func (f *Filter) Layers() (layers []filter.Layer) {
	for t := &f.first; t != nil; t = t.next {
		layers = append(layers, filter.Layer{
			Bytes: t.slab.Size(), Hashes: 2, Capacity: t.limit, Items: t.entries().total(), Error: t.rate(t.limit),
		})
	}
	layers[0].Capacity = f.settings.Capacity
	return layers
}
