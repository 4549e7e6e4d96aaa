package commands

import (
	"errors"
	"io"
	"time"

	"winnow/internal/resp"
)

// This file has the commands with which winnow backup fetches a snapshot. The snapshot is the
// server's own file, held open, so a slow client holds up neither writers nor later snapshots.

// A snapshotHost is a Host that can give out its snapshot.
type snapshotHost interface {
	// OpenSnapshot opens the latest one, as a lone server would have written it, and tells its size.
	OpenSnapshot() (io.ReadCloser, int64, error)
}

const (
	// maxOpenSnapshots bounds the files that clients hold open, and the disk that replaced ones still take.
	maxOpenSnapshots = 4
	snapshotPart     = 256 << 10
	// catchUpLimit is how long a member waits for the group's log to reach it.
	catchUpLimit = time.Minute

	errNotAllKeys replyError = "NOPERM A snapshot holds every key, so it needs the right to read them all: ~* or %R~*"
)

func snapshotCommand() command {
	const operator = admin | notInMulti
	snapshot := container("snapshot", "Commands that fetch a snapshot, for winnow backup.", []command{
		{name: "mark", arity: 2, flags: operator | onLeader, run: snapshotMark,
			summary: "Tells an index in the group's log that covers every acknowledged write; 0 on a lone server."},
		{name: "open", arity: -2, flags: operator, run: snapshotOpen, syntax: "[mark]",
			summary: "Takes a snapshot once this member has reached the mark, and tells its size."},
		{name: "read", arity: 2, flags: operator, run: snapshotRead, summary: "Gives the next bytes of that snapshot, and none at its end."},
	})
	for i := range snapshot.subcommands {
		snapshot.subcommands[i].flags &^= duringLoad
	}
	return snapshot
}

func snapshotMark(c *Runner, _ [][]byte) error {
	var mark uint64
	if c.engine.group != nil {
		st := c.engine.group.GroupStatus()
		mark = max(st.Last, st.Commit, st.Applied)
	}
	c.out.Uint(mark)
	return nil
}

func snapshotOpen(c *Runner, args [][]byte) error {
	s := c.session
	host, ok := c.engine.host.(snapshotHost)
	switch {
	case len(args) > 3:
		return errArity
	case !s.mayReadAllKeys():
		return errNotAllKeys
	case !ok:
		return errors.New("this server keeps no snapshots")
	}
	if len(args) == 3 {
		if err := c.awaitMark(args[2]); err != nil {
			return err
		}
	}
	s.closeSnapshot()
	if c.engine.openSnapshots.Add(1) > maxOpenSnapshots {
		c.engine.openSnapshots.Add(-1)
		return errors.New("too many snapshots are being fetched: at most 4 at a time")
	}
	var size int64
	err := c.engine.host.Save()
	if err == nil {
		s.snapshot, size, err = host.OpenSnapshot()
	}
	if err != nil {
		c.engine.openSnapshots.Add(-1)
		return err
	}
	c.audit("a client is fetching a snapshot")
	c.out.Int(size)
	return nil
}

func (s *Session) mayReadAllKeys() bool { return !s.restricted || s.user.MayReadAllKeys() }

func (c *Runner) awaitMark(arg []byte) error {
	mark, ok := resp.ParseInt(arg)
	if !ok || mark < 0 {
		return errInteger
	}
	reached := func() bool { return c.engine.group == nil || c.engine.group.GroupStatus().Applied >= uint64(mark) }
	c.block(catchUpLimit, reached)
	if !reached() {
		return errors.New("this member has not caught up with its group: try another")
	}
	return nil
}

func snapshotRead(c *Runner, _ [][]byte) error {
	s := c.session
	switch {
	case !s.mayReadAllKeys():
		return errNotAllKeys
	case s.snapshot == nil:
		return errors.New("no snapshot is open on this connection: send SNAPSHOT OPEN")
	}
	part := make([]byte, snapshotPart)
	n, err := io.ReadFull(s.snapshot, part)
	failed := err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF)
	if failed || n == 0 {
		s.closeSnapshot()
	}
	if failed {
		return err
	}
	c.out.Bulk(part[:n])
	return nil
}

func (s *Session) closeSnapshot() {
	if s.snapshot != nil {
		_ = s.snapshot.Close() // it was only read
		s.snapshot = nil
		s.engine.openSnapshots.Add(-1)
	}
}
