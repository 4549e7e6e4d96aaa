package commands

import (
	"errors"
	"fmt"
	"slices"
	"strconv"

	"winnow/internal/replication"
	"winnow/internal/resp"
)

// sentinelFamily is in the catalog of a member only. Clients probe with these
// commands, and must find that a lone server does not know them.
func sentinelFamily() family {
	const subscription = aboutServer | duringLoad | notInMulti
	return family{title: "Sentinel, on the members of a group only", group: "sentinel", commands: []command{
		container("sentinel", "Commands that Sentinel clients send.", []command{
			{name: "get-master-addr-by-name", arity: 3, flags: aboutServer, run: sentinelAddress, syntax: "name",
				summary: "Tells the leader's host and port, or null if this member knows of none."},
			{name: "master", arity: 3, flags: aboutServer, run: sentinelMaster, syntax: "name", summary: "Describes the leader."},
			{name: "masters", arity: 2, flags: aboutServer, run: sentinelMasters, summary: "Lists the leader, if this member knows of one."},
			{name: "replicas", arity: 3, flags: aboutServer, run: sentinelReplicas, syntax: "name", summary: "Lists the members that do not lead."},
			{name: "slaves", arity: 3, flags: aboutServer, run: sentinelReplicas, syntax: "name", summary: "Is another name for SENTINEL REPLICAS."},
			{name: "sentinels", arity: 3, flags: aboutServer, run: sentinelSentinels, syntax: "name", summary: "Lists the other members."},
		}),
		{name: "subscribe", arity: -2, flags: subscription, run: byChannel.subscribe, syntax: "channel [channel ...]",
			summary: "Listens for the events +switch-master, +slave, +sdown and -sdown. Nothing else is ever published."},
		{name: "psubscribe", arity: -2, flags: subscription, run: byPattern.subscribe, syntax: "pattern [pattern ...]",
			summary: "Listens for the events that match patterns."},
		{name: "unsubscribe", arity: -1, flags: subscription, run: byChannel.unsubscribe, syntax: "[channel [channel ...]]",
			summary: "Stops listening on some channels, or on all."},
		{name: "punsubscribe", arity: -1, flags: subscription, run: byPattern.unsubscribe, syntax: "[pattern [pattern ...]]",
			summary: "Stops listening for some patterns, or for all."},
	}}
}

var errNoSuchMaster = errors.New("No such master with that name")

// statusOfNamed returns the group's status, if that is its name.
func (c *Runner) statusOfNamed(name []byte) (replication.Status, error) {
	st := c.engine.group.GroupStatus()
	if st.Name != string(name) {
		return st, errNoSuchMaster
	}
	return st, nil
}

func sentinelAddress(c *Runner, args [][]byte) error {
	st, err := c.statusOfNamed(args[2])
	if err != nil || st.Leader == "" {
		c.out.NullArray()
		return nil
	}
	host, port := replication.SplitAddress(st.Leader)
	writeStrings(&c.out, []string{host, strconv.Itoa(port)})
	return nil
}

func sentinelMaster(c *Runner, args [][]byte) error {
	st, err := c.statusOfNamed(args[2])
	switch {
	case err != nil:
		return err
	case st.Leader == "":
		return replyError("MASTERDOWN this member knows of no leader")
	}
	writeTextMap(&c.out, describeMaster(st))
	return nil
}

func sentinelMasters(c *Runner, _ [][]byte) error {
	st := c.engine.group.GroupStatus()
	if st.Leader == "" {
		c.out.Array(0)
		return nil
	}
	c.out.Array(1)
	writeTextMap(&c.out, describeMaster(st))
	return nil
}

func sentinelReplicas(c *Runner, args [][]byte) error {
	st, err := c.statusOfNamed(args[2])
	if err != nil {
		return err
	}
	leaderHost, leaderPort := replication.SplitAddress(st.Leader)
	replicas := st.Except(st.Leader)
	c.out.Array(len(replicas))
	for _, m := range replicas {
		link := "ok"
		if m.Down || m.State != replication.Follower || st.Leader == "" {
			link = "err"
		}
		writeTextMap(&c.out, append(describeInstance(m.Address, "slave", m), "role-reported", "slave", "master-link-status", link,
			"master-host", leaderHost, "master-port", strconv.Itoa(leaderPort), "slave-repl-offset", fmt.Sprint(m.Applied)))
	}
	return nil
}

func sentinelSentinels(c *Runner, args [][]byte) error {
	st, err := c.statusOfNamed(args[2])
	if err != nil {
		return err
	}
	others := st.Except(st.Address)
	c.out.Array(len(others))
	for _, m := range others {
		writeTextMap(&c.out, describeInstance(m.Address, "sentinel", m))
	}
	return nil
}

// describeMaster returns names and values in turn.
func describeMaster(st replication.Status) []string {
	leader, _ := st.Find(st.Leader) // a member that lags may hear from a leader that it does not list yet
	leader.Address = st.Leader
	return append(describeInstance(st.Name, "master", leader), "role-reported", "master", "config-epoch", fmt.Sprint(st.Term),
		"num-slaves", strconv.Itoa(len(st.Except(st.Leader))), "num-other-sentinels", strconv.Itoa(len(st.Except(st.Address))),
		"quorum", strconv.Itoa(st.Voters()/2+1))
}

// describeInstance returns, as names and values in turn, what Sentinel tells of every kind of process.
func describeInstance(name, kind string, m replication.Member) []string {
	host, port := replication.SplitAddress(m.Address)
	pairs := []string{"name", name, "ip", host, "port", strconv.Itoa(port), "runid", fmt.Sprintf("%040x", m.ID)}
	if m.Down {
		return append(pairs, "flags", "s_down,"+kind, "s-down-time", fmt.Sprint(m.Silence.Milliseconds()))
	}
	return append(pairs, "flags", kind)
}

func writeTextMap(w *resp.Writer, pairs []string) {
	w.Map(len(pairs) / 2)
	for pair := range slices.Chunk(pairs, 2) {
		writeTextPair(w, pair[0], pair[1])
	}
}
