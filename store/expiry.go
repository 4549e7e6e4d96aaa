package store

import (
	"container/heap"
	"math"
	"runtime"
	"slices"

	"winnow/internal/value"
)

// An agenda is a heap of the entries that time will change: by their deadline,
// or because their value is a value.Timed.
type agenda []appointment

type appointment struct {
	due   int64
	entry *Entry
}

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].due < a[j].due }
func (a agenda) Swap(i, j int) {
	a[i], a[j] = a[j], a[i]
	a[i].entry.slot, a[j].entry.slot = int32(i+1), int32(j+1)
}

func (a *agenda) Push(x any) {
	*a = append(*a, appointment{entry: x.(*Entry)})
	x.(*Entry).slot = int32(len(*a))
}

func (a *agenda) Pop() any {
	last := len(*a) - 1
	(*a)[last].entry.slot, (*a)[last] = 0, appointment{}
	*a = (*a)[:last]
	if last < cap(*a)/4 {
		*a = slices.Clone(*a)
	}
	return nil
}

// place puts an entry where it now belongs, which may be nowhere.
func (a *agenda) place(e *Entry) {
	due := e.deadline
	if v, ok := e.value.(value.Timed); ok {
		if next := v.Due(); next != 0 && (due == 0 || next < due) {
			due = next
		}
	}
	if due == 0 {
		a.remove(e)
		return
	}
	if e.slot == 0 {
		a.Push(e)
	}
	if at := &(*a)[e.slot-1]; at.due != due {
		at.due = due
		heap.Fix(a, int(e.slot-1))
	}
}

func (a *agenda) remove(e *Entry) {
	if e.slot != 0 {
		heap.Remove(a, int(e.slot-1))
	}
}

func (tx *Tx) expire(e *Entry) {
	origin := tx.Origin
	tx.Origin = 0 // time did it, not the client that came across it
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
		for more := s.shards[i].hasDue(now); more; {
			sw.tx.Lock(locks, true)
			more = sw.sweepSome(&s.shards[i], min(now, sw.tx.Now()))
			sw.tx.Unlock()
			runtime.Gosched() // or it would have the lock again before a waiting client woke
		}
	}
	sw.last = s.now()
	return sw.tx.Position
}

func (sh *shard) hasDue(now int64) bool {
	sh.mu.RLock()
	defer sh.mu.RUnlock()
	for db := range sh.dbs {
		if a := sh.dbs[db].agenda; len(a) > 0 && a[0].due <= now {
			return true
		}
	}
	return false
}

func (sw *Sweeper) sweepSome(sh *shard, now int64) (more bool) {
	done := 0
	for db := range sh.dbs {
		for a := &sh.dbs[db].agenda; len(*a) > 0 && (*a)[0].due <= now; done++ {
			if done == perHold {
				return true
			}
			if e := (*a)[0].entry; sw.tx.expired(e) {
				sw.tx.expire(e)
			} else if sw.advance(e) != nil {
				break // the system is out of memory; the next sweep tries again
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
		for _, at := range slices.Clone(sh.dbs[db].agenda) {
			_ = sw.advance(at.entry) // going back allocates nothing; anything else is still due
		}
	}
}

func (sw *Sweeper) advance(e *Entry) (err error) {
	if v, ok := e.value.(value.Timed); ok {
		sw.tx.Update(e, func(edit *value.Edit) { err = v.Advance(sw.tx.Now(), edit) })
	}
	return err
}
