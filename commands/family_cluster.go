package commands

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"winnow/internal/resp"
	"winnow/internal/slots"
	"winnow/store"
)

// noClusterFamily stands in for clusterFamily without cluster-enabled. Clients probe with these commands.
func noClusterFamily() family {
	refuse := refusedWith("This instance has cluster support disabled")
	const summary = "Fails as a standalone Redis does."
	return family{group: "cluster", commands: []command{
		{name: "cluster", arity: -2, flags: duringLoad, run: refuse, syntax: "subcommand", summary: summary},
		{name: "readonly", arity: 1, flags: duringLoad, run: refuse, summary: summary},
		{name: "readwrite", arity: 1, flags: duringLoad, run: refuse, summary: summary},
		{name: "asking", arity: 1, flags: duringLoad, run: refuse, summary: summary},
	}}
}

func refusedWith(text string) func(*Runner, [][]byte) error {
	return func(*Runner, [][]byte) error { return errors.New(text) }
}

func clusterFamily() family {
	const operator = admin | notInMulti
	cluster := container("cluster", "Commands about a cluster. They need the setting cluster-enabled.", []command{
		{name: "slots", arity: 2, run: clusterSlots, summary: "Tells the leader and followers for each range of slots."},
		{name: "shards", arity: 2, run: clusterShards, summary: "Tells the slots and members of each group."},
		{name: "nodes", arity: 2, run: clusterNodes, summary: "Describes each member of each group in a line."},
		{name: "replicas", arity: 3, flags: admin, run: clusterReplicas, syntax: "node-id", summary: "Gives those lines for a leader's followers."},
		{name: "slaves", arity: 3, flags: admin, run: clusterReplicas, syntax: "node-id", summary: "Is CLUSTER REPLICAS."},
		{name: "info", arity: 2, run: clusterInfo, summary: "Tells whether every slot has an owner."},
		{name: "myid", arity: 2, run: clusterMyID, summary: "Tells this server's ID."},
		{name: "myshardid", arity: 2, run: clusterMyShardID, summary: "Tells the ID that clients know its group by."},
		{name: "keyslot", arity: 3, run: clusterKeySlot, syntax: "key", summary: "Tells a key's slot."},
		{name: "countkeysinslot", arity: 3, flags: onLeader | scans, run: clusterCountKeys, syntax: "slot",
			summary: "Counts the keys of a slot that this group owns."},
		{name: "getkeysinslot", arity: 4, flags: onLeader | scans, run: clusterGetKeys, syntax: "slot count", summary: "Names some of them."},

		{name: "status", arity: 2, flags: operator, run: clusterStatus, summary: "Describes the groups, and on a leader any move."},
		{name: "found", arity: 3, flags: operator, run: clusterFound, syntax: "address",
			summary: "On a leader, makes its group the first of a cluster. The address is for a lone server without announce."},
		{name: "invite", arity: 2, flags: operator, run: clusterInvite, summary: "Gives what CLUSTER JOIN needs. It holds the cluster's secret."},
		{name: "join", arity: 4, flags: operator | secret, run: clusterJoin, syntax: "invitation address",
			summary: "On a leader, takes its empty group into a cluster."},
		{name: "give", arity: 5, flags: operator, run: clusterGive, syntax: "group-id first-slot last-slot",
			summary: "On a leader, starts to move slots to another group."},
		{name: "leave", arity: 2, flags: operator, run: clusterLeave, summary: "On a leader, takes its group out of the cluster, once it has no slots."},
		{name: "takeover", arity: 3, flags: operator, run: clusterTakeOver, syntax: "group-id",
			summary: "On a leader, gives up a group that is lost for good, and serves its slots without their keys. Given its own ID, it serves those that it has lost itself."},
	})
	for i := range cluster.subcommands {
		if sub := &cluster.subcommands[i]; sub.name != "cluster|keyslot" {
			sub.flags &^= duringLoad // the slots are part of the data
		}
	}
	const accepted = "Answers OK. Only a leader serves reads, and no ASK is ever sent."
	return family{title: "Clusters", group: "cluster", commands: []command{
		cluster,
		{name: "readonly", arity: 1, flags: duringLoad, run: answerOK, summary: accepted},
		{name: "readwrite", arity: 1, flags: duringLoad, run: answerOK, summary: "Likewise."},
		{name: "asking", arity: 1, flags: duringLoad, run: answerOK, summary: "Likewise."},
	}}
}

func answerOK(c *Runner, _ [][]byte) error {
	c.out.OK()
	return nil
}

// enableCluster adds the cluster's commands, and refuses what needs another database or a primary.
func (t *catalog) enableCluster() {
	t.addFamily(clusterFamily())
	for name, refusal := range map[string]string{
		"move": "MOVE is not allowed in cluster mode", "swapdb": "SWAPDB is not allowed in cluster mode",
		"replicaof": "REPLICAOF not allowed in cluster mode.", "slaveof": "REPLICAOF not allowed in cluster mode.",
	} {
		if cmd := t.byName[name]; cmd != nil {
			cmd.run = refusedWith(refusal)
		}
	}
	t.byName["select"].run = func(c *Runner, args [][]byte) error {
		if n, ok := resp.ParseInt(args[1]); ok && n != 0 {
			return errors.New("SELECT is not allowed in cluster mode")
		}
		return selectDB(c, args)
	}
	t.byName["copy"].run = func(c *Runner, args [][]byte) error {
		for i := 3; i+1 < len(args); i++ {
			if n, ok := resp.ParseInt(args[i+1]); ok && n != 0 && is(args[i], "DB") {
				return errors.New("DB index is out of range")
			}
		}
		return copyKey(c, args)
	}
}

func clusterKeySlot(c *Runner, args [][]byte) error {
	c.out.Int(int64(slots.Of(args[2])))
	return nil
}

// parseSlot returns ifNoSlot for a number that is none.
func parseSlot(arg []byte, ifNoSlot string) (uint16, error) {
	n, ok := resp.ParseInt(arg)
	if !ok {
		return 0, errInteger
	}
	if n < 0 || n >= slots.Count {
		return 0, errors.New(ifNoSlot)
	}
	return uint16(n), nil
}

func clusterCountKeys(c *Runner, args [][]byte) error {
	slot, err := parseSlot(args[2], "Invalid slot")
	if err != nil {
		return err
	}
	set := slots.Range{First: slot, Last: slot}.Set()
	if !c.inExec {
		c.tx.Lock(store.SlotLocks(set), false)
		defer c.tx.Unlock()
	}
	c.out.Int(c.engine.store.ShownKeys(set))
	return nil
}

func clusterGetKeys(c *Runner, args [][]byte) error {
	const invalid = "Invalid slot or number of keys"
	slot, err := parseSlot(args[2], invalid)
	wanted, ok := resp.ParseInt(args[3])
	switch {
	case !ok:
		return errInteger
	case err != nil:
		return err
	case wanted < 0:
		return errors.New(invalid)
	}
	start := len(c.out.Buf)
	found := 0
	c.tx.ScanSlots(slots.Range{First: slot, Last: slot}.Set(), func(e *store.Entry) bool {
		if int64(found) == wanted || c.out.Overflowed {
			return false
		}
		c.out.String(e.Key())
		found++
		return true
	})
	c.out.InsertArray(start, found)
	return nil
}

// changeCluster answers an operator's command, and leaves a line in the log if it has worked.
func (c *Runner) changeCluster(err error) error {
	if err == nil {
		c.audit("a client changed the cluster").Str("command", c.cmd.name)
	}
	if c.engine.group == nil && err != nil {
		return err
	}
	return c.answerChange(err)
}

func clusterFound(c *Runner, args [][]byte) error {
	address, err := parseAddress(string(args[2]))
	if err != nil {
		return err
	}
	return c.changeCluster(c.engine.cluster.Found(address))
}

func clusterInvite(c *Runner, _ [][]byte) error {
	invitation, err := c.engine.cluster.Invite()
	if err == nil {
		c.audit("a client was given the cluster's secret").Str("command", c.cmd.name)
		c.out.String(invitation)
	}
	return err
}

func clusterJoin(c *Runner, args [][]byte) error {
	address, err := parseAddress(string(args[3]))
	if err != nil {
		return err
	}
	return c.changeCluster(c.engine.cluster.Join(string(args[2]), address))
}

func clusterGive(c *Runner, args [][]byte) error {
	first, firstErr := parseSlot(args[3], "Invalid slot")
	last, lastErr := parseSlot(args[4], "Invalid slot")
	switch {
	case firstErr != nil:
		return firstErr
	case lastErr != nil:
		return lastErr
	case first > last:
		return fmt.Errorf("start slot number %d is greater than end slot number %d", first, last)
	}
	return c.changeCluster(c.engine.cluster.Give(string(args[2]), slots.Range{First: first, Last: last}))
}

func clusterLeave(c *Runner, _ [][]byte) error { return c.changeCluster(c.engine.cluster.Leave()) }

func clusterTakeOver(c *Runner, args [][]byte) error {
	return c.changeCluster(c.engine.cluster.TakeOver(string(args[2])))
}

func clusterStatus(c *Runner, _ [][]byte) error {
	st := c.describeCluster()
	w := &c.out
	w.Map(13)
	writeTextPair(w, "cluster-id", st.Cluster)
	writeTextPair(w, "group-id", st.Groups[0].ID)
	writeTextPair(w, "standing", string(st.Standing))
	writeTextPair(w, "address", st.Address)
	writeNumberPair(w, "epoch", st.Map.Epoch())
	writeNumberPair(w, "unserved-slots", uint64(st.Unserved))
	writeTextPair(w, "abandoned-group-id", st.Abandoned)
	writeNumberPair(w, "keys", uint64(c.engine.keyCounts().KeyCount()))
	writeNumberPair(w, "used-memory", uint64(c.engine.store.Stats().Used))
	writeNumberPair(w, "maxmemory", uint64(c.engine.host.Config().MaxMemory))
	writeTextPair(w, "last-failure", st.LastFailure)
	w.String("move")
	writeMove(w, st.Move)
	w.String("groups")
	w.Array(len(st.Groups))
	for _, g := range st.Groups {
		down := slices.DeleteFunc(slices.Clone(g.Members), func(m slots.Node) bool { return !m.Down })
		w.Map(5)
		writeTextPair(w, "id", g.ID)
		writeTextPair(w, "leader", g.Leader)
		writeTextPair(w, "members", strings.Join(g.Addresses(), ","))
		writeTextPair(w, "down", strings.Join(slots.Group{Members: down}.Addresses(), ","))
		w.String("slots")
		writeRanges(w, st.Map.SlotsOf(g.ID).Ranges())
	}
	return nil
}

func writeMove(w *resp.Writer, move *slots.Progress) {
	if move == nil {
		w.Null()
		return
	}
	direction, step := "in", "copying"
	if move.Outgoing {
		direction = "out"
	}
	if move.Given() || move.Ready {
		step = "handing over"
	}
	w.Map(7)
	writeTextPair(w, "direction", direction)
	writeTextPair(w, "group-id", move.Other)
	writeNumberPair(w, "first-slot", uint64(move.Slots.First))
	writeNumberPair(w, "last-slot", uint64(move.Slots.Last))
	writeTextPair(w, "step", step)
	writeNumberPair(w, "sent-bytes", uint64(move.Bytes))
	writeNumberPair(w, "memory", uint64(move.Total))
}

// keyCounts returns the store's totals without the keys that are on their way in or out.
func (e *Engine) keyCounts() store.Stats {
	st := e.store.Stats()
	if e.cluster != nil {
		st.Keys[0] = e.store.ShownKeys(slots.All.Set())
		st.Deadlines[0] = min(st.Deadlines[0], st.Keys[0])
	}
	return st
}
