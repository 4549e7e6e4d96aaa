package raftlog

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"winnow/internal/datafile"
	"winnow/internal/vfs/vfstest"
	"winnow/store"
)

var (
	testIdentity = Identity{Group: GroupID{Random: 7, Epoch: 1}, ID: 11, Boot: 1}
	testRoster   = Roster{{ID: 11, Address: "one:1"}, {ID: 12, Address: "two:1", Learner: true}}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// putSnapshot puts in place a snapshot without keys.
func putSnapshot(t testing.TB, disk *vfstest.Disk, p Point) {
	t.Helper()
	file, err := disk.Create(datafile.SnapshotName + datafile.TempSuffix)
	must(t, err)
	sn := store.New(nil, nil).Cut(func() {})
	must(t, NewSnapshotWriter(file, SnapshotInfo{testIdentity.Group, p}, 1).Write(sn, 0))
	must(t, datafile.Publish(disk, datafile.SnapshotName))
}

// A modelledLog is a Log beside a plain list of what it should hold.
type modelledLog struct {
	t testing.TB
	*Log
	disk     *vfstest.Disk
	rng      *rand.Rand
	base     Point           // the snapshot
	entries  []*raftpb.Entry // after it
	expected State
}

func newModelledLog(t testing.TB, seed uint64) *modelledLog {
	m := &modelledLog{t: t, disk: vfstest.New(), rng: rand.New(rand.NewPCG(seed, 0)), base: Point{Index: 1, Term: 1, Roster: testRoster}}
	m.expected = State{Term: 1, Commit: 1}
	putSnapshot(t, m.disk, m.base)
	var err error
	m.Log, err = New(m.disk, testIdentity.ID, m.base)
	must(t, err)
	must(t, m.Start())
	return m
}

func (m *modelledLog) last() uint64 { return m.base.Index + uint64(len(m.entries)) }

// write appends some entries. A new leader's replace some of those that are not committed.
func (m *modelledLog) write(newLeader bool) {
	if newLeader {
		m.expected.Term++
		m.expected.Vote = m.rng.Uint64N(3)
		kept := m.expected.Commit + m.rng.Uint64N(m.last()-m.expected.Commit+1)
		m.entries = slices.Clone(m.entries[:kept-m.base.Index])
	}
	start := len(m.entries)
	for range 1 + m.rng.IntN(4) {
		data := bytes.Repeat([]byte{byte(m.rng.Int())}, []int{0, 20, 300, 40_000}[m.rng.IntN(4)])
		m.entries = append(m.entries, newEntry(frameEntry, m.last()+1, m.expected.Term, data))
	}
	m.expected.Commit += m.rng.Uint64N(m.last()-m.expected.Commit+1) / 2
	m.SetState(m.expected)
	must(m.t, m.Write(m.entries[start:]))
}

func (m *modelledLog) snapshotAtCommit() {
	must(m.t, m.StartSegment())
	if replaced := m.expected.Commit - m.base.Index; replaced > 0 {
		m.base = Point{Index: m.expected.Commit, Term: m.entries[replaced-1].GetTerm(), Roster: testRoster}
		m.entries = m.entries[replaced:]
	}
	putSnapshot(m.t, m.disk, m.base)
	m.SetSnapshot(m.base)
	m.Compact(m.rng.Uint64N(m.last()), m.rng.Int64N(200_000))
}

// receiveSnapshot takes one that contradicts the log, and may crash before the log is reset.
func (m *modelledLog) receiveSnapshot(crash bool) {
	m.expected.Term++
	m.SetState(m.expected)
	must(m.t, m.Write(nil))
	m.base = Point{Index: m.expected.Commit + 1 + m.rng.Uint64N(5), Term: m.expected.Term, Roster: testRoster}
	m.entries = nil
	m.expected.Commit = m.base.Index
	putSnapshot(m.t, m.disk, m.base)
	if crash {
		m.restart()
	} else {
		must(m.t, m.Reset(m.base))
	}
}

func (m *modelledLog) restart() {
	m.disk = m.disk.Killed()
	var err error
	m.Log, err = Read(m.disk, testIdentity)
	must(m.t, err)
	must(m.t, m.Start())
}

func (m *modelledLog) compare() {
	m.t.Helper()
	first, _ := m.FirstIndex()
	if s := m.Summary(); s.State != m.expected || s.LastIndex != m.last() || first > m.base.Index+1 {
		m.t.Fatalf("the log is %+v from %d, and should be %+v, up to %d", s, first, m.expected, m.last())
	}
	if term, err := m.Term(m.base.Index); term != m.base.Term {
		m.t.Fatalf("the snapshot's entry has term %d, not %d: %v", term, m.base.Term, err)
	}
	if _, err := m.Entries(first-1, first, math.MaxUint64); !errors.Is(err, raft.ErrCompacted) {
		m.t.Fatalf("the entry before the first: %v", err)
	}
	for next := first; next <= m.last(); {
		page, err := m.Entries(next, m.last()+1, m.rng.Uint64N(100_000))
		must(m.t, err)
		for _, e := range page {
			term, _ := m.Term(next)
			if e.GetIndex() != next || term != e.GetTerm() || next > m.base.Index && !proto.Equal(e, m.entries[next-m.base.Index-1]) {
				m.t.Fatalf("entry %d is read as entry %d of term %d, with %d bytes", next, e.GetIndex(), e.GetTerm(), len(e.Data))
			}
			next++
		}
	}
}

func TestLogMatchesAListThroughConflictsSnapshotsAndRestarts(t *testing.T) {
	for seed := range uint64(10) {
		m := newModelledLog(t, seed)
		for range 120 {
			switch n := m.rng.IntN(20); {
			case n < 14:
				m.write(n < 3)
			case n < 16:
				m.snapshotAtCommit()
			case n < 17:
				m.receiveSnapshot(m.rng.IntN(2) == 0)
			default:
				m.restart()
			}
			m.compare()
		}
	}
}

func TestPowerCutKeepsWhatWasSyncedOrIsSeenAsDamage(t *testing.T) {
	accepted := 0
	for seed := range uint64(60) {
		m := newModelledLog(t, seed)
		m.write(true)
		must(t, m.Sync())
		synced := m.last()
		m.write(false)
		log, err := Read(m.disk.PowerCut(m.rng), testIdentity)
		if err != nil && datafile.AsDamage(err) == nil || log.Summary().LastIndex < synced {
			t.Fatalf("seed %d: %v; entries up to %d were synced, and the log is %+v", seed, err, synced, log.Summary())
		}
		if err == nil {
			accepted++
		}
	}
	if accepted < 30 {
		t.Fatalf("only %d of 60 torn ends were accepted", accepted)
	}
}

func TestEachKindOfDamageIsSeen(t *testing.T) {
	first, second := segmentFiles.Name(1), segmentFiles.Name(2)
	for name, damage := range map[string]func(files map[string][]byte){
		"a wrong byte in an old segment":  func(f map[string][]byte) { f[first][len(f[first])-1] ^= 1 },
		"a wrong byte in the last frame":  func(f map[string][]byte) { f[second][len(f[second])-1] ^= 1 },
		"a wrong byte in a header":        func(f map[string][]byte) { f[second][20] ^= 1 },
		"an old segment that is cut":      func(f map[string][]byte) { f[first] = f[first][:len(f[first])-1] },
		"an old segment that is missing":  func(f map[string][]byte) { delete(f, first) },
		"no segment":                      func(f map[string][]byte) { delete(f, first); delete(f, second) },
		"no snapshot":                     func(f map[string][]byte) { delete(f, datafile.SnapshotName) },
		"a wrong byte in snapshot's info": func(f map[string][]byte) { f[datafile.SnapshotName][70] ^= 1 },
	} {
		m := newModelledLog(t, 1)
		m.write(false)
		must(t, m.StartSegment())
		m.write(false)
		files := m.disk.Files()
		damage(files)
		disk := vfstest.With(files)
		sinceBoot := testIdentity
		sinceBoot.Boot = disk.Boot()
		if _, err := Read(disk, sinceBoot); datafile.AsDamage(err) == nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestRestartTakesItsMembersFromTheKnownCommit(t *testing.T) {
	m := newModelledLog(t, 1)
	rosters := []Roster{testRoster.Without(12), testRoster.With(Peer{ID: 13, Address: "three:1"})}
	for i, roster := range rosters {
		data, err := proto.Marshal(NewChange(raftpb.ConfChangeAddNode, 13, roster))
		must(t, err)
		m.SetState(State{Term: 1, Commit: 2})
		must(t, m.Write([]*raftpb.Entry{newEntry(frameChange, uint64(2+i), 1, data)}))
	}
	m.restart()
	if got := m.Summary().Roster; !slices.Equal(got, rosters[0]) {
		t.Fatal(got)
	}
}

func TestIdentityIsTrustedOnlyIfNothingUnsyncedCanBeLost(t *testing.T) {
	disk := vfstest.New()
	for _, c := range []struct {
		unsynced, abandoned bool
		boot                uint64
		mayHaveLost         bool
	}{
		{true, false, 1, false}, {true, false, 2, true}, {true, false, 0, true},
		{false, false, 2, false}, {false, false, 0, false}, {false, true, 1, true},
	} {
		written := testIdentity
		written.Unsynced, written.Abandoned = c.unsynced, c.abandoned
		must(t, WriteIdentity(disk, written))
		if id, err := ReadIdentity(disk); id != written || id.MayHaveLostWrites(c.boot) != c.mayHaveLost {
			t.Errorf("%+v is read as %+v: %v", c, id, err)
		}
	}
}

// FuzzRead takes frames as kind, index, term, length and payload, a byte each but for the last, and gives them sound checksums.
func FuzzRead(f *testing.F) {
	f.Add([]byte{frameReset, 1, 1, 0, frameEntry, 2, 1, 9, kindRecords, 0, 0, 0, 0, 0, 0, 0, 0, frameState, 2, 1, 8, 0, 0, 0, 0, 0, 0, 0, 0})
	f.Add([]byte{frameEntry, 2, 2, 0, frameEntry, 3, 2, 0, frameEntry, 3, 3, 0, frameChange, 4, 3, 3, 34, 1, 0})
	f.Fuzz(func(t *testing.T, input []byte) {
		m := newModelledLog(t, 0)
		for len(input) >= 4 {
			end := 4 + min(int(input[3]), len(input)-4)
			must(t, m.file.Append(appendFrame(nil, m.file, label(input[0], uint64(input[1]), uint64(input[2])), input[4:end])))
			input = input[end:]
		}
		log, err := Read(m.disk, testIdentity)
		if err != nil && datafile.AsDamage(err) == nil {
			t.Fatal(err)
		}
		s := log.Summary()
		if entries, err := log.Entries(2, s.LastIndex+1, math.MaxUint64); uint64(len(entries)) != s.LastIndex-1 || s.Commit > s.LastIndex {
			t.Fatalf("%d entries can be read of %+v: %v", len(entries), s, err)
		}
		_, _ = log.Load(store.New(nil, nil), s.LastIndex) // it may refuse, but must not panic
	})
}

func FuzzSnapshotInfo(f *testing.F) {
	disk := vfstest.New()
	putSnapshot(f, disk, Point{Index: 5, Term: 2, Time: 1000, Roster: testRoster})
	sound := disk.Files()[datafile.SnapshotName]
	f.Add(sound[datafile.HeaderSize+datafile.FrameHeaderSize : len(sound)-datafile.FrameHeaderSize])
	f.Fuzz(func(t *testing.T, payload []byte) {
		disk := vfstest.New()
		file, err := datafile.CreateLog(disk, "s", datafile.NewHeader(datafile.SnapshotMagic, datafile.GroupVersion, 1, 0))
		must(t, err)
		must(t, file.Append(appendFrame(nil, file, datafile.Label{datafile.GroupFrame}, payload)))
		_, info, err := OpenSnapshot(disk, "s"+datafile.TempSuffix)
		if err == nil && len(info.Roster.Voters()) == 0 || err != nil && datafile.AsDamage(err) == nil {
			t.Fatalf("%+v, %v", info, err)
		}
	})
}
