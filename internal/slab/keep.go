package slab

import (
	"slices"
	"sync"
	"sync/atomic"
)

// A Keeper lets any number of slow readers see a small slab as it was when each began.
// Unlike a View, which serves one reader that only moves forward, it copies the whole
// slab at the first change. The slab's owner holds the Keeper beside the slab.
//
// The protocol:
//
//  1. A reader calls Keep under the owner's read lock. Readers that begin between
//     the same two changes share one Kept.
//  2. The owner calls BeforeChange under its write lock, before it changes or frees the
//     slab. If a reader remains, that copies the slab into the Kept and charges the
//     budget. If the budget has no room, the readers lose the slab and the change goes on.
//  3. A reader calls Read under the owner's read lock, as often as it likes.
//  4. It calls Release once, under no lock. The last release gives the charge back.
//
// A Kept's mutex guards its fields, and is taken last of all locks.
type Keeper struct{ kept atomic.Pointer[Kept] }

// A Kept is a slab as it was at one moment.
type Kept struct {
	mu      sync.Mutex
	readers int
	changed bool
	copy    *Slab // on the heap, so that it outlives a release during a read
	budget  *Budget
}

// Keep returns the slab as it is now.
func (k *Keeper) Keep() *Kept {
	k.kept.CompareAndSwap(nil, new(Kept))
	kept := k.kept.Load()
	kept.mu.Lock()
	defer kept.mu.Unlock()
	kept.readers++
	return kept
}

// BeforeChange saves s for the readers that need it as it is.
func (k *Keeper) BeforeChange(s *Slab, pool *Pool) {
	if k.kept.Load() != nil {
		k.kept.Swap(nil).save(s, pool)
	}
}

func (k *Kept) save(s *Slab, pool *Pool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.changed = true
	if k.readers == 0 {
		return
	}
	// This charges the budget directly, so that the limit holds in replay too.
	if err := pool.Budget.check(pool.Budget.Used(), s.Size()); err != nil {
		return
	}
	pool.Budget.Adjust(s.Size())
	k.budget = pool.Budget
	k.copy = &Slab{words: slices.Clone(s.words), Tally: s.Tally}
}

// Read reports whether the slab has changed, and if so returns a copy of what it
// was. The copy is nil if there was no room for it.
func (k *Kept) Read() (old *Slab, changed bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.copy, k.changed
}

// Release ends one reader's use.
func (k *Kept) Release() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.readers--
	if k.readers == 0 && k.copy != nil {
		k.budget.Adjust(-k.copy.Size())
		k.copy = nil
	}
}
