package persistence

import (
	"errors"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"

	"winnow/internal/vfs"
)

// maxIdleBuffer is the largest buffer that the log keeps after writing it.
const maxIdleBuffer = 4 << 20

// A logFile is one file of the log. In its frames, a is the position of the
// payload, and b the position up to which the log had been synced.
type logFile struct {
	vfs.File
	path   string
	salt   uint32
	offset int64
}

func (f *logFile) Write(b []byte) (int, error) {
	n, err := f.File.Write(b)
	return n, f.renamed(err)
}

func (f *logFile) Sync() error { return f.renamed(f.File.Sync()) }

// renamed corrects an error, which names the file as it was created.
func (f *logFile) renamed(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		e.Path = f.path
	}
	return err
}

// A writeLog is a stream of records, cut into files. A position counts the
// bytes of records since the stream began. Whoever needs a position written
// writes all that has gathered, so under load many commits share one write.
//
// Locks are taken in the order writeMu, syncMu, the store's, mu.
type writeLog struct {
	writeMu sync.Mutex
	spare   []byte
	marked  uint64 // the synced position that the files last told

	syncMu sync.Mutex

	mu      sync.Mutex
	buf     []byte // room for a frame header, then the records not yet written
	tail    uint64
	written uint64
	file    *logFile   // nil when records are not being kept
	retired []*logFile // finished, and not yet synced
	broken  bool       // a write or sync has failed on these files

	// refusal is set when the log breaks, and stays until a snapshot holds what the log lost.
	refusal      atomic.Pointer[error]
	safe, synced atomic.Uint64 // how far it may be told that records are written, and synced
}

func newWriteLog(position uint64) *writeLog {
	l := &writeLog{buf: make([]byte, frameHeaderSize)}
	l.begin(position)
	return l
}

// begin is for a log that has had no record yet.
func (l *writeLog) begin(position uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.tail = position
	l.restartAt(position)
	l.safe.Store(position)
}

// Append implements store.Journal.
func (l *writeLog) Append(records []byte) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil && !l.broken {
		return 0
	}
	if !l.broken {
		l.buf = append(l.buf, records...)
	}
	l.tail += uint64(len(records))
	return l.tail
}

func (l *writeLog) err() error {
	if err := l.refusal.Load(); err != nil {
		return *err
	}
	return nil
}

func (l *writeLog) fail(err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.broken, l.buf = true, l.buf[:frameHeaderSize]
	l.refusal.CompareAndSwap(nil, &err)
	return err
}

// commit returns once position is written, and if durable is set, synced.
func (l *writeLog) commit(position uint64, durable bool) error {
	if position > l.safe.Load() {
		if err := l.flush(position); err != nil {
			return err
		}
	}
	if !durable {
		return nil
	}
	if position > l.synced.Load() {
		if err := l.sync(position); err != nil {
			return err
		}
	}
	return l.err()
}

func (l *writeLog) flush(position uint64) error {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	if position <= l.safe.Load() {
		return nil
	}
	end, err := l.writeBuffer()
	if err == nil {
		err = l.err()
	}
	if err == nil {
		l.safe.Store(end)
	}
	return err
}

// A batch is records taken from the buffer, after room for a frame header.
type batch struct {
	buf  []byte
	end  uint64
	file *logFile // nil if there is nowhere to write them
}

// take needs writeMu and mu.
func (l *writeLog) take() batch {
	b := batch{buf: l.buf, end: l.tail}
	if !l.broken {
		b.file = l.file
	}
	l.buf, l.spare = slices.Grow(l.spare[:0], frameHeaderSize)[:frameHeaderSize], nil
	return b
}

// writeBuffer needs writeMu.
func (l *writeLog) writeBuffer() (end uint64, _ error) {
	l.mu.Lock()
	b := l.take()
	l.mu.Unlock()
	return b.end, l.write(b)
}

// write needs writeMu. A batch without records is written only to tell of a
// sync, so that later damage before that point is not taken for a torn end.
func (l *writeLog) write(b batch) error {
	if cap(b.buf) <= maxIdleBuffer {
		l.spare = b.buf
	}
	records, synced := b.buf[frameHeaderSize:], l.synced.Load()
	if b.file == nil || len(records) == 0 && synced == l.marked {
		return nil
	}
	putFrameHeader(b.buf, b.end-uint64(len(records)), synced, records, b.file.salt, b.file.offset)
	if _, err := b.file.Write(b.buf); err != nil {
		return l.fail(err)
	}
	b.file.offset += int64(len(b.buf))
	l.marked = synced
	l.mu.Lock()
	l.written = b.end
	l.mu.Unlock()
	return nil
}

var errBroken = errors.New("the log has failed")

// sync makes sure that position, which has been written, is synced. Writes go on meanwhile.
func (l *writeLog) sync(position uint64) error {
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	l.mu.Lock()
	file, retired, written, broken := l.file, l.retired, l.written, l.broken
	l.retired = nil
	l.mu.Unlock()
	var err error
	for _, old := range retired {
		err = errors.Join(err, old.Sync(), old.Close())
	}
	switch {
	case broken: // a second sync can succeed on pages that the first one dropped
		return errBroken
	case err == nil && file != nil && min(position, written) > l.synced.Load():
		if err = file.Sync(); err == nil {
			l.synced.Store(written)
		}
	}
	if err != nil {
		return l.fail(err)
	}
	return nil
}

// settle writes all that has been appended. With durable it also syncs, and records that it did.
func (l *writeLog) settle(durable bool) error {
	end, err := l.writeLocked()
	if err != nil || !durable {
		return err
	}
	if err := l.sync(end); err != nil {
		return err
	}
	_, err = l.writeLocked()
	return err
}

func (l *writeLog) writeLocked() (end uint64, _ error) {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	return l.writeBuffer()
}

// A logState is a glance at the log.
type logState struct {
	tail uint64
	open bool // it is keeping every record
}

func (l *writeLog) state() logState {
	l.mu.Lock()
	defer l.mu.Unlock()
	return logState{tail: l.tail, open: l.file != nil && !l.broken}
}

// switchTo sends the records after a cut to next, which may be nil. cut must
// call mark once, while nothing is appended.
func (l *writeLog) switchTo(next *logFile, cut func(mark func())) (position uint64) {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	var last batch
	cut(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		last = l.take()
		if l.file == nil {
			l.file = next
			l.restartAt(l.tail)
		}
	})
	_ = l.write(last) // a failure breaks the log, which its next user is told
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file != next {
		l.retired, l.file = append(l.retired, l.file), next
	}
	return last.end
}

// resume ends a refusal, unless the log has broken again.
func (l *writeLog) resume() (resumed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.broken && l.refusal.Swap(nil) != nil
}

// restartAt needs the locks, and an empty buffer.
func (l *writeLog) restartAt(position uint64) {
	l.written, l.marked, l.broken = position, position, false
	l.synced.Store(position)
}

// drop closes the files without syncing them. What was not written is lost to the log.
func (l *writeLog) drop() {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	l.mu.Lock()
	files := l.retired
	if l.file != nil {
		files = append(files, l.file)
	}
	l.file, l.retired, l.buf = nil, nil, l.buf[:frameHeaderSize]
	l.mu.Unlock()
	for _, f := range files {
		_ = f.Close() // nothing more is expected of it
	}
}
