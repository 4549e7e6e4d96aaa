package datafile

import (
	"bufio"
	"errors"
	"fmt"
	"math"

	"winnow/internal/vfs"
	"winnow/store"
)

// The snapshot's name and magic. In its header, Number is that of the first log
// after it, and Mark is its position in the log.
const (
	SnapshotName  = "snapshot.winnow"
	SnapshotMagic = "WINNOWSN"
)

// The first number of a label in a snapshot is one of these, or else the number of a table.
const (
	RecordsFrame = math.MaxUint64     // the payload is records
	EndFrame     = math.MaxUint64 - 1 // the second number counts the keys
	GroupFrame   = math.MaxUint64 - 2 // the payload says where in a group's history the snapshot stands
)

// A SnapshotFrame is a frame of a snapshot.
type SnapshotFrame struct{ Frame }

// Table returns the number of the table that the frame belongs to, if it belongs to one.
func (f SnapshotFrame) Table() (number uint64, ok bool) { return f.Label[0], f.Label[0] < GroupFrame }

// StartsTable reports whether a table's frame holds the table's first bytes.
func (f SnapshotFrame) StartsTable() bool { return f.Length > 0 && f.chunkOffset() == 0 }

func (f SnapshotFrame) kind() uint64        { return f.Label[0] }
func (f SnapshotFrame) keyCount() uint64    { return f.Label[1] } // in an EndFrame
func (f SnapshotFrame) chunkOffset() uint64 { return f.Label[1] } // in a table's frame with a payload
func (f SnapshotFrame) tally() uint64       { return f.Label[1] } // in a table's frame without

// syncEvery bounds the unsynced part of a snapshot. A disk with a gigabyte
// queued would make the log's writes wait behind it.
const syncEvery = 8 << 20

// A SnapshotWriter writes a snapshot to a file. It is a store.Sink.
type SnapshotWriter struct {
	file   vfs.File
	out    *bufio.Writer
	salt   uint32
	offset int64 // of the next frame
	synced int64 // the offset at the last sync
	header [FrameHeaderSize]byte
}

// NewSnapshotWriter starts a snapshot in an empty file.
func NewSnapshotWriter(file vfs.File, h Header) *SnapshotWriter {
	w := &SnapshotWriter{file: file, out: bufio.NewWriterSize(file, 64<<10), salt: h.Salt, offset: HeaderSize}
	_, _ = w.out.Write(h.Bytes()) // a bufio.Writer repeats its error at the next write
	return w
}

// Describe writes a GroupFrame. A failure is returned by Write.
func (w *SnapshotWriter) Describe(payload []byte) { _ = w.writeFrame(Label{GroupFrame}, payload) }

// Records implements store.Sink.
func (w *SnapshotWriter) Records(records []byte) error {
	return w.writeFrame(Label{RecordsFrame}, records)
}

// Chunk implements store.Sink.
func (w *SnapshotWriter) Chunk(table, offset uint64, data []byte) error {
	return w.writeFrame(Label{table, offset}, data)
}

// EndTable implements store.Sink.
func (w *SnapshotWriter) EndTable(table, tally uint64) error {
	return w.writeFrame(Label{table, tally}, nil)
}

func (w *SnapshotWriter) writeFrame(label Label, payload []byte) error {
	PutFrameHeader(w.header[:], label, payload, w.salt, w.offset)
	w.offset += FrameHeaderSize + int64(len(payload))
	_, _ = w.out.Write(w.header[:])
	if _, err := w.out.Write(payload); err != nil {
		return err
	}
	if w.offset-w.synced < syncEvery {
		return nil
	}
	return w.sync()
}

func (w *SnapshotWriter) sync() error {
	if err := w.out.Flush(); err != nil {
		return err
	}
	w.synced = w.offset
	return w.file.Sync()
}

// Write streams a snapshot of that many keys, and syncs the file.
func (w *SnapshotWriter) Write(sn *store.Snapshot, keys uint64) error {
	if err := sn.Stream(w); err != nil {
		return err
	}
	if err := w.writeFrame(Label{EndFrame, keys}, nil); err != nil {
		return err
	}
	return w.sync()
}

// A SnapshotReader feeds a snapshot to a loader.
type SnapshotReader struct {
	*Reader
	Loader *store.Loader
	Ended  bool   // the last frame has been read
	Keys   uint64 // how many the last frame says there are
}

// ReadAll loads the whole snapshot into s, which the loader must be loading.
func (r *SnapshotReader) ReadAll(s *store.Store) error {
	for !r.Ended {
		f, err := r.Next()
		if err != nil {
			return err
		}
		if err := r.Load(SnapshotFrame{f}); err != nil {
			return err
		}
	}
	incomplete := r.Loader.DropUnfinished()
	if keys := uint64(s.Stats().KeyCount()); incomplete || keys != r.Keys {
		return r.Damaged(fmt.Errorf("it should hold %d whole keys and holds %d", r.Keys, keys))
	}
	r.Start = r.Offset
	if r.Left() > 0 {
		return r.Damaged(errors.New("bytes follow its end"))
	}
	return nil
}

// Load reads the payload of the frame that Next returned, and gives it to the loader.
func (r *SnapshotReader) Load(f SnapshotFrame) error {
	table, _ := f.Table()
	switch {
	case f.kind() == EndFrame:
		r.Ended = true
		r.Keys = f.keyCount()
		return nil
	case f.kind() == GroupFrame: // a lone server takes only the keys of a member's snapshot
		_, err := r.Payload(f.Frame)
		return err
	case f.kind() == RecordsFrame:
		records, err := r.Payload(f.Frame)
		if err != nil {
			return err
		}
		return r.ExplainRefusal(r.Loader.Apply(records))
	case f.Length == 0:
		return r.ExplainRefusal(r.Loader.EndTable(table, f.tally()))
	}
	dst, err := r.Loader.Chunk(table, f.chunkOffset(), int(f.Length))
	if err != nil {
		return r.ExplainRefusal(err)
	}
	return r.PayloadInto(dst, f.Frame)
}

// ExplainRefusal turns a loader's error, which may be nil, into Damage. The
// exception is a sound frame that does not fit in memory or holds a type from a
// later version: a repair would throw that away.
func (r *Reader) ExplainRefusal(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, store.ErrCannotLoad):
		return fmt.Errorf("%s: %w", r.Path, err)
	}
	return r.Damaged(err)
}
