package commands

import (
	"fmt"
	"slices"
	"strconv"

	"winnow/internal/replication"
)

// This file describes a member in Redis's words. The leader is the master, the
// others are its slaves, and an offset is an index in the group's log.

func role(c *Runner, _ [][]byte) error {
	if link, follows := c.engine.primaryLink(); follows {
		c.writeReplicaRole(link)
		return nil
	}
	if c.engine.group == nil {
		c.writeMasterRole(0, nil)
		return nil
	}
	st := c.engine.group.GroupStatus()
	if st.Leads() {
		c.writeMasterRole(st.Commit, connectedFollowers(st))
		return nil
	}
	host, port := replication.SplitAddress(st.Leader)
	c.out.Array(5)
	c.out.String("slave")
	c.out.String(host)
	c.out.Int(int64(port))
	c.out.String(linkState(st))
	c.out.Uint(st.Applied)
	return nil
}

func (c *Runner) writeMasterRole(offset uint64, followers []replication.Member) {
	c.out.Array(3)
	c.out.String("master")
	c.out.Uint(offset)
	c.out.Array(len(followers))
	for _, m := range followers {
		host, port := replication.SplitAddress(m.Address)
		writeStrings(&c.out, []string{host, strconv.Itoa(port), fmt.Sprint(m.Applied)})
	}
}

func connectedFollowers(st replication.Status) []replication.Member {
	return slices.DeleteFunc(st.Except(st.Address), func(m replication.Member) bool { return m.Down })
}

// linkState returns how a member that does not lead stands with the leader.
func linkState(st replication.Status) string {
	switch {
	case st.Leader == "":
		return "connect"
	case !st.Ready:
		return "sync"
	}
	return "connected"
}

// replicationFields are those of INFO replication.
func (e *Engine) replicationFields(field func(name, text string)) {
	if link, follows := e.primaryLink(); follows {
		replicaFields(link, field)
		return
	}
	if e.group == nil {
		fixed("role", "master", "connected_slaves", "0", "group_enabled", "0")(e, field)
		return
	}
	st := e.group.GroupStatus()
	if st.Leads() {
		masterFields(st, field)
	} else {
		e.slaveFields(st, field)
	}
	field("master_failover_state", e.failover.String())
	field("master_replid", fmt.Sprintf("%040x", st.GroupID))
	field("master_repl_offset", fmt.Sprint(st.Commit))
	field("group_enabled", "1")
	field("group_name", st.Name)
	field("group_id", formatID(st.GroupID))
	field("group_address", st.Address)
	field("group_state", string(st.State))
	field("group_ready", oneOrZero(st.Ready))
	field("group_leader", st.Leader)
	field("group_leader_changes", fmt.Sprint(st.LeaderChanges))
	field("group_term", fmt.Sprint(st.Term))
	field("group_commit_index", fmt.Sprint(st.Commit))
	field("group_applied_index", fmt.Sprint(st.Applied))
	field("group_members", strconv.Itoa(len(st.Members)))
	field("group_voters", strconv.Itoa(st.Voters()))
}

func masterFields(st replication.Status, field func(name, text string)) {
	followers := connectedFollowers(st)
	field("role", "master")
	field("connected_slaves", strconv.Itoa(len(followers)))
	for i, m := range followers {
		host, port := replication.SplitAddress(m.Address)
		state := "online"
		if m.State != replication.Follower {
			state = "send_bulk"
		}
		field(fmt.Sprint("slave", i), fmt.Sprintf("ip=%s,port=%d,state=%s,offset=%d,lag=%d", host, port, state, m.Applied, int(m.Silence.Seconds())))
	}
}

func (e *Engine) slaveFields(st replication.Status, field func(name, text string)) {
	host, port := replication.SplitAddress(st.Leader)
	silence := -1
	if leader, found := st.Find(st.Leader); found {
		silence = int(leader.Silence.Seconds())
	}
	field("role", "slave")
	field("master_host", host)
	field("master_port", strconv.Itoa(port))
	field("master_link_status", upOrDown(st.Ready))
	field("master_last_io_seconds_ago", strconv.Itoa(silence))
	field("master_sync_in_progress", oneOrZero(linkState(st) == "sync"))
	field("slave_repl_offset", fmt.Sprint(st.Applied))
	field("slave_read_only", oneOrZero(e.cluster != nil)) // outside a cluster, it forwards writes
	field("connected_slaves", "0")
}

func oneOrZero(set bool) string {
	if set {
		return "1"
	}
	return "0"
}

func upOrDown(up bool) string {
	if up {
		return "up"
	}
	return "down"
}
