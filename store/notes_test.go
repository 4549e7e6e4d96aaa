package store

import (
	"testing"
	"time"
)

func newTestStore() *Store { return New(testTypes, func() int64 { return time.Now().UnixMilli() }) }

func setNote(s *Store, name, content string) {
	tx := s.NewTx(0)
	tx.Lock(AllLocks(), true)
	tx.SetNote(name, []byte(content))
	tx.Flush(0)
	tx.Unlock()
}

// A loadingSink gives a snapshot straight to a Loader.
type loadingSink struct{ *Loader }

func (s loadingSink) Records(records []byte) error { return s.Apply(records) }

func (s loadingSink) Chunk(table, offset uint64, data []byte) error {
	room, err := s.Loader.Chunk(table, offset, len(data))
	copy(room, data)
	return err
}

func TestNotesTravelThroughASnapshotAndTheJournal(t *testing.T) {
	s := newTestStore()
	setNote(s, "kept", "before")
	setNote(s, "changed", "before")
	setNote(s, "removed", "before")
	journal := new(memoryJournal)
	s.SetJournal(journal)
	sn := s.Cut(func() {})
	setNote(s, "changed", "after")
	setNote(s, "removed", "")

	loaded := newTestStore()
	loader := loaded.NewLoader()
	defer loader.Close()
	expect := func(want map[string]string) {
		t.Helper()
		for name, content := range want {
			if got := string(loaded.Note(name)); got != content {
				t.Errorf("the note %s is %q, want %q", name, got, content)
			}
		}
	}
	if err := sn.Stream(loadingSink{loader}); err != nil {
		t.Fatal(err)
	}
	expect(map[string]string{"kept": "before", "changed": "before", "removed": "before"})
	if err := loader.Apply(journal.records); err != nil {
		t.Fatal(err)
	}
	expect(map[string]string{"kept": "before", "changed": "after", "removed": ""})
	if keys := loaded.Stats().KeyCount(); keys != 0 {
		t.Errorf("the notes count as %d keys", keys)
	}
}
