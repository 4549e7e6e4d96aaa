package slab

import (
	"errors"
	"sync"
	"sync/atomic"
)

// ErrOverrun is why a snapshot fails when its Backlog is overrun.
var ErrOverrun = errors.New("one command or transaction replaced more data than 'maxmemory' leaves room to keep for the snapshot")

// A Backlog counts the memory that a snapshot holds because it has yet to write
// it: copies, which are its views' notes and whatever its owner adds with Take,
// and slabs that were freed while a view was open on them. None of that is
// charged to the Budget.
//
// It has two thresholds. Past the first it is Full, and writers should wait,
// holding no lock, until the snapshot has caught up. A transaction that is
// already running cannot wait. If it would pass the second threshold, by making
// copies or by filling new tables in place of freed ones, the snapshot gives way.
// The backlog is then Overrun: it takes no more copies and lets go of freed slabs,
// so its views are no longer exact, and the snapshot must be thrown away.
//
// Notes on live slabs can be dropped only under their owners' locks. So if one
// transaction makes far more copies than any writer is let in with, the excess
// takes room from the limit. Only then can a snapshot make a command fail.
//
// It is safe for concurrent use. Its lock is the last in every order of locks,
// apart from whatever onHold takes.
type Backlog struct {
	budget  *Budget
	copies  atomic.Int64
	freed   atomic.Int64
	overrun atomic.Bool

	mu    sync.Mutex
	views map[*Slab]*View
}

// The thresholds are shares of the documented bounds on resident memory.
const (
	// baseBacklog is what any backlog may hold, however small the data or the limit.
	baseBacklog = 6 << 20
	// Copies may also reach this part of the data.
	backlogPartOfUsed = 8
	// Data and backlog together may also pass the limit by this part of it.
	backlogPartOfLimit = 40
)

// NewBacklog starts a backlog. A Budget has one at a time.
func (b *Budget) NewBacklog() *Backlog {
	bl := &Backlog{budget: b, views: map[*Slab]*View{}}
	b.backlog.Store(bl)
	return bl
}

// Close ends the backlog, whose views must all be closed.
func (bl *Backlog) Close() { bl.budget.backlog.Store(nil) }

// View is Slab.View for a view whose memory is counted. onHold is called, perhaps
// twice, when the view begins to hold memory that reading it would release.
func (bl *Backlog) View(s *Slab, onHold func()) *View {
	v := s.View()
	v.backlog = bl
	v.onHold = onHold
	bl.mu.Lock()
	defer bl.mu.Unlock()
	bl.views[s] = v
	return v
}

// Take counts bytes of copies. It reports false, and counts nothing, once the backlog is overrun.
func (bl *Backlog) Take(bytes int64) bool {
	if bl.pastLimit(bl.copies.Load()+bytes, 2) {
		bl.overrun.Store(true)
	}
	if bl.overrun.Load() {
		return false
	}
	bl.copies.Add(bytes)
	return true
}

// Add counts bytes of copies that the snapshot makes itself and is about to write. It never overruns the backlog.
func (bl *Backlog) Add(bytes int64) { bl.copies.Add(bytes) }

// Give undoes Take or Add.
func (bl *Backlog) Give(bytes int64) { bl.copies.Add(-bytes) }

// Full reports whether writers should wait.
func (bl *Backlog) Full() bool {
	copies := bl.copies.Load()
	return copies > baseBacklog+bl.budget.Used()/backlogPartOfUsed || bl.pastLimit(copies+bl.freed.Load(), 1)
}

// Overrun reports whether the snapshot has given way.
func (bl *Backlog) Overrun() bool { return bl.overrun.Load() }

// excessCopies returns the copies that count toward the limit. bl may be nil.
func (bl *Backlog) excessCopies() int64 {
	if bl == nil {
		return 0
	}
	return max(0, bl.copies.Load()-2*baseBacklog-bl.budget.limit.Load()/backlogPartOfUsed)
}

// Abandon overruns the backlog if its copies take room from the limit, and reports whether they do.
func (bl *Backlog) Abandon() bool {
	if bl.excessCopies() == 0 {
		return false
	}
	bl.overrun.Store(true)
	return true
}

// mustGiveWay reports whether freed slabs keep the backlog past its second
// threshold. notResident is how much of the Budget's use has no memory behind it yet.
func (bl *Backlog) mustGiveWay(notResident int64) bool {
	freed := bl.freed.Load()
	return freed > 0 && bl.pastLimit(bl.copies.Load()+freed-notResident, 2)
}

// giveWay overruns the backlog, and returns once the freed slabs that it held have left memory.
func (bl *Backlog) giveWay() {
	bl.overrun.Store(true)
	for _, v := range bl.freedViews() {
		v.Close()
	}
	waitForUnmapping(2 * step)
	makeRoomOnHeap(0)
}

func (bl *Backlog) freedViews() (views []*View) {
	bl.mu.Lock()
	defer bl.mu.Unlock()
	for _, v := range bl.views {
		if v.freed {
			views = append(views, v)
		}
	}
	return views
}

// pastLimit reports whether held is more than what the limit leaves free, plus that many allowances.
func (bl *Backlog) pastLimit(held, allowances int64) bool {
	limit := bl.budget.limit.Load()
	allowance := baseBacklog + limit/backlogPartOfLimit
	return limit > 0 && held-allowances*allowance > max(0, limit-bl.budget.Used())
}

// noteFreed counts a slab that has been freed, if a view keeps it in memory.
func (bl *Backlog) noteFreed(s *Slab) {
	bl.mu.Lock()
	defer bl.mu.Unlock()
	if v := bl.views[s]; v != nil {
		v.freed = true
		bl.freed.Add(s.Size())
		v.onHold()
	}
}

// remove forgets a view that is closing. bl may be nil.
func (bl *Backlog) remove(v *View) {
	if bl == nil {
		return
	}
	bl.mu.Lock()
	defer bl.mu.Unlock()
	delete(bl.views, v.slab)
	if v.freed {
		bl.freed.Add(-v.slab.Size())
	}
}
