package commands

import (
	"errors"
	"fmt"

	"winnow/internal/config"
	"winnow/internal/replication"
	"winnow/internal/resp"
)

func groupFamily() family {
	const operator = admin | notInMulti
	return family{title: "Groups", group: "server", commands: []command{
		container("group", "Commands about a replicated group.", []command{
			{name: "status", arity: 2, flags: operator, run: inGroup(groupStatus), summary: "Describes the group, as this member knows it."},
			{name: "add", arity: 3, flags: operator, run: inGroup(groupAdd), syntax: "address",
				summary: "On the leader, takes in a waiting process. It gets its vote once it has caught up."},
			{name: "remove", arity: 3, flags: operator, run: inGroup(groupRemove), syntax: "address", summary: "On the leader, removes another member."},
			{name: "handover", arity: -2, flags: operator, run: inGroup(groupHandOver), syntax: "[address]",
				summary: "On the leader, makes another member lead, and loses no command."},
			{name: "recover", arity: 2, flags: operator, run: inGroup(groupRecover),
				summary: "Founds the group anew on this member alone, after a majority is gone for good. Writes may be lost."},
		}),
		{name: "role", arity: 1, flags: aboutServer | duringLoad, run: role, summary: "Answers master on a leader or a lone server, and slave on other members and on a server that follows Redis."},
		{name: "wait", arity: 3, run: waitForCopies, syntax: "numreplicas timeout",
			summary: "Waits until that many members besides the leader have every acknowledged write, and tells how many do."},
		{name: "failover", arity: -1, flags: operator, run: failover, syntax: "[TO host port] [TIMEOUT milliseconds] [ABORT]",
			summary: "Hands over as GROUP HANDOVER does. With TIMEOUT it waits that long for a successor to be ready."},
	}}
}

var errNoGroup = errors.New("this server is not in a group: it was started without group-members")

// inGroup returns a handler that a lone server refuses.
func inGroup(run func(*Runner, [][]byte) error) func(*Runner, [][]byte) error {
	return func(c *Runner, args [][]byte) error {
		if c.engine.group == nil {
			return errNoGroup
		}
		return run(c, args)
	}
}

func parseAddress(text string) (string, error) {
	address, err := config.ParseAddress(text)
	if err != nil {
		return "", fmt.Errorf("'%s': %w", clip([]byte(text)), err)
	}
	return address, nil
}

// answerChange answers a command that only the leader can run, and tells the client of any other member where to go.
func (c *Runner) answerChange(err error) error {
	if err == nil {
		c.out.OK()
	}
	if !errors.Is(err, replication.ErrNotLeader) {
		return err
	}
	leader := c.engine.group.GroupStatus().Leader
	if leader == "" {
		return fmt.Errorf("%w, and knows of none", err)
	}
	return fmt.Errorf("%w: the leader is %s", err, leader)
}

// changeAt runs a change that takes the address of a member.
func (c *Runner) changeAt(arg []byte, change func(address string) error) error {
	address, err := parseAddress(string(arg))
	if err != nil {
		return err
	}
	return c.answerChange(change(address))
}

func groupAdd(c *Runner, args [][]byte) error {
	return c.changeAt(args[2], c.engine.group.AddMember)
}

func groupRemove(c *Runner, args [][]byte) error {
	return c.changeAt(args[2], c.engine.group.RemoveMember)
}

func groupHandOver(c *Runner, args [][]byte) error {
	switch len(args) {
	case 2:
		return c.answerChange(c.engine.group.HandOver(""))
	case 3:
		return c.changeAt(args[2], c.engine.group.HandOver)
	}
	return errArity
}

// groupRecover answers with the status from before, which tells how far the data goes.
func groupRecover(c *Runner, _ [][]byte) error {
	if c.engine.host.Loading() {
		return errLoading
	}
	before, err := c.engine.group.Recover()
	if err == nil {
		writeGroupStatus(&c.out, before)
	}
	return err
}

func groupStatus(c *Runner, _ [][]byte) error {
	writeGroupStatus(&c.out, c.engine.group.GroupStatus())
	return nil
}

func writeGroupStatus(w *resp.Writer, st replication.Status) {
	var lastChange int64
	if !st.LastChange.IsZero() {
		lastChange = st.LastChange.UnixMilli()
	}
	w.Map(14)
	writeTextPair(w, "name", st.Name)
	writeTextPair(w, "group-id", formatID(st.GroupID))
	writeTextPair(w, "address", st.Address)
	writeTextPair(w, "state", string(st.State))
	writeTextPair(w, "problem", st.Problem)
	writeBitPair(w, "ready", st.Ready)
	writeTextPair(w, "leader", st.Leader)
	writeNumberPair(w, "leader-changes", st.LeaderChanges)
	writeNumberPair(w, "term", st.Term)
	writeNumberPair(w, "last-index", st.Last)
	writeNumberPair(w, "commit-index", st.Commit)
	writeNumberPair(w, "applied-index", st.Applied)
	writeNumberPair(w, "last-change-ms", uint64(lastChange))
	w.String("members")
	w.Array(len(st.Members))
	for _, m := range st.Members {
		w.Map(8)
		writeTextPair(w, "address", m.Address)
		writeTextPair(w, "id", formatID(m.ID))
		writeTextPair(w, "state", string(m.State))
		writeBitPair(w, "voter", m.Votes())
		writeBitPair(w, "up", !m.Down)
		writeNumberPair(w, "silence-ms", uint64(m.Silence.Milliseconds()))
		writeNumberPair(w, "applied-index", m.Applied)
		writeNumberPair(w, "lag", st.Lag(m))
	}
}

func formatID(id uint64) string { return fmt.Sprintf("%016x", id) }

func writeTextPair(w *resp.Writer, name, text string) {
	w.String(name)
	w.String(text)
}

func writeNumberPair(w *resp.Writer, name string, n uint64) {
	w.String(name)
	w.Uint(n)
}

func writeBitPair(w *resp.Writer, name string, set bool) {
	w.String(name)
	w.Bit(set)
}
