package store

import (
	"cmp"
	"fmt"

	"winnow/internal/slab"
	"winnow/internal/slots"
	"winnow/internal/wire"
)

// importedPerHold is about how many bytes of records an Import applies before it lets others have the locks.
const importedPerHold = 256 << 10

var errFilled = fmt.Errorf("%w: the keys have filled 'maxmemory'", slab.ErrNoMemory)

// An Import applies an Export's records to slots that are hidden, for one goroutine.
// They replay as they would from a file, but reach the Journal, and the memory limit binds them.
type Import struct {
	loader  Loader
	slots   *slots.Set
	locks   Locks
	flushes uint64
	refused bool // the limit has refused memory for the record that is being applied
}

// NewImport returns an Import for slots that have no keys.
func (s *Store) NewImport(set *slots.Set) *Import {
	tx := s.NewTx(0)
	tx.replaying = true
	im := &Import{loader: Loader{tx: tx, pending: map[uint64]pendingTable{}}, slots: set, locks: SlotLocks(set), flushes: s.flushes.Load()}
	tx.pool.Reclaim = func() bool {
		freed := tx.reclaim()
		im.refused = im.refused || !freed
		return freed
	}
	return im
}

// Room returns an error unless that many more bytes fit under the memory limit.
func (im *Import) Room(bytes int64) error { return im.loader.tx.pool.Room(bytes) }

// Check returns an error if a flush has taken keys that were imported. The answer holds while any shard is held.
func (im *Import) Check() error {
	if im.loader.tx.store.flushes.Load() != im.flushes {
		return errFlushed
	}
	return nil
}

// Apply applies the first of the records as one transaction, unless allowed, which is asked
// under the locks, returns an error. It returns the rest, and the journal's position.
func (im *Import) Apply(records []byte, allowed func() error) (rest []byte, position uint64, err error) {
	tx := im.loader.tx
	tx.Lock(im.locks, true)
	defer tx.Unlock()
	if err := allowed(); err != nil {
		return nil, 0, err
	}
	err = im.Check()
	applied := 0
	var undo []byte
	for r := wire.NewReader(records); err == nil && r.Len() > 0 && applied < importedPerHold && !tx.pool.Cold(); {
		undo, err = im.applyNext(r)
		if err == nil {
			applied = len(records) - r.Len()
		}
	}
	if journal := tx.store.journal; journal != nil {
		journal.Append(records[:applied])
		position = journal.Append(undo)
	}
	if err == nil && im.Room(0) != nil { // headers grow unasked
		err = errFilled
	}
	return records[applied:], position, err
}

// applyNext applies one record. A change that fails may leave a value half done, which no record
// describes. So its key is deleted, and undo is the record of that, for the journal.
func (im *Import) applyNext(r *wire.Reader) (undo []byte, _ error) {
	rec, err := readRecord(r)
	if err != nil {
		return nil, err
	}
	db, target := rec.target()
	if rec.db != 0 || db != 0 || rec.op == opFlush || rec.op == opSwap || rec.isNote() || !im.has(rec.key) || !im.has(target) {
		return nil, fmt.Errorf("%w: a record is not about the slots that are moving", wire.ErrMalformed)
	}
	tx := im.loader.tx
	tx.edit.Log = tx.edit.Log[:0]
	im.refused = false
	err = im.loader.dispatch(rec)
	if rec.op != opUpdate && rec.op != opMerge || err == nil && !im.refused {
		return nil, err
	}
	tx.edit.Log = tx.edit.Log[:0]
	if e := tx.Get(0, rec.key); e != nil {
		tx.Delete(e)
	}
	return tx.edit.Log, cmp.Or(err, errFilled) // a value that has made do with less memory is not the source's
}

func (im *Import) has(key []byte) bool { return im.slots.Has(slots.Of(key)) }

// fillTable applies a chunk or a tally to one of an entry's tables.
func (l *Loader) fillTable(e *Entry, op byte, r *wire.Reader) error {
	tables := scratchTables(e.value)
	defer tables.release()
	index, number := r.Count(len(tables.list)-1), r.Uint()
	if r.Err() != nil {
		return r.Err()
	}
	table := tables.list[index]
	data := r.Take(r.Len())
	if op == opChunk && (number > uint64(table.Size()) || int64(len(data)) > table.Size()-int64(number)) {
		return errNoTable
	}
	// With later bits in a snapshot, replay would count fewer items than the tally that this sets.
	l.tx.preserveExactly(e)
	l.tx.changes++
	if op == opChunk {
		copy(table.WritableBytes(int(number), int(number)+len(data)), data)
		return nil
	}
	table.Tally = number
	l.tx.store.indexOf(e).expiries.place(e)
	return nil
}
