package persistence

import (
	"errors"
	"fmt"
	"slices"

	"winnow/internal/vfs"
	"winnow/store"
)

// A recovery reads a directory into a store, and changes no file.
type recovery struct {
	dir    vfs.Dir
	store  *store.Store
	loader *store.Loader
	apply  func(records []byte) error
	mend   func(path string, header []byte) // see openFrames
	names  []string

	first    uint64 // the number of the first log after the snapshot
	base     uint64 // the snapshot's position
	position uint64 // after the last record applied
	logs     []loadedLog
	torn     *tear
}

// A loadedLog is a log that has been read, up to size.
type loadedLog struct {
	number uint64
	size   int64
}

// A tear is the end of the log as a crash leaves it: incomplete, but not synced either.
type tear struct {
	path   string
	offset int64
	bytes  int64
}

func newRecovery(dir vfs.Dir, s *store.Store) (*recovery, error) {
	names, err := dir.List()
	if err != nil {
		return nil, err
	}
	loader := s.NewLoader()
	return &recovery{dir: dir, store: s, loader: loader, apply: loader.Apply, names: names, first: 1}, nil
}

func (rc *recovery) run() error {
	if err := rc.readSnapshot(func(r *snapshotReader) error { return r.readAll(rc.store) }); err != nil {
		return err
	}
	return rc.readLogs()
}

func (rc *recovery) readSnapshot(read func(*snapshotReader) error) error {
	if !slices.Contains(rc.names, snapshotName) {
		return nil
	}
	r, err := openFrames(rc.dir, snapshotName, snapshotMagic, rc.mend)
	if err != nil {
		return err
	}
	defer r.close()
	rc.first, rc.base, rc.position = r.number, r.mark, r.mark
	return read(&snapshotReader{frameReader: r, loader: rc.loader})
}

// logsFrom returns the numbers of the logs from that one on.
func (rc *recovery) logsFrom(number uint64) []uint64 {
	return slices.DeleteFunc(logNumbers(rc.names), func(n uint64) bool { return n < number })
}

func (rc *recovery) readLogs() error {
	for i, number := range rc.logsFrom(rc.first) {
		if want := rc.first + uint64(i); number != want {
			return &damage{path: rc.dir.Path(logName(number)), cause: fmt.Errorf("%w (%s should come next)", errMissing, logName(want))}
		}
		if err := rc.readLog(number); err != nil || rc.torn != nil {
			return err
		}
	}
	return nil
}

var (
	errMissing = errors.New("it follows a log or a snapshot that is missing")
	errGap     = errors.New("it does not start where the data before it ends")
)

func (rc *recovery) readLog(number uint64) error {
	r, err := openFrames(rc.dir, logName(number), logMagic, rc.mend)
	if err != nil {
		return err
	}
	defer r.close()
	for r.left() > 0 && rc.torn == nil {
		records, err := rc.nextBatch(r)
		if d := asDamage(err); d != nil {
			err = rc.judge(number, d)
		} else if err == nil {
			err = r.refused(rc.apply(records))
		}
		if err != nil {
			return err
		}
		rc.position += uint64(len(records))
	}
	size := r.offset
	if rc.torn != nil {
		size = rc.torn.offset
	}
	rc.logs = append(rc.logs, loadedLog{number, size})
	return nil
}

func (rc *recovery) nextBatch(r *frameReader) ([]byte, error) {
	f, err := r.next()
	if err != nil {
		return nil, err
	}
	if f.a != rc.position {
		return nil, r.damaged(errGap)
	}
	records, err := r.payload(f)
	if err != nil {
		return nil, err
	}
	return records, nil
}

// judge takes damage for a torn end unless a later frame shows that the damaged
// bytes were once whole: it tells of a sync beyond them, or the machine has not
// restarted since it was written, in which case no write can have been lost.
func (rc *recovery) judge(number uint64, d *damage) error {
	gap := errors.Is(d.cause, errGap)
	if gap && number == rc.first {
		return d
	}
	whole := false
	err := rc.scanFrom(number, d.offset, func(r *frameReader, f frame, _ []byte) {
		later := gap || r.path != d.path || r.start > d.offset
		whole = whole || f.b > rc.position || later && r.mark != 0 && r.mark == rc.dir.Boot()
	})
	switch {
	case whole || asDamage(err) != nil:
		return d
	case err == nil:
		rc.torn = &tear{path: d.path, offset: d.offset, bytes: rc.bytesFrom(number, d.offset)}
	}
	return err
}

// scanFrom visits every sound frame header from a place in the log to its end;
// records is nil where the payload is damaged.
func (rc *recovery) scanFrom(number uint64, offset int64, visit func(r *frameReader, f frame, records []byte)) (err error) {
	for _, n := range rc.logsFrom(number) {
		r, openErr := openFrames(rc.dir, logName(n), logMagic, rc.mend)
		if openErr != nil {
			err = errors.Join(err, openErr)
			continue
		}
		if n == number {
			r.seek(max(offset, fileHeaderSize))
		}
		err = errors.Join(err, scanFrames(r, visit))
		r.close()
	}
	return err
}

// bytesFrom measures what scanFrom covers.
func (rc *recovery) bytesFrom(number uint64, offset int64) (bytes int64) {
	for _, n := range rc.logsFrom(number) {
		if file, err := rc.dir.Open(logName(n)); err == nil {
			bytes += max(file.Size()-max(offset, fileHeaderSize), 0)
			_ = file.Close() // it was only read
		}
		offset = 0
	}
	return bytes
}

func scanFrames(r *frameReader, visit func(r *frameReader, f frame, records []byte)) error {
	for r.left() > 0 {
		f, err := r.next()
		if err == nil {
			var records []byte
			if records, err = r.payload(f); err != nil {
				records = nil
			}
			visit(r, f, records)
		}
		if asDamage(err) != nil {
			err = r.skipDamage()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
