package slab

import (
	"slices"
	"sync"
	"sync/atomic"
	"weak"
)

// maxFrozen is how many Frozens may note the writes to one slab. One more costs the oldest its slab.
const maxFrozen = 4

// A Frozen gives a slab as it was at one moment to a reader that may take any time, or
// never come back. It keeps the same notes as a View. But no writer can wait for such a
// reader, so what it holds is charged to the Budget, and it is lost when that has no room.
//
// The protocol:
//
//  1. The reader calls Freeze or Follow under the owner's read lock.
//  2. Each write first saves the old words, under the owner's write lock. If the slab
//     is freed, the Frozen keeps it in memory and takes over its charge.
//  3. The reader calls ReadChunk and Tally under the owner's read lock, or under none once the
//     slab is freed: see Readable. It may read a chunk again, until it calls Pass for a later one.
//  4. It calls Release, under no lock. The next write takes the Frozen off the slab.
//
// At any time the Frozen may be lost, which drops all that it holds: when a note does
// not fit, or when any allocation would be refused. So it never makes a write fail.
//
// mu guards the fields below it. It is taken after frozenSet.mu and undoLinks, and nothing is taken under it.
type Frozen struct {
	budget *Budget
	name   weak.Pointer[Slab] // in the frozenSet

	mu      sync.Mutex
	slab    *Slab // nil once it is lost or released
	undo    *undo // nil if it sees later writes
	charged int64
	freed   bool
	refused bool // the write in progress found no room for its notes
}

// Freeze returns the slab as it is now.
func (s *Slab) Freeze(b *Budget) *Frozen {
	f := s.Follow(b)
	u := &undo{holder: f, frozen: f, tally: s.Tally}
	f.mu.Lock()
	f.undo = u
	f.mu.Unlock()

	undoLinks.Lock()
	defer undoLinks.Unlock()
	s.link(u)
	others := 0
	for older := u.older; older != nil; older = older.older {
		if older.frozen == nil {
			continue
		}
		if !older.frozen.isLost() {
			others++
		}
		if others >= maxFrozen || older.frozen.isLost() {
			older.frozen.lose()
			s.unlink(older)
		}
	}
	return f
}

// Follow is Freeze for a slab whose later writes do no harm. It takes no notes.
func (s *Slab) Follow(b *Budget) *Frozen {
	s.region.retain()
	f := &Frozen{budget: b, slab: s}
	b.frozen.add(s, f)
	return f
}

// Release ends the reader's use. A second call does nothing.
func (f *Frozen) Release() {
	f.budget.frozen.remove(f)
	f.lose()
}

// Readable reports whether the reader may read, given which slabs its lock guards.
func (f *Frozen) Readable(guarded map[*Slab]bool) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.slab == nil || f.freed || guarded[f.slab]
}

// ReadChunk copies a chunk into buf, which must hold ChunkWords, and returns the part
// that it filled. It reports false if the Frozen is lost, or has passed that chunk.
func (f *Frozen) ReadChunk(chunk int, buf []uint64) ([]uint64, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	u := f.undo
	if f.slab == nil || u != nil && chunk < u.unread {
		return nil, false
	}
	words := buf[:copy(buf, chunkOf(f.slab.words, chunk))]
	if u != nil && chunk < len(u.chunks) {
		u.chunks[chunk].restore(words)
	}
	return words, true
}

// Tally returns the slab's Tally. It reports false if the Frozen is lost.
func (f *Frozen) Tally() (uint64, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.slab == nil:
		return 0, false
	case f.undo != nil:
		return f.undo.tally, true
	}
	return f.slab.Tally, true
}

// Pass says that the chunks before this one will not be read again.
func (f *Frozen) Pass(chunk int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.undo != nil {
		f.undo.pass(chunk)
	}
}

// save keeps words [from, to), and reports whether later writes must be saved too.
func (f *Frozen) save(from, to int) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.slab == nil {
		return false
	}
	f.undo.save(f.slab.words, from, to)
	if f.refused {
		f.drop()
	}
	return !f.refused
}

// hold implements holder. The caller holds mu.
func (f *Frozen) hold(bytes int64) bool {
	f.refused = f.refused || f.budget.check(f.budget.Used(), bytes) != nil
	if !f.refused {
		f.give(-bytes)
	}
	return !f.refused
}

// give implements holder. The caller holds mu.
func (f *Frozen) give(bytes int64) {
	f.charged -= bytes
	f.budget.Adjust(-bytes)
}

func (f *Frozen) noteFreed() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.slab == nil {
		return
	}
	f.freed = true
	f.slab = &Slab{words: f.slab.words, Tally: f.slab.Tally, region: f.slab.region} // its owner may reuse the struct
	kept := f.hold(f.slab.Size())
	if !kept {
		f.drop()
	}
}

func (f *Frozen) isLost() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.slab == nil
}

func (f *Frozen) lose() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.drop()
}

// loseIfCharged reports whether that has made any room.
func (f *Frozen) loseIfCharged() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.charged == 0 {
		return false
	}
	f.drop()
	return true
}

// drop lets go of the notes and the slab. The caller holds mu.
func (f *Frozen) drop() {
	if f.slab == nil {
		return
	}
	if f.undo != nil {
		f.undo.pass(len(f.undo.chunks))
		f.undo.chunks = nil
	}
	f.give(f.charged)
	f.slab.region.release()
	f.slab = nil
}

// A frozenSet is a Budget's Frozens that have not been released. It names their
// slabs by weak pointers, so that one which is lost keeps nothing in memory.
type frozenSet struct {
	count atomic.Int64 // so that freeing a slab takes no lock while there are none

	mu     sync.Mutex
	bySlab map[weak.Pointer[Slab]][]*Frozen
}

func (set *frozenSet) add(s *Slab, f *Frozen) {
	set.mu.Lock()
	defer set.mu.Unlock()
	if set.bySlab == nil {
		set.bySlab = map[weak.Pointer[Slab]][]*Frozen{}
	}
	f.name = weak.Make(s)
	set.bySlab[f.name] = append(set.bySlab[f.name], f)
	set.count.Store(int64(len(set.bySlab)))
}

func (set *frozenSet) remove(f *Frozen) {
	set.mu.Lock()
	defer set.mu.Unlock()
	rest := slices.DeleteFunc(set.bySlab[f.name], func(other *Frozen) bool { return other == f })
	if len(rest) > 0 {
		set.bySlab[f.name] = rest
	} else {
		delete(set.bySlab, f.name)
	}
	set.count.Store(int64(len(set.bySlab)))
}

func (set *frozenSet) noteFreed(s *Slab) {
	if set.count.Load() == 0 {
		return
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	for _, f := range set.bySlab[weak.Make(s)] {
		f.noteFreed()
	}
}

// reclaim loses the Frozens that take room, and reports whether there were any.
func (set *frozenSet) reclaim() (reclaimed bool) {
	if set.count.Load() == 0 {
		return false
	}
	set.mu.Lock()
	defer set.mu.Unlock()
	for _, all := range set.bySlab {
		for _, f := range all {
			reclaimed = f.loseIfCharged() || reclaimed
		}
	}
	return reclaimed
}
