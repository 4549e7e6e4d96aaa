package persistence

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"winnow/internal/datafile"
	"winnow/internal/value"
	"winnow/internal/vfs"
	"winnow/store"
)

// Check reads the directory of a server that is not running, and reports to out.
// It returns an error if the directory is damaged, unless repair is set: then it
// keeps what it can in a new snapshot, and leaves the originals under other names.
func Check(path string, types []*value.Type, repair bool, out io.Writer) error {
	dir, err := vfs.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(check(dir, types, repair, out), dir.Close())
}

func check(dir vfs.Dir, types []*value.Type, repair bool, out io.Writer) error {
	err := withRecovery(dir, types, func(rc *recovery) error { return rc.verify(out) })
	switch {
	case datafile.AsDamage(err) == nil:
		return err
	case !repair:
		return fmt.Errorf("%w; 'winnow check --repair %s' keeps what can be kept", err, dir.Path(""))
	}
	return withRecovery(dir, types, func(rc *recovery) error { return newSalvage(rc, out).run() })
}

// withRecovery lends f a store of its own. f must close the loader.
func withRecovery(dir vfs.Dir, types []*value.Type, f func(*recovery) error) error {
	s := store.New(types, func() int64 { return time.Now().UnixMilli() })
	rc, err := newRecovery(dir, s)
	if err != nil {
		return err
	}
	defer s.Close()
	return f(rc)
}

func (rc *recovery) verify(out io.Writer) error {
	defer rc.loader.Close()
	if err := errors.Join(refuseRedisData(rc.dir, rc.names), rc.run()); err != nil {
		return err
	}
	if t := rc.torn; t != nil {
		fmt.Fprintf(out, "%s has a torn end, as a crash leaves: the next start cuts %d bytes from byte %d on\n", t.path, t.bytes, t.offset)
	}
	snapshot := "no snapshot"
	if slices.Contains(rc.names, datafile.SnapshotName) {
		snapshot = "a snapshot"
	} else if len(rc.logs) == 0 {
		fmt.Fprintf(out, "%s holds no snapshot and no log: a server would start empty\n", rc.dir.Path(""))
	}
	_, err := fmt.Fprintf(out, "OK: %d keys, from %s and %d bytes of log\n", uint64(rc.store.Stats().KeyCount()), snapshot, rc.position-rc.snapshotPosition)
	return err
}
