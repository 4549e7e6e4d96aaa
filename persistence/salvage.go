package persistence

import (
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
	out  io.Writer
	lost map[string]bool
}

func (sv *salvage) run() error {
	sv.lost = map[string]bool{}
	sv.apply = func(records []byte) error { return sv.loader.Salvage(records, sv.lose) }
	err := sv.saveSnapshot()
	if err == nil {
		err = sv.saveLogs()
	}
	if sv.loader.Close(); err != nil {
		return err
	}
	return sv.replaceFiles()
}

func (sv *salvage) lose(name string) {
	if !sv.lost[name] {
		sv.lost[name] = true
		fmt.Fprintf(sv.out, "lost: %s\n", name)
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
		if afterGap = asDamage(err) != nil; afterGap {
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
	for _, name := range slices.Sorted(slices.Values(sv.loader.DropUnfinished())) {
		sv.lose(name)
	}
	if !r.ended {
		fmt.Fprintln(sv.out, "lost: any keys in the missing end of the snapshot; their names and number went with it")
	} else if r.keys > known {
		fmt.Fprintf(sv.out, "lost: %d keys whose names were in the damaged bytes\n", r.keys-known)
	}
}

func (sv *salvage) saveLogs() error {
	if err := sv.startAtFirstLog(); err != nil {
		return err
	}
	err := sv.readLogs()
	d := asDamage(err)
	if d == nil {
		return err
	}
	fmt.Fprintln(sv.out, d)
	changed, readable := map[string]bool{}, 0
	bytes, _ := sv.scanFrom(sv.first+uint64(len(sv.logs)), d.offset, func(_ *frameReader, _ frame, records []byte) {
		if sv.loader.Describe(records, func(name string) { changed[name] = true }) == nil && records != nil {
			readable += frameHeaderSize + len(records)
		}
	}) // what cannot be read is reported as such below
	fmt.Fprintf(sv.out, "lost: the log from there on, %d bytes, of which %d cannot be read and may have changed any key\n",
		bytes, bytes-int64(readable))
	for _, name := range slices.Sorted(maps.Keys(changed)) {
		fmt.Fprintf(sv.out, "lost: the later changes to %s\n", name)
	}
	return nil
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
	_, err := sv.scanFrom(sv.first, 0, func(_ *frameReader, f frame, _ []byte) {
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
