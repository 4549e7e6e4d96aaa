package store

import (
	"time"

	"winnow/internal/slab"
)

// A Sink receives a snapshot. It must not keep the bytes. A table's chunks come in
// order and after the record of its key, but others may come between them.
type Sink interface {
	// Records takes whole records, for Loader.Apply.
	Records(records []byte) error
	// Chunk takes a part of a table, for Loader.Chunk. Parts that are all zeros are left out.
	Chunk(table, offset uint64, data []byte) error
	// EndTable follows a table's last chunk, for Loader.EndTable.
	EndTable(table, tally uint64) error
}

// The walk lets go of a shard, and sends its records, after this many keys or bytes of them.
const (
	keysPerWalk  = 64
	bytesPerWalk = keysPerWalk * maxCopiedBytes
)

// Stream gives the snapshot to sink, holding no lock while sink runs, and ends it.
// If a transaction made it give way, the next snapshot holds such transactions back.
func (sn *Snapshot) Stream(sink Sink) error {
	st := streamer{Snapshot: sn, sink: sink, chunk: make([]uint64, slab.ChunkWords)}
	st.walk()
	sn.mu.Lock()
	sn.closed = true
	sn.mu.Unlock()
	st.sendRecords()
	for _, p := range sn.queue {
		for !p.finished() {
			if !st.advanceHolder() {
				st.advance(p)
			}
		}
	}
	st.checkOverrun()
	if next := sn.holdBack.after(sn.backlog.Overrun()); sn.only == nil {
		sn.store.nextHoldBack = next
	} else {
		sn.store.nextExportHoldBack = next
	}
	sn.store.snapshot.Store(nil)
	sn.ended.Store(true)
	sn.backlog.Close()
	<-sn.store.snapshotting
	return st.err
}

// A streamer is Stream's state. After an error it only closes the views.
type streamer struct {
	*Snapshot
	sink       Sink
	spare      []byte
	tablesSent uint64 // the sink has had the records of the tables numbered below this
	chunk      []uint64
	err        error
}

// checkOverrun fails the snapshot if a writer could not keep what it overwrote.
func (st *streamer) checkOverrun() {
	if st.err == nil && st.backlog.Overrun() {
		st.err = slab.ErrOverrun
	}
}

// walk describes every key. Tables wait until it is over, unless the backlog is
// full: until then each change to a small key costs a copy, so that time should be short.
func (st *streamer) walk() {
	for i := range st.store.shards {
		if !st.shards.has(uint8(i)) {
			continue
		}
		for keysOf := range space(Databases) {
			st.walkIndex(&st.store.shards[i], keysOf)
		}
	}
	for st.flushed.Load() > 0 && st.err == nil {
		st.catchUp()
		time.Sleep(200 * time.Microsecond)
	}
}

func (st *streamer) walkIndex(sh *shard, keysOf space) {
	var keys int
	var bytes int64
	describe := func(e *Entry) {
		keys++
		bytes += st.describe(e, true)
	}
	for cursor := uint64(0); cursor < endOfIndex && st.err == nil; {
		keys, bytes = 0, 0
		sh.mu.RLock()
		db := st.store.numbering.dbOf[keysOf]
		for cursor < endOfIndex && keys < keysPerWalk && bytes < bytesPerWalk {
			cursor, _ = sh.dbs[db].walk(cursor, 1, describe)
		}
		sh.mu.RUnlock()
		if keys > 0 {
			st.catchUp()
		}
	}
}

// catchUp sends the records so far, and then tables for as long as writers are kept waiting.
func (st *streamer) catchUp() {
	st.sendRecords()
	for st.backlog.Full() && st.err == nil {
		advanced := st.advanceHolder()
		if !advanced {
			return
		}
		st.sendRecords()
	}
}

func (st *streamer) sendRecords() {
	st.mu.Lock()
	records := st.records
	st.records = st.spare[:0]
	st.tablesSent = st.tables
	st.mu.Unlock()
	st.checkOverrun()
	if len(records) > 0 && st.err == nil {
		st.err = st.sink.Records(records)
	}
	st.backlog.Give(int64(len(records)))
	st.spare = nil
	if cap(records) <= 2*bytesPerWalk {
		st.spare = records
	}
}

// advanceHolder advances the pins that hold memory in turn, so that a large one
// does not keep the others waiting. It reports false if there is none.
func (st *streamer) advanceHolder() bool {
	p := st.popHolder()
	if p == nil {
		return false
	}
	if p.first >= st.tablesSent {
		st.sendRecords() // which also waits until the pin is complete
	}
	if !p.finished() {
		st.advance(p)
		st.pushHolder(p)
	}
	return true
}

func (p *pin) finished() bool { return p.viewsRead == len(p.views) }

// advance sends a pin's next chunk, and ends the table if that was its last.
func (st *streamer) advance(p *pin) {
	view := p.views[p.viewsRead]
	number := p.first + uint64(p.viewsRead)
	st.checkOverrun()
	if st.err == nil {
		sh := st.lock(p)
		data := slab.AsBytes(view.Next(st.chunk))
		sh.mu.RUnlock()
		if !slab.AllZero(data) {
			st.err = st.sink.Chunk(number, p.offset, data)
		}
		p.offset += uint64(len(data))
		if len(data) == 8*slab.ChunkWords {
			return
		}
	}
	sh := st.lock(p)
	tally := view.Close()
	sh.mu.RUnlock()
	if st.err == nil {
		st.err = st.sink.EndTable(number, tally)
	}
	p.viewsRead++
	p.offset = 0
	if p.finished() {
		st.unpin(p)
	}
}

// unpin forgets a pin whose tables have all been read.
func (st *streamer) unpin(p *pin) {
	st.mu.Lock()
	defer st.mu.Unlock()
	delete(st.pins, p.entry)
	p.entry = nil
	p.views = nil
	p.viewsRead = 0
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
