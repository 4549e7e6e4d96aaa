package raftlog

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"winnow/internal/datafile"
	"winnow/internal/vfs"
	"winnow/internal/wire"
	"winnow/store"
)

// New returns an empty log for a member that has just been given its ID. It goes on from
// the directory's snapshot at p, or from nothing if p is zero. It changes no file until Start.
func New(dir vfs.Dir, id uint64, p Point) (*Log, error) {
	names, err := dir.List()
	if err != nil {
		return nil, err
	}
	l := &Log{dir: dir, id: id, snapshot: p, roster: p.Roster, users: p.Users, state: State{Term: p.Term, Commit: p.Index}}
	l.index.reset(p.Index, p.Term)
	l.nextNumber = 1 + slices.Max(append(segmentFiles.Numbers(names), 0))
	return l, nil
}

// SnapshotOf returns where the directory's snapshot stands, or a zero Point if
// it has none of that group. A member keeps an earlier one until it is replaced.
func SnapshotOf(dir vfs.Dir, group GroupID) (Point, error) {
	names, err := dir.List()
	if err != nil || !slices.Contains(names, datafile.SnapshotName) {
		return Point{}, err
	}
	file, info, err := OpenSnapshot(dir, datafile.SnapshotName)
	if errors.Is(err, ErrLoneSnapshot) {
		return Point{}, nil
	} else if err != nil {
		return Point{}, err
	}
	file.Close()
	if info.Group != group {
		return Point{}, nil
	}
	return info.Point, nil
}

// Read reads a member's log, and changes no file. If the error is datafile.Damage
// in the log, the Log is returned too, and holds what came before the damage.
func Read(dir vfs.Dir, id Identity) (*Log, error) {
	p, err := SnapshotOf(dir, id.Group)
	if err != nil {
		return nil, err
	}
	l, err := New(dir, id.ID, p)
	if err != nil {
		return nil, err
	}
	r := &logReader{Log: l, rebooted: dir.Boot() == 0 || dir.Boot() != id.Boot}
	if err = r.readSegments(); err != nil && datafile.AsDamage(err) == nil {
		return nil, err
	}
	if l.state.Term < p.Term {
		l.state = State{Term: p.Term}
	}
	l.state.Commit = max(min(l.state.Commit, l.index.last), p.Index)
	for _, change := range r.changes {
		if change.index <= l.state.Commit {
			l.roster = change.roster
		}
	}
	return l, err
}

// A logReader is Read's state.
type logReader struct {
	*Log
	rebooted bool
	// detached is set while the entries read do not lead up to the snapshot. A
	// crash just after a leader's snapshot was put in place leaves such a log.
	detached bool
	changes  []rosterChange
}

type rosterChange struct {
	index  uint64
	roster Roster
}

var errNoSegment = errors.New("the member's log is missing")

func (r *logReader) readSegments() error {
	numbers, err := r.ownSegments()
	if err != nil {
		return err
	}
	if len(numbers) == 0 {
		return &datafile.Damage{Path: r.dir.Path(IdentityName), Cause: errNoSegment}
	}
	for i, number := range numbers {
		if err := r.readSegment(number, i == len(numbers)-1); err != nil {
			return err
		}
	}
	return nil
}

// ownSegments returns the newest unbroken series of segments with the member's ID.
// Older ones are left over from a compaction or an earlier ID; if the log
// needed them, a gap in the entries shows it.
func (r *logReader) ownSegments() (own []uint64, _ error) {
	names, err := r.dir.List()
	if err != nil {
		return nil, err
	}
	for _, number := range slices.Backward(segmentFiles.Numbers(names)) {
		if len(own) > 0 && number != own[0]-1 {
			break
		}
		file, err := datafile.Open(r.dir, segmentFiles.Name(number), segmentMagic, nil)
		switch {
		case len(own) > 0 && datafile.AsDamage(err) != nil:
			return own, nil
		case err != nil:
			return nil, err
		}
		file.Close()
		if file.Mark == r.id {
			own = slices.Insert(own, 0, number)
		} else if len(own) > 0 {
			break
		}
	}
	return own, nil
}

func (r *logReader) readSegment(number uint64, isLast bool) error {
	file, err := datafile.Open(r.dir, segmentFiles.Name(number), segmentMagic, nil)
	if err != nil {
		return err
	}
	defer file.Close()
	r.segments = append(r.segments, segment{number: number, bytes: file.Offset})
	seg := &r.segments[len(r.segments)-1]
	for file.Left() > 0 {
		frame, err := file.Next()
		var payload []byte
		if err == nil {
			payload, err = file.Payload(frame)
		}
		if d := datafile.AsDamage(err); d != nil && isLast {
			return r.acceptIfTorn(file, d)
		} else if err != nil {
			return err
		}
		if err := r.take(frame.Label, payload, seg); err != nil {
			return file.Damaged(err)
		}
		seg.bytes = file.Offset
	}
	return nil
}

// acceptIfTorn returns nil for the end that a crash leaves. A killed process can
// only leave the file short. A power cut can leave any bytes, but then no sound frame should follow.
func (r *logReader) acceptIfTorn(file *datafile.Reader, d *datafile.Damage) error {
	if errors.Is(d.Cause, datafile.ErrCutShort) {
		return nil
	}
	if err := file.SkipDamage(); err != nil {
		return err
	}
	if r.rebooted && file.Left() == 0 {
		return nil
	}
	return d
}

// take applies the frame that begins at the end of what has been read of seg.
func (r *logReader) take(l datafile.Label, payload []byte, seg *segment) error {
	kind, i, term := readLabel(l)
	base := r.snapshot
	switch {
	case kind == frameState:
		return r.takeState(i, term, payload)
	case kind != frameEntry && kind != frameChange && kind != frameReset:
		return wire.ErrMalformed
	case i <= base.Index:
		r.index.reset(base.Index, base.Term)
		r.changes = nil
		r.detached = i < base.Index || term != base.Term
		return nil
	case kind == frameReset:
		return fmt.Errorf("it follows a snapshot at entry %d, which is missing", i)
	case r.detached:
		return nil
	case i > r.index.last+1:
		return fmt.Errorf("entries %d to %d are missing", r.index.last+1, i-1)
	}
	r.changes = slices.DeleteFunc(r.changes, func(c rosterChange) bool { return c.index >= i })
	if kind == frameChange {
		_, roster, err := ReadChange(newEntry(kind, i, term, payload))
		if err != nil {
			return err
		}
		r.changes = append(r.changes, rosterChange{i, roster})
	}
	if kind == frameEntry && len(payload) > 0 && payload[0] == kindUsers {
		r.users = string(payload[1:])
	}
	r.index.add(i, term, seg.number, seg.bytes)
	seg.highest = max(seg.highest, i)
	r.position += datafile.FrameHeaderSize + uint64(len(payload))
	return nil
}

func (r *logReader) takeState(commit, term uint64, payload []byte) error {
	fields := wire.NewReader(payload)
	vote := fields.Word()
	if err := fields.End(); err != nil {
		return err
	}
	r.state = State{Term: term, Vote: vote, Commit: commit}
	if commit > r.index.last {
		return fmt.Errorf("entry %d was committed, but the entries end at %d", commit, r.index.last)
	}
	return nil
}

// PageBytes is how much of the log is read at a time to be applied.
const PageBytes = 1 << 20

// Load fills an empty store with the snapshot and the entries up to index, and returns the point that it has reached.
func (l *Log) Load(s *store.Store, index uint64) (p Point, err error) {
	if l.Summary().Snapshot.Index > 0 {
		if p, err = LoadSnapshot(l.dir, s); err != nil {
			return p, err
		}
	}
	loader := s.NewLoader()
	defer loader.Close()
	for p.Index < index {
		entries, err := l.Entries(p.Index+1, index+1, PageBytes)
		if err != nil {
			return p, err
		}
		for _, e := range entries {
			var records []byte
			if p, records, err = p.After(e); err == nil {
				err = loader.Apply(records)
			}
			if err != nil {
				return p, fmt.Errorf("entry %d of the log in %s: %w", e.GetIndex(), l.dir.Path(""), err)
			}
		}
	}
	return p, nil
}

// ReadFormer returns the latest log that any ID has left after the directory's
// snapshot. It is for reading only, and damage only makes it shorter.
func ReadFormer(dir vfs.Dir, snapshot SnapshotInfo) (*Log, error) {
	latest, err := New(dir, 0, snapshot.Point)
	if err != nil {
		return nil, err
	}
	ids, err := segmentOwners(dir)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		l, err := Read(dir, Identity{Group: snapshot.Group, ID: id})
		if err != nil && datafile.AsDamage(err) == nil {
			return nil, err
		}
		if l != nil && l.endsAfter(latest) {
			latest = l
		}
	}
	return latest, nil
}

func (l *Log) endsAfter(other *Log) bool {
	a, b := l.Summary(), other.Summary()
	return cmp.Or(cmp.Compare(a.LastTerm, b.LastTerm), cmp.Compare(a.LastIndex, b.LastIndex)) > 0
}

// segmentOwners returns each ID that has a segment in dir.
func segmentOwners(dir vfs.Dir) (ids []uint64, _ error) {
	names, err := dir.List()
	if err != nil {
		return nil, err
	}
	for _, name := range SegmentNames(names) {
		file, err := datafile.Open(dir, name, segmentMagic, nil)
		if datafile.AsDamage(err) != nil {
			continue
		} else if err != nil {
			return nil, err
		}
		file.Close()
		if !slices.Contains(ids, file.Mark) {
			ids = append(ids, file.Mark)
		}
	}
	return ids, nil
}
