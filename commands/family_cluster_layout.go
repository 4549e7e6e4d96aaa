package commands

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"winnow/internal/replication"
	"winnow/internal/resp"
	"winnow/internal/slots"
)

// This file describes a cluster in Redis's words. A group is a shard, its leader the master, and the others its replicas.

// describeCluster lets a lone server that has no address yet go by the one that the client has reached.
func (c *Runner) describeCluster() slots.Status {
	st := c.engine.cluster.Status()
	if st.Address == "" {
		_, st.Address = c.session.conn.Addrs()
		st.Groups[0].Leader = st.Address
		st.Groups[0].Members = []slots.Node{{Address: st.Address}}
	}
	return st
}

// shownGroups leaves out this server's own once it has left.
func shownGroups(st slots.Status) []slots.Group {
	if st.Standing == slots.Left {
		return st.Groups[1:]
	}
	return st.Groups
}

// clientSpelling returns an address as Redis writes it, which is without brackets around an IPv6 host.
func clientSpelling(address string) string {
	if !strings.HasPrefix(address, "[") {
		return address
	}
	host, port := replication.SplitAddress(address)
	return host + ":" + strconv.Itoa(port)
}

func clusterSlots(c *Runner, _ [][]byte) error {
	st := c.describeCluster()
	type row struct {
		slots.Range
		nodes []slots.Node
	}
	var rows []row
	for _, g := range shownGroups(st) {
		followers := slices.DeleteFunc(g.Followers(), func(m slots.Node) bool { return m.Down })
		for _, r := range st.Map.SlotsOf(g.ID).Ranges() {
			rows = append(rows, row{r, append([]slots.Node{g.Head()}, followers...)})
		}
	}
	slices.SortFunc(rows, func(a, b row) int { return int(a.First) - int(b.First) })
	c.out.Array(len(rows))
	for _, r := range rows {
		c.out.Array(2 + len(r.nodes))
		c.out.Int(int64(r.First))
		c.out.Int(int64(r.Last))
		for _, m := range r.nodes {
			host, port := replication.SplitAddress(m.Address)
			c.out.Array(4)
			c.out.String(host)
			c.out.Int(int64(port))
			c.out.String(slots.LongID(m.Address))
			c.out.Map(0)
		}
	}
	return nil
}

func writeRanges(w *resp.Writer, ranges []slots.Range) {
	w.Array(2 * len(ranges))
	for _, r := range ranges {
		w.Int(int64(r.First))
		w.Int(int64(r.Last))
	}
}

func clusterShards(c *Runner, _ [][]byte) error {
	st := c.describeCluster()
	groups := shownGroups(st)
	w := &c.out
	w.Array(len(groups))
	for _, g := range groups {
		w.Map(2)
		w.String("slots")
		writeRanges(w, st.Map.SlotsOf(g.ID).Ranges())
		w.String("nodes")
		w.Array(len(g.Members))
		c.writeShardNode(g.Head(), "master")
		for _, m := range g.Followers() {
			c.writeShardNode(m, "replica")
		}
	}
	return nil
}

func (c *Runner) writeShardNode(m slots.Node, role string) {
	host, port := replication.SplitAddress(m.Address)
	health := "online"
	if m.Down {
		health = "fail"
	}
	portName := "port"
	if c.engine.host.Config().TLSPort != 0 {
		portName = "tls-port"
	}
	w := &c.out
	w.Map(7)
	writeTextPair(w, "id", slots.LongID(m.Address))
	writeNumberPair(w, portName, uint64(port))
	writeTextPair(w, "ip", host)
	writeTextPair(w, "endpoint", host)
	writeTextPair(w, "role", role)
	writeNumberPair(w, "replication-offset", m.Offset)
	writeTextPair(w, "health", health)
}

func clusterNodes(c *Runner, _ [][]byte) error {
	st := c.describeCluster()
	var text strings.Builder
	for _, g := range shownGroups(st) {
		for _, m := range append([]slots.Node{g.Head()}, g.Followers()...) {
			text.WriteString(nodeLine(st, g, m) + "\n")
		}
	}
	c.out.Text(text.String())
	return nil
}

// nodeLine gives the clients' port as that of the bus too, since it is.
func nodeLine(st slots.Status, g slots.Group, m slots.Node) string {
	flags, master, link, heard := "master", "-", "connected", time.Now().UnixMilli()
	var owned string
	if head := g.Head().Address; m.Address != head {
		flags, master = "slave", slots.LongID(head)
	} else {
		for _, r := range st.Map.SlotsOf(g.ID).Ranges() {
			owned += " " + r.String()
		}
	}
	if m.Address == st.Address {
		flags, heard = "myself,"+flags, 0
	} else if m.Down {
		flags, link, heard = flags+",fail", "disconnected", 0
	}
	epoch := configEpoch(st.Map, g.ID)
	_, port := replication.SplitAddress(m.Address)
	return fmt.Sprintf("%s %s@%d %s %s 0 %d %d %s%s", slots.LongID(m.Address), clientSpelling(m.Address), port, flags, master, heard, epoch, link, owned)
}

// configEpoch returns the epoch of a group's latest claim, or 0 if it has no slots.
func configEpoch(claims slots.Map, group string) (epoch uint64) {
	for _, claim := range claims {
		if claim.Group == group {
			epoch = max(epoch, claim.Epoch)
		}
	}
	return epoch
}

func clusterReplicas(c *Runner, args [][]byte) error {
	st := c.describeCluster()
	isMeant := func(m slots.Node) bool { return slots.LongID(m.Address) == string(args[2]) }
	for _, g := range shownGroups(st) {
		if slices.ContainsFunc(g.Followers(), isMeant) {
			return replyError("ERR The specified node is not a master")
		}
		if isMeant(g.Head()) {
			c.out.Array(len(g.Followers()))
			for _, m := range g.Followers() {
				c.out.String(nodeLine(st, g, m))
			}
			return nil
		}
	}
	return fmt.Errorf("Unknown node %s", clip(args[2]))
}

// clusterInfo says ok while every slot has an owner, even one that is down, since the other groups serve on.
func clusterInfo(c *Runner, _ [][]byte) error {
	st := c.describeCluster()
	var nodes, owners, failing int
	for _, g := range shownGroups(st) {
		owned := st.Map.SlotsOf(g.ID).Len()
		nodes += len(g.Members)
		owners += min(owned, 1)
		if g.Leader == "" || g.Head().Down {
			failing += owned
		}
	}
	state := "ok"
	if st.Unserved > 0 {
		state = "fail"
	}
	assigned := slots.Count - st.Unserved
	c.out.Text(fmt.Sprintf("cluster_state:%s\r\ncluster_slots_assigned:%d\r\ncluster_slots_ok:%d\r\ncluster_slots_pfail:0\r\ncluster_slots_fail:%d\r\n"+
		"cluster_known_nodes:%d\r\ncluster_size:%d\r\ncluster_current_epoch:%d\r\ncluster_my_epoch:%d\r\n",
		state, assigned, max(assigned-failing, 0), failing, nodes, owners, max(st.Map.Epoch(), st.Epoch), configEpoch(st.Map, st.Groups[0].ID)))
	return nil
}

func clusterMyID(c *Runner, _ [][]byte) error {
	c.out.String(slots.LongID(c.describeCluster().Address))
	return nil
}

func clusterMyShardID(c *Runner, _ [][]byte) error {
	own := c.describeCluster().Groups[0]
	if own.ID == "" {
		own.ID = strings.Join(own.Addresses(), ",")
	}
	c.out.String(slots.LongID("group " + own.ID))
	return nil
}

// mode is what HELLO and INFO call the kind of server.
func (e *Engine) mode() string {
	if e.cluster != nil {
		return "cluster"
	}
	return "standalone"
}

// roleInHello is master on every member outside a cluster, since every one takes writes there.
func (e *Engine) roleInHello() string {
	if e.follows() {
		return "replica"
	}
	if e.cluster != nil {
		if _, leads := e.cluster.Leader(); !leads {
			return "replica"
		}
	}
	return "master"
}

const (
	toAllNodes   = "request_policy:all_nodes"
	toAllShards  = "request_policy:all_shards"
	toManyShards = "request_policy:multi_shard"
	allSucceeded = "response_policy:all_succeeded"
	addedUp      = "response_policy:agg_sum"
	ownWay       = "response_policy:special"
	varies       = "nondeterministic_output"
)

// commandTips tell a cluster's clients, in COMMAND INFO, where to send a command that is not on one slot, and how to join its replies.
var commandTips = map[string][]string{
	"dbsize": {toAllShards, addedUp}, "flushall": {toAllShards, allSucceeded}, "flushdb": {toAllShards, allSucceeded},
	"keys": {toAllShards, "nondeterministic_output_order"}, "scan": {varies, "request_policy:special", ownWay},
	"randomkey": {toAllShards, ownWay, varies},
	"del":       {toManyShards, addedUp}, "unlink": {toManyShards, addedUp}, "exists": {toManyShards, addedUp}, "touch": {toManyShards, addedUp},
	"ping": {toAllShards, allSucceeded}, "info": {varies, toAllShards, ownWay}, "wait": {toAllShards, "response_policy:agg_min"},
	"script|load": {toAllNodes, allSucceeded}, "script|flush": {toAllNodes, allSucceeded},
	"script|exists": {toAllShards, "response_policy:agg_logical_and"}, "script|kill": {toAllShards, "response_policy:one_succeeded"},
	"config|set": {toAllNodes, allSucceeded}, "config|resetstat": {toAllNodes, allSucceeded},
	"slowlog|get": {toAllNodes, varies}, "slowlog|len": {toAllNodes, addedUp, varies}, "slowlog|reset": {toAllNodes, allSucceeded},
	"acl|setuser": {toAllNodes, allSucceeded}, "acl|deluser": {toAllNodes, allSucceeded}, "acl|save": {toAllNodes, allSucceeded},
	"client|setname": {toAllNodes, allSucceeded}, "client|setinfo": {toAllNodes, allSucceeded},
}
