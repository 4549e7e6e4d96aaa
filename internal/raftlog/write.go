package raftlog

import (
	"errors"
	"math"
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/datafile"
	"winnow/internal/wire"
)

const (
	// maxSegmentBytes is the size at which the next segment begins.
	maxSegmentBytes = 64 << 20
	// maxIdleBuffer is the largest buffer that is kept between writes.
	maxIdleBuffer = 2 << 20
)

// Start makes a log that has been read ready for writing, in a new segment.
func (l *Log) Start() error {
	for _, seg := range l.segments {
		// This cuts off a torn end, and syncs what a killed process left to the system.
		if err := l.dir.Truncate(segmentFiles.Name(seg.number), seg.bytes); err != nil {
			return err
		}
	}
	return l.StartSegment()
}

// StartSegment sends later frames to a new file, so that a snapshot can replace the earlier ones.
// Each segment begins with the state, and with a reset if no entry follows the snapshot.
// Unless an error wraps ErrSync, the log can go on in the old segment.
func (l *Log) StartSegment() error {
	if l.Shortage() != nil {
		l.file.Release() // the new segment, and then a snapshot, may have the disk's last room
	}
	s := l.Summary()
	number := l.nextNumber
	name := segmentFiles.Name(number)
	file, err := datafile.CreateLog(l.dir, name, datafile.NewHeader(segmentMagic, datafile.GroupVersion, number, l.id))
	if err != nil {
		return err
	}
	var frames []byte
	if s.LastIndex == s.Snapshot.Index {
		frames = appendFrame(frames, file, label(frameReset, s.LastIndex, s.LastTerm), nil)
	}
	if err = file.Append(appendState(frames, file, s.State)); err == nil {
		err = file.Sync()
	}
	if err == nil {
		err = l.Sync() // the new segment tells of a commit, so the entries up to it must not be lost
	}
	if err == nil {
		// If this fails the segment may exist all the same, and would hide what the old one is given later.
		err = l.failIf(datafile.Publish(l.dir, name))
	}
	if err != nil {
		_ = file.Close()
		return err
	}
	l.nextNumber++
	l.writtenState = s.State
	if l.file != nil {
		l.file.Release()
	}
	l.mu.Lock()
	if l.file != nil {
		l.retired = append(l.retired, l.file)
	}
	l.file = file
	l.segments = append(l.segments, segment{number: number, bytes: file.Offset})
	l.mu.Unlock()
	l.RenewSpareRoom()
	return nil
}

func appendState(frames []byte, file *datafile.LogFile, s State) []byte {
	var vote [8]byte
	return appendFrame(frames, file, label(frameState, s.Commit, s.Term), wire.AppendWord(vote[:0], s.Vote))
}

// SetState notes a new state. The next Write stores it.
func (l *Log) SetState(s State) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.state = s
}

// Write appends entries, and then the state if it has changed, in one write. It does not sync.
// After an error the log must be closed.
func (l *Log) Write(entries []*raftpb.Entry) error {
	state := l.state // only the writer changes it
	if len(entries) == 0 && state == l.writtenState {
		return nil
	}
	start := l.file.Offset
	frames := l.buf[:0]
	for _, e := range entries {
		kind := byte(frameEntry)
		if e.GetType() == raftpb.EntryConfChange {
			kind = frameChange
		}
		frames = appendFrame(frames, l.file, label(kind, e.GetIndex(), e.GetTerm()), e.Data)
	}
	if state != l.writtenState {
		frames = appendState(frames, l.file, state)
	}
	if cap(frames) <= maxIdleBuffer {
		l.buf = frames
	}
	if l.file.NeedsRoom(len(frames)) {
		l.reserve(len(frames))
		if l.Grew != nil {
			l.Grew()
		}
	}
	if err := l.file.Append(frames); err != nil {
		return err
	}
	l.writtenState = state
	l.noteWritten(entries, start)
	if l.file.Offset >= maxSegmentBytes {
		return l.StartSegment()
	}
	return nil
}

func (l *Log) noteWritten(entries []*raftpb.Entry, offset int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	seg := &l.segments[len(l.segments)-1]
	l.position += uint64(l.file.Offset - offset)
	seg.bytes = l.file.Offset
	for _, e := range entries {
		l.index.add(e.GetIndex(), e.GetTerm(), seg.number, offset)
		l.index.remember(e)
		seg.highest = max(seg.highest, e.GetIndex())
		offset += datafile.FrameHeaderSize + int64(len(e.Data))
	}
}

func (l *Log) reserve(bytes int) {
	if err := l.file.Reserve(bytes); err != nil {
		l.shortage.Store(&err)
	} else {
		l.shortage.Store(nil)
	}
}

// RenewSpareRoom ends a shortage if the disk has room again, or begins one if it has not.
func (l *Log) RenewSpareRoom() {
	if l.file.NeedsRoom(0) {
		l.reserve(0)
	}
}

// SetSnapshot tells of a snapshot, now in place, that the member took of its own entries.
func (l *Log) SetSnapshot(p Point) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.snapshot = p
}

// Reset makes the log go on from a leader's snapshot, now in place, and drops every entry.
func (l *Log) Reset(p Point) error {
	l.mu.Lock()
	l.snapshot = p
	l.state.Commit = p.Index
	l.index.reset(p.Index, p.Term)
	for i := range l.segments {
		l.segments[i].highest = 0
	}
	l.mu.Unlock()
	if err := l.StartSegment(); err != nil {
		return err
	}
	l.Compact(math.MaxUint64, 0)
	return nil
}

// Compact removes the segments that the snapshot has replaced. It spares those
// with entries after wanted, which another member lacks, up to maxSpared bytes.
func (l *Log) Compact(wanted uint64, maxSpared int64) {
	l.mu.Lock()
	var replaced int
	var bytes int64
	for ; replaced < len(l.segments)-1 && l.segments[replaced].highest <= l.snapshot.Index; replaced++ {
		bytes += l.segments[replaced].bytes
	}
	var removed int
	for ; removed < replaced && (l.segments[removed].highest <= wanted || bytes > maxSpared); removed++ {
		seg := l.segments[removed]
		bytes -= seg.bytes
		l.index.compact(seg.highest, seg.number)
	}
	l.segments = slices.Delete(l.segments, 0, removed)
	first := l.segments[0].number
	l.mu.Unlock()
	if removed > 0 {
		l.removeSegmentsBefore(first)
	}
}

// removeSegmentsBefore also removes those of the member's earlier IDs. One that stays is removed the next time.
func (l *Log) removeSegmentsBefore(first uint64) {
	names, _ := l.dir.List()
	for _, number := range segmentFiles.Numbers(names) {
		if number < first {
			_ = l.dir.Remove(segmentFiles.Name(number))
		}
	}
}

// Close syncs the log and closes its files.
func (l *Log) Close() error {
	if l.file == nil {
		return nil
	}
	l.file.Release()
	err := l.Sync()
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	l.mu.Lock()
	file := l.file
	l.file = nil
	l.mu.Unlock()
	return errors.Join(err, file.Close())
}
