package group

import (
	"sync"
	"sync/atomic"

	"winnow/internal/periodic"
	"winnow/internal/raftlog"
	"winnow/internal/replication"
)

// A ledger knows how the store stands against the log. It is the store's Journal.
//
// The store is always in one of three conditions.
//
//   - Following: it holds exactly the entries up to applied. The applier moves
//     applied towards commit, and only it changes the store.
//   - Reigning: it holds the entries up to applied, which equals commit, and then
//     the changes of this reign that are not committed yet. Those are in open,
//     sealed or proposed, in that order of age from the newest. The node moves
//     applied as they commit, and the applier has nothing to do.
//   - Stale: it holds something that the log may never have, or is behind a
//     snapshot. The applier must load it again before it is of any use.
//
// A reign begins only from following with nothing left to apply, and ends in stale
// if it leaves changes uncommitted. A command can also be overtaken by the end of
// the reign that admitted it. Its Append, which runs before it unlocks its keys,
// then makes the store stale, so nobody can see its changes and not know.
//
// A position counts the bytes of records that this process has appended. It never
// repeats, not even when those records are thrown away.
//
// mu guards the fields below it. It is taken under the store's locks, and nothing
// that can wait is done under it.
type ledger struct {
	clock       *Clock
	diskLags    func() bool
	wakeNode    periodic.Signal
	wakeApplier periodic.Signal

	appended atomic.Uint64 // changes under mu
	// generation rises, under mu, each time that the store is found stale. A
	// snapshot or a load is good only if it has not risen meanwhile.
	generation atomic.Uint64

	users atomic.Pointer[replication.Users] // changes under mu

	mu           sync.Mutex
	usersChanged chan struct{}
	stale        bool
	applied      raftlog.Point
	commit       uint64

	reign    *Reign
	open     []byte // an entry's data, still growing; nil if there is none
	sealed   []batch
	proposed []uint64 // the position at the end of each entry that is on its way
	marks    []*mark
}

// A batch is the data of one entry, and the position at its end.
type batch struct {
	data []byte
	end  uint64
}

// A mark asks which point in the log the store stood at, at one moment.
type mark struct {
	position   uint64
	generation uint64
	point      raftlog.Point // zero if the store's changes up to then were not committed
	known      chan struct{}
}

func newLedger(clock *Clock, diskLags func() bool) *ledger {
	l := &ledger{clock: clock, diskLags: diskLags, wakeNode: periodic.NewSignal(), wakeApplier: periodic.NewSignal(), stale: true}
	l.publishUsers(false, "")
	return l
}

// Append implements store.Journal. A transaction that changed nothing gets the
// journal's end, since its answer may rest on any change so far.
func (l *ledger) Append(records []byte) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case len(records) == 0:
		return l.appended.Load()
	case l.reign == nil:
		l.markStaleLocked()
		return l.appended.Add(uint64(len(records)))
	case len(l.open)+len(records) > maxBatchBytes:
		l.seal()
	}
	if l.open == nil {
		l.open = make([]byte, raftlog.RecordsHeaderSize, raftlog.RecordsHeaderSize+max(len(records), 256))
	}
	l.open = append(l.open, records...)
	return l.appended.Add(uint64(len(records)))
}

// appendTime has the reign's next entry carry the time, even if it has no records.
func (l *ledger) appendTime(reign *Reign) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reign == reign && l.open == nil {
		l.open = make([]byte, raftlog.RecordsHeaderSize)
		l.appended.Add(raftlog.RecordsHeaderSize)
		l.wakeNode.Raise()
	}
}

// seal ends the open batch, if there is one. The caller holds mu.
func (l *ledger) seal() {
	if l.open == nil {
		return
	}
	now := l.clock.Now()
	l.clock.advanceTo(now)
	raftlog.PutRecordsHeader(l.open, now)
	l.sealed = append(l.sealed, batch{l.open, l.appended.Load()})
	l.open = nil
}

// openIsDue reports whether the open batch should be proposed. The caller holds mu.
//
// An entry costs far more than a record. So while one is on its way, a small
// batch is left to grow, and goes when that one has committed.
func (l *ledger) openIsDue() bool {
	return l.open != nil && len(l.proposed) == 0 || len(l.open) >= maxBatchBytes/16
}

func (l *ledger) hasBatchDue() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.sealed) > 0 || l.openIsDue()
}

// nextBatch returns the data to propose next, or nil. It stays next until noteProposed.
func (l *ledger) nextBatch() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.sealed) == 0 && l.openIsDue() {
		l.seal()
	}
	if len(l.sealed) == 0 {
		return nil
	}
	return l.sealed[0].data
}

func (l *ledger) noteProposed() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.proposed = append(l.proposed, l.sealed[0].end)
	l.sealed[0] = batch{}
	l.sealed = l.sealed[1:]
}

// commitOwn notes that the next entry, which is of this reign, has committed.
// Entries of one term commit in the order in which they were proposed.
func (l *ledger) commitOwn(p raftlog.Point, hasData bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.moveTo(p)
	l.commit = p.Index
	if !hasData {
		return
	}
	position := l.proposed[0]
	l.proposed = l.proposed[1:]
	l.reign.commit(position)
	for len(l.marks) > 0 && l.marks[0].position <= position {
		l.marks[0].point = p
		close(l.marks[0].known)
		l.marks = l.marks[1:]
	}
}

// commitOthers notes that the entries up to index have committed, and are for the applier, which it does not wake.
func (l *ledger) commitOthers(index uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.commit = index
}

// beginReign returns nil unless the store holds every entry, up to the first of this term.
func (l *ledger) beginReign(term uint64, hurry func()) *Reign {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stale || l.applied.Term != term || l.applied.Index != l.commit {
		return nil
	}
	l.reign = newReign(l, term, l.appended.Load(), hurry)
	return l.reign
}

// endReign throws away the batches that have not committed (the term rule).
func (l *ledger) endReign() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reign.committed.Load() < l.appended.Load() {
		l.markStaleLocked()
	}
	l.reign.end()
	l.reign = nil
	l.open, l.sealed, l.proposed = nil, nil, nil
	for _, m := range l.marks {
		close(m.known)
	}
	l.marks = nil
}

// markStale asks for the store to be loaded again, up to commit. There must be no reign.
func (l *ledger) markStale(commit uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.commit = commit
	l.markStaleLocked()
}

func (l *ledger) markStaleLocked() {
	l.stale = true
	l.generation.Add(1)
	l.wakeApplier.Raise()
}

// noteLoaded says that the store has been loaded up to p, since it had that generation.
func (l *ledger) noteLoaded(p raftlog.Point, generation uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.generation.Load() == generation {
		l.stale = false
		l.moveTo(p)
		l.commit = max(l.commit, p.Index)
	}
}

// noteApplied says that the applier has brought the store to p.
func (l *ledger) noteApplied(p raftlog.Point) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.moveTo(p)
}

// moveTo sets applied, and all that follows from it. The caller holds mu.
func (l *ledger) moveTo(p raftlog.Point) {
	l.applied = p
	l.clock.advanceTo(p.Time)
	l.publishUsers(p.Index > 0, p.Users)
}

// A progress is how the ledger stood at one moment.
type progress struct {
	stale      bool
	generation uint64
	applied    raftlog.Point
	commit     uint64
}

func (l *ledger) progress() progress {
	l.mu.Lock()
	defer l.mu.Unlock()
	return progress{l.stale, l.generation.Load(), l.applied, l.commit}
}

// newMark marks this moment. If the store has uncommitted changes, it ends their
// batch here, so that the moment falls between two entries.
func (l *ledger) newMark() *mark {
	l.mu.Lock()
	defer l.mu.Unlock()
	m := &mark{position: l.appended.Load(), generation: l.generation.Load(), known: make(chan struct{})}
	if l.reign != nil && l.reign.committed.Load() < m.position {
		l.seal()
		l.marks = append(l.marks, m)
		l.wakeNode.Raise()
		return m
	}
	if !l.stale {
		m.point = l.applied
	}
	close(m.known)
	return m
}

// await waits until the store's changes up to the mark have committed, or never will.
func (m *mark) await() (_ raftlog.Point, committed bool) {
	<-m.known
	return m.point, m.point.Index > 0
}
