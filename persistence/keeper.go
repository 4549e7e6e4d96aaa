// Package persistence keeps a store's data in a directory: the newest snapshot,
// and a log of the changes since. docs/persistence.md gives the formats.
//
// The comment on writeLog tells how a change becomes durable, and that on
// Keeper.writeSnapshot how a snapshot replaces the log.
//
// It serves the server and the command line. To run winnow from Go, import package server.
package persistence

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/autosave"
	"winnow/internal/config"
	"winnow/internal/datafile"
	"winnow/internal/periodic"
	"winnow/internal/vfs"
	"winnow/store"
)

// A Keeper looks after one directory for one store.
type Keeper struct {
	// Seed, if set, is called by Load on a directory without data. It may put keys into the
	// store from elsewhere, with no record, and then reports true. Load saves them as one
	// snapshot, so a crash leaves either all of them or a directory that is still without data.
	Seed func() (bool, error)

	dir     vfs.Dir
	store   *store.Store
	config  func() *config.Config
	logger  zerolog.Logger
	log     *writeLog
	planner *autosave.Planner

	saveMu  sync.Mutex  // held for a whole snapshot, and taken before any other lock
	number  uint64      // the highest that a log or snapshot has had; guarded by saveMu
	logging atomic.Bool // changes under saveMu

	stop    chan struct{}
	running sync.WaitGroup
}

// Status tells how the files stand.
type Status struct {
	Logging      bool
	LogBytes     uint64 // written since the last snapshot
	Unsaved      uint64 // changes since the last snapshot
	WriteError   error  // why writes are refused
	Saving       bool
	Saves        uint64
	SaveFailures uint64
	LastSave     time.Time // or when the server started
	LastDuration time.Duration
	LastError    error // of the last snapshot
}

// New returns a Keeper, which owns dir from now on. It reads no data yet.
func New(dir vfs.Dir, s *store.Store, settings func() *config.Config, logger zerolog.Logger) *Keeper {
	k := &Keeper{dir: dir, store: s, config: settings, logger: logger, log: newWriteLog(0), stop: make(chan struct{})}
	k.planner = autosave.New(dir, s, settings, logger, k.describeLog)
	k.log.grew = k.planner.CheckRoom
	return k
}

func (k *Keeper) describeLog() autosave.Log {
	return autosave.Log{
		Enabled: k.logging.Load(), Position: k.log.state().appended, DiskBytes: k.log.diskBytes.Load(),
		WriteError: k.WriteError(), Broken: k.log.failure() != nil,
	}
}

// Start begins the background work: syncing the log each second, and taking snapshots when they are due.
func (k *Keeper) Start() {
	k.running.Go(func() { periodic.Run(k.stop, time.Second, nil, k.syncLog) })
	k.running.Go(func() { k.planner.Run(k.stop, k.Save) })
	k.running.Go(k.watchRefusals)
}

// syncLog leaves a failure to watchRefusals.
func (k *Keeper) syncLog() {
	switch {
	case !k.log.state().open:
	case k.config().AppendFsync == config.FsyncNo:
		_, _ = k.log.writeAll()
	default:
		_ = k.log.syncAll()
	}
}

// watchRefusals logs when writes begin to be refused, and notices when a full disk has room again.
func (k *Keeper) watchRefusals() {
	wasBroken, wasShort := false, false
	periodic.Run(k.stop, 100*time.Millisecond, nil, func() {
		failure := k.log.failure()
		if failure != nil && !wasBroken {
			k.logger.Error().Err(failure).Msg("the log cannot be written: refusing writes until a snapshot succeeds")
		}
		wasBroken = failure != nil

		shortage := loadError(&k.log.shortage)
		if shortage != nil && !wasShort {
			k.logger.Error().Err(shortage).Msg("the disk is full: refusing all writes but deletes, until space is freed or a snapshot fits")
		}
		wasShort = shortage != nil
		if wasShort && !k.planner.Status().Saving {
			k.log.renewSpareRoom()
		}
	})
}

// Commit returns once the log holds everything up to position as firmly as
// appendfsync asks. After an error the outcome of those changes is unknown.
func (k *Keeper) Commit(position uint64) error {
	if position == 0 {
		return nil
	}
	k.planner.AwaitRoom(k.stop)
	err := k.log.commit(position, k.config().AppendFsync == config.FsyncAlways)
	if err != nil && vfs.IsFull(k.log.failure()) && position > k.log.state().brokenAt {
		return k.commitBySnapshot(position)
	}
	return err
}

// Sync returns once the log holds all changes so far, synced, whatever appendfsync says.
func (k *Keeper) Sync() error {
	if !k.log.state().open {
		return cmp.Or(k.log.failure(), errors.New("the log is off"))
	}
	return errors.Join(k.log.syncAll(), k.log.failure())
}

// commitBySnapshot is for a delete made after a full disk broke the log. The
// delete may be just what lets a snapshot fit.
func (k *Keeper) commitBySnapshot(position uint64) error {
	k.saveMu.Lock()
	defer k.saveMu.Unlock()
	if k.log.failure() == nil && k.planner.Covers(position) {
		return nil
	}
	return k.save(k.logging.Load())
}

// WriteError returns why changes must not be made now, or nil. If the cause is a
// full disk, changes that only delete may still be made.
func (k *Keeper) WriteError() error { return cmp.Or(k.log.failure(), loadError(&k.log.shortage)) }

// SetLogging turns the log on, which takes a snapshot, or off.
func (k *Keeper) SetLogging(on bool) error {
	k.saveMu.Lock()
	defer k.saveMu.Unlock()
	switch {
	case on == k.logging.Load():
		return nil
	case on:
		if err := k.save(true); err != nil {
			return err
		}
	case k.log.state().open:
		k.log.switchTo(nil)
		_ = k.log.sync(0) // a failure refuses writes until a snapshot has the data
	}
	k.logging.Store(on)
	return nil
}

// Status takes no long lock.
func (k *Keeper) Status() Status { return Status(k.planner.Status()) }

// Close stops the background work, syncs the log, takes a snapshot if save is set
// and anything changed, and releases the directory. The store must be idle. An
// error means that some changes are in no file.
func (k *Keeper) Close(save bool) error {
	close(k.stop)
	k.running.Wait()
	err := errors.Join(k.log.syncAll(), k.log.failure())
	logHasAll := err == nil && k.log.state().open
	if save && k.planner.Status().Changed() {
		err = k.Save()
		if logHasAll {
			err = nil
		}
	}
	k.log.drop()
	return errors.Join(err, k.dir.Close())
}

// createLog makes a log under a temporary name, and if publish is set gives it its own.
func (k *Keeper) createLog(number uint64, publish bool) (*datafile.LogFile, error) {
	name := logs.Name(number)
	file, err := datafile.CreateLog(k.dir, name, datafile.NewHeader(logMagic, datafile.LoneVersion, number, k.dir.Boot()))
	if err != nil || !publish {
		return file, err
	}
	if err := datafile.Publish(k.dir, name); err != nil {
		_ = file.Close()
		k.remove(name + datafile.TempSuffix)
		return nil, err
	}
	return file, nil
}

// remove is for files that nothing reads. One that stays is removed at the next start.
func (k *Keeper) remove(name string) {
	if err := k.dir.Remove(name); err != nil {
		k.logger.Debug().Err(err).Msg("could not remove a file")
	}
}

func (k *Keeper) removeLogsBefore(number uint64) {
	names, _ := k.dir.List() // see remove
	for _, n := range logs.Numbers(names) {
		if n < number {
			k.remove(logs.Name(n))
		}
	}
}
