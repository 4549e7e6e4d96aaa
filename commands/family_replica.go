package commands

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"winnow/internal/config"
	"winnow/internal/replication"
)

// This file has what clients see of a lone server that follows a Redis primary.

func replicaFamily() family {
	const operator, syntax = admin | notInMulti, "<host port>|<NO ONE>"
	return family{title: "Following Redis", group: "server", commands: []command{
		{name: "replicaof", arity: 3, flags: operator, run: replicaOf, syntax: syntax,
			summary: "Makes a lone, empty server copy a live Redis, and refuse writes. With NO ONE it keeps the copy and takes writes."},
		{name: "slaveof", arity: 3, flags: operator, run: replicaOf, syntax: syntax, summary: "Is the older name of REPLICAOF."},
	}}
}

const errReadOnly replyError = "READONLY You can't write against a read only replica."

// SetAccess limits what clients may do with the keys. It returns once no command is
// running that was admitted before, so the caller must not be inside a run. See pause
// for why no run is missed: access is loaded later in a run than the pause is.
func (e *Engine) SetAccess(access replication.Access) {
	if replication.Access(e.access.Swap(uint32(access))) < access {
		e.awaitRuns(func() bool { return true })
	}
}

// admitOnReplica is the last rule of admitCommand on a server that follows a primary.
func (c *Runner) admitOnReplica(cmd *command) error {
	switch {
	case replication.Access(c.engine.access.Load()) == replication.NoCopy && !cmd.is(duringLoad) && !cmd.endsWaitForCopy():
		return errLoading
	case cmd.is(writes) && !cmd.is(runsScript):
		return errReadOnly
	}
	return nil
}

// endsWaitForCopy reports whether an operator needs the command to give up on a primary that cannot be reached.
func (cmd *command) endsWaitForCopy() bool {
	return cmd.name == "replicaof" || cmd.name == "slaveof" || cmd.name == "shutdown"
}

func replicaOf(c *Runner, args [][]byte) error {
	switch {
	case c.engine.cluster != nil:
		return errors.New("REPLICAOF not allowed in cluster mode.")
	case c.engine.group != nil:
		return errors.New("REPLICAOF not allowed in a group: follow Redis with a lone server, and found the group from that")
	case c.engine.replica == nil:
		return errors.New("this server cannot follow another")
	}
	address, err := config.ParsePrimary(string(args[1]), string(args[2]))
	if err != nil {
		return err
	}
	c.leaveRun() // both changes wait for the runs in progress
	defer c.enterRun()
	if address == "" {
		return c.promote()
	}
	changed, err := c.engine.replica.Follow(address)
	switch {
	case err != nil:
		return err
	case changed:
		c.audit("a client told the server to follow a primary").Str("primary", address)
		c.out.OK()
	default:
		c.out.Status("OK Already connected to specified master")
	}
	return nil
}

func (c *Runner) promote() error {
	followed := c.engine.follows()
	if err := c.engine.replica.Promote(); err != nil {
		return err
	}
	if followed {
		c.audit("a client told the server to stop following")
	}
	c.out.OK()
	return nil
}

// follows reports whether the server follows a primary.
func (e *Engine) follows() bool { return e.access.Load() != uint32(replication.ReadWrite) }

// primaryLink reports false if the server follows nobody.
func (e *Engine) primaryLink() (_ replication.Link, follows bool) {
	if e.replica == nil {
		return replication.Link{}, false
	}
	return e.replica.Link()
}

func (c *Runner) writeReplicaRole(link replication.Link) {
	host, port := replication.SplitAddress(link.Address)
	c.out.Array(5)
	c.out.String("slave")
	c.out.String(host)
	c.out.Int(int64(port))
	c.out.String(string(link.State))
	if link.State == replication.LinkUp {
		c.out.Int(link.Offset)
	} else {
		c.out.Int(-1)
	}
}

// replicaFields are those of INFO replication.
func replicaFields(link replication.Link, field func(name, text string)) {
	host, port := replication.SplitAddress(link.Address)
	up := link.State == replication.LinkUp
	lastRead := link.LastRead
	if !up {
		lastRead = time.Time{}
	}
	field("role", "slave")
	field("master_host", host)
	field("master_port", strconv.Itoa(port))
	field("master_link_status", upOrDown(up))
	field("master_last_io_seconds_ago", secondsSince(lastRead))
	field("master_sync_in_progress", oneOrZero(link.State == replication.LinkSyncing))
	if link.State == replication.LinkSyncing {
		field("master_sync_read_bytes", fmt.Sprint(link.SnapshotBytes))
	}
	if !up {
		field("master_link_down_since_seconds", secondsSince(link.DownSince))
		field("master_link_error", link.Problem)
	}
	field("slave_repl_offset", fmt.Sprint(link.Offset))
	// The copy lacks the keys of other types, so Sentinel must neither promote it nor send readers to it.
	field("slave_priority", "0")
	field("replica_announced", "0")
	field("slave_read_only", "1")
	field("connected_slaves", "0")
	field("master_replid", fmt.Sprintf("%040s", link.ID))
	field("master_repl_offset", fmt.Sprint(link.Offset))
	field("replica_full_syncs", fmt.Sprint(link.FullSyncs))
	field("replica_partial_syncs", fmt.Sprint(link.Resumptions))
	field("replica_skipped_keys", fmt.Sprint(link.SkippedKeys))
	field("group_enabled", "0")
}

// secondsSince gives -1 for never.
func secondsSince(t time.Time) string {
	if t.IsZero() {
		return "-1"
	}
	return strconv.Itoa(int(time.Since(t).Seconds()))
}
