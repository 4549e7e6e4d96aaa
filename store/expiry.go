package store

import (
	"container/heap"
	"math"
	"runtime"
	"slices"

	"winnow/internal/value"
)

// An expiryHeap orders the entries that time will change, soonest first: those with
// a deadline, and those whose value is a value.Timed. It implements heap.Interface.
//
// An entry may stand earlier than it is due, but never later, unless it was hidden. Many clients push a
// key's deadline back at every write, and that leaves the heap alone. The sweeper
// moves the entry when it meets it.
type expiryHeap []dueEntry

type dueEntry struct {
	due   int64
	entry *Entry
}

func (h expiryHeap) Len() int           { return len(h) }
func (h expiryHeap) Less(i, j int) bool { return h[i].due < h[j].due }
func (h expiryHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].entry.heapIndex = int32(i + 1)
	h[j].entry.heapIndex = int32(j + 1)
}

func (h *expiryHeap) Push(x any) {
	e := x.(*Entry)
	*h = append(*h, dueEntry{entry: e})
	e.heapIndex = int32(len(*h))
}

func (h *expiryHeap) Pop() any {
	last := len(*h) - 1
	(*h)[last].entry.heapIndex = 0
	(*h)[last] = dueEntry{}
	*h = (*h)[:last]
	if last < cap(*h)/4 {
		*h = slices.Clone(*h)
	}
	return nil
}

// place puts an entry where it now belongs, which may be nowhere.
func (h *expiryHeap) place(e *Entry) {
	due := e.deadline
	if v, ok := e.value.(value.Timed); ok {
		if next := v.Due(); next != 0 && (due == 0 || next < due) {
			due = next
		}
	}
	if due == 0 {
		h.remove(e)
		return
	}
	if e.heapIndex == 0 {
		h.Push(e)
	}
	if at := &(*h)[e.heapIndex-1]; at.due != due {
		at.due = due
		heap.Fix(h, int(e.heapIndex-1))
	}
}

func (h *expiryHeap) remove(e *Entry) {
	if e.heapIndex != 0 {
		heap.Remove(h, int(e.heapIndex-1))
	}
}

func (h expiryHeap) hasDue(now int64) bool { return len(h) > 0 && h[0].due <= now }

func (tx *Tx) expire(e *Entry) {
	origin := tx.Origin
	tx.Origin = 0 // the client that came across the key is not the author of its deletion
	tx.Delete(e)
	tx.Origin = origin
	tx.store.expired.Add(1)
}

// A Sweeper deletes expired keys and advances timed values that nobody touches.
type Sweeper struct {
	tx   *Tx
	last int64 // when the previous sweep ended
}

// NewSweeper returns a Sweeper, for one goroutine.
func (s *Store) NewSweeper() *Sweeper {
	return &Sweeper{tx: s.NewTx(0), last: math.MaxInt64} // the clock may have gone back since the data was saved
}

// Sweep does all that is due, a few keys per hold of a lock. It returns the
// journal's position after its changes.
func (sw *Sweeper) Sweep() (position uint64) {
	s := sw.tx.store
	now := s.now()
	for i := range s.shards {
		var locks Locks
		locks.add(uint8(i))
		if now < sw.last {
			sw.rewind(&s.shards[i], locks)
		}
		for more := s.hasDue(&s.shards[i], now); more; {
			sw.tx.Lock(locks, true)
			more = sw.sweepSome(&s.shards[i], min(now, sw.tx.Now()))
			sw.tx.Unlock()
			runtime.Gosched() // otherwise the sweeper would have the lock again before a waiting client woke
		}
	}
	sw.last = s.now()
	return sw.tx.Position
}

func (s *Store) hasDue(sh *shard, now int64) bool {
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	if s.keepsExpired {
		return false
	}
	for db := range sh.dbs {
		if sh.dbs[db].expiries.hasDue(now) {
			return true
		}
	}
	return false
}

// hiddenPause is the milliseconds until the sweeper looks again at a key that was due while it was hidden.
const hiddenPause = 100

func (sw *Sweeper) sweepSome(sh *shard, now int64) (more bool) {
	if sw.tx.store.keepsExpired { // since hasDue was asked
		return false
	}
	done := 0
	for db := range sh.dbs {
		for h := &sh.dbs[db].expiries; h.hasDue(now); done++ {
			if done == perHold || done > 0 && sw.tx.store.snapshotIsBehind() {
				return true
			}
			e := (*h)[0].entry
			if sw.tx.store.isHidden(e) {
				(*h)[0].due = now + hiddenPause
				heap.Fix(h, 0)
				continue
			}
			if sw.tx.expired(e) {
				sw.tx.expire(e)
				continue
			}
			if err := sw.advance(e); err != nil {
				break // the system is out of memory; the next sweep tries again
			}
			if e.heapIndex != 0 {
				h.place(e)
			}
		}
	}
	return false
}

// rewind lets a shard's timed values see that the clock has gone back.
func (sw *Sweeper) rewind(sh *shard, locks Locks) {
	sw.tx.Lock(locks, true)
	defer sw.tx.Unlock()
	for db := range sh.dbs {
		for _, at := range slices.Clone(sh.dbs[db].expiries) {
			if !sw.tx.store.isHidden(at.entry) {
				_ = sw.advance(at.entry) // going back allocates nothing; anything else is still due
			}
		}
	}
}

func (sw *Sweeper) advance(e *Entry) (err error) {
	if v, ok := e.value.(value.Timed); ok {
		sw.tx.Update(e, func(edit *value.Edit) { err = v.Advance(sw.tx.Now(), edit) })
	}
	if v, ok := e.value.(value.Expiring); ok && v.Expired() {
		sw.tx.expire(e)
	}
	return err
}
