package persistence

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/rs/zerolog"

	"winnow/internal/config"
	"winnow/internal/datafile"
	"winnow/internal/filter/bloom"
	"winnow/internal/value"
	"winnow/internal/vfs/vfstest"
	"winnow/store"
)

var testTypes = []*value.Type{bloom.FilterType}

type files = map[string][]byte

// A loaded is a Keeper that has read a disk, and what it said.
type loaded struct {
	*Keeper
	said bytes.Buffer
}

func load(disk *vfstest.Disk, types []*value.Type) (*loaded, error) {
	l, cfg := new(loaded), &config.Config{AppendOnly: true}
	l.Keeper = New(disk, store.New(types, func() int64 { return 1 }), func() *config.Config { return cfg }, zerolog.New(&l.said))
	return l, l.Load()
}

func mustLoad(t *testing.T, disk *vfstest.Disk) *loaded {
	t.Helper()
	l, err := load(disk, testTypes)
	noError(t, err)
	return l
}

func noError(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// create logs one frame, with a key whose capacity is that many items.
func (l *loaded) create(t *testing.T, key string, capacity uint64) {
	tx := l.store.NewTx(1)
	tx.LockKey([]byte(key), true)
	f, err := bloom.New(bloom.Settings{Capacity: capacity, Error: 0.01}, tx.Pool())
	noError(t, err)
	e, err := tx.Put(0, []byte(key), f, 0)
	noError(t, err)
	tx.Update(e, func(edit *value.Edit) { _, err = f.AddNew([][]byte{[]byte(key)}, make([]bool, 1), tx, edit) })
	tx.Unlock()
	noError(t, err)
	noError(t, l.Commit(tx.Position))
}

func (l *loaded) keys() string {
	var keys []string
	l.store.NewTx(0).Scan(0, 0, 100, func(e *store.Entry) { keys = append(keys, e.Key()) })
	slices.Sort(keys)
	return strings.Join(keys, " ")
}

var log2, log3 = logs.Name(2), logs.Name(3)

// sampleDisk has a and b in the snapshot, c and d in log 2, and e, f and g in
// log 3. Log 2 opens with a frame that only tells of a sync. The log is synced up
// to e, as the frame of f says.
func sampleDisk(t *testing.T) *vfstest.Disk {
	disk := vfstest.New()
	l := mustLoad(t, disk)
	l.create(t, "a", 4)
	l.create(t, "b", 14_000)
	noError(t, l.Save())
	l.create(t, "c", 4)
	l.create(t, "d", 4)
	disk = disk.Killed()
	l = mustLoad(t, disk)
	l.create(t, "e", 4)
	noError(t, l.log.sync(l.log.state().appended))
	l.create(t, "f", 4)
	l.create(t, "g", 4)
	return disk.Killed()
}

// frameAt returns where a file's n-th frame starts.
func frameAt(file []byte, n int) int {
	at := datafile.HeaderSize
	for _, f := range unseal(file)[:n] {
		at += datafile.FrameHeaderSize + len(f.payload)
	}
	return at
}

func flipIn(name string, frame, offset int) func(files) {
	return func(f files) { f[name][frameAt(f[name], frame)+offset] ^= 1 }
}

func cutAt(name string, frame, offset int) func(files) {
	return func(f files) { f[name] = f[name][:frameAt(f[name], frame)+offset] }
}

func laterVersion(name string) func(files) {
	return func(f files) {
		f[name][8] = datafile.GroupVersion + 1
		le.PutUint32(f[name][32:], crc32.Checksum(f[name][:32], crc32.MakeTable(crc32.Castagnoli)))
	}
}

func damaged(t *testing.T, damage func(files)) *vfstest.Disk {
	f := sampleDisk(t).Files()
	damage(f)
	return vfstest.With(f)
}

func TestTornEndIsCutAndReported(t *testing.T) {
	for name, tc := range map[string]struct {
		damage func(files)
		keys   string
	}{
		"inside a frame's header":    {cutAt(log3, 2, 10), "a b c d e f"},
		"inside the first frame":     {cutAt(log3, 0, 40), "a b c d"},
		"inside a payload":           {cutAt(log3, 2, 40), "a b c d e f"},
		"a wrong last payload":       {flipIn(log3, 2, 40), "a b c d e f"},
		"a hole in what is unsynced": {flipIn(log3, 1, 40), "a b c d e"},
		"zeros after the end":        {func(f files) { f[log3] = append(f[log3], make([]byte, 100)...) }, "a b c d e f g"},
		"an old frame after the end": {func(f files) { f[log3] = append(f[log3], f[log3][frameAt(f[log3], 2):]...) }, "a b c d e f g"},
	} {
		t.Run(name, func(t *testing.T) {
			disk := damaged(t, tc.damage)
			l := mustLoad(t, disk)
			if said := l.said.String(); l.keys() != tc.keys || !strings.Contains(said, "torn end") || !strings.Contains(said, log3) {
				t.Fatalf("the keys are %q, and it said: %s", l.keys(), said)
			}
			l.create(t, "h", 4)
			l = mustLoad(t, disk.Killed())
			if l.keys() != tc.keys+" h" || l.said.Len() > 0 {
				t.Fatalf("at the next start the keys are %q, and it said: %s", l.keys(), &l.said)
			}
		})
	}
}

// requireRefusal requires that loading fails with those words and takes no step on the disk.
func requireRefusal(t *testing.T, disk *vfstest.Disk, types []*value.Type, words ...string) {
	t.Helper()
	disk.Before = func(step vfstest.Step) error { t.Errorf("the disk was changed: %v", step); return nil }
	l, err := load(disk, types)
	for _, w := range words {
		if err == nil || !strings.Contains(err.Error(), w) {
			t.Fatalf("the error should say %q: %v", w, err)
		}
	}
	noError(t, l.Close(false))
	disk.Before = nil
}

func repair(t *testing.T, disk *vfstest.Disk) (report string) {
	t.Helper()
	var out strings.Builder
	noError(t, check(disk, testTypes, true, &out))
	return out.String()
}

func TestDamageStopsTheStartAndCanBeRepaired(t *testing.T) {
	const anyKey = "changes to any key, in the "
	for name, tc := range map[string]struct {
		damage           func(files)
		file, kept, lost string
	}{
		"a synced payload":       {flipIn(log3, 0, 40), log3, "a b c d", `the later changes to key "g"`},
		"a synced frame header":  {flipIn(log3, 0, 3), log3, "a b c d", anyKey},
		"an earlier log":         {flipIn(log2, 2, 40), log2, "a b c", `the later changes to key "e"`},
		"a log cut in a frame":   {cutAt(log2, 2, 40), log2, "a b c", anyKey + "part of the log that is missing"},
		"a log cut at a frame":   {cutAt(log2, 2, 0), log3, "a b c", anyKey + "part of the log that is missing"},
		"a missing log":          {func(f files) { delete(f, log2) }, log2, "a b", anyKey + "part of the log that is missing"},
		"swapped logs":           {func(f files) { f[log2], f[log3] = f[log3], f[log2] }, log2, "a b", `the later changes to key "c"`},
		"a log's header":         {func(f files) { clear(f[log3][:20]) }, log3, "a b c d", anyKey},
		"an empty log file":      {func(f files) { f[log3] = nil }, log3, "a b c d", anyKey},
		"a missing snapshot":     {func(f files) { delete(f, datafile.SnapshotName) }, log2, "c d e f g", "every key created before " + log2},
		"an empty snapshot":      {func(f files) { f[datafile.SnapshotName] = nil }, datafile.SnapshotName, "c d e f g", "every key in the snapshot"},
		"a snapshot's table":     {func(f files) { f[datafile.SnapshotName][1000]++ }, datafile.SnapshotName, "a c d e f g", `key "b"`},
		"a snapshot's end":       {func(f files) { f[datafile.SnapshotName] = f[datafile.SnapshotName][:len(f[datafile.SnapshotName])-32] }, datafile.SnapshotName, "a b c d e f g", "any keys in the missing end"},
		"bytes after a snapshot": {func(f files) { f[datafile.SnapshotName] = append(f[datafile.SnapshotName], 0) }, datafile.SnapshotName, "a b c d e f g", ""},
	} {
		t.Run(name, func(t *testing.T) {
			disk := damaged(t, tc.damage)
			requireRefusal(t, disk, testTypes, tc.file, "winnow check --repair /disk")
			report := repair(t, disk)
			if keys := mustLoad(t, disk).keys(); keys != tc.kept || strings.Contains(report, "lost: "+tc.lost) != (tc.lost != "") {
				t.Fatalf("the repair keeps %q, and says:\n%s", keys, report)
			}
		})
	}
}

// Without a power cut no write can have been lost, so a hole is damage even where nothing was synced.
func TestHoleSinceTheMachineStartedIsDamage(t *testing.T) {
	disk := sampleDisk(t)
	f := disk.Files()
	flipIn(log3, 1, 40)(f)
	file, err := disk.Create(log3)
	noError(t, err)
	_, err = file.Write(f[log3])
	noError(t, err)
	requireRefusal(t, disk, testTypes, log3)
}

func TestWrongBitIsNoticedWhereverItFalls(t *testing.T) {
	sample := sampleDisk(t).Files()
	for name, end := range map[string]int{datafile.SnapshotName: len(sample[datafile.SnapshotName]), log2: len(sample[log2]), log3: frameAt(sample[log3], 1)} {
		for at := 0; at < end; at += 1 + min(at/datafile.HeaderSize, 2) {
			if name == datafile.SnapshotName && at > 400 && at < end-100 {
				at = end - 100 // the middle of a table is all alike
			}
			f := maps.Clone(sample)
			f[name] = slices.Clone(f[name])
			f[name][at] ^= 1 << (at % 8)
			disk := vfstest.With(f)
			requireRefusal(t, disk, testTypes, name)
			report := repair(t, disk)
			if keys := mustLoad(t, disk).keys(); len(keys) < len("a b c d e f g") && (!strings.Contains(report, "lost: ") || at < datafile.HeaderSize) {
				t.Fatalf("byte %d of %s: the repair keeps %q, and says:\n%s", at, name, keys, report)
			}
		}
	}
}

func TestDataOfALaterVersionIsNotRepairedAway(t *testing.T) {
	for name, tc := range map[string]struct {
		damage func(files)
		types  []*value.Type
		file   string
	}{
		"snapshot":     {laterVersion(datafile.SnapshotName), testTypes, datafile.SnapshotName},
		"log":          {laterVersion(log3), testTypes, log3},
		"type":         {func(files) {}, nil, datafile.SnapshotName},
		"after damage": {func(f files) { flipIn(log2, 1, 40)(f); laterVersion(log3)(f) }, testTypes, log3},
	} {
		t.Run(name, func(t *testing.T) {
			disk := damaged(t, tc.damage)
			requireRefusal(t, disk, tc.types, tc.file, "later version of winnow")
			before := disk.Files()
			if err := check(disk, tc.types, true, io.Discard); err == nil || !maps.EqualFunc(before, disk.Files(), bytes.Equal) {
				t.Fatalf("the repair should fail and change nothing: %v", err)
			}
		})
	}
}

func TestSnapshotWithoutItsLogStartsWithAWarning(t *testing.T) {
	l := mustLoad(t, damaged(t, func(f files) { delete(f, log2); delete(f, log3) }))
	if l.keys() != "a b" || !strings.Contains(l.said.String(), log2) {
		t.Fatalf("the keys are %q, and it said: %s", l.keys(), &l.said)
	}
}

func TestCrashDuringARepairLeavesTheOriginalsAndNoEmptyStart(t *testing.T) {
	disk, rng := damaged(t, flipIn(log2, 2, 40)), rand.New(rand.NewPCG(1, 1))
	originals := disk.Files()
	var wrecks []*vfstest.Disk
	disk.Before = func(vfstest.Step) error {
		wrecks = append(wrecks, disk.Killed(), disk.PowerCut(rng), disk.PowerCut(rng))
		return nil
	}
	repair(t, disk)
	for i, wreck := range wrecks {
		left := slices.Collect(maps.Values(wreck.Files()))
		for name, data := range originals {
			if !slices.ContainsFunc(left, func(b []byte) bool { return bytes.Equal(b, data) }) {
				t.Fatalf("crash %d loses the original %s", i, name)
			}
		}
		repair(t, wreck)
		if keys := mustLoad(t, wreck).keys(); keys != "a b c" {
			t.Fatalf("after crash %d the keys are %q", i, keys)
		}
	}
}

func TestStartOnADiskThatCannotBeWrittenServesReads(t *testing.T) {
	disk := sampleDisk(t)
	disk.Before = func(vfstest.Step) error { return syscall.ENOSPC }
	l := mustLoad(t, disk)
	if err := l.WriteError(); l.keys() != "a b c d e f g" || !strings.Contains(fmt.Sprint(err), "no space") {
		t.Fatalf("the keys are %q, and writes get: %v", l.keys(), err)
	}
	disk.Before = nil
	noError(t, l.Save())
	l.create(t, "h", 4)
	if keys := mustLoad(t, disk.Killed()).keys(); keys != "a b c d e f g h" {
		t.Fatal(keys)
	}
}

func TestRestartsLeaveNoTrailOfFiles(t *testing.T) {
	disk := damaged(t, func(f files) {
		f[datafile.SnapshotName+datafile.TempSuffix], f[logs.Name(1)], f["notes.txt"] = nil, nil, nil
	})
	for range 3 {
		disk = disk.Killed()
		mustLoad(t, disk)
	}
	if names, _ := disk.List(); !slices.Equal(names, []string{log2, log3, logs.Name(4), "notes.txt", datafile.SnapshotName}) {
		t.Fatal(names)
	}
}
