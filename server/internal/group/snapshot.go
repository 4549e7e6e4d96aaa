package group

import (
	"errors"
	"math"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/tracker"

	"winnow/internal/autosave"
	"winnow/internal/datafile"
	"winnow/internal/raftlog"
	"winnow/internal/vfs"
	"winnow/store"
)

var (
	errNoData    = errors.New("this member has not received the group's data yet")
	errOvertaken = errors.New("the group's log overtook the snapshot, as after a change of leader: try again")
)

// save takes a snapshot, after any that is running and after the store has been loaded.
func (n *node) save() error {
	for {
		if !n.await(math.MaxInt64, func() bool { return !n.ledger.progress().stale }) || !n.takeStore() {
			return errStopped
		}
		if !n.ledger.progress().stale {
			break
		}
		n.releaseStore()
	}
	defer n.releaseStore()
	if n.ledger.progress().applied.Index == 0 {
		return errNoData
	}
	return n.planner.Record(n.writeSnapshot)
}

// writeSnapshot replaces the snapshot, and so the log before it:
//
//  1. Begin a new segment, and let the store catch up with the old ones.
//  2. Cut the store between two entries. On a leader, the entry that ends at the
//     cut may not have committed, or even have an index, so wait for that.
//  3. Stream the snapshot to a temporary file, while the store changes on.
//  4. Wait until all that has run so far is committed (the snapshot rule). A standard
//     filter's table may have been read with bits from after the cut. If their entry
//     never committed, a client's retry would find them set and log nothing, and
//     the other members would lack an item that was acknowledged.
//  5. Sync the log, and with the turn rename the file into place.
func (n *node) writeSnapshot() (cut autosave.Cut, _ error) {
	if err := n.call(n.startSegment); err != nil {
		return cut, err
	}
	before := n.log.Summary()
	n.await(time.Second, func() bool { return n.ledger.progress().applied.Index >= before.LastIndex })

	temp := datafile.SnapshotName + datafile.TempSuffix
	file, err := n.Dir.Create(temp)
	if err != nil {
		return cut, err
	}
	var start *mark
	sn := n.store.Cut(func() {
		start = n.ledger.newMark()
		stats := n.store.Stats()
		cut = autosave.Cut{Position: before.Position, Changes: stats.Changes, Keys: uint64(stats.KeyCount())}
	})
	point, err := n.streamCut(sn, cut.Keys, start, n.planner.Metered(file))
	if err = errors.Join(err, file.Close()); err == nil {
		err = n.publishSnapshot(point, start)
	}
	if err != nil {
		_ = n.Dir.Remove(temp) // if it stays, the next snapshot or start removes it
	}
	return cut, err
}

func (n *node) startSegment() error {
	err := n.log.StartSegment()
	if errors.Is(err, raftlog.ErrSync) {
		n.cancel(err)
	}
	return err
}

// streamCut is steps 2 and 3 of writeSnapshot. It streams sn even if the cut is no good, since that is what ends it.
func (n *node) streamCut(sn *store.Snapshot, keys uint64, start *mark, file vfs.File) (raftlog.Point, error) {
	point, committed := start.await()
	guarded := guardedFile{file, func() bool {
		return committed && n.ledger.generation.Load() == start.generation && n.ctx.Err() == nil
	}}
	return point, raftlog.NewSnapshotWriter(guarded, raftlog.SnapshotInfo{Group: n.group, Point: point}, 1).Write(sn, keys)
}

// A guardedFile refuses writes once the snapshot in it is of no use, so that a load need not wait for its end.
type guardedFile struct {
	vfs.File
	isUseful func() bool
}

func (f guardedFile) Write(b []byte) (int, error) {
	if !f.isUseful() {
		return 0, errOvertaken
	}
	return f.File.Write(b)
}

// publishSnapshot is steps 4 and 5 of writeSnapshot.
func (n *node) publishSnapshot(point raftlog.Point, start *mark) error {
	end := n.ledger.newMark()
	if _, committed := end.await(); !committed || end.generation != start.generation {
		return errOvertaken
	}
	if err := n.log.Sync(); err != nil {
		n.cancel(err)
		return err
	}
	return n.call(func() error {
		if point.Index < n.log.Summary().Snapshot.Index {
			return errOvertaken
		}
		if err := datafile.Publish(n.Dir, datafile.SnapshotName); err != nil {
			return err
		}
		n.log.SetSnapshot(point)
		n.compact()
		return nil
	})
}

// compact removes the log that the snapshot has replaced. A leader spares what a
// follower still lacks, or one that is loading a snapshot could never catch up.
// It spares about as much as a snapshot would cost to send, and less on a disk that is short of room.
func (n *node) compact() {
	wanted := uint64(math.MaxUint64)
	if n.reign != nil {
		n.raft.WithProgress(func(_ uint64, _ raft.ProgressType, pr tracker.Progress) {
			wanted = min(wanted, max(pr.Match, pr.PendingSnapshot, pr.Next-1))
		})
	}
	var spared int64
	if wanted < n.log.Summary().Snapshot.Index {
		used := n.store.Stats().Used
		spared = min(max(n.Settings().LogFoldSize, used), (n.Dir.Free()-used)/4)
	}
	n.log.Compact(wanted, spared)
}
