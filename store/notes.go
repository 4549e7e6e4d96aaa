package store

import (
	"bytes"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"winnow/internal/value"
	"winnow/internal/wire"
)

// notes are small named facts about the data as a whole. They are no keys, so no
// command lists them and no flush removes them, but they travel as keys do:
// through the journal and snapshots, and so to a group's other members.
//
// The map is never changed, only replaced, so readers take no lock.
type notes struct {
	replacing sync.Mutex // nothing is taken under it
	byName    atomic.Pointer[map[string][]byte]
	watchers  map[string]func(content []byte) // set before the store is used
}

func (n *notes) all() map[string][]byte {
	if m := n.byName.Load(); m != nil {
		return *m
	}
	return nil
}

func (n *notes) set(name string, content []byte) {
	n.replacing.Lock()
	defer n.replacing.Unlock()
	next := map[string][]byte{}
	maps.Copy(next, n.all())
	next[name] = bytes.Clone(content)
	if len(content) == 0 {
		delete(next, name)
	}
	n.byName.Store(&next)
}

// Note returns the content of a note, which must not be changed, or nil if there is none. It takes no lock.
func (s *Store) Note(name string) []byte { return s.notes.all()[name] }

// Note is Store.Note.
func (tx *Tx) Note(name string) []byte { return tx.store.Note(name) }

// WatchNote has changed called with each new content of a note, in loading too, under
// the locks of the transaction that sets it. It must be called before the store is used.
func (s *Store) WatchNote(name string, changed func(content []byte)) {
	if s.notes.watchers == nil {
		s.notes.watchers = map[string]func([]byte){}
	}
	s.notes.watchers[name] = changed
}

// SetNote sets a note, or removes it if content is empty, as one of the changes of a
// writing transaction. Transactions that may give a note different contents must
// have a shard in common, so that the journal has them in their order.
func (tx *Tx) SetNote(name string, content []byte) {
	if !tx.write || tx.locks == (Locks{}) {
		panic("store: a note was set without a write lock")
	}
	if bytes.Equal(content, tx.Note(name)) {
		return
	}
	tx.store.notes.set(name, content)
	tx.edit.Log = appendNote(tx.edit.Log, name, content)
	tx.changes++
	if changed := tx.store.notes.watchers[name]; changed != nil {
		changed(tx.Note(name))
	}
}

// appendNote writes a note as the put record of a type of its own, which is what
// makes a release without notes say that the file is from a later version.
func appendNote(dst []byte, name string, content []byte) []byte {
	dst = appendHead(dst, opPut, 0, name)
	body := len(dst)
	dst = wire.AppendBytes(append(wire.AppendInt(dst, 0), value.NoteID), content)
	endRecord(dst, body)
	return dst
}

// appendNotes appends the records of all the notes.
func (s *Store) appendNotes(dst []byte) []byte {
	all := s.notes.all()
	for _, name := range slices.Sorted(maps.Keys(all)) {
		dst = appendNote(dst, name, all[name])
	}
	return dst
}

// isNote reports whether a record sets a note, so that its key is no key.
func (rec record) isNote() bool {
	return rec.op == opPut && len(rec.body) > 1 && rec.body[0] == 0 && rec.body[1] == value.NoteID
}

// FindNote returns the content that records give a note last, or nil. It loads nothing.
func FindNote(records []byte, name string) (content []byte, _ error) {
	err := eachRecord(records, func(rec record) error {
		if !rec.isNote() || string(rec.key) != name {
			return nil
		}
		r := wire.NewReader(rec.body[2:])
		content = bytes.Clone(r.Bytes())
		return r.End()
	})
	return content, err
}
