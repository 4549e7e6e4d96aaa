package store

import (
	"sync"
	"sync/atomic"
	"time"

	"winnow/internal/slab"
	"winnow/internal/slots"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// maxCopiedBytes is the most table that a snapshot copies at once when it meets
// a key. Larger tables are read later, through views, whose own size is then a
// small part of theirs.
const maxCopiedBytes = 16 << 10

// A Snapshot gives out the keyspace as it was at one moment, the cut, while
// transactions go on. It has three steps.
//
//  1. Cut takes every shard, only to start a new epoch. An entry whose epoch is
//     older has yet to be described. Entries made later are born in the new one.
//  2. Each key is described once: when Stream's walk reaches it, or just
//     before its first change, whichever comes first. A small key is copied whole
//     into a record. A larger one is pinned: its record has only the header, and
//     a slab.View is opened on each of its tables.
//  3. Stream reads the pinned tables, a chunk for each hold of the key's shard.
//
// A view is frozen, so that it gives the table as it was at the cut, unless the
// table is one whose bits only turn on (value.MonotoneTables), as in a standard
// filter. Such tables may come out with later bits in them.
// Replaying the records after the cut sets the same bits again, so the result is
// exact. COPY and merges would carry later bits into other keys, so they freeze
// the views of their sources.
//
// The walk goes by spaces, so a swap of databases hides no key from it.
//
// A flush takes keys out of the walk's way. The flushing transaction describes
// them itself before it frees them, and the walk is not over until it has.
//
// What the snapshot holds and has not yet written is its slab.Backlog. While that
// is full, writing transactions wait before they take their locks, and Stream
// reads first the keys that hold memory. Stream waits for no such transaction,
// since they hold nothing, so it always catches up.
//
// A transaction cannot wait halfway, so a large one near the memory limit can
// overrun the backlog, and the snapshot fails. The next then keeps more writers
// waiting from its cut to its end (see holdBack), so the third cannot fail that way.
//
// An entry's shard guards its epoch and its views. mu guards the fields below it,
// and is taken under a shard.
type Snapshot struct {
	store    *Store
	only     *slots.Set // the slots of an Export; nil for a snapshot of everything
	shards   Locks      // in which it has keys
	epoch    uint32
	dbOf     [Databases]uint8 // each space's database at the cut
	backlog  *slab.Backlog
	holdBack holdBack
	flushed  atomic.Int64 // indexes that a flush has taken, and whose keys it has yet to describe
	ended    atomic.Bool

	mu      sync.Mutex
	closed  bool   // no more keys are described
	records []byte // not yet given to the sink
	tables  uint64 // how many have been numbered
	queue   []*pin // every pin, in the order of their records
	pins    map[*Entry]*pin

	tableNames []tableName // by number, for an Export

	holdersMu sync.Mutex // nothing is taken under it
	holders   []*pin     // the pins whose views hold memory, in the order in which to read them
}

// A holdBack says which writers wait for the whole of a snapshot.
type holdBack uint8

const (
	holdNone holdBack = iota
	// holdLarge is for transactions that begin with Tx.Lock: EXEC, merges and other commands of several keys.
	holdLarge
	holdAll
)

// after returns the holdBack for the snapshot that follows one with h.
func (h holdBack) after(overrun bool) holdBack {
	if !overrun {
		return holdNone
	}
	return min(h+1, holdAll)
}

// A pin is a key whose tables have yet to be read.
type pin struct {
	entry   *Entry        // nil once it has been deleted; guarded by Snapshot.mu
	shard   atomic.Uint32 // whose lock guards the tables; a rename changes it
	holding atomic.Bool   // it has been put among the holders
	first   uint64        // the number of the first table
	views   []*slab.View

	// Only Stream uses these.
	viewsRead int
	offset    uint64 // in the table that is being read
}

// Cut starts a snapshot, which must then be streamed. There is one at a time, so
// Cut first waits for the end of any other. atCut runs while no transaction does,
// so it must be quick.
func (s *Store) Cut(atCut func()) *Snapshot { return s.cut(nil, atCut) }

func (s *Store) cut(only *slots.Set, atCut func()) *Snapshot {
	s.snapshotting <- struct{}{} // until the end of Stream
	sn := &Snapshot{store: s, only: only, backlog: s.budget.NewBacklog(), pins: map[*Entry]*pin{}}
	if only == nil {
		sn.shards = AllLocks()
		sn.holdBack = s.nextHoldBack
	} else {
		sn.shards = SlotLocks(only)
		sn.holdBack = s.nextExportHoldBack
	}
	s.exclusively(func() {
		s.epoch++
		sn.epoch = s.epoch
		sn.dbOf = s.numbering.dbOf
		if only == nil {
			sn.records = s.appendNotes(nil)
			sn.backlog.Add(int64(len(sn.records)))
		}
		s.snapshot.Store(sn)
		atCut()
	})
	return sn
}

// waitForRoom holds a writer back while the backlog is full. The caller holds no shard. sn may be nil.
func (sn *Snapshot) waitForRoom() {
	for sn != nil && !sn.ended.Load() && sn.backlog.Full() {
		time.Sleep(200 * time.Microsecond)
	}
}

// waitForEnd returns once the snapshot is over. The caller holds no shard.
func (sn *Snapshot) waitForEnd() {
	for !sn.ended.Load() {
		time.Sleep(time.Millisecond)
	}
}

// dropRecords gives the snapshot up if the keys that it has copied take room
// from the memory limit, and reports whether that freed any. sn may be nil.
func (sn *Snapshot) dropRecords() bool {
	if sn == nil {
		return false
	}
	sn.mu.Lock()
	defer sn.mu.Unlock()
	if len(sn.records) == 0 || !sn.backlog.Abandon() {
		return false
	}
	sn.backlog.Give(int64(len(sn.records)))
	sn.records = nil
	return true
}

// snapshotIsBehind tells a long job to end its transaction, so that the next one can wait.
func (s *Store) snapshotIsBehind() bool {
	sn := s.snapshot.Load()
	return sn != nil && sn.backlog.Full()
}

// preserve must come before any change to an entry.
func (tx *Tx) preserve(e *Entry) {
	if e.epoch != tx.store.epoch {
		tx.store.snapshot.Load().keep(e)
	}
}

// preserveExactly is for an entry that is about to be read whole. Replay will
// read it again at this point, and must not find later bits in it.
func (tx *Tx) preserveExactly(e *Entry) {
	tx.preserve(e)
	tx.store.snapshot.Load().withPin(e, (*pin).freeze)
}

func (p *pin) freeze() {
	for _, v := range p.views {
		v.Freeze()
	}
}

// moved follows an entry to another shard. The caller holds both locks.
func (sn *Snapshot) moved(e *Entry) {
	sn.withPin(e, func(p *pin) { p.shard.Store(uint32(e.shard)) })
}

// deleted lets go of an entry that has left the keyspace, so that only views keep its tables in memory.
func (sn *Snapshot) deleted(e *Entry) {
	sn.withPin(e, func(p *pin) {
		delete(sn.pins, e)
		p.entry = nil
	})
}

func (sn *Snapshot) withPin(e *Entry, f func(*pin)) {
	if sn == nil {
		return
	}
	sn.mu.Lock()
	defer sn.mu.Unlock()
	if p := sn.pins[e]; p != nil {
		f(p)
	}
}

func (sn *Snapshot) countFlushed(indexes int64) {
	if sn != nil {
		sn.flushed.Add(indexes)
	}
}

// keep describes an entry that is about to change, unless that is done. sn may be nil.
func (sn *Snapshot) keep(e *Entry) {
	if sn != nil {
		sn.describe(e, false)
	}
}

// describe adds an entry's record, unless that is done, and returns its size. The
// caller keeps writers away from the entry. The walk's own records never overrun
// the backlog, or one large name or header would fail every snapshot.
func (sn *Snapshot) describe(e *Entry, byWalk bool) (size int64) {
	if e.epoch == sn.epoch {
		return 0
	}
	e.epoch = sn.epoch
	if sn.only != nil && !sn.only.Has(e.slot) {
		return 0
	}
	tables := scratchTables(e.value)
	small := tables.size() <= maxCopiedBytes
	tables.release()

	sn.mu.Lock()
	defer sn.mu.Unlock()
	if sn.closed || sn.backlog.Overrun() {
		return 0
	}
	start := len(sn.records)
	if small {
		sn.records = appendPut(sn.records, sn.dbOf[e.space], e, appendWhole)
	} else {
		sn.pin(e)
	}
	size = int64(len(sn.records) - start)
	if byWalk {
		sn.backlog.Add(size)
		return size
	}
	taken := sn.backlog.Take(size)
	if !taken {
		sn.records = sn.records[:start]
	}
	return size
}

// pin describes an entry without its tables, and opens views on them. The caller holds mu.
func (sn *Snapshot) pin(e *Entry) {
	p := &pin{entry: e, first: sn.tables}
	p.shard.Store(uint32(e.shard))
	onHold := func() {
		wasHolding := p.holding.Swap(true)
		if !wasHolding {
			sn.pushHolder(p)
		}
	}
	sn.records = appendPut(sn.records, sn.dbOf[e.space], e, func(dst []byte, t *slab.Slab) []byte {
		p.views = append(p.views, sn.backlog.View(t, onHold))
		sn.tables++
		if sn.only == nil {
			return wire.AppendUint(append(dst, tableChunked), sn.tables-1)
		}
		sn.tableNames = append(sn.tableNames, tableName{e.key, len(p.views) - 1})
		return append(dst, tableZeros)
	})
	for _, view := range p.views[value.MonotoneTables(e.value, len(p.views)):] {
		view.Freeze()
	}
	sn.queue = append(sn.queue, p)
	sn.pins[e] = p
}

func (sn *Snapshot) pushHolder(p *pin) {
	sn.holdersMu.Lock()
	defer sn.holdersMu.Unlock()
	sn.holders = append(sn.holders, p)
}

// popHolder returns nil if no pin holds memory.
func (sn *Snapshot) popHolder() *pin {
	sn.holdersMu.Lock()
	defer sn.holdersMu.Unlock()
	if len(sn.holders) == 0 {
		return nil
	}
	p := sn.holders[0]
	sn.holders = sn.holders[1:]
	return p
}
