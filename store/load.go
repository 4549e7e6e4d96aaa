package store

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// ErrCannotLoad is wrapped by a Loader's error when a record may be sound, but
// is too large for this machine or too new for this program.
var ErrCannotLoad = errors.New("it cannot be loaded")

var (
	errNoKey   = errors.New("a record needs a key that does not exist")
	errNoTable = fmt.Errorf("%w: a chunk lies outside every table", wire.ErrMalformed)
)

// A Loader rebuilds a store from a snapshot and the records after it. It holds
// every lock until it is closed. The memory limit does not bind it: data that
// was accepted once is never dropped.
type Loader struct {
	tx      *Tx
	pending map[uint64]pendingTable // tables whose chunks are still to come
	lost    [Databases]map[string]bool
}

type pendingTable struct {
	table *slab.Slab
	entry *Entry
}

// NewLoader starts loading.
func (s *Store) NewLoader() *Loader {
	tx := s.NewTx(0)
	tx.replaying = true
	tx.pool.Unchecked = true
	tx.Lock(AllLocks(), true)
	return &Loader{tx: tx, pending: map[uint64]pendingTable{}}
}

// Close ends the loading. Large tables are backed with memory in the background.
func (l *Loader) Close() {
	pool := l.tx.pool
	l.tx.pool = slab.Pool{Budget: pool.Budget}
	l.tx.edit.Log = nil
	l.tx.changes = 0
	l.tx.Unlock()
	if pool.Cold() {
		go pool.Warm()
	}
}

// Chunk returns the bytes of a table that a snapshot's chunk is to be read into.
func (l *Loader) Chunk(table, offset uint64, length int) ([]byte, error) {
	p, ok := l.pending[table]
	if !ok || !l.holds(p.entry) || offset > uint64(p.table.Size()) || int64(length) > p.table.Size()-int64(offset) {
		return nil, errNoTable
	}
	return p.table.WritableBytes(int(offset), int(offset)+length), nil
}

// EndTable says that a table has had all its chunks.
func (l *Loader) EndTable(table, tally uint64) error {
	p, ok := l.pending[table]
	if !ok || !l.holds(p.entry) {
		return errNoTable
	}
	delete(l.pending, table)
	p.table.Tally = tally
	l.tx.store.indexOf(p.entry).expiries.place(p.entry)
	return nil
}

func (l *Loader) holds(e *Entry) bool { return l.tx.Get(int(l.tx.store.dbOf(e)), []byte(e.key)) == e }

// DropUnfinished loses the keys that have a table which was never ended, and reports whether there were any.
func (l *Loader) DropUnfinished() (dropped bool) {
	for _, p := range l.pending {
		if e := p.entry; l.holds(e) {
			l.lose(int(l.tx.store.dbOf(e)), []byte(e.key))
			dropped = true
		}
	}
	clear(l.pending)
	return dropped
}

func (l *Loader) lose(db int, key []byte) {
	if e := l.tx.Get(db, key); e != nil {
		l.tx.drop(e)
	}
	if l.lost[db] == nil {
		l.lost[db] = map[string]bool{}
	}
	l.lost[db][string(key)] = true
}

// Lost names the keys that should be there now, and that DropUnfinished or Salvage had to leave out.
func (l *Loader) Lost() (names []string) {
	for db, keys := range l.lost {
		for _, key := range slices.Sorted(maps.Keys(keys)) {
			names = append(names, keyName(db, []byte(key)))
		}
	}
	return names
}

func keyName(db int, key []byte) string { return fmt.Sprintf("key %.200q in database %d", key, db) }

// Apply applies records, up to the first that is malformed or does not fit the keyspace.
func (l *Loader) Apply(records []byte) error {
	ahead := wire.NewReader(records)
	prefetched := 0
	return eachRecord(records, func(rec record) error {
		if prefetched == 0 {
			prefetched = l.lookAhead(rec.db, ahead)
		}
		prefetched--
		if err := l.apply(rec); err != nil {
			return fmt.Errorf("%s: %w", keyName(rec.db, rec.key), err)
		}
		return nil
	})
}

// recordsAhead is how many records' keys are looked up together.
const recordsAhead = 32

// lookAhead reads the next few records, prefetches their keys in a database, and returns how many it read.
func (l *Loader) lookAhead(db int, r *wire.Reader) (n int) {
	var keys [recordsAhead][]byte
	for ; n < len(keys) && r.Len() > 0 && r.Err() == nil; n++ {
		rec, _ := readRecord(r) // a malformed one is reported in its turn
		keys[n] = rec.key
	}
	if n > 1 {
		l.tx.placeKeys(db, keys[:n])
		l.tx.lookAhead(db, func(int, value.Value) {})
	}
	return n
}

// Salvage is Apply for a keyspace that has lost keys. Where a record cannot be
// applied, the key that it writes would be wrong, so that one is lost too. A key
// that is later deleted or made anew is no longer a loss.
func (l *Loader) Salvage(records []byte) error {
	return eachRecord(records, func(rec record) error {
		err := l.apply(rec)
		if errors.Is(err, ErrCannotLoad) || rec.isNote() {
			return err
		}
		switch rec.op {
		case opFlush:
			l.lost[rec.db] = nil
		case opSwap:
			return nil
		case opDelete, opRename, opMove:
			delete(l.lost[rec.db], string(rec.key))
		}
		db, key := rec.target()
		if err == nil {
			delete(l.lost[db], string(key))
		} else if rec.op != opDelete {
			l.lose(db, key)
		}
		return nil
	})
}

// Describe names what each of records would change, and applies none.
func (l *Loader) Describe(records []byte, changed func(name string)) error {
	return eachRecord(records, func(rec record) error {
		switch {
		case rec.op == opFlush:
			changed(fmt.Sprintf("all of database %d", rec.db))
		case rec.isNote():
			changed(fmt.Sprintf("the note %.200q", rec.key))
		case rec.op == opSwap:
			other, _ := rec.otherDB()
			changed(fmt.Sprintf("all of databases %d and %d", rec.db, other))
		default:
			changed(keyName(rec.target()))
		}
		return nil
	})
}

func eachRecord(records []byte, f func(record) error) error {
	for r := wire.NewReader(records); r.Len() > 0; {
		rec, err := readRecord(r)
		if err == nil {
			err = f(rec)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *Loader) apply(rec record) error {
	l.tx.edit.Log = l.tx.edit.Log[:0]
	err := l.dispatch(rec)
	if errors.Is(err, slab.ErrNoMemory) {
		return fmt.Errorf("%w: %w", ErrCannotLoad, err)
	}
	return err
}

func (l *Loader) dispatch(rec record) error {
	switch {
	case rec.op == opPut:
		return l.put(rec)
	case len(l.pending) > 0:
		return fmt.Errorf("%w: a change comes before the end of a table", wire.ErrMalformed)
	case rec.op == opSwap:
		return l.swap(rec)
	case rec.op == opFlush:
		l.tx.Flush(rec.db)
		l.tx.freeFlushed()
		return nil
	}
	if e := l.tx.Get(rec.db, rec.key); e != nil {
		return l.change(e, rec)
	}
	return errNoKey
}

func (l *Loader) change(e *Entry, rec record) error {
	r := wire.NewReader(rec.body)
	switch rec.op {
	case opUpdate:
		l.tx.preserve(e)
		defer l.tx.altered(e, e.value.Overhead())
		return e.value.Apply(rec.body, &l.tx.pool)
	case opMerge:
		return l.merge(e, r)
	case opMove:
		return l.move(e, rec)
	case opChunk, opTally:
		return l.fillTable(e, rec.op, r)
	case opDelete:
		l.tx.Delete(e)
	case opDeadline:
		deadline := r.Int()
		if r.Err() == nil {
			l.tx.SetDeadline(e, deadline)
		}
	case opRename:
		return l.tx.Rename(e, rec.body)
	case opCopy:
		db := r.Count(Databases - 1)
		if r.Err() == nil {
			return l.tx.Copy(e, db, r.Take(r.Len()))
		}
	default:
		return wire.ErrMalformed
	}
	return r.End()
}

func (l *Loader) merge(e *Entry, r *wire.Reader) error {
	plan := r.Bytes()
	var sources []*Entry
	for r.Len() > 0 {
		source := l.tx.Get(int(l.tx.store.dbOf(e)), r.Bytes())
		if source == nil {
			return errNoKey
		}
		sources = append(sources, source)
	}
	if r.Err() != nil {
		return r.Err()
	}
	return l.tx.Merge(e, plan, sources)
}

func (l *Loader) put(rec record) error {
	r := wire.NewReader(rec.body)
	deadline, id, header := r.Int(), r.Byte(), r.Bytes()
	if r.Err() != nil {
		return r.Err()
	}
	if id == value.NoteID {
		l.tx.SetNote(string(rec.key), header)
		return r.End()
	}
	t := l.tx.store.types[id]
	if t == nil {
		return fmt.Errorf("%w: its type (%d) is from a later version of winnow", ErrCannotLoad, id)
	}
	v, err := t.Decode(header, &l.tx.pool)
	if err != nil {
		return err
	}
	e, err := l.tx.put(rec.db, rec.key, v, deadline)
	if err != nil {
		return err
	}
	l.fillTables(e, r)
	l.tx.store.indexOf(e).expiries.place(e) // what is due can depend on the tallies
	return r.End()
}

func (l *Loader) fillTables(e *Entry, r *wire.Reader) {
	tables := scratchTables(e.value)
	defer tables.release()
	for _, t := range tables.list {
		t.Tally = r.Uint()
		switch r.Count(tableChunked) {
		case tableInline:
			copy(t.WritableBytes(0, int(t.Size())), r.Take(int(t.Size())))
		case tableChunked:
			l.pending[r.Uint()] = pendingTable{t, e}
		}
	}
}
