package store

import (
	"sync/atomic"

	"winnow/internal/slots"
	"winnow/internal/value"
)

// This file is what a store does differently in a cluster. A shard then holds 64
// consecutive slots, so that work on some slots locks and walks only their shards.
//
// Keys of slots that the group does not own are hidden: they are on their way in or
// out. Scan passes over them, the sweeper leaves them alone, and no command is let near them.

const slotsPerShard = slots.Count / shardCount

// slotCounts has the number of keys in each slot of each database.
type slotCounts [Databases][slots.Count]atomic.Int32

// UseSlots places keys by their slot. It must be called before the store is used.
func (s *Store) UseSlots() { s.slotCounts = new(slotCounts) }

func (c *slotCounts) flush(db int) {
	for slot := range c[db] {
		c[db][slot].Store(0)
	}
}

func (c *slotCounts) swap(a, b int) {
	for slot := range c[a] {
		c[a][slot].Store(c[b][slot].Swap(c[a][slot].Load()))
	}
}

// SlotLocks returns the shards of some slots.
func SlotLocks(set *slots.Set) (locks Locks) {
	for shard, word := range set {
		if word != 0 {
			locks.add(uint8(shard))
		}
	}
	return locks
}

// ShowSlots hides the keys of all other slots, or none if shown is nil. The caller
// holds the write locks of the slots for which that changes anything.
func (s *Store) ShowSlots(shown *slots.Set) { s.shown.Store(shown) }

func (s *Store) isHidden(e *Entry) bool {
	shown := s.shown.Load()
	return shown != nil && !shown.Has(e.slot)
}

// CountKeys returns the number of keys that database 0 has in some slots, hidden or not. It takes no lock.
func (s *Store) CountKeys(set *slots.Set) (keys int64) {
	for slot := range set.Slots() {
		keys += int64(s.slotCounts[0][slot].Load())
	}
	return keys
}

// ShownKeys is CountKeys without the hidden ones.
func (s *Store) ShownKeys(set *slots.Set) int64 {
	if shown := s.shown.Load(); shown != nil {
		set = set.Without(set.Without(shown))
	}
	return s.CountKeys(set)
}

// nextOfSlots returns the first cursor, from this one on, whose shard has keys of the slots; or Cursors.
func (s *Store) nextOfSlots(set *slots.Set, cursor uint64) uint64 {
	for slot := range set.Slots() {
		start := uint64(slot/slotsPerShard) * endOfIndex
		if start+endOfIndex > cursor && s.slotCounts[0][slot].Load() > 0 {
			return max(cursor, start)
		}
	}
	return Cursors
}

// walkSlots visits those of the next few keys that are in the slots. The caller holds the cursor's shard.
func (s *Store) walkSlots(set *slots.Set, cursor uint64, visit func(*Entry)) (next uint64) {
	within := cursor % endOfIndex
	end, _ := s.shards[cursor/endOfIndex].dbs[0].walk(within, perHold, func(e *Entry) {
		if set.Has(e.slot) {
			visit(e)
		}
	})
	return cursor - within + end
}

func cursorLocks(cursor uint64) (locks Locks) {
	locks.add(uint8(cursor / endOfIndex))
	return locks
}

// ScanSlots visits the live keys of some slots that are not hidden, until visit
// reports false. Like Scan, it needs all the locks or none.
func (tx *Tx) ScanSlots(set *slots.Set, visit func(*Entry) bool) {
	s := tx.store
	holding := tx.locks != Locks{}
	wanted := true
	for cursor := s.nextOfSlots(set, 0); wanted && cursor < Cursors; cursor = s.nextOfSlots(set, cursor) {
		if !holding {
			tx.Lock(cursorLocks(cursor), false)
		}
		cursor = s.walkSlots(set, cursor, func(e *Entry) {
			if wanted && !s.isHidden(e) && !tx.expired(e) {
				wanted = visit(e)
			}
		})
		if !holding {
			tx.Unlock()
		}
	}
}

// maxPurgedBytes ends a transaction of PurgeSlots, since freeing a large value takes a while.
const maxPurgedBytes = 64 << 20

// PurgeSlots deletes a few keys of some slots, from cursor on, in a transaction of
// its own. It returns the next cursor, or 0 after the last. doomed tells the slots,
// and is asked again under the lock, since they may have found a use meanwhile.
func (tx *Tx) PurgeSlots(cursor uint64, doomed func() *slots.Set) (next uint64) {
	s := tx.store
	cursor = s.nextOfSlots(doomed(), cursor)
	if cursor >= Cursors {
		return 0
	}
	tx.Lock(cursorLocks(cursor), true)
	defer tx.Unlock()
	var entries []*Entry
	next = s.walkSlots(doomed(), cursor, func(e *Entry) { entries = append(entries, e) })
	var freed int64
	for _, e := range entries {
		if freed > maxPurgedBytes {
			return max(cursor, 1)
		}
		freed += value.Size(e.value)
		tx.Delete(e)
	}
	return next % Cursors
}
