package dump

import (
	"errors"
	"slices"
	"weak"

	"github.com/cespare/xxhash/v2"

	"winnow/internal/slab"
	"winnow/internal/value"
)

var (
	errChanged = errors.New("the filter changed during the dump: start again, or COPY it and dump the copy")
	errNoRoom  = errors.New("the filter changed during the dump, and 'maxmemory' left no room to keep what it was: start again")
	errGone    = errors.New("the filter was replaced or cleared, or its window moved on, during the dump: start again")
)

// A Watch tells whether a key has changed since the watch began.
type Watch interface {
	Changed() bool
	Stop()
}

// A source is where a dump reads a filter's tables. It must give every item that
// they held at the first step, and has five ways to do so:
//
//   - It keeps copies of the tables.
//   - It freezes the tables, which works for any value.
//   - It reads the live tables, if their bits only turn on, or else a whole block at a time.
//   - It reads a live table until that changes, and from then on a copy that the filter
//     has kept for it. It fails if the server had no room for the copy.
//   - It reads the live tables, and fails once a watch says that the key has changed.
type source struct {
	layout layout
	copies []*slab.Slab
	frozen []*slab.Frozen
	digest uint64                    // of the copies
	live   []weak.Pointer[slab.Slab] // weak, so that a dump that is given up keeps no deleted filter in memory
	kept   []*slab.Kept              // for the last tables
	watch  Watch

	blockWords []int // of a value.Blocked
}

func copySource(v value.Value, l layout) (source, error) {
	s := source{layout: l}
	digest := xxhash.New()
	pool := slab.NewPool(0) // a full server must still let its filters leave
	for _, t := range tablesOf(v) {
		twin, err := pool.New(t.Len())
		if err != nil {
			return s, err
		}
		twin.CopyFrom(t)
		_, _ = digest.Write(twin.Bytes()) // never fails
		s.copies = append(s.copies, twin)
	}
	s.digest = digest.Sum64()
	return s, nil
}

func liveSource(v value.Value, l layout, watch func() Watch) source {
	s := source{layout: l}
	for _, t := range value.Tables(v) {
		s.live = append(s.live, weak.Make(t))
	}
	switch v := v.(type) {
	case value.Monotone:
	case value.PartlyMonotone:
		s.kept = v.KeepOthers()
	case value.Blocked:
		s.blockWords = v.BlockWords()
	default:
		s.watch = watch()
	}
	return s
}

func (s source) release() {
	if s.watch != nil {
		s.watch.Stop()
	}
	for _, f := range s.frozen {
		f.Release()
	}
	for _, kept := range s.kept {
		kept.Release()
	}
}

// keptCopy reports whether table i has changed since it was kept, and returns what it was.
func (s source) keptCopy(i int) (old *slab.Slab, changed bool) {
	firstKept := len(s.live) - len(s.kept)
	if i < firstKept {
		return nil, false
	}
	return s.kept[i-firstKept].Read()
}

func (s source) changed() bool { return s.watch != nil && s.watch.Changed() }

// interchangeable reports whether either source may serve the other's dump.
func (s source) interchangeable(other source) bool {
	return slices.Equal(s.layout, other.layout) && s.digest == other.digest && slices.Equal(s.frozen, other.frozen) &&
		slices.Equal(s.live, other.live) && slices.Equal(s.kept, other.kept) && s.changed() == other.changed()
}

// tableSet returns the tables of v, which may be nil.
func tableSet(v value.Value) map[*slab.Slab]bool {
	set := map[*slab.Slab]bool{}
	if v != nil {
		for _, t := range value.Tables(v) {
			set[t] = true
		}
	}
	return set
}

// bodyFrom returns a body that can be read from a position on, given the value that the key holds now.
func (s source) bodyFrom(position int64, now value.Value) (body, error) {
	if s.copies != nil {
		return body{layout: s.layout, tables: s.copies}, nil
	}
	if s.frozen != nil {
		return s.frozenBodyFrom(position, now)
	}
	if s.changed() {
		return body{}, errChanged
	}
	current := tableSet(now)
	b := body{layout: s.layout, tables: make([]*slab.Slab, len(s.live)), blockWords: s.blockWords}
	for i := s.layout.table(position); i < len(s.live); i++ {
		old, changed := s.keptCopy(i)
		if changed && old == nil {
			return body{}, errNoRoom
		}
		if changed {
			b.tables[i] = old
			continue
		}
		// A table that has left the value may have been unmapped.
		b.tables[i] = s.live[i].Value()
		if !current[b.tables[i]] {
			return body{}, errGone
		}
	}
	return b, nil
}
