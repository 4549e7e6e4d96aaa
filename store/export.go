package store

import (
	"errors"
	"sync"

	"winnow/internal/slots"
	"winnow/internal/wire"
)

// Why an Export or an Import cannot go on.
var (
	errFlushed     = errors.New("the keys were flushed meanwhile")
	errManyChanges = errors.New("the keys changed by over 16 MiB at once: in one transaction, or faster than the disk could take it")
)

// maxPendingChanges is how many bytes of records an Export holds for TakeChanges.
const maxPendingChanges = 16 << 20

// An Export gives out the keys of some slots as records, for an Import in another store.
//
// It is a Snapshot of those slots alone, and from the same cut on a copy of every
// record about them. Applied in that order they give the keys bit for bit, as a
// snapshot and the log after it do. A transaction adds its records before it lets go
// of its shards, so whoever has held the slots' shards finds all earlier changes here.
//
// mu guards the fields below it. It is taken under the shards, and nothing is taken under it.
type Export struct {
	snapshot *Snapshot
	slots    *slots.Set
	locks    Locks

	mu      sync.Mutex
	changes []byte
	err     error
}

// Export cuts the slots' keys, after any snapshot that is running. Stream and Close must
// follow. Only writers on the slots' shards ever wait for it. There is one at a time.
func (s *Store) Export(set *slots.Set) *Export {
	x := &Export{slots: set, locks: SlotLocks(set)}
	x.snapshot = s.cut(set, func() { s.export.Store(x) })
	return x
}

// Stream gives the keys as they were at the cut to send, which must not keep the records.
func (x *Export) Stream(send func(records []byte) error) error {
	return x.snapshot.Stream(&recordSink{snapshot: x.snapshot, send: send})
}

// Close stops the copying of records.
func (x *Export) Close() { x.snapshot.store.export.CompareAndSwap(x, nil) }

// Pending returns the size of the records that TakeChanges would give.
func (x *Export) Pending() int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return len(x.changes)
}

// TakeChanges returns the records since the last call, and keeps spare for the next
// ones. An error means that they are no longer complete.
func (x *Export) TakeChanges(spare []byte) ([]byte, error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	changes := x.changes
	x.changes = spare[:0]
	return changes, x.err
}

// copyRecords takes those of a transaction's records that are about the slots. All the keys of one record share a slot.
func (x *Export) copyRecords(tx *Tx) {
	if !x.locks.meets(&tx.locks) {
		return
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	r := wire.NewReader(tx.edit.Log)
	for r.Len() > 0 && x.err == nil {
		rest := tx.edit.Log[len(tx.edit.Log)-r.Len():]
		rec, _ := readRecord(r) // the transaction has just written it
		encoded := rest[:len(rest)-r.Len()]
		switch {
		case rec.op == opFlush:
			x.err = errFlushed
		case rec.isNote() || !x.slots.Has(slots.Of(rec.key)):
		case len(x.changes)+len(encoded) > maxPendingChanges:
			x.err = errManyChanges
		default:
			x.changes = append(x.changes, encoded...)
		}
	}
}

// A tableName is how records name a table: by its key, and its place among that value's.
type tableName struct {
	key   string
	index int
}

// A recordSink turns a snapshot's chunks into records, so that the target can log them as they are.
type recordSink struct {
	snapshot *Snapshot
	send     func(records []byte) error
	buf      []byte
}

func (s *recordSink) Records(records []byte) error { return s.send(records) }

func (s *recordSink) Chunk(table, offset uint64, data []byte) error {
	return s.sendAbout(opChunk, table, offset, data)
}

func (s *recordSink) EndTable(table, tally uint64) error {
	return s.sendAbout(opTally, table, tally, nil)
}

func (s *recordSink) sendAbout(op byte, table, number uint64, data []byte) error {
	s.snapshot.mu.Lock()
	name := s.snapshot.tableNames[table]
	s.snapshot.mu.Unlock()
	s.buf = appendHead(s.buf[:0], op, 0, name.key)
	body := len(s.buf)
	s.buf = append(wire.AppendUint(wire.AppendUint(s.buf, uint64(name.index)), number), data...)
	endRecord(s.buf, body)
	return s.send(s.buf)
}
