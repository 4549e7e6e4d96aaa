package raftlog

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/datafile"
	"winnow/internal/vfs"
)

// The log is numbered segments. In a segment's header, Number is its own and Mark is the member's ID.
const segmentFiles datafile.Series = "raft"

const segmentMagic = "WINNOWRL"

// A frame's label is its kind in the top byte of the first number, an index in
// the rest of that number, and a term.
const (
	frameEntry  = 1 // the payload is the entry's data
	frameChange = 2 // likewise, for a change of members
	frameState  = 3 // the index is the last known commit, and the payload the vote
	frameReset  = 4 // the log starts again after this entry, which a snapshot holds

	maxIndex = 1<<56 - 1
)

func label(kind byte, index, term uint64) datafile.Label {
	return datafile.Label{uint64(kind)<<56 | index, term}
}

func readLabel(l datafile.Label) (kind byte, index, term uint64) {
	return byte(l[0] >> 56), l[0] & maxIndex, l[1]
}

// A State is what Raft must remember beside the entries.
type State struct{ Term, Vote, Commit uint64 }

// A Log is a member's Raft log. It implements raft.Storage.
//
// Files are only ever appended to. An entry whose index is already in the log
// replaces that one and all after it, so a conflicting tail needs no cutting: the
// reader, which takes frames in order, does the same.
//
// One goroutine, the writer, calls the methods of write.go. Any goroutine may
// read, and Sync. mu guards the fields after it and is never held during a disk
// operation; the writer changes them only after the frames are in the file, so a
// reader finds on disk whatever the index names, unless it has been compacted
// since. syncMu is held while a file is synced or closed, and is taken before mu.
type Log struct {
	dir   vfs.Dir
	id    uint64
	users string // see LatestUsers

	// Only the writer uses these.
	buf          []byte
	writtenState State
	nextNumber   uint64
	// Grew, if set, is called each time that the log needs more disk space.
	Grew func()

	shortage atomic.Pointer[error] // set while the file is using up its spare room

	syncMu sync.Mutex

	mu       sync.Mutex
	index    index
	state    State
	snapshot Point  // its Index is 0 if there is none
	roster   Roster // as of state.Commit when the log was read
	segments []segment
	file     *datafile.LogFile   // the last segment; nil until Start
	retired  []*datafile.LogFile // finished, and not yet synced
	position uint64              // bytes written since the snapshot that the log was read with
	synced   uint64              // what position was at the last sync
	// syncFailure stays, since a second sync can succeed on pages that the first one lost.
	syncFailure error
}

// A segment is one file of the log.
type segment struct {
	number  uint64
	highest uint64 // of the indexes in it
	bytes   int64
}

// InitialState implements raft.Storage. The members are those as of the known commit.
func (l *Log) InitialState() (*raftpb.HardState, *raftpb.ConfState, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return &raftpb.HardState{Term: new(l.state.Term), Vote: new(l.state.Vote), Commit: new(l.state.Commit)}, l.roster.ConfState(), nil
}

// FirstIndex implements raft.Storage.
func (l *Log) FirstIndex() (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.index.compacted + 1, nil
}

// LastIndex implements raft.Storage.
func (l *Log) LastIndex() (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.index.last, nil
}

// Term implements raft.Storage.
func (l *Log) Term(i uint64) (uint64, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case i < l.index.compacted:
		return 0, raft.ErrCompacted
	case i > l.index.last:
		return 0, raft.ErrUnavailable
	}
	return l.index.term(i), nil
}

// Snapshot implements raft.Storage.
func (l *Log) Snapshot() (*raftpb.Snapshot, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.snapshot.Index == 0 {
		return nil, raft.ErrSnapshotTemporarilyUnavailable
	}
	return l.snapshot.RaftSnapshot(), nil
}

// Entries implements raft.Storage. It returns at least one entry, and then as many of [lo, hi) as fit in maxSize.
func (l *Log) Entries(lo, hi, maxSize uint64) ([]*raftpb.Entry, error) {
	page := entryPage{next: lo, end: hi, room: maxSize}
	for page.next < page.end {
		r, runEnd, err := l.readCached(&page)
		if err != nil {
			return nil, err
		}
		if page.next == page.end {
			break
		}
		if err := l.readRun(r, runEnd, &page); err != nil {
			if first, _ := l.FirstIndex(); lo < first {
				return nil, raft.ErrCompacted
			}
			return nil, err
		}
	}
	return page.entries, nil
}

// An entryPage gathers the entries from next up to end, and lowers end when it is full.
type entryPage struct {
	entries   []*raftpb.Entry
	next, end uint64
	room      uint64
}

// fits reports whether the next entry, with that much data, belongs in the page.
func (p *entryPage) fits(dataSize uint64) bool {
	size := dataSize + entryOverhead
	if size > p.room && len(p.entries) > 0 {
		p.end = p.next
		return false
	}
	p.room -= min(size, p.room)
	return true
}

func (p *entryPage) add(e *raftpb.Entry) {
	p.entries = append(p.entries, e)
	p.next++
}

// readCached fills the page if its next entry is cached, and else says where on disk that entry is.
func (l *Log) readCached(page *entryPage) (r run, runEnd uint64, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	first := l.index.firstCached()
	switch {
	case page.next <= l.index.compacted:
		return r, 0, raft.ErrCompacted
	case page.end > l.index.last+1:
		return r, 0, raft.ErrUnavailable
	case page.next < first:
		r, runEnd = l.index.runOf(page.next)
		return r, runEnd, nil
	}
	for _, e := range l.index.cache[page.next-first : page.end-first] {
		if !page.fits(uint64(len(e.Data))) {
			break
		}
		page.add(e)
	}
	return r, 0, nil
}

// readRun adds the entries of one run to the page.
func (l *Log) readRun(r run, runEnd uint64, page *entryPage) error {
	file, err := datafile.Open(l.dir, segmentFiles.Name(r.segment), segmentMagic, nil)
	if err != nil {
		return err
	}
	defer file.Close()
	file.MoveTo(r.offset)
	for page.next < min(runEnd, page.end) {
		frame, err := file.Next()
		if err != nil {
			return err
		}
		kind, i, term := readLabel(frame.Label)
		if kind != frameEntry && kind != frameChange || i < page.next {
			if _, err := file.Payload(frame); err != nil {
				return err
			}
			continue
		}
		if i != page.next {
			return file.Damaged(fmt.Errorf("entry %d stands where entry %d should", i, page.next))
		}
		if !page.fits(frame.Length) {
			break
		}
		e := newEntry(kind, i, term, make([]byte, frame.Length))
		if err := file.PayloadInto(e.Data, frame); err != nil {
			return err
		}
		page.add(e)
	}
	return nil
}

func newEntry(kind byte, i, term uint64, data []byte) *raftpb.Entry {
	entryType := raftpb.EntryNormal
	if kind == frameChange {
		entryType = raftpb.EntryConfChange
	}
	return &raftpb.Entry{Index: new(i), Term: new(term), Type: entryType.Enum(), Data: data}
}

// A Summary is how a log stood at one moment.
type Summary struct {
	State
	Snapshot            Point
	Roster              Roster // as of the commit that was known when the log was read
	LastIndex, LastTerm uint64
	Position            uint64 // rises by each byte written
	DiskBytes           int64
}

// Summary never waits for the disk.
func (l *Log) Summary() Summary {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := Summary{
		State: l.state, Snapshot: l.snapshot, Roster: l.roster, Position: l.position,
		LastIndex: l.index.last, LastTerm: l.index.term(l.index.last),
	}
	for _, seg := range l.segments {
		s.DiskBytes += seg.bytes
	}
	return s
}

// LatestUsers returns the last users that the files held when they were read, committed or not.
func (l *Log) LatestUsers() string { return l.users }

// Shortage returns why the disk has no room for more, or nil.
func (l *Log) Shortage() error {
	if err := l.shortage.Load(); err != nil {
		return *err
	}
	return nil
}

// ErrSync is wrapped by the error of a sync, after which the system may have dropped what was written.
var ErrSync = errors.New("the log could not be synced")

// Sync makes all that has been written durable. Writes go on meanwhile.
func (l *Log) Sync() (err error) {
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	l.mu.Lock()
	file, retired, position, synced := l.file, l.retired, l.position, l.synced
	l.retired = nil
	l.mu.Unlock()
	for _, old := range retired {
		err = errors.Join(err, old.Sync(), old.Close())
	}
	if err == nil && file != nil && position > synced {
		err = file.Sync()
	}
	l.mu.Lock()
	l.synced = position
	l.mu.Unlock()
	return l.failIf(err)
}

// failIf keeps the first error of a sync, and returns it from then on.
func (l *Log) failIf(err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil && l.syncFailure == nil {
		l.syncFailure = fmt.Errorf("%w: %w", ErrSync, err)
	}
	return l.syncFailure
}
