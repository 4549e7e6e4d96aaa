package persistence

import (
	"errors"
	"fmt"
	"slices"

	"winnow/internal/autosave"
	"winnow/internal/datafile"
	"winnow/internal/raftlog"
	"winnow/internal/vfs"
)

// Load fills the store from the directory, and starts the log. If it fails, it has changed no data.
func (k *Keeper) Load() error {
	rc, err := newRecovery(k.dir, k.store)
	if err != nil {
		return err
	}
	if err = refuseMemberData(k.dir, rc.names); err == nil {
		err = rc.run()
	}
	rc.loader.Close()
	if datafile.AsDamage(err) != nil {
		return fmt.Errorf("%w; restore a backup, or run 'winnow check --repair %s' to keep what can be kept", err, k.dir.Path(""))
	} else if err != nil {
		return err
	}
	if t := rc.torn; t != nil {
		k.logger.Warn().Str("file", t.path).Int64("offset", t.offset).Int64("bytes", t.bytes).Msg("cutting a torn end off the log")
	}
	if k.config().AppendOnly && len(rc.logs) == 0 && slices.Contains(rc.names, datafile.SnapshotName) {
		k.logger.Warn().Str("file", k.dir.Path(logs.Name(rc.first))).Msg("no log follows the snapshot: starting from the snapshot alone")
	}
	seeded, err := k.seed(rc)
	if err != nil {
		return err
	}
	k.startLog(rc)
	k.store.SetJournal(k.log)
	if !seeded {
		return nil
	}
	if err := k.Save(); err != nil {
		return fmt.Errorf("the imported keys could not be saved: %w", err)
	}
	return nil
}

// seed calls Seed if no change has ever been stored in the directory.
func (k *Keeper) seed(rc *recovery) (seeded bool, _ error) {
	if k.Seed == nil || rc.position > 0 || rc.torn != nil || slices.Contains(rc.names, datafile.SnapshotName) {
		return false, nil
	}
	return k.Seed()
}

// refuseMemberData keeps a member from being started alone by mistake, which would lose what its log holds.
func refuseMemberData(dir vfs.Dir, names []string) error {
	if !raftlog.IsMember(names) {
		return nil
	}
	return fmt.Errorf("%s belongs to a member of a group, but group-members is not set: to run alone, "+
		"SAVE on the leader and start from a copy of its %s in an empty directory", dir.Path(""), datafile.SnapshotName)
}

// startLog cuts off a torn end and opens the next log. If the disk refuses, the
// server still starts, and refuses writes.
func (k *Keeper) startLog(rc *recovery) {
	k.log.begin(rc.position)
	for _, l := range rc.logs {
		k.log.diskBytes.Add(l.size)
	}
	k.planner.StartFrom(autosave.Cut{Position: rc.snapshotPosition})
	k.logging.Store(k.config().AppendOnly)
	k.number = rc.highestNumber()

	err := k.tidyDirectory(rc)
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

// tidyDirectory syncs what was loaded, since new frames will say that it is
// synced, and removes the rest: torn ends, temporary files and replaced logs.
func (k *Keeper) tidyDirectory(rc *recovery) error {
	if err := k.dir.Sync(); err != nil {
		return err
	}
	// The logs after a torn end go newest first, so that a crash meanwhile leaves no gap in their numbers.
	for _, number := range slices.Backward(rc.logsFrom(rc.nextNumber())) {
		if err := errors.Join(k.dir.Remove(logs.Name(number)), k.dir.Sync()); err != nil {
			return err
		}
	}
	for _, l := range rc.logs {
		if err := k.dir.Truncate(logs.Name(l.number), l.size); err != nil {
			return err
		}
	}
	for _, name := range rc.names {
		if datafile.IsTemp(name) {
			k.remove(name)
		}
	}
	k.removeLogsBefore(rc.first)
	return nil
}

func (k *Keeper) openNextLog(rc *recovery) error {
	number := rc.nextNumber()
	if n := len(rc.logs); n > 0 && rc.logs[n-1].size == datafile.HeaderSize {
		number-- // a server that keeps restarting leaves no trail of empty logs
	}
	file, err := k.createLog(number, true)
	if err != nil {
		return err
	}
	k.number = number
	k.log.switchTo(file)
	k.log.renewSpareRoom()
	return nil
}
