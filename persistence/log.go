package persistence

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"winnow/internal/datafile"
)

// maxIdleBuffer is the largest buffer that the log keeps after writing it.
const maxIdleBuffer = 4 << 20

// A writeLog is a stream of records, cut into files. A position counts the
// bytes of records since the stream began.
//
// A change becomes durable in three steps:
//
//  1. Append copies a transaction's records to the buffer. It runs under the
//     keys' locks, so the log has the changes to each key in their true order.
//  2. Before its client is answered, commit makes sure that the records are
//     written. The log has no goroutine of its own: the first committer to get
//     writeMu writes all that has gathered as one frame, and those behind it find
//     their records written. They now outlast a crash of the process.
//  3. sync makes them outlast a power cut. Under "appendfsync always" commit does
//     this too, again one for all; under "everysec" the Keeper does it every
//     second; under "no" it is left to the system.
//
// Five watermarks follow those steps; the fields below say what each means. While the log works,
//
//	syncedInFile <= synced <= written <= appended    and    acknowledgeable <= written
//
// A transaction that changed nothing appends nothing, but still gets the position
// of the log's end and waits for it: "already there" may rest on another client's
// add that is still in the buffer. Readers do not wait, so they can see a change
// before it is written.
//
// A snapshot divides the log into files. beginSwitch marks the place, under the
// store's locks, and whoever next holds writeMu finishes the old file first.
//
// When a write or sync fails, the log is broken: it drops its buffer, counts later
// records without keeping them, and sets refusal. Nothing is tried again on those
// files, since a second sync can succeed on pages that the first one lost. The
// next snapshot starts a new file, and once that snapshot is safe, resume ends
// the refusal.
//
// Locks are taken in the order writeMu, syncMu, mu. Only mu is taken under the
// store's locks, and it is never held during a disk operation.
type writeLog struct {
	// grew is called, under writeMu, each time that the file needs more disk space.
	grew func()

	// writeMu is held while a file is written. It guards these, and the file's offset.
	writeMu sync.Mutex
	spare   []byte // the buffer that was written last, for reuse
	// syncedInFile is the highest value of synced that a frame has recorded.
	// Recovery takes damage below it for real damage, and not for a torn end.
	syncedInFile uint64

	// syncMu is held while files are synced, which writes do not wait for.
	syncMu sync.Mutex

	mu        sync.Mutex
	buf       []byte              // room for a frame header, then the records not yet written
	appended  uint64              // the end of the log
	written   uint64              // the end of what the system has been given
	file      *datafile.LogFile   // nil when records are not being kept
	switching *fileSwitch         // nil unless a switch of files has yet to be carried out
	retired   []*datafile.LogFile // finished, and not yet synced
	broken    bool                // a write or sync has failed on these files
	brokenAt  uint64              // what appended was then

	// acknowledgeable is the end of what was written while no refusal stood. It lets commit skip the locks.
	acknowledgeable atomic.Uint64
	// synced is the end of what will outlast a power cut.
	synced atomic.Uint64

	refusal   atomic.Pointer[error] // why the log broke, until a snapshot holds what it lost
	shortage  atomic.Pointer[error] // set while the file is using up its spare room
	diskBytes atomic.Int64          // of the files since the last snapshot
}

// A batch is records taken from the buffer, after room for a frame header.
type batch struct {
	buf  []byte
	end  uint64
	file *datafile.LogFile // nil if there is nowhere to write them
}

// A fileSwitch is the last records for the present file, and the file for those after them.
type fileSwitch struct {
	last batch
	next *datafile.LogFile
}

func newWriteLog(position uint64) *writeLog {
	l := &writeLog{buf: emptyBuffer(nil), grew: func() {}}
	l.begin(position)
	return l
}

func emptyBuffer(reuse []byte) []byte {
	return slices.Grow(reuse[:0], datafile.FrameHeaderSize)[:datafile.FrameHeaderSize]
}

// begin sets the position of a log that has had no record yet.
func (l *writeLog) begin(position uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.appended = position
	l.restart()
	l.acknowledgeable.Store(position)
}

// restart makes the log whole from its end on. The caller holds mu. The log has no
// file, so no writer reads syncedInFile, and writeMu is not needed.
func (l *writeLog) restart() {
	l.buf = emptyBuffer(l.buf)
	l.written = l.appended
	l.syncedInFile = l.appended
	l.synced.Store(l.appended)
	l.broken = false
}

// Append implements store.Journal. It returns 0, which nobody waits for, when the log is off.
func (l *writeLog) Append(records []byte) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.file == nil && !l.broken {
		return 0
	}
	if l.broken {
		l.appended += uint64(max(len(records), 1)) // even an empty transaction then lies beyond brokenAt
		return l.appended
	}
	l.buf = append(l.buf, records...)
	l.appended += uint64(len(records))
	return l.appended
}

func loadError(p *atomic.Pointer[error]) error {
	if err := p.Load(); err != nil {
		return *err
	}
	return nil
}

// failure returns why the log broke, or nil if it has lost nothing that a snapshot does not hold.
func (l *writeLog) failure() error { return loadError(&l.refusal) }

// fail breaks the log, and returns err.
func (l *writeLog) fail(err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.broken = true
	l.buf = emptyBuffer(l.buf)
	if l.refusal.CompareAndSwap(nil, &err) {
		l.brokenAt = l.appended
	}
	return err
}

// resume ends a refusal, unless the log has broken again.
func (l *writeLog) resume() (resumed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.broken && l.refusal.Swap(nil) != nil
}

// commit returns once position is written, and if durable is set, synced. The
// server calls it, through Keeper.Commit, before it sends a writer's replies.
func (l *writeLog) commit(position uint64, durable bool) error {
	if position > l.acknowledgeable.Load() {
		if err := l.writeUpTo(position); err != nil {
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
	return l.failure()
}

func (l *writeLog) writeUpTo(position uint64) error {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	if position <= l.acknowledgeable.Load() {
		return nil // the previous holder of the lock wrote it
	}
	end, err := l.writeBuffer()
	if err != nil {
		return err
	}
	if err := l.failure(); err != nil {
		return err
	}
	l.acknowledgeable.Store(end)
	return nil
}

// takeBuffer hands over the unwritten records, so that appends go on during the
// write, in the buffer that it is given. The caller holds mu.
func (l *writeLog) takeBuffer(reuse []byte) batch {
	b := batch{buf: l.buf, end: l.appended}
	if !l.broken {
		b.file = l.file
	}
	l.buf = emptyBuffer(reuse)
	return b
}

// writeBuffer writes all that has been appended, and returns its end. The caller holds writeMu.
func (l *writeLog) writeBuffer() (end uint64, _ error) {
	l.mu.Lock()
	for l.switching != nil {
		l.mu.Unlock()
		l.finishSwitch()
		l.mu.Lock()
	}
	b := l.takeBuffer(l.spare)
	l.spare = nil
	l.mu.Unlock()
	return b.end, l.writeBatch(b)
}

// writeBatch writes one frame. A batch without records is written only to record
// a sync. The caller holds writeMu.
func (l *writeLog) writeBatch(b batch) error {
	if cap(b.buf) <= maxIdleBuffer {
		l.spare = b.buf
	}
	records, synced := b.buf[datafile.FrameHeaderSize:], l.synced.Load()
	if b.file == nil || len(records) == 0 && synced == l.syncedInFile {
		return nil
	}
	if b.file.NeedsRoom(len(b.buf)) {
		l.reserve(b.file, len(b.buf))
		l.grew()
	}
	datafile.PutFrameHeader(b.buf, logLabel(b.end-uint64(len(records)), synced), records, b.file.Salt, b.file.Offset)
	if err := b.file.Append(b.buf); err != nil {
		return l.fail(err)
	}
	l.diskBytes.Add(int64(len(b.buf)))
	l.syncedInFile = synced
	l.mu.Lock()
	l.written = b.end
	l.mu.Unlock()
	return nil
}

var errBroken = errors.New("the log has failed")

// sync makes sure that position, which has been written, is synced. It also
// syncs and closes the retired files, first, so that the log has no hole.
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
	case broken:
		return errBroken
	case err != nil:
		return l.fail(err)
	case file == nil || min(position, written) <= l.synced.Load():
		return nil
	}
	if err := file.Sync(); err != nil {
		return l.fail(err)
	}
	l.synced.Store(written)
	return nil
}

// writeAll writes all that has been appended, and returns its end.
func (l *writeLog) writeAll() (end uint64, _ error) {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	return l.writeBuffer()
}

// syncAll writes and syncs all that has been appended, and then records in the file that it did.
func (l *writeLog) syncAll() error {
	end, err := l.writeAll()
	if err != nil {
		return err
	}
	if err := l.sync(end); err != nil {
		return err
	}
	_, err = l.writeAll()
	return err
}

// A logState is how the log stood at one moment.
type logState struct {
	appended uint64
	brokenAt uint64
	open     bool // it is keeping every record
}

func (l *writeLog) state() logState {
	l.mu.Lock()
	defer l.mu.Unlock()
	return logState{appended: l.appended, brokenAt: l.brokenAt, open: l.file != nil && !l.broken}
}
