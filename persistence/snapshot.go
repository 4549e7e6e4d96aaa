package persistence

import (
	"bufio"
	"errors"
	"fmt"
	"math"

	"winnow/internal/vfs"
	"winnow/store"
)

// In a snapshot's frame, a says what the frame is.
const (
	frameRecords = math.MaxUint64     // the payload is records
	frameEnd     = math.MaxUint64 - 1 // b is the number of keys
	// Any other a is a table's number. With a payload, that is a chunk and b its
	// offset; without, the table ends and b is its tally.
)

// syncEvery bounds the unsynced part of a snapshot. A disk with a gigabyte
// queued would make the log's writes wait behind it.
const syncEvery = 8 << 20

// A snapshotWriter is a store.Sink.
type snapshotWriter struct {
	file           vfs.File
	out            *bufio.Writer
	salt           uint32
	offset, synced int64
	header         [frameHeaderSize]byte
}

func newSnapshotWriter(file vfs.File, h fileHeader) *snapshotWriter {
	w := &snapshotWriter{file: file, out: bufio.NewWriterSize(file, 64<<10), salt: h.salt, offset: fileHeaderSize}
	_, _ = w.out.Write(h.bytes()) // a bufio.Writer repeats its error
	return w
}

func (w *snapshotWriter) Records(records []byte) error { return w.frame(frameRecords, 0, records) }

func (w *snapshotWriter) Chunk(table, offset uint64, data []byte) error {
	return w.frame(table, offset, data)
}

func (w *snapshotWriter) EndTable(table, tally uint64) error { return w.frame(table, tally, nil) }

func (w *snapshotWriter) frame(a, b uint64, payload []byte) error {
	putFrameHeader(w.header[:], a, b, payload, w.salt, w.offset)
	w.offset += frameHeaderSize + int64(len(payload))
	_, _ = w.out.Write(w.header[:])
	if _, err := w.out.Write(payload); err != nil || w.offset-w.synced < syncEvery {
		return err
	}
	return w.sync()
}

func (w *snapshotWriter) sync() error {
	if err := w.out.Flush(); err != nil {
		return err
	}
	w.synced = w.offset
	return w.file.Sync()
}

// write streams a snapshot of that many keys, and syncs it.
func (w *snapshotWriter) write(sn *store.Snapshot, keys uint64) error {
	if err := sn.Stream(w); err != nil {
		return err
	}
	if err := w.frame(frameEnd, keys, nil); err != nil {
		return err
	}
	return w.sync()
}

func countKeys(s *store.Store) (keys uint64) {
	for _, n := range s.Stats().Keys {
		keys += uint64(n)
	}
	return keys
}

// A snapshotReader feeds a snapshot to a loader.
type snapshotReader struct {
	*frameReader
	loader *store.Loader
	ended  bool
	keys   uint64 // that the last frame says there are
}

func (r *snapshotReader) readAll(s *store.Store) error {
	for !r.ended {
		f, err := r.next()
		if err == nil {
			err = r.load(f)
		}
		if err != nil {
			return err
		}
	}
	if r.loader.DropUnfinished() || countKeys(s) != r.keys {
		return r.damaged(fmt.Errorf("it should hold %d whole keys and holds %d", r.keys, countKeys(s)))
	}
	r.start = r.offset
	if r.left() > 0 {
		return r.damaged(errors.New("bytes follow its end"))
	}
	return nil
}

func (r *snapshotReader) load(f frame) error {
	switch {
	case f.a == frameEnd:
		r.ended, r.keys = true, f.b
		return nil
	case f.a == frameRecords:
		records, err := r.payload(f)
		if err != nil {
			return err
		}
		return r.refused(r.loader.Apply(records))
	case f.length == 0:
		return r.refused(r.loader.EndTable(f.a, f.b))
	}
	dst, err := r.loader.Chunk(f.a, f.b, int(f.length))
	if err != nil {
		return r.refused(err)
	}
	return r.payloadInto(dst, f)
}

// refused explains a loader's error. A sound frame that does not fit in memory, or
// holds a type from a later version, is not damage: a repair would throw it away.
func (r *frameReader) refused(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, store.ErrCannotLoad):
		return fmt.Errorf("%s: %w", r.path, err)
	}
	return r.damaged(err)
}
