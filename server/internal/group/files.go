package group

import (
	"errors"
	"math/rand/v2"
	"slices"

	"winnow/internal/datafile"
	"winnow/internal/raftlog"
)

// files is what a member's directory holds.
type files struct {
	identity raftlog.Identity // its Group is zero if the directory has been in none
	trusted  bool             // the identity may be used
	damaged  bool             // the directory held a group's data, and none of it can be loaded
	log      *raftlog.Log     // as far as it can be read; nil if there is none
	roster   raftlog.Roster   // if it is newer than the one that the log was read with
	loneKeys int64            // that a lone server left, and that are in the store now
	former   former
}

// A former is the data of an earlier founding of the group. A process that joins a
// new founding keeps it until the founder's snapshot arrives, since until then
// the loss of the founder would leave no other copy.
type former struct {
	epoch uint64
	log   *raftlog.Log // nil if there is none
}

// data returns the log that stands for the directory's data, or nil, and the epoch that it belongs to.
func (f files) data() (_ *raftlog.Log, epoch uint64) {
	switch {
	case f.log == nil || f.damaged:
		return nil, 0
	case f.former.log != nil && f.log.Summary().LastIndex == 0:
		return f.former.log, f.former.epoch
	}
	return f.log, f.identity.Group.Epoch
}

func randomID() uint64 { return 1 + rand.Uint64N(1<<63) } // the Raft library keeps the highest IDs for itself

func (m *Member) currentFiles() files {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.files
}

func (m *Member) setFiles(f files) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.files = f
}

// readFiles applies the identity rule. Damage to a member's files is no error,
// since the other members have the data: it only makes this one a newcomer.
func (m *Member) readFiles() (files, error) {
	names, err := m.Dir.List()
	if err != nil {
		return files{}, err
	}
	snapshot, snapshotErr := m.snapshotInfo(names)
	if snapshotErr != nil && datafile.AsDamage(snapshotErr) == nil {
		return files{}, snapshotErr
	}
	if !slices.Contains(names, raftlog.IdentityName) && (!raftlog.IsMember(names) || snapshot.Index == 0 && snapshotErr == nil) {
		return m.readLoneFiles(names)
	}
	identity, err := m.readIdentity(names)
	if err != nil && datafile.AsDamage(err) == nil {
		return files{}, err
	}
	// A founding writes its snapshot first, and may have been cut short.
	if err != nil || snapshot.Group.Random == identity.Group.Random && snapshot.Group.Epoch > identity.Group.Epoch {
		m.warnOfLoss(errors.Join(err, errors.New("only its snapshot can be used")))
		log, err := raftlog.New(m.Dir, 0, snapshot.Point)
		return files{identity: raftlog.Identity{Group: snapshot.Group}, log: log, damaged: snapshot.Index == 0}, err
	}

	log, err := raftlog.Read(m.Dir, identity)
	switch {
	case err != nil && datafile.AsDamage(err) == nil:
		return files{}, err
	case err == nil && identity.MayHaveLostWrites(m.Dir.Boot()):
		err = errors.New("it did not stop cleanly, and what it had not synced may be gone")
	}
	if err != nil {
		m.warnOfLoss(err)
	}
	f := files{identity: identity, trusted: err == nil, log: log, damaged: log == nil}
	f.former, err = m.readFormer(identity.Group)
	return f, err
}

// readFormer returns a zero value unless the snapshot is sound, and of an earlier founding of group.
func (m *Member) readFormer(group raftlog.GroupID) (former, error) {
	names, err := m.Dir.List()
	if err != nil {
		return former{}, err
	}
	snapshot, err := m.snapshotInfo(names)
	if err != nil && datafile.AsDamage(err) == nil {
		return former{}, err
	}
	if snapshot.Group.Random != group.Random || snapshot.Group.Epoch >= group.Epoch {
		return former{}, nil
	}
	log, err := raftlog.ReadFormer(m.Dir, snapshot)
	return former{snapshot.Group.Epoch, log}, err
}

func (m *Member) warnOfLoss(cause error) {
	m.logger.Warn().Err(cause).Msg("this member may have lost writes: it keeps its files, and waits to join again as a newcomer")
}

func (m *Member) readIdentity(names []string) (raftlog.Identity, error) {
	if !slices.Contains(names, raftlog.IdentityName) {
		return raftlog.Identity{}, &datafile.Damage{Path: m.Dir.Path(raftlog.IdentityName), Cause: errors.New("it is missing")}
	}
	return raftlog.ReadIdentity(m.Dir)
}

// snapshotInfo returns a zero value if there is no snapshot, or a lone server's.
func (m *Member) snapshotInfo(names []string) (raftlog.SnapshotInfo, error) {
	if !slices.Contains(names, datafile.SnapshotName) {
		return raftlog.SnapshotInfo{}, nil
	}
	file, info, err := raftlog.OpenSnapshot(m.Dir, datafile.SnapshotName)
	if err == nil {
		file.Close()
	} else if errors.Is(err, raftlog.ErrLoneSnapshot) {
		err = nil
	}
	return info, err
}

// readLoneFiles loads what a lone server left, or a backup, so that a group can be founded on it.
func (m *Member) readLoneFiles(names []string) (files, error) {
	for _, name := range raftlog.SegmentNames(names) { // of a first joining that was cut short, and so without entries
		if err := m.Dir.Remove(name); err != nil {
			return files{}, err
		}
	}
	m.replica.Clear() // a directory that was emptied under a running member leaves the group's keys here
	if len(names) > 0 {
		if err := m.LoadLone(); err != nil {
			return files{}, err
		}
	}
	return files{loneKeys: m.store.Stats().KeyCount()}, nil
}

// removeLeftovers removes the files that a member never reads. One that stays is removed at the next start.
func (m *Member) removeLeftovers() {
	names, _ := m.Dir.List()
	for _, number := range datafile.LoneLogs.Numbers(names) {
		_ = m.Dir.Remove(datafile.LoneLogs.Name(number))
	}
	for _, name := range names {
		if datafile.IsTemp(name) {
			_ = m.Dir.Remove(name)
		}
	}
}
