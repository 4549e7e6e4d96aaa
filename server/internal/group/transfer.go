package group

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/autosave"
	"winnow/internal/datafile"
	"winnow/internal/raftlog"
	"winnow/server/internal/peer"
)

// A member that lacks entries which the leader no longer has is sent the leader's
// snapshot, on a connection of its own:
//
//	Raft's message | size of the file 8 | the file |     answered by snapshotTaken
//
// The file goes from disk to disk, and is loaded only once it is in place and the
// old keys are freed. So neither side holds the data twice.
const incomingName = "incoming.winnow" + datafile.TempSuffix

// sendSnapshot always tells the library how it went, which would otherwise wait for ever.
func (n *node) sendSnapshot(m *raftpb.Message) {
	to := m.GetTo()
	address := n.links.addressOf(to)
	start := time.Now()
	status := raft.SnapshotFinish
	if err := n.streamSnapshot(address, m); err == nil {
		n.logger.Info().Str("member", address).Stringer("took", time.Since(start).Round(time.Millisecond)).Msg("sent a snapshot")
	} else if n.ctx.Err() == nil {
		n.logger.Warn().Str("member", address).Err(err).Msg("could not send a snapshot")
		status = raft.SnapshotFailure
		n.await(electionTimeout, func() bool { return false }) // the next try reads the whole file again
	}
	_ = n.call(func() error {
		n.raft.ReportSnapshot(to, status)
		return nil
	})
}

func (n *node) streamSnapshot(address string, m *raftpb.Message) error {
	file, info, err := n.openSnapshotFor(m.GetTo())
	if err != nil {
		return err
	}
	defer file.Close()
	conn, _, err := n.dial(n.ctx, address, peer.Snapshot, m.GetTo())
	if err != nil {
		return err
	}
	defer peer.Abort(conn)
	defer context.AfterFunc(n.ctx, func() { peer.Abort(conn) })()
	patient := peer.Patient{Conn: conn}
	taken := make(chan error, 1)
	n.running.Go(func() {
		taken <- awaitTaken(patient)
		peer.Abort(conn)
	})

	m.Snapshot = info.RaftSnapshot() // the file may be newer than the one that the library meant
	whole := file.Whole()
	out := peer.NewWriter(patient)
	out.WriteMessage(m)
	_, _ = out.Write(binary.LittleEndian.AppendUint64(nil, uint64(whole.Size()))) // the Writer keeps an error
	if _, err := io.Copy(out, whole); err != nil {
		return err
	}
	if err := out.Flush(); err != nil {
		return err
	}
	if err := <-taken; err != nil {
		return errors.Join(err, n.replaceSnapshotIfDamaged())
	}
	return nil
}

// openSnapshotFor first takes a new snapshot if the last does not list the member, since the library would refuse that one.
func (n *node) openSnapshotFor(id uint64) (*datafile.Reader, raftlog.SnapshotInfo, error) {
	if _, listed := n.log.Summary().Snapshot.Roster.Find(id); !listed {
		if err := n.save(); err != nil {
			return nil, raftlog.SnapshotInfo{}, err
		}
	}
	file, info, err := raftlog.OpenSnapshot(n.Dir, datafile.SnapshotName)
	if err != nil {
		n.planner.Request() // the store still has the data
	}
	return file, info, err
}

// replaceSnapshotIfDamaged keeps a file that has decayed on the leader's disk from being sent for ever.
func (n *node) replaceSnapshotIfDamaged() error {
	_, err := raftlog.VerifySnapshot(n.Dir, datafile.SnapshotName)
	if datafile.AsDamage(err) != nil {
		n.planner.Request()
	}
	return err
}

func awaitTaken(conn io.Reader) error {
	for answer := []byte{signOfLife}; answer[0] != snapshotTaken; {
		if _, err := conn.Read(answer); err != nil {
			return errors.New("the member did not take it: see its log")
		}
	}
	return nil
}

// receiveSnapshot stores and checks the file, and only then shows the library its message.
func (n *node) receiveSnapshot(in *peer.Reader, out io.Writer, from peer.Card) {
	if !n.receiving.CompareAndSwap(false, true) {
		return
	}
	defer n.receiving.Store(false)
	defer n.Dir.Remove(incomingName) //nolint:errcheck // it is gone if it was installed
	m, _, err := in.Next()
	if err != nil || m.GetType() != raftpb.MsgSnap || m.GetFrom() != from.ID {
		return
	}
	if err = n.storeIncoming(in, m); err == nil {
		err = n.call(func() error {
			_ = n.raft.Step(m) // as in step
			return nil
		})
	}
	if err != nil {
		n.logger.Warn().Str("member", from.Address).Err(err).Msg("could not receive a snapshot")
		return
	}
	_, _ = out.Write([]byte{snapshotTaken}) // without it the leader only asks again how far this member is
}

func (n *node) storeIncoming(in io.Reader, m *raftpb.Message) error {
	const syncEvery = 8 << 20 // as for any snapshot, so that the log's writes do not queue behind it
	var size int64
	if err := binary.Read(in, binary.LittleEndian, &size); err != nil {
		return err
	}
	file, err := n.Dir.Create(incomingName)
	if err != nil {
		return err
	}
	for ; size > 0 && err == nil; size -= syncEvery {
		if _, err = io.CopyN(file, in, min(size, syncEvery)); err == nil {
			err = file.Sync()
		}
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	info, err := raftlog.VerifySnapshot(n.Dir, incomingName)
	if err == nil && (info.Group != n.group || info.Index != m.GetSnapshot().GetMetadata().GetIndex()) {
		return errors.New("the file is not the one that its message describes")
	}
	return err
}

// installSnapshot puts the incoming file in place of the member's own snapshot and log. It needs the turn.
func (n *node) installSnapshot() error {
	file, info, err := raftlog.OpenSnapshot(n.Dir, incomingName)
	if err != nil {
		return err
	}
	file.Close()
	n.endReign()
	if err := errors.Join(n.log.Write(nil), n.log.Sync()); err != nil {
		return err
	}
	// The store is called stale before the files change and again after, so that no load in between counts.
	n.ledger.markStale(n.ledger.progress().commit)
	if err := n.Dir.Rename(incomingName, datafile.SnapshotName); err != nil {
		return err
	}
	if err := n.Dir.Sync(); err != nil {
		return err
	}
	if err := n.log.Reset(info.Point); err != nil {
		return err
	}
	n.ledger.markStale(info.Index)
	n.planner.StartFrom(autosave.Cut{Position: n.log.Summary().Position, Changes: n.store.Stats().Changes})
	n.setRoster(info.Roster)
	return nil
}
