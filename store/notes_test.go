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

	tp := &tape{between: func() error { return nil }}
	must(0, sn.Stream(tp))
	expect := func(loaded *Store, want map[string]string) {
		t.Helper()
		for name, content := range want {
			if got := string(loaded.Note(name)); got != content {
				t.Errorf("the note %s is %q, want %q", name, got, content)
			}
		}
		if keys := loaded.Stats().KeyCount(); keys != 0 {
			t.Errorf("the notes count as %d keys", keys)
		}
	}
	expect(tp.load(t, nil, 1), map[string]string{"kept": "before", "changed": "before", "removed": "before"})
	expect(tp.load(t, journal.records, 1), map[string]string{"kept": "before", "changed": "after", "removed": ""})
}
