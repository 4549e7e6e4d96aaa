package persistence

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/rs/zerolog"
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
	sv.apply, sv.mend = sv.loader.Salvage, sv.mendHeader
	return sv
}

func (sv *salvage) run() error {
	err := sv.saveSnapshot()
	if err == nil {
		err = sv.saveLogs()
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
	if fileHeaderSumMatches(header) {
		return
	}
	for i := range header {
		for range 256 {
			header[i]++
			if fileHeaderSumMatches(header) {
				if !sv.mended[path] {
					fmt.Fprintf(sv.out, "%s is damaged at byte %d, which its checksum corrects\n", path, i)
				}
				sv.mended[path] = true
				return
			}
		}
	}
}

func (sv *salvage) saveSnapshot() error {
	err := sv.readSnapshot(sv.readAroundDamage)
	if d := asDamage(err); d != nil {
		fmt.Fprintf(sv.out, "%v\nlost: every key in the snapshot\n", d)
		return nil
	}
	return err
}

func (sv *salvage) readAroundDamage(r *snapshotReader) error {
	spoiled, afterGap := map[uint64]bool{}, false
	for !r.ended && r.left() > 0 {
		f, err := r.next()
		// Tables come one after another, so a gap can only have cut into the one that follows it.
		if err == nil && afterGap && f.a < frameEnd && (f.length == 0 || f.b > 0) {
			spoiled[f.a] = true
		}
		afterGap = asDamage(err) != nil
		if afterGap {
			fmt.Fprintln(sv.out, err)
			err = r.skipDamage()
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
func (sv *salvage) loadOrSkip(r *snapshotReader, f frame, spoiled map[uint64]bool) error {
	end := r.offset + int64(f.length)
	if !spoiled[f.a] {
		err := r.load(f)
		if asDamage(err) == nil {
			return err
		}
		fmt.Fprintln(sv.out, err)
		spoiled[f.a] = f.a < frameEnd
	}
	r.seek(end)
	return nil
}

func (sv *salvage) reportSnapshot(r *snapshotReader) {
	known := countKeys(sv.store)
	sv.loader.DropUnfinished()
	if !r.ended {
		fmt.Fprintln(sv.out, "lost: any keys in the missing end of the snapshot; their names and number went with it")
	} else if r.keys > known {
		fmt.Fprintf(sv.out, "lost: the keys whose names were in the damaged bytes: %d of the snapshot's %d\n", r.keys-known, r.keys)
	}
}

func (sv *salvage) saveLogs() error {
	if err := sv.startAtFirstLog(); err != nil {
		return err
	}
	err := sv.readLogs()
	if d := asDamage(err); d != nil {
		sv.reportLog(d)
		return nil
	}
	if t := sv.torn; t != nil {
		fmt.Fprintf(sv.out, "%s has a torn end, as a crash leaves: cut %d bytes from byte %d on\n", t.path, t.bytes, t.offset)
	}
	return err
}

// reportLog tells what the log held from its first damage on.
func (sv *salvage) reportLog(d *damage) {
	number := sv.first + uint64(len(sv.logs))
	bytes := sv.bytesFrom(number, d.offset)
	changed, unreadable := map[string]bool{}, bytes
	_ = sv.scanFrom(number, d.offset, func(_ *frameReader, f frame, records []byte) {
		if sv.loader.Describe(records, func(name string) { changed[name] = true }) == nil && records != nil {
			unreadable -= frameHeaderSize + int64(f.length)
		}
	}) // what cannot be read stays in unreadable
	fmt.Fprintf(sv.out, "%v\nlost: the log from there on, %d bytes\n", d, bytes)
	if unreadable > 0 {
		fmt.Fprintf(sv.out, "lost: changes to any key, in the %d of them that cannot be read\n", unreadable)
	}
	if errors.Is(d.cause, errMissing) || errors.Is(d.cause, errGap) || errors.Is(d.cause, errCutShort) {
		fmt.Fprintln(sv.out, "lost: changes to any key, in the part of the log that is missing")
	}
	for _, name := range slices.Sorted(maps.Keys(changed)) {
		fmt.Fprintf(sv.out, "lost: the later changes to %s\n", name)
	}
}

// startAtFirstLog lets the logs be read when their snapshot is gone. They still hold whole the keys that they created.
func (sv *salvage) startAtFirstLog() error {
	numbers := logNumbers(sv.names)
	if sv.first > 1 || len(numbers) == 0 || numbers[0] == 1 {
		return nil
	}
	fmt.Fprintf(sv.out, "lost: every key created before %s\n", logName(numbers[0]))
	sv.first = numbers[0]
	found := false
	err := sv.scanFrom(sv.first, 0, func(_ *frameReader, f frame, _ []byte) {
		if !found {
			sv.position, found = f.a, true
		}
	})
	if asDamage(err) != nil {
		return nil // readLogs meets it again
	}
	return err
}

// replaceFiles keeps the directory damaged, never empty, until one rename mends it.
func (sv *salvage) replaceFiles() error {
	suffix := ".damaged-" + time.Now().UTC().Format("20060102T150405.000")
	k := &Keeper{dir: sv.dir, store: sv.store, logger: zerolog.Nop(), log: newWriteLog(sv.position), number: slices.Max(append(logNumbers(sv.names), sv.first))}
	var originals []string
	if slices.Contains(sv.names, snapshotName) {
		originals = append(originals, snapshotName)
	}
	for _, n := range logNumbers(sv.names) {
		originals = append(originals, logName(n))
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
		_, err = fmt.Fprintf(sv.out, "repaired: %d keys kept; the originals are %s\n", c.keys, sv.dir.Path("*"+suffix))
	}
	return err
}
