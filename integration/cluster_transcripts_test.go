package integration

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A namedCluster has the layout, and the names for its servers, that testdata/transcripts/README.md describes.
type namedCluster struct {
	addresses map[string]string // by name
	ids       map[string]string // by "id-" and the name
	names     map[string]string // by port, and by ID with "id-" before the name
}

// nameCluster takes the ports of each group with its leader's first.
func nameCluster(t *testing.T, first, second []string, outsider string) *namedCluster {
	n := &namedCluster{addresses: map[string]string{}, ids: map[string]string{}, names: map[string]string{}}
	ports := slices.Concat(first, second, []string{outsider})
	for i, name := range []string{"7000", "7001", "7001", "7010", "7011", "7011", "7020"} {
		address := "127.0.0.1:" + ports[i]
		id := strings.Trim(dialRaw(t, "tcp", address).Do("CLUSTER", "MYID"), `"`)
		n.addresses[name] = address
		n.ids["id-"+name] = id
		n.names[ports[i]] = name
		n.names[id] = "id-" + name
	}
	return n
}

var (
	nodeID         = regexp.MustCompile(`[0-9a-f]{40}`)
	nodePort       = regexp.MustCompile(`(127\.0\.0\.1(?::|" [:"])|"port" :|master_port:)(\d+)`)
	nodeLineValues = regexp.MustCompile(`@\d+( \S+ \S+) \d+ \d+ \d+ `)
	textReply      = regexp.MustCompile(`^(="txt:|")(.*)"$`)
	clusterField   = regexp.MustCompile(`^(# |redis_mode|role|connected_slaves|master_(host|port|link_status)|slave_read_only|` +
		`cluster_(enabled|state|slots_|known_nodes|size))`)
)

func (n *namedCluster) nameOf(portOrID string) string {
	if name, known := n.names[portOrID]; known {
		return name
	}
	return portOrID
}

// ask sends a command with IDs for names, and returns the reply without what differs from one start to the next.
func (n *namedCluster) ask(c *rawConn, args []string) string {
	args = slices.Clone(args)
	for i, arg := range args {
		if id, isName := n.ids[arg]; isName {
			args[i] = id
		}
	}
	reply := nodeID.ReplaceAllStringFunc(c.Do(args...), n.nameOf)
	reply = nodePort.ReplaceAllStringFunc(reply, func(text string) string {
		match := nodePort.FindStringSubmatch(text)
		return match[1] + n.nameOf(match[2])
	})
	reply = nodeLineValues.ReplaceAllString(reply, "@bus$1 ping pong epoch ")
	switch command := strings.Join(args, " "); {
	case command == "CLUSTER SHARDS":
		reply, _ = sortEntries(replyToken.FindAllString(reply, -1))
	case command == "CLUSTER NODES":
		reply = editReplyLines(reply, `\n`, func(lines []string) []string { return slices.Sorted(slices.Values(lines)) })
	case command == "CLUSTER INFO" || args[0] == "INFO":
		reply = editReplyLines(reply, `\r\n`, func(lines []string) []string {
			return slices.DeleteFunc(lines, func(line string) bool { return !clusterField.MatchString(line) })
		})
	}
	return reply
}

// editReplyLines leaves a reply alone if it is no text. The lines keep their endings.
func editReplyLines(reply, ending string, edit func([]string) []string) string {
	match := textReply.FindStringSubmatch(reply)
	if match == nil {
		return reply
	}
	return match[1] + strings.Join(edit(strings.SplitAfter(match[2], ending)), "") + `"`
}

// sortEntries returns the first value of tokens, with each list sorted that holds only lists or maps.
func sortEntries(tokens []string) (value string, rest []string) {
	if replyNesting[tokens[0]] == 0 {
		return tokens[0], tokens[1:]
	}
	var items []string
	hasScalar := false
	for rest = tokens[1:]; replyNesting[rest[0]] >= 0; {
		hasScalar = hasScalar || replyNesting[rest[0]] == 0
		value, rest = sortEntries(rest)
		items = append(items, value)
	}
	if !hasScalar {
		slices.Sort(items)
	}
	return strings.Join(slices.Concat(tokens[:1], items, rest[:1]), " "), rest[1:]
}

// play runs a file on each protocol, once the server has heard enough of the others to answer its first command.
func (n *namedCluster) play(t *testing.T, file, server string) {
	path := "testdata/transcripts/cluster/" + file
	steps := readTranscript(t, path)
	first := dialRaw(t, "tcp", n.addresses[server])
	eventually(t, "the first reply of "+file, func() bool { return replyMatches(steps[0].want, n.ask(first, steps[0].args)) })
	for _, protocol := range []int{2, 3} {
		c := dialRaw(t, "tcp", n.addresses[server])
		c.Expect("*", "HELLO", fmt.Sprint(protocol))
		for _, step := range steps {
			if protocol == 3 && step.want3 != "" {
				step.want = step.want3
			}
			if got := n.ask(c, step.args); !replyMatches(step.want, got) {
				t.Errorf("%s:%d: RESP%d: %.40q\nwanted %s\ngot    %s", path, step.line, protocol, step.args, step.want, got)
			}
		}
	}
}

var (
	epochInNodes = regexp.MustCompile(`myself,\S+ \S+ \d+ \d+ (\d+)`)
	epochInInfo  = regexp.MustCompile(`cluster_my_epoch:(\d+)`)
)

func (n *namedCluster) playRecordings(t *testing.T) {
	n.play(t, "follower.txt", "7001")
	n.play(t, "leader.txt", "7000")
	n.play(t, "outsider.txt", "7020")
	for name, address := range n.addresses {
		c := dialRaw(t, "tcp", address)
		inNodes := epochInNodes.FindStringSubmatch(c.Do("CLUSTER", "NODES"))
		inInfo := epochInInfo.FindStringSubmatch(c.Do("CLUSTER", "INFO"))
		if inNodes == nil || inInfo == nil || inNodes[1] != inInfo[1] {
			t.Errorf("%s gives its epoch as %q and as %q", name, inNodes, inInfo)
		}
	}
}

func TestClusterTranscripts(t *testing.T) {
	t.Parallel()
	t.Run("winnow", func(t *testing.T) {
		t.Parallel()
		c := startCluster(t, 2, 3)
		c.Move("k", c.Shards[1])
		var ports [2][]string
		for i, s := range c.Shards {
			ports[i] = []string{s.Group.AwaitLevel().Port}
			for _, m := range s.Group.Followers() {
				ports[i] = append(ports[i], m.Port)
			}
		}
		n := nameCluster(t, ports[0], ports[1], startShard(t, 1).Lone.Port)
		n.playRecordings(t)
		n.play(t, "differences.txt", "7001")
	})
	t.Run("redis", func(t *testing.T) {
		needMigrateModule(t)
		t.Parallel()
		first := startRedisShard(t, "0 7628 7630 8191")
		second := startRedisShard(t, "7629 7629 8192 16383")
		first[0].c.Expect(`+"OK"`, "CLUSTER", "MEET", "127.0.0.1", second[0].port, second[0].busPort)
		first[0].awaitReply("cluster_state:ok", "CLUSTER", "INFO")
		portsOf := func(nodes []*redisNode) []string { return []string{nodes[0].port, nodes[1].port, nodes[2].port} }
		outsider := startRedisNode(t, "--cluster-enabled", "yes")
		nameCluster(t, portsOf(first), portsOf(second), outsider.port).playRecordings(t)
	})
}

// startRedisShard returns a primary that has those ranges of slots, and then its two replicas.
func startRedisShard(t *testing.T, ranges string) (nodes []*redisNode) {
	for range 3 {
		// A replica is not listed until it has been sent something, and a ping will do.
		nodes = append(nodes, startRedisNode(t, "--cluster-enabled", "yes", "--repl-ping-replica-period", "1"))
	}
	primary := nodes[0]
	primary.c.Expect(`+"OK"`, strings.Fields("CLUSTER ADDSLOTSRANGE "+ranges)...)
	for _, replica := range nodes[1:] {
		replica.c.Expect(`+"OK"`, "CLUSTER", "MEET", "127.0.0.1", primary.port, primary.busPort)
		replica.awaitReply("OK", "CLUSTER", "REPLICATE", primary.id())
	}
	return nodes
}
