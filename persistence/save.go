package persistence

import (
	"errors"

	"winnow/internal/autosave"
	"winnow/internal/datafile"
	"winnow/store"
)

// Save takes a snapshot, after any that is running, and removes the log that it replaces.
func (k *Keeper) Save() error {
	k.saveMu.Lock()
	defer k.saveMu.Unlock()
	return k.save(k.logging.Load())
}

// BackgroundSave asks for a snapshot. It reports false if one is already waiting to begin.
func (k *Keeper) BackgroundSave() bool { return k.planner.Request() }

// save takes a snapshot, with a log after it if logging is set. The caller holds saveMu.
func (k *Keeper) save(logging bool) error {
	return k.planner.Record(func() (autosave.Cut, error) {
		if loadError(&k.log.shortage) != nil {
			k.log.releaseSpareRoom()
		}
		defer k.log.renewSpareRoom()
		c, err := k.writeSnapshot(logging)
		if err == nil && k.log.resume() {
			k.logger.Warn().Msg("the disk works again: accepting writes")
		}
		return c, err
	})
}

// writeSnapshot replaces the snapshot and the logs by a new snapshot, and if
// logging is set a new log. A crash at any step leaves files that load:
//
//  1. Create the next log. Until step 4, recovery reads it after the old ones.
//  2. Cut: while no transaction runs, start a store.Snapshot and send all later
//     records to the new log. The snapshot is the keyspace at that position.
//  3. Stream the snapshot to a temporary file, while writes go on.
//  4. Sync the log, because a standard filter's table may have been read with bits
//     from after the cut. Replay sets those again, but only if it has their records.
//     Then rename the snapshot into place.
//  5. Remove the old logs.
//
// If the log was off or broken, the new one does not continue the old files and
// means nothing without the snapshot. It then keeps a temporary name until after step 4.
func (k *Keeper) writeSnapshot(logging bool) (c autosave.Cut, err error) {
	number := k.number + 1
	continues := k.log.state().open
	if !continues {
		k.log.drop()
	}
	file, err := k.dir.Create(datafile.SnapshotName + datafile.TempSuffix)
	if err != nil {
		return c, err
	}
	var next *datafile.LogFile
	if logging {
		next, err = k.createLog(number, continues)
	}
	var replacedBytes int64
	if err == nil {
		k.number = number
		var sn *store.Snapshot
		sn, c = k.cut(next)
		replacedBytes = k.log.diskBytes.Load()
		header := datafile.NewHeader(datafile.SnapshotMagic, datafile.LoneVersion, number, c.Position)
		err = datafile.NewSnapshotWriter(k.planner.Metered(file), header).Write(sn, c.Keys)
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = k.install(number, logging && !continues)
	}
	if err != nil {
		k.abandon(number, continues)
		return c, err
	}
	k.log.diskBytes.Add(-replacedBytes)
	return c, nil
}

// cut holds no lock of the log while it waits for the store's, so writers on idle shards go on.
func (k *Keeper) cut(next *datafile.LogFile) (sn *store.Snapshot, c autosave.Cut) {
	sn = k.store.Cut(func() {
		stats := k.store.Stats()
		c = autosave.Cut{Position: k.log.beginSwitch(next), Changes: stats.Changes, Keys: uint64(stats.KeyCount())}
	})
	k.log.completeSwitch()
	return sn, c
}

// install is steps 4 and 5 of writeSnapshot.
func (k *Keeper) install(number uint64, publishLog bool) error {
	if err := k.log.syncAll(); err != nil {
		return err
	}
	if err := datafile.Publish(k.dir, datafile.SnapshotName); err != nil {
		return err
	}
	if publishLog {
		if err := datafile.Publish(k.dir, logs.Name(number)); err != nil {
			return err
		}
	}
	k.removeLogsBefore(number)
	return nil
}

// abandon tidies up after a snapshot that failed. A new log that continues the old ones stays in use.
func (k *Keeper) abandon(number uint64, continues bool) {
	k.remove(datafile.SnapshotName + datafile.TempSuffix)
	if continues {
		_ = k.log.sync(0) // closes the file before the cut; a failure breaks the log, which is reported
		return
	}
	if err := k.log.failure(); err != nil {
		_ = k.log.fail(err) // the cut had restarted it
	}
	k.log.drop()
	k.remove(logs.Name(number) + datafile.TempSuffix)
}
