package persistence

import (
	"errors"
	"fmt"
	"slices"

	"winnow/internal/datafile"
	"winnow/internal/vfs"
	"winnow/store"
)

// A recovery reads a directory into a store, and changes no file.
type recovery struct {
	dir    vfs.Dir
	store  *store.Store
	loader *store.Loader
	apply  func(records []byte) error
	mend   datafile.Mender // nil except in a repair
	names  []string        // of the directory's files

	first            uint64 // the number of the first log after the snapshot
	snapshotPosition uint64
	position         uint64 // after the last record applied
	logs             []loadedLog
	torn             *tornEnd
}

// A loadedLog is a log that has been read, up to size.
type loadedLog struct {
	number uint64
	size   int64
}

// A tornEnd is the end of the log as a crash leaves it: bytes that are incomplete, and were never synced.
type tornEnd struct {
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
	if err := rc.readSnapshot(func(r *datafile.SnapshotReader) error { return r.ReadAll(rc.store) }); err != nil {
		return err
	}
	return rc.readLogs()
}

func (rc *recovery) readSnapshot(read func(*datafile.SnapshotReader) error) error {
	if !slices.Contains(rc.names, datafile.SnapshotName) {
		return nil
	}
	r, err := datafile.Open(rc.dir, datafile.SnapshotName, datafile.SnapshotMagic, rc.mend)
	if err != nil {
		return err
	}
	defer r.Close()
	rc.first = r.Number
	rc.snapshotPosition = r.Mark
	rc.position = r.Mark
	return read(&datafile.SnapshotReader{Reader: r, Loader: rc.loader})
}

// nextNumber returns the number of the first log that has not been read.
func (rc *recovery) nextNumber() uint64 { return rc.first + uint64(len(rc.logs)) }

// highestNumber returns the highest number that a log or the snapshot has.
func (rc *recovery) highestNumber() uint64 {
	return slices.Max(append(logs.Numbers(rc.names), rc.first))
}

// logsFrom returns the numbers of the logs from that one on.
func (rc *recovery) logsFrom(number uint64) []uint64 {
	return slices.DeleteFunc(logs.Numbers(rc.names), func(n uint64) bool { return n < number })
}

func (rc *recovery) readLogs() error {
	for i, number := range rc.logsFrom(rc.first) {
		if want := rc.first + uint64(i); number != want {
			return &datafile.Damage{Path: rc.dir.Path(logs.Name(number)), Cause: fmt.Errorf("%w (%s should come next)", errMissing, logs.Name(want))}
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
	r, err := datafile.Open(rc.dir, logs.Name(number), logMagic, rc.mend)
	if err != nil {
		return err
	}
	defer r.Close()
	for r.Left() > 0 && rc.torn == nil {
		records, err := rc.nextBatch(r)
		if d := datafile.AsDamage(err); d != nil {
			err = rc.acceptIfTorn(number, d)
		} else if err == nil {
			err = r.ExplainRefusal(rc.apply(records))
		}
		if err != nil {
			return err
		}
		rc.position += uint64(len(records))
	}
	size := r.Offset
	if rc.torn != nil {
		size = rc.torn.offset
	}
	rc.logs = append(rc.logs, loadedLog{number, size})
	return nil
}

func (rc *recovery) nextBatch(r *datafile.Reader) ([]byte, error) {
	f, err := r.Next()
	if err != nil {
		return nil, err
	}
	if (logFrame{f}).position() != rc.position {
		return nil, r.Damaged(errGap)
	}
	return r.Payload(f)
}

// acceptIfTorn notes damage in a log as a torn end, or returns it if it is not one.
//
// A crash can only tear what was never synced. So the damage is real if a later
// frame records a sync beyond it. It is also real if a later frame was written
// since the machine last started, because only a power cut loses earlier writes
// and keeps later ones.
func (rc *recovery) acceptIfTorn(number uint64, d *datafile.Damage) error {
	gap := errors.Is(d.Cause, errGap)
	if gap && number == rc.first {
		return d
	}
	wasWhole := false
	err := rc.scanFrom(number, d.Offset, func(r *datafile.Reader, f logFrame, _ []byte) {
		isLater := gap || r.Path != d.Path || r.Start > d.Offset
		sinceBoot := r.Mark != 0 && r.Mark == rc.dir.Boot()
		if f.syncedTo() > rc.position || isLater && sinceBoot {
			wasWhole = true
		}
	})
	switch {
	case wasWhole || datafile.AsDamage(err) != nil:
		return d
	case err == nil:
		rc.torn = &tornEnd{path: d.Path, offset: d.Offset, bytes: rc.bytesFrom(number, d.Offset)}
	}
	return err
}

// scanFrom visits every sound frame header from a place in the log to its end;
// records is nil where the payload is damaged.
func (rc *recovery) scanFrom(number uint64, offset int64, visit func(r *datafile.Reader, f logFrame, records []byte)) (err error) {
	for _, n := range rc.logsFrom(number) {
		r, openErr := datafile.Open(rc.dir, logs.Name(n), logMagic, rc.mend)
		if openErr != nil {
			err = errors.Join(err, openErr)
			continue
		}
		if n == number {
			r.MoveTo(max(offset, datafile.HeaderSize))
		}
		err = errors.Join(err, r.Scan(func(f datafile.Frame, records []byte) { visit(r, logFrame{f}, records) }))
		r.Close()
	}
	return err
}

// bytesFrom measures what scanFrom covers.
func (rc *recovery) bytesFrom(number uint64, offset int64) (bytes int64) {
	for _, n := range rc.logsFrom(number) {
		if file, err := rc.dir.Open(logs.Name(n)); err == nil {
			bytes += max(file.Size()-max(offset, datafile.HeaderSize), 0)
			_ = file.Close() // it was only read
		}
		offset = 0
	}
	return bytes
}
