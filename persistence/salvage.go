package persistence

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/datafile"
)

// A salvage is a recovery that goes on past damage. A key that lost a part is
// dropped whole, since it would answer "not there" for items that were added.
// The log is kept up to its first damage: later changes were decided on a state
// that can no longer be rebuilt.
type salvage struct {
	*recovery
	out    io.Writer
	mended map[string]bool
}

func newSalvage(rc *recovery, out io.Writer) *salvage {
	sv := &salvage{recovery: rc, out: out, mended: map[string]bool{}}
	sv.apply = sv.loader.Salvage
	sv.mend = sv.mendHeader
	return sv
}

func (sv *salvage) run() error {
	err := sv.salvageSnapshot()
	if err == nil {
		err = sv.salvageLogs()
	}
	sv.loader.Close()
	if err != nil {
		return err
	}
	for _, name := range sv.loader.Lost() {
		fmt.Fprintf(sv.out, "lost: %s\n", name)
	}
	return sv.replaceFiles()
}

// mendHeader corrects one wrong byte in a file's header, without which none of
// the file can be read. At this length, only one correction fits the checksum.
func (sv *salvage) mendHeader(path string, header []byte) {
	if datafile.HeaderSumMatches(header) {
		return
	}
	for i := range header {
		for range 256 {
			header[i]++
			if datafile.HeaderSumMatches(header) {
				if !sv.mended[path] {
					fmt.Fprintf(sv.out, "%s is damaged at byte %d, which its checksum corrects\n", path, i)
				}
				sv.mended[path] = true
				return
			}
		}
	}
}

func (sv *salvage) salvageSnapshot() error {
	err := sv.readSnapshot(sv.readAroundDamage)
	if d := datafile.AsDamage(err); d != nil {
		fmt.Fprintf(sv.out, "%v\nlost: every key in the snapshot\n", d)
		return nil
	}
	return err
}

func (sv *salvage) readAroundDamage(r *datafile.SnapshotReader) error {
	spoiled := map[uint64]bool{} // the tables that have missed a chunk
	afterGap := false
	for !r.Ended && r.Left() > 0 {
		header, err := r.Next()
		f := datafile.SnapshotFrame{Frame: header}
		// Tables come one after another, so a gap can only have cut into the one that follows it.
		if table, ok := f.Table(); err == nil && afterGap && ok && !f.StartsTable() {
			spoiled[table] = true
		}
		afterGap = datafile.AsDamage(err) != nil
		if afterGap {
			fmt.Fprintln(sv.out, err)
			err = r.SkipDamage()
		} else if err == nil {
			err = sv.loadOrSkip(r, f, spoiled)
		}
		if err != nil {
			return err
		}
	}
	sv.reportSnapshot(r)
	return nil
}

// loadOrSkip never ends a table that has missed a chunk, so that its key is dropped.
func (sv *salvage) loadOrSkip(r *datafile.SnapshotReader, f datafile.SnapshotFrame, spoiled map[uint64]bool) error {
	end := r.Offset + int64(f.Length)
	if table, isTable := f.Table(); !spoiled[table] {
		err := r.Load(f)
		if datafile.AsDamage(err) == nil {
			return err
		}
		fmt.Fprintln(sv.out, err)
		spoiled[table] = isTable
	}
	r.MoveTo(end)
	return nil
}

func (sv *salvage) reportSnapshot(r *datafile.SnapshotReader) {
	known := uint64(sv.store.Stats().KeyCount())
	sv.loader.DropUnfinished()
	if !r.Ended {
		fmt.Fprintln(sv.out, "lost: any keys in the missing end of the snapshot; their names and number went with it")
	} else if r.Keys > known {
		fmt.Fprintf(sv.out, "lost: the keys whose names were in the damaged bytes: %d of the snapshot's %d\n", r.Keys-known, r.Keys)
	}
}

func (sv *salvage) salvageLogs() error {
	if err := sv.startAtFirstLog(); err != nil {
		return err
	}
	err := sv.readLogs()
	if d := datafile.AsDamage(err); d != nil {
		sv.reportLog(d)
		return nil
	}
	if t := sv.torn; t != nil {
		fmt.Fprintf(sv.out, "%s has a torn end, as a crash leaves: cut %d bytes from byte %d on\n", t.path, t.bytes, t.offset)
	}
	return err
}

// reportLog tells what the log held from its first damage on.
func (sv *salvage) reportLog(d *datafile.Damage) {
	number := sv.nextNumber()
	bytes := sv.bytesFrom(number, d.Offset)
	changed, unreadable := map[string]bool{}, bytes
	_ = sv.scanFrom(number, d.Offset, func(_ *datafile.Reader, f logFrame, records []byte) {
		if sv.loader.Describe(records, func(name string) { changed[name] = true }) == nil && records != nil {
			unreadable -= datafile.FrameHeaderSize + int64(f.Length)
		}
	}) // what cannot be read stays in unreadable
	fmt.Fprintf(sv.out, "%v\nlost: the log from there on, %d bytes\n", d, bytes)
	if unreadable > 0 {
		fmt.Fprintf(sv.out, "lost: changes to any key, in the %d of them that cannot be read\n", unreadable)
	}
	if errors.Is(d.Cause, errMissing) || errors.Is(d.Cause, errGap) || errors.Is(d.Cause, datafile.ErrCutShort) {
		fmt.Fprintln(sv.out, "lost: changes to any key, in the part of the log that is missing")
	}
	for _, name := range slices.Sorted(maps.Keys(changed)) {
		fmt.Fprintf(sv.out, "lost: the later changes to %s\n", name)
	}
}

// startAtFirstLog lets the logs be read when their snapshot is gone. They still hold whole the keys that they created.
func (sv *salvage) startAtFirstLog() error {
	numbers := logs.Numbers(sv.names)
	if sv.first > 1 || len(numbers) == 0 || numbers[0] == 1 {
		return nil
	}
	fmt.Fprintf(sv.out, "lost: every key created before %s\n", logs.Name(numbers[0]))
	sv.first = numbers[0]
	found := false
	err := sv.scanFrom(sv.first, 0, func(_ *datafile.Reader, f logFrame, _ []byte) {
		if !found {
			sv.position = f.position()
			found = true
		}
	})
	if datafile.AsDamage(err) != nil {
		return nil // readLogs meets it again
	}
	return err
}

// replaceFiles writes what was kept as a new snapshot. The originals get second names
// first, so a crash meanwhile leaves the directory damaged as before, and never empty.
func (sv *salvage) replaceFiles() error {
	suffix := ".damaged-" + time.Now().UTC().Format("20060102T150405.000")
	k := New(sv.dir, sv.store, nil, zerolog.Nop()) // it takes one snapshot, which reads no setting
	k.log.begin(sv.position)
	k.number = sv.highestNumber()
	var originals []string
	if slices.Contains(sv.names, datafile.SnapshotName) {
		originals = append(originals, datafile.SnapshotName)
	}
	for _, n := range logs.Numbers(sv.names) {
		originals = append(originals, logs.Name(n))
	}
	for _, name := range originals {
		if err := sv.dir.Link(name, name+suffix); err != nil {
			return err
		}
	}
	if err := sv.dir.Sync(); err != nil {
		return err
	}
	c, err := k.writeSnapshot(false)
	if err == nil {
		_, err = fmt.Fprintf(sv.out, "repaired: %d keys kept; the originals are %s\n", c.Keys, sv.dir.Path("*"+suffix))
	}
	return err
}
