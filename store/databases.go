package store

import (
	"winnow/internal/value"
	"winnow/internal/wire"
)

// A space names a database's set of keys, whatever number SWAPDB gives it. An entry
// holds its space and not its database, so that a swap need not visit the entries.
type space uint8

// A numbering tells which database each space is. It changes only under all the locks.
type numbering struct {
	dbOf    [Databases]uint8
	spaceOf [Databases]space
}

func newNumbering() (n numbering) {
	for db := range Databases {
		n.dbOf[db] = uint8(db)
		n.spaceOf[db] = space(db)
	}
	return n
}

func (n *numbering) swap(a, b int) {
	n.spaceOf[a], n.spaceOf[b] = n.spaceOf[b], n.spaceOf[a]
	n.dbOf[n.spaceOf[a]] = uint8(a)
	n.dbOf[n.spaceOf[b]] = uint8(b)
}

// dbOf returns the database that an entry is in. The caller holds a shard.
func (s *Store) dbOf(e *Entry) uint8 { return s.numbering.dbOf[e.space] }

// Move puts an entry into another database, in place of whatever had its name there.
func (tx *Tx) Move(e *Entry, db int) {
	s := tx.store
	from := s.dbOf(e)
	if int(from) == db {
		return
	}
	if old := s.shards[e.shard].dbs[db].find(e.hash, []byte(e.key)); old != nil {
		tx.drop(old)
	}
	tx.recordLater(opMove, from, e.key, db)
	tx.unlink(e)
	e.space = s.numbering.spaceOf[db]
	tx.link(e)
}

// Swap exchanges the keys of two databases, in a time that does not depend on how
// many they are. It needs all the locks. The Observer hears that both were flushed.
func (tx *Tx) Swap(a, b int) {
	s := tx.store
	if tx.locks != AllLocks() || !tx.write {
		panic("store: a swap needs every write lock")
	}
	first, second := &s.counts[a], &s.counts[b]
	if a == b || first.keys.Load()+second.keys.Load() == 0 {
		return
	}
	for i := range s.shards {
		dbs := &s.shards[i].dbs
		dbs[a], dbs[b] = dbs[b], dbs[a]
	}
	s.numbering.swap(a, b)
	if s.slotCounts != nil {
		s.slotCounts.swap(a, b)
	}
	first.keys.Store(second.keys.Swap(first.keys.Load()))
	first.deadlines.Store(second.deadlines.Swap(first.deadlines.Load()))
	tx.recordLater(opSwap, uint8(a), "", b)
	tx.changes++
	if s.observer != nil && !tx.replaying {
		s.observer.Flushed(a)
		s.observer.Flushed(b)
	}
}

// These ops came after format 1, whose readers take an unknown op for damage, but an
// unknown type of value for the work of a later version. So each is written as a put
// of the type value.LaterOpID, with no deadline, whose header is the op and then its body.
const (
	opMove = 9  // the other database u8
	opSwap = 10 // likewise; the key is empty
)

func (tx *Tx) recordLater(op, db byte, key string, other int) {
	log := appendHead(tx.edit.Log, opPut, db, key)
	body := len(log)
	log = append(wire.AppendInt(log, 0), value.LaterOpID)
	tx.edit.Log = wire.AppendBytes(log, []byte{op, byte(other)})
	endRecord(tx.edit.Log, body)
}

// unwrapLater turns a put that stands for a move or a swap into that. Any other op stays
// a put of a type that no store knows, and so it too is reported as from a later version.
func (rec *record) unwrapLater() {
	r := wire.NewReader(rec.body)
	if r.Int() != 0 || r.Byte() != value.LaterOpID {
		return
	}
	header := r.Bytes()
	if r.End() == nil && len(header) > 0 && (header[0] == opMove || header[0] == opSwap) {
		rec.op = header[0]
		rec.body = header[1:]
	}
}

// otherDB returns the second database of a move or a swap.
func (rec record) otherDB() (db int, ok bool) {
	if len(rec.body) != 1 || rec.body[0] >= Databases {
		return rec.db, false
	}
	return int(rec.body[0]), true
}

func (l *Loader) swap(rec record) error {
	other, ok := rec.otherDB()
	if !ok {
		return wire.ErrMalformed
	}
	l.tx.Swap(rec.db, other)
	l.lost[rec.db], l.lost[other] = l.lost[other], l.lost[rec.db]
	return nil
}

func (l *Loader) move(e *Entry, rec record) error {
	other, ok := rec.otherDB()
	if !ok {
		return wire.ErrMalformed
	}
	l.tx.Move(e, other)
	return nil
}
