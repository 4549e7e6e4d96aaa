package store

import (
	"sync"
	"sync/atomic"
	"time"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// maxCopiedBytes is the most table that a snapshot copies at once when it meets
// a key. Larger tables are read later, through views.
const maxCopiedBytes = 2 << 10

// A Snapshot gives out the keyspace as it was at one moment, the cut, while
// transactions go on. Each key is described once: when the snapshot's walk
// reaches it or just before its first change, whichever comes first.
//
// The tables of a value.Monotone may come out with later bits in them. Replaying
// the records after the cut sets the same bits again, so the result is exact.
type Snapshot struct {
	store   *Store
	epoch   uint32
	flushed atomic.Int64 // tables that a flush has taken out of the walk's way and has yet to hand in

	mu      sync.Mutex
	closed  bool
	records []byte
	tables  uint64 // how many have been numbered
	queue   []*pin
	pins    map[*Entry]*pin
}

// A pin is a key whose tables have yet to be read.
type pin struct {
	entry *Entry
	shard atomic.Uint32 // whose lock guards the tables; a rename changes it
	first uint64        // the number of the first table
	views []*slab.View
}

// A Sink receives a snapshot. It must not keep the bytes.
type Sink interface {
	// Records takes whole records, for Loader.Apply.
	Records(records []byte) error
	// Chunk takes a part of a table, for Loader.Chunk. Parts that are all zeros are left out.
	Chunk(table, offset uint64, data []byte) error
	// EndTable follows a table's last chunk, for Loader.EndTable.
	EndTable(table, tally uint64) error
}

// Cut starts a snapshot, which must then be streamed; there is one at a time.
// atCut runs while no transaction does, so it must be quick.
func (s *Store) Cut(atCut func()) *Snapshot {
	sn := &Snapshot{store: s, pins: map[*Entry]*pin{}}
	s.exclusively(func() {
		s.epoch++
		sn.epoch = s.epoch
		s.snapshot.Store(sn)
		atCut()
	})
	return sn
}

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

func (sn *Snapshot) expectTables(n int64) {
	if sn != nil {
		sn.flushed.Add(n)
	}
}

// keep describes an entry unless that is done. The caller keeps writers away from it.
func (sn *Snapshot) keep(e *Entry) {
	if sn == nil || e.epoch == sn.epoch {
		return
	}
	e.epoch = sn.epoch
	tables := scratchTables(e)
	small := tables.size() <= maxCopiedBytes
	tables.release()

	sn.mu.Lock()
	defer sn.mu.Unlock()
	switch {
	case sn.closed:
	case small:
		sn.records = appendPut(sn.records, e, nil)
	default:
		sn.pin(e)
	}
}

func (sn *Snapshot) pin(e *Entry) {
	p := &pin{entry: e, first: sn.tables}
	p.shard.Store(uint32(e.shard))
	sn.records = appendPut(sn.records, e, func(t *slab.Slab) uint64 {
		p.views = append(p.views, t.View())
		sn.tables++
		return sn.tables - 1
	})
	if _, ok := e.value.(value.Monotone); !ok {
		p.freeze()
	}
	sn.queue, sn.pins[e] = append(sn.queue, p), p
}

// Stream gives the snapshot to sink, holding no lock while sink runs, and ends it.
func (sn *Snapshot) Stream(sink Sink) error {
	st := streamer{Snapshot: sn, sink: sink, chunk: make([]uint64, slab.ChunkWords)}
	st.walk()
	sn.mu.Lock()
	sn.closed = true
	sn.mu.Unlock()
	st.drain()
	for _, p := range sn.queue {
		for i, view := range p.views {
			st.streamTable(p, p.first+uint64(i), view)
		}
		sn.withPin(p.entry, func(p *pin) { delete(sn.pins, p.entry); p.entry, p.views = nil, nil })
	}
	sn.store.snapshot.Store(nil)
	return st.err
}

// A streamer is Stream's state. After an error it only closes the views.
type streamer struct {
	*Snapshot
	sink  Sink
	spare []byte
	chunk []uint64
	err   error
}

// walk describes every key. Tables wait until it is over: until then each change
// to a small key costs a copy, so that time should be short.
func (st *streamer) walk() {
	for i := range st.store.shards {
		sh := &st.store.shards[i]
		for db := range sh.dbs {
			for cursor, seen := uint64(0), 0; cursor < endOfTable && st.err == nil; {
				sh.mu.RLock()
				cursor, seen = sh.dbs[db].walk(cursor, perHold, st.keep)
				sh.mu.RUnlock()
				if seen > 0 {
					st.drain()
				}
			}
		}
	}
	for st.flushed.Load() > 0 && st.err == nil {
		st.drain()
		time.Sleep(time.Millisecond)
	}
}

func (st *streamer) drain() {
	st.mu.Lock()
	st.records, st.spare = st.spare[:0], st.records
	st.mu.Unlock()
	if len(st.spare) > 0 && st.err == nil {
		st.err = st.sink.Records(st.spare)
	}
}

func (st *streamer) streamTable(p *pin, number uint64, view *slab.View) {
	for offset := uint64(0); st.err == nil; {
		sh := st.lock(p)
		data := slab.AsBytes(view.Next(st.chunk))
		sh.mu.RUnlock()
		if !allZero(data) {
			st.err = st.sink.Chunk(number, offset, data)
		}
		offset += uint64(len(data))
		if len(data) < 8*slab.ChunkWords {
			break
		}
	}
	sh := st.lock(p)
	tally := view.Close()
	sh.mu.RUnlock()
	if st.err == nil {
		st.err = st.sink.EndTable(number, tally)
	}
}

// lock read-locks the shard that a pinned key is in now.
func (st *streamer) lock(p *pin) *shard {
	for {
		i := p.shard.Load()
		sh := &st.store.shards[i]
		sh.mu.RLock()
		if p.shard.Load() == i {
			return sh
		}
		sh.mu.RUnlock()
	}
}
