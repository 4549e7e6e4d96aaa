package raftlog

import (
	"errors"

	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/datafile"
	"winnow/internal/vfs"
	"winnow/internal/wire"
	"winnow/store"
)

// A SnapshotInfo says what a member's snapshot stands for. It is the file's first frame.
type SnapshotInfo struct {
	Group GroupID
	Point
}

// ErrLoneSnapshot is returned for a snapshot that a lone server wrote.
var ErrLoneSnapshot = errors.New("the snapshot is not a member's")

// NewSnapshotWriter starts a member's snapshot. firstLoneLog is the number from
// which a lone server that is started on it alone will count its logs.
func NewSnapshotWriter(file vfs.File, info SnapshotInfo, firstLoneLog uint64) *datafile.SnapshotWriter {
	w := datafile.NewSnapshotWriter(file, datafile.NewHeader(datafile.SnapshotMagic, datafile.GroupVersion, firstLoneLog, 0))
	payload := appendGroupID(nil, info.Group)
	payload = wire.AppendUint(wire.AppendUint(payload, info.Index), info.Term)
	payload = appendRoster(wire.AppendInt(payload, info.Time), info.Roster)
	w.Describe(append(payload, info.Users...))
	return w
}

// OpenSnapshot returns a reader that stands after the snapshot's first frame.
func OpenSnapshot(dir vfs.Dir, name string) (*datafile.Reader, SnapshotInfo, error) {
	file, err := datafile.Open(dir, name, datafile.SnapshotMagic, nil)
	if err != nil {
		return nil, SnapshotInfo{}, err
	}
	info, err := readSnapshotInfo(file)
	if err != nil {
		file.Close()
		return nil, SnapshotInfo{}, err
	}
	return file, info, nil
}

func readSnapshotInfo(file *datafile.Reader) (info SnapshotInfo, _ error) {
	if file.Version < datafile.GroupVersion {
		return info, ErrLoneSnapshot
	}
	frame, err := file.Next()
	if err != nil {
		return info, err
	}
	payload, err := file.Payload(frame)
	if err != nil {
		return info, err
	}
	r := wire.NewReader(payload)
	r.Require(frame.Label[0] == datafile.GroupFrame)
	info = SnapshotInfo{Group: readGroupID(r), Point: Point{Index: r.Uint(), Term: r.Uint(), Time: r.Int(), Roster: readRoster(r)}}
	info.Users = string(r.Take(r.Len()))
	r.Require(info.Index > 0 && info.Index <= maxIndex && len(info.Roster.Voters()) > 0)
	if err := r.End(); err != nil {
		return SnapshotInfo{}, file.Damaged(err)
	}
	return info, nil
}

// LoadSnapshot reads the directory's snapshot into an empty store.
func LoadSnapshot(dir vfs.Dir, s *store.Store) (Point, error) {
	file, info, err := OpenSnapshot(dir, datafile.SnapshotName)
	if err != nil {
		return Point{}, err
	}
	defer file.Close()
	loader := s.NewLoader()
	defer loader.Close()
	reader := datafile.SnapshotReader{Reader: file, Loader: loader}
	return info.Point, reader.ReadAll(s)
}

// VerifySnapshot checks every checksum of a snapshot and that it has its end, without loading it.
func VerifySnapshot(dir vfs.Dir, name string) (SnapshotInfo, error) {
	file, info, err := OpenSnapshot(dir, name)
	if err != nil {
		return info, err
	}
	defer file.Close()
	for {
		frame, err := file.Next()
		if err == nil {
			_, err = file.Payload(frame)
		}
		if err != nil || frame.Label[0] == datafile.EndFrame {
			return info, err
		}
	}
}

// RaftSnapshot returns a snapshot at p as the Raft library takes it. The keys travel beside it.
func (p Point) RaftSnapshot() *raftpb.Snapshot {
	return &raftpb.Snapshot{Metadata: &raftpb.SnapshotMetadata{Index: new(p.Index), Term: new(p.Term), ConfState: p.Roster.ConfState()}}
}
