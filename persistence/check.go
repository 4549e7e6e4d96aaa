package persistence

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"winnow/internal/datafile"
	"winnow/internal/raftlog"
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
	names, err := dir.List()
	if err != nil {
		return err
	}
	if raftlog.IsMember(names) {
		return checkMember(dir, types, out)
	}
	err = withRecovery(dir, types, func(rc *recovery) error { return rc.verify(out) })
	switch {
	case datafile.AsDamage(err) == nil:
		return err
	case !repair:
		return fmt.Errorf("%w; 'winnow check --repair %s' keeps what can be kept", err, dir.Path(""))
	}
	return withRecovery(dir, types, func(rc *recovery) error { return newSalvage(rc, out).run() })
}

func newStore(types []*value.Type) *store.Store {
	return store.New(types, func() int64 { return time.Now().UnixMilli() })
}

// checkMember never repairs: a member that came back with less than it had acknowledged could lose the group's data.
func checkMember(dir vfs.Dir, types []*value.Type, out io.Writer) error {
	if err := verifyMember(dir, types, out); err != nil {
		return fmt.Errorf("%w; a member needs no repair: start it, and it gets the data from the others. "+
			"If there are none, repair a copy of its %s in an empty directory", err, datafile.SnapshotName)
	}
	return nil
}

func verifyMember(dir vfs.Dir, types []*value.Type, out io.Writer) error {
	identity, err := raftlog.ReadIdentity(dir)
	if err != nil {
		return err
	}
	log, err := raftlog.Read(dir, identity)
	if err != nil {
		return err
	}
	s := newStore(types)
	defer s.Close()
	summary := log.Summary()
	point, err := log.Load(s, summary.LastIndex)
	if err != nil {
		return err
	}
	if identity.MayHaveLostWrites(dir.Boot()) {
		fmt.Fprintln(out, "this member may have lost writes, so it will join its group again as a newcomer")
	}
	_, err = fmt.Fprintf(out, "OK: %d keys, in a member of the group of %s, with entries up to %d, of which %d are known to be committed\n",
		s.Stats().KeyCount(), strings.Join(point.Roster.Addresses(), ","), summary.LastIndex, summary.Commit)
	return err
}

// withRecovery lends f a store of its own. f must close the loader.
func withRecovery(dir vfs.Dir, types []*value.Type, f func(*recovery) error) error {
	s := newStore(types)
	rc, err := newRecovery(dir, s)
	if err != nil {
		return err
	}
	defer s.Close()
	return f(rc)
}

// refuseRedisData keeps a check from passing a directory whose data it has not read.
func refuseRedisData(dir vfs.Dir, names []string) error {
	if slices.Contains(names, datafile.SnapshotName) || len(logs.Numbers(names)) > 0 {
		return nil
	}
	for _, name := range []string{"dump.rdb", "appendonlydir", "appendonly.aof"} {
		if slices.Contains(names, name) {
			return fmt.Errorf("%s is Redis's data, which a server imports at its first start: "+
				"'winnow migrate --dry-run' reads it, and tells what it holds", dir.Path(name))
		}
	}
	return nil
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
