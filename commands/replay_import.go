package commands

import (
	"bufio"
	"fmt"

	"winnow/internal/config"
	"winnow/internal/filter/redisbloom"
	"winnow/internal/redisfile"
	"winnow/internal/value"
	"winnow/store"
)

// Imported tells what an import has left out.
type Imported struct {
	// Others are the keys of other types.
	Others *redisfile.OtherKeys
	// ValkeyBloom tells that some of those may be valkey-bloom's filters.
	ValkeyBloom bool
	// Libraries counts the libraries of functions in a snapshot.
	Libraries int
	// TornBytes is the length of an unfinished command or transaction at the end of a log.
	TornBytes int64
}

// Import fills an empty store that nobody else uses from Redis's snapshot or log. sizes
// is as for Replayer.SetSizes. The keys reach no log of winnow's, so the caller must take
// a snapshot if they are to last. After an error the store is partly filled.
func (e *Engine) Import(source redisfile.Source, sizes *config.Config) (Imported, error) {
	im := &importer{replayer: e.NewReplayer(sizes), isLog: source.IsLog}
	im.replayer.recording = false
	torn, err := source.Read(im)
	if err != nil {
		return Imported{}, err
	}
	if source.IsLog {
		if err := im.finishLog(); err != nil {
			return Imported{}, fmt.Errorf("%s: %w", source.Path, err)
		}
	}
	return Imported{Others: &im.replayer.Others, ValkeyBloom: im.replayer.HasValkeyBloom, Libraries: im.libraries, TornBytes: torn}, nil
}

// An importer is a redisfile.Target.
type importer struct {
	replayer  *Replayer
	isLog     bool
	libraries int
}

func (im *importer) now() int64 {
	tx := im.replayer.runner.tx
	tx.Lock(store.Locks{}, false)
	defer tx.Unlock()
	return tx.Now()
}

func (im *importer) LoadSnapshot(in *bufio.Reader, size int64) (int64, error) {
	var expiredAt int64
	if !im.isLog { // whose commands may yet lift a deadline
		expiredAt = im.now()
	}
	snapshot, err := im.replayer.LoadSnapshot(in, size, expiredAt)
	im.libraries += snapshot.Libraries
	return snapshot.Size, err
}

func (im *importer) BeginCommands() { im.replayer.DB = 0 }

func (im *importer) Apply(commands [][][]byte) error {
	_, err := im.replayer.Apply(commands, nil)
	return err
}

// finishLog deletes the keys that have expired, and refuses any that the log has left half-loaded.
func (im *importer) finishLog() (err error) {
	now := im.now()
	im.replayer.Others.Expire(now)
	tx := im.replayer.runner.tx
	tx.SetRecording(false)
	var expired []*store.Entry
	for db := range store.Databases {
		for cursor, more := uint64(0), true; more && err == nil; more = cursor != 0 {
			expired = expired[:0]
			tx.Lock(store.AllLocks(), true)
			cursor = tx.Scan(db, cursor, scanStep, func(e *store.Entry) {
				if e.Deadline() != 0 && e.Deadline() <= now {
					expired = append(expired, e)
				} else if _, isDraft := e.Value().(value.Draft); isDraft {
					err = errHalfLogged(db, e)
				}
			})
			for _, e := range expired {
				tx.Delete(e)
			}
			tx.Unlock()
		}
	}
	return err
}

func errHalfLogged(db int, e *store.Entry) error {
	if e.Value().Type().Name == redisbloom.CuckooType.Name {
		return fmt.Errorf("key %.200q in database %d: %w", e.Key(), db, ErrBareCuckoo)
	}
	return fmt.Errorf("key %.200q in database %d: the log holds only some of its chunks", e.Key(), db)
}
