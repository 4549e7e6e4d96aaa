package datafile

import (
	"winnow/internal/vfs"
	"winnow/store"
)

// ReadNote returns one of the store's notes from the snapshot in dir, or nil if that has none of the name.
// It reads little, since the notes are a snapshot's first records.
func ReadNote(dir vfs.Dir, name string) ([]byte, error) {
	r, err := Open(dir, SnapshotName, SnapshotMagic, nil)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	f, err := r.Next()
	if err == nil && (SnapshotFrame{f}).kind() == GroupFrame {
		r.MoveTo(r.Offset + int64(f.Length))
		f, err = r.Next()
	}
	if err != nil || (SnapshotFrame{f}).kind() != RecordsFrame {
		return nil, err
	}
	records, err := r.Payload(f)
	if err != nil {
		return nil, err
	}
	content, err := store.FindNote(records, name)
	return content, r.ExplainRefusal(err)
}
