package persistence

import (
	"errors"
	"time"

	"winnow/internal/config"
	"winnow/store"
)

// Save takes a snapshot, after any that is running, and removes the log that it replaces.
func (k *Keeper) Save() error {
	k.saveMu.Lock()
	defer k.saveMu.Unlock()
	return k.save(k.logging.Load())
}

// BackgroundSave asks for a snapshot. It reports false if one is already waiting to begin.
func (k *Keeper) BackgroundSave() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.requested {
		return false
	}
	k.requested = true
	select {
	case k.wake <- struct{}{}:
	default:
	}
	return true
}

// A cut is the moment that a snapshot shows.
type cut struct {
	position, changes, keys uint64
}

// save needs saveMu.
func (k *Keeper) save(logging bool) error {
	start := time.Now()
	k.mu.Lock()
	k.requested, k.status.Saving = false, true
	k.mu.Unlock()

	c, err := k.writeSnapshot(logging)
	if err != nil {
		k.logger.Error().Err(err).Msg("could not save a snapshot")
	} else {
		k.logger.Info().Uint64("keys", c.keys).Stringer("took", time.Since(start).Round(time.Millisecond)).Msg("saved a snapshot")
		if k.log.resume() {
			k.logger.Warn().Msg("the disk works again: accepting writes")
		}
	}

	k.mu.Lock()
	defer k.mu.Unlock()
	k.status.Saving, k.status.LastError, k.status.LastDuration = false, err, time.Since(start)
	if err != nil {
		k.status.SaveFailures++
		k.failedAt = time.Now()
		return err
	}
	k.status.Saves++
	k.status.LastSave, k.base, k.savedChanges, k.failedAt = time.Now(), c.position, c.changes, time.Time{}
	return nil
}

// retryDelay is short while writes are refused. Otherwise the log has the data, and each try starts a file.
func (st Status) retryDelay() time.Duration {
	if st.WriteError != nil || !st.Logging {
		return time.Second + st.LastDuration
	}
	return 30 * time.Second
}

// writeSnapshot also starts the next log, if logging is set. When there is no
// unbroken log for that one to follow, it means nothing without the snapshot, so
// it keeps a temporary name until the snapshot has its own.
func (k *Keeper) writeSnapshot(logging bool) (c cut, err error) {
	number, follows := k.number+1, k.log.state().open
	if !follows {
		k.log.drop()
	}
	file, err := k.dir.Create(snapshotName + tempSuffix)
	if err != nil {
		return c, err
	}
	var next *logFile
	if logging {
		next, err = k.createLog(number, follows)
	}
	if err == nil {
		var sn *store.Snapshot
		k.number = number
		sn, c = k.cut(next)
		err = newSnapshotWriter(file, newFileHeader(snapshotMagic, number, c.position)).write(sn, c.keys)
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = k.install(number, logging && !follows)
	}
	if err != nil {
		k.abandon(number, follows)
	}
	return c, err
}

func (k *Keeper) cut(next *logFile) (sn *store.Snapshot, c cut) {
	position := k.log.switchTo(next, func(mark func()) {
		sn = k.store.Cut(func() {
			mark()
			c.changes, c.keys = k.store.Stats().Changes, countKeys(k.store)
		})
	})
	c.position = position
	return sn, c
}

func (k *Keeper) install(number uint64, withLog bool) error {
	// The snapshot may hold bits that were set after its cut: the log must have them first.
	if err := k.log.settle(true); err != nil {
		return err
	}
	if err := k.publish(snapshotName); err != nil {
		return err
	}
	if withLog {
		if err := k.publish(logName(number)); err != nil {
			return err
		}
	}
	k.removeLogsBefore(number)
	return nil
}

func (k *Keeper) abandon(number uint64, follows bool) {
	k.remove(snapshotName + tempSuffix)
	if follows {
		_ = k.log.sync(0) // closes the log before the cut; a failure breaks the log, which is reported
		return
	}
	if err := k.log.err(); err != nil {
		_ = k.log.fail(err)
	}
	k.log.drop()
	k.remove(logName(number) + tempSuffix)
}

// Start begins the background work: syncing the log each second, and taking snapshots when they are due.
func (k *Keeper) Start() {
	k.running.Go(func() { k.every(time.Second, nil, k.syncLog) })
	refusing := false
	k.running.Go(func() {
		k.every(100*time.Millisecond, k.wake, func() {
			err := k.log.err()
			if err != nil && !refusing {
				k.logger.Error().Err(err).Msg("the log cannot be written: refusing writes until a snapshot succeeds")
			}
			refusing = err != nil
			if k.saveDue(time.Now()) {
				_ = k.Save() // it logs its failure, and Status tells of it
			}
		})
	})
}

func (k *Keeper) every(period time.Duration, wake <-chan struct{}, work func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-k.stop:
			return
		case <-ticker.C:
		case <-wake:
		}
		work()
	}
}

func (k *Keeper) syncLog() {
	if k.log.state().open {
		_ = k.log.settle(k.config().AppendFsync != config.FsyncNo) // a failure breaks the log, which is reported
	}
}

func (k *Keeper) saveDue(now time.Time) bool {
	st, cfg := k.Status(), k.config()
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case k.requested:
		return true
	case st.Saving || now.Sub(k.failedAt) < st.retryDelay():
		return false
	case st.WriteError != nil:
		return true
	case st.Logging && st.LogBytes > uint64(max(cfg.LogFoldSize, 2*k.store.Stats().Used)):
		return true // folding then costs at most half as many bytes again as logging did
	}
	return cfg.SnapshotInterval > 0 && st.changed() && now.Sub(st.LastSave) >= cfg.SnapshotInterval
}
