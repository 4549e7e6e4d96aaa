package store

import (
	"runtime"

	"winnow/internal/value"
)

// A flushedIndex has left the keyspace, and its keys wait to be freed. They are
// charged to the memory limit until then.
type flushedIndex struct {
	keyIndex
	snapshot *Snapshot // that was running then, and may still need its keys
}

// Flush empties a database. It needs all the locks. So that it holds them only
// briefly, the keys are freed by Unlock, unless the transaction needs their memory sooner.
func (tx *Tx) Flush(db int) {
	s := tx.store
	if tx.locks != AllLocks() || !tx.write {
		panic("store: a flush needs every write lock")
	}
	if s.counts[db].keys.Load() > 0 {
		tx.detach(db)
		tx.edit.Log = appendHead(tx.edit.Log, opFlush, uint8(db), "")
		tx.changes++
	}
	if s.observer != nil && !tx.replaying {
		s.observer.Flushed(db)
	}
}

func (tx *Tx) detach(db int) {
	s := tx.store
	// A transaction that fills and flushes a database over and over keeps only the last filling.
	if tx.flushedDBs[db] {
		tx.freeFlushed()
	}
	tx.flushedDBs[db] = true
	s.counts[db].keys.Store(0)
	s.counts[db].deadlines.Store(0)
	s.typeCounts.flush(s.numbering.spaceOf[db])
	s.flushes.Add(1)
	if s.slotCounts != nil {
		s.slotCounts.flush(db)
	}
	sn := s.snapshot.Load()
	for i := range s.shards {
		index := &s.shards[i].dbs[db]
		if index.count > 0 {
			tx.flushed = append(tx.flushed, flushedIndex{*index, sn})
			sn.countFlushed(+1)
		}
		*index = keyIndex{}
	}
}

// freeFlushed frees the keys that the transaction has flushed, and reports whether there were any.
func (tx *Tx) freeFlushed() bool {
	flushed := tx.flushed
	tx.flushed = nil
	tx.flushedDBs = [Databases]bool{}
	for i := range flushed {
		tx.freeIndex(&flushed[i])
		flushed[i] = flushedIndex{} // so that the collector need not wait for the rest
	}
	return len(flushed) > 0
}

func (tx *Tx) freeIndex(index *flushedIndex) {
	unlocked := tx.locks == Locks{}
	index.walk(0, index.count, func(e *Entry) {
		if unlocked {
			index.snapshot.waitForRoom()
		}
		index.snapshot.keep(e)
		index.snapshot.deleted(e)
		tx.store.budget.Adjust(-keySize(len(e.key)) - e.value.Overhead())
		value.Free(e.value, &tx.pool)
	})
	index.snapshot.countFlushed(-1)
	if unlocked && index.count > perHold {
		runtime.Gosched() // with few processors, other clients may be waiting for this one
	}
}
