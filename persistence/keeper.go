// Package persistence keeps a store's data in a directory: the newest snapshot,
// and a log of the changes since. docs/persistence.md gives the formats.
//
// It serves the server and the command line. To run winnow from Go, use package server.
package persistence

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/config"
	"winnow/internal/vfs"
	"winnow/store"
)

// A Keeper looks after one directory for one store.
type Keeper struct {
	dir    vfs.Dir
	store  *store.Store
	config func() *config.Config
	logger zerolog.Logger
	log    *writeLog

	saveMu  sync.Mutex // held for a whole snapshot; guards number
	number  uint64     // the highest that a log or snapshot has had
	logging atomic.Bool

	mu           sync.Mutex
	status       Status
	requested    bool      // BackgroundSave has been called, and its snapshot has not begun
	savedChanges uint64    // the store's count at the last snapshot's cut
	base         uint64    // the log's position there
	failedAt     time.Time // when the last snapshot ended, if it failed

	wake    chan struct{}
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
	return &Keeper{
		dir: dir, store: s, config: settings, logger: logger, log: newWriteLog(0),
		status: Status{LastSave: time.Now()}, wake: make(chan struct{}, 1), stop: make(chan struct{}),
	}
}

// Load fills the store from the directory, and starts the log. If it fails, it has changed no file.
func (k *Keeper) Load() error {
	rc, err := newRecovery(k.dir, k.store)
	if err != nil {
		return err
	}
	if err = refuseRedisData(k.dir, rc.names); err == nil {
		err = rc.run()
	}
	rc.loader.Close()
	if asDamage(err) != nil {
		return fmt.Errorf("%w; restore a backup, or run 'winnow check --repair %s' to keep what can be kept", err, k.dir.Path(""))
	} else if err != nil {
		return err
	}
	if t := rc.torn; t != nil {
		k.logger.Warn().Str("file", t.path).Int64("offset", t.offset).Int64("bytes", t.bytes).Msg("cutting a torn end off the log")
	}
	if k.config().AppendOnly && len(rc.logs) == 0 && slices.Contains(rc.names, snapshotName) {
		k.logger.Warn().Str("file", k.dir.Path(logName(rc.first))).Msg("no log follows the snapshot: starting from the snapshot alone")
	}
	k.startLog(rc)
	k.store.SetJournal(k.log)
	return nil
}

func refuseRedisData(dir vfs.Dir, names []string) error {
	if slices.Contains(names, snapshotName) || len(logNumbers(names)) > 0 {
		return nil
	}
	for _, name := range []string{"dump.rdb", "appendonlydir", "appendonly.aof"} {
		if slices.Contains(names, name) {
			return fmt.Errorf("%s is Redis's data, which winnow cannot read: start winnow on another directory, "+
				"and copy the filters from the running Redis with 'winnow migrate'", dir.Path(name))
		}
	}
	return nil
}

// startLog serves reads from a disk that cannot be written, as a running server would.
func (k *Keeper) startLog(rc *recovery) {
	k.log.begin(rc.position)
	k.mu.Lock()
	k.base = rc.base
	k.mu.Unlock()
	k.logging.Store(k.config().AppendOnly)

	k.number = slices.Max(append(logNumbers(rc.names), rc.first))
	err := k.tidy(rc)
	if err == nil && k.logging.Load() {
		err = k.openNextLog(rc)
	}
	if err != nil {
		k.logger.Error().Err(err).Msg("the data directory cannot be written")
		if k.logging.Load() {
			_ = k.log.fail(err)
		}
	}
}

// tidy makes what was read durable, since new frames will say that it is, and removes the rest.
func (k *Keeper) tidy(rc *recovery) error {
	if err := k.dir.Sync(); err != nil {
		return err
	}
	for _, number := range slices.Backward(rc.logsFrom(rc.first + uint64(len(rc.logs)))) {
		if err := errors.Join(k.dir.Remove(logName(number)), k.dir.Sync()); err != nil {
			return err
		}
	}
	for _, l := range rc.logs {
		if err := k.dir.Truncate(logName(l.number), l.size); err != nil {
			return err
		}
	}
	for _, name := range rc.names {
		if strings.HasSuffix(name, ".winnow"+tempSuffix) {
			k.remove(name)
		}
	}
	k.removeLogsBefore(rc.first)
	return nil
}

func (k *Keeper) openNextLog(rc *recovery) error {
	number := rc.first + uint64(len(rc.logs))
	if n := len(rc.logs); n > 0 && rc.logs[n-1].size == fileHeaderSize {
		number-- // a server that keeps restarting leaves no trail of empty logs
	}
	file, err := k.createLog(number, true)
	if err != nil {
		return err
	}
	k.number = number
	k.log.switchTo(file, func(mark func()) { mark() })
	return nil
}

// createLog makes a log under a temporary name, and if publish is set gives it its own.
func (k *Keeper) createLog(number uint64, publish bool) (*logFile, error) {
	temp, h := logName(number)+tempSuffix, newFileHeader(logMagic, number, k.dir.Boot())
	file, err := k.dir.Create(temp)
	if err != nil {
		return nil, err
	}
	if _, err = file.Write(h.bytes()); err == nil {
		err = file.Sync()
	}
	if err == nil && publish {
		err = k.publish(logName(number))
	}
	if err != nil {
		_ = file.Close()
		k.remove(temp)
		return nil, err
	}
	return &logFile{File: file, path: k.dir.Path(logName(number)), salt: h.salt, offset: fileHeaderSize}, nil
}

// publish gives a synced temporary file its name, durably.
func (k *Keeper) publish(name string) error {
	if err := k.dir.Rename(name+tempSuffix, name); err != nil {
		return err
	}
	return k.dir.Sync()
}

// remove is for files that nothing reads. One that stays is removed at the next start.
func (k *Keeper) remove(name string) {
	if err := k.dir.Remove(name); err != nil {
		k.logger.Debug().Err(err).Msg("could not remove a file")
	}
}

func (k *Keeper) removeLogsBefore(number uint64) {
	names, _ := k.dir.List() // see remove
	for _, n := range logNumbers(names) {
		if n < number {
			k.remove(logName(n))
		}
	}
}

// Commit returns once the log holds everything up to position as firmly as
// appendfsync asks. After an error the outcome of those changes is unknown.
func (k *Keeper) Commit(position uint64) error {
	if position == 0 {
		return nil
	}
	return k.log.commit(position, k.config().AppendFsync == config.FsyncAlways)
}

// WriteError returns why changes must not be made now, or nil.
func (k *Keeper) WriteError() error { return k.log.err() }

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
		k.log.switchTo(nil, func(mark func()) { mark() })
		_ = k.log.sync(0) // a failure refuses writes until a snapshot has the data
	}
	k.logging.Store(on)
	return nil
}

// Status takes no long lock.
func (k *Keeper) Status() Status {
	k.mu.Lock()
	defer k.mu.Unlock()
	st := k.status
	st.Saving = st.Saving || k.requested
	st.Logging, st.WriteError = k.logging.Load(), k.log.err()
	st.LogBytes, st.Unsaved = k.log.state().tail-k.base, k.store.Stats().Changes-k.savedChanges
	return st
}

// Close stops the background work, syncs the log, takes a snapshot if save is set
// and anything changed, and releases the directory. The store must be idle. An
// error means that some changes are in no file.
func (k *Keeper) Close(save bool) error {
	close(k.stop)
	k.running.Wait()
	err := errors.Join(k.log.settle(true), k.log.err())
	logged := err == nil && k.log.state().open
	if save && k.Status().changed() {
		err = k.Save()
		if logged {
			err = nil
		}
	}
	k.log.drop()
	return errors.Join(err, k.dir.Close())
}

func (st Status) changed() bool { return st.Unsaved > 0 || st.LogBytes > 0 || st.WriteError != nil }
