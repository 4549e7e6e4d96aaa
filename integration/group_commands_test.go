package integration

import (
	"fmt"
	"strings"
	"testing"
)

// expectHas sends a command, and requires a reply that holds each of the parts.
func expectHas(t *testing.T, c *rawConn, command string, parts ...string) {
	t.Helper()
	got := c.Do(strings.Fields(command)...)
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Fatalf("%s lacks %s:\n%s", command, part, got)
		}
	}
}

// awaitHas repeats a command until its reply holds the part.
func awaitHas(t *testing.T, c *rawConn, command, part string) {
	t.Helper()
	eventually(t, command+" to hold "+part, func() bool { return strings.Contains(c.Do(strings.Fields(command)...), part) })
}

// expectReplies requires these replies next.
func expectReplies(t *testing.T, c *rawConn, patterns ...string) {
	t.Helper()
	for _, want := range patterns {
		if got := c.Reply(); !replyMatches(want, got) {
			t.Fatalf("wanted %s\ngot    %s", want, got)
		}
	}
}

func TestLoneServerAnswersGroupCommandsAsRedisDoes(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	for command, want := range map[string]string{
		"ROLE":                       `[ "master" :0 [ ] ]`,
		"WAIT 0 0":                   `:0`,
		"WAIT -1 0":                  `:0`,
		"WAIT 1 1":                   `:0`,
		"WAIT x 1":                   `-"ERR value is not an integer or out of range"`,
		"WAIT 1 x":                   `-"ERR timeout is not an integer or out of range"`,
		"WAIT 1 -1":                  `-"ERR timeout is negative"`,
		"WAIT 1 9223372036854775807": `-"ERR timeout is out of range"`,
		"FAILOVER":                   `-"ERR FAILOVER requires connected replicas"*`,
		"FAILOVER ABORT":             `-"ERR No failover in progress."`,
		"FAILOVER TO a 1 x":          `-"ERR syntax error"`,
		"FAILOVER TO a x":            `-"ERR value is not an integer or out of range"`,
		"FAILOVER TIMEOUT 0":         `-"ERR FAILOVER timeout must be greater than 0"`,
		"GROUP STATUS":               `-"ERR this server is not in a group"*`,
		"GROUP ADD a:1":              `-"ERR this server is not in a group"*`,
		"GROUP RECOVER":              `-"ERR this server is not in a group"*`,
		"SENTINEL MASTERS":           `-"ERR unknown command 'SENTINEL'"*`,
		"SUBSCRIBE a":                `-"ERR unknown command 'SUBSCRIBE'"*`,
		"PUNSUBSCRIBE":               `-"ERR unknown command 'PUNSUBSCRIBE'"`,
		"COMMAND INFO sentinel":      `[ $-1 ]`,
	} {
		c.Expect(want, strings.Fields(command)...)
	}
	c.Send("MULTI\r\nWAIT 1 0\r\nEXEC\r\n")
	expectReplies(t, c, `+"OK"`, `+"QUEUED"`, `[ :0 ]`)
	if r := runWinnow(t, "group", "status", "--url", s.URL()); r.Code != 1 || !strings.Contains(r.Stderr, "not in a group") {
		t.Errorf("winnow group status gave %+v", r)
	}
	checkEndlessWaitEnds(t, s, s)
}

// checkEndlessWaitEnds requires that a WAIT that cannot be met holds nothing once
// its client has gone, and does not keep the server from stopping. It stops the server.
func checkEndlessWaitEnds(t *testing.T, s, leader *instance) {
	t.Helper()
	startWaiting := func(name string) *rawConn {
		c := s.Dial(2)
		c.Expect(`+"OK"`, "CLIENT", "SETNAME", name)
		c.Expect("*", "DBSIZE") // so that the leader knows the name
		c.Send("WAIT 9 0\r\n")
		return c
	}
	startWaiting("staying")
	if err := startWaiting("leaving").Close(); err != nil {
		t.Fatal(err)
	}
	for _, server := range []*instance{s, leader} {
		c := server.Dial(2)
		eventually(t, "the connection to be closed", func() bool { return !strings.Contains(c.Do("CLIENT", "LIST"), "name=leaving") })
		expectHas(t, c, "CLIENT LIST", "name=staying")
	}
	s.Stop()
}

func TestMembersTellTheirRolesAndWaitForCopies(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader, followers := g.Leader(), g.Followers()
	atLeader, atFollower := leader.Dial(3), followers[0].Dial(2)
	awaitHas(t, atLeader, "INFO replication", "connected_slaves:2")
	awaitHas(t, atFollower, "INFO replication", "master_link_status:up")
	atLeader.Expect(`[ "master" :* [ [ "127.0.0.1" * * ] [ "127.0.0.1" * * ] ] ]`, "ROLE")
	atFollower.Expect(`[ "slave" "127.0.0.1" :`+leader.Port+` "connected" :* ]`, "ROLE")
	expectHas(t, atLeader, "INFO replication", "role:master", "ip=127.0.0.1,port="+followers[1].Port, "group_voters:3")
	expectHas(t, atFollower, "INFO replication", "role:slave", "master_port:"+leader.Port, "group_leader:"+leader.Announce)
	expectHas(t, atFollower, "HELLO", `"role" "master"`)
	expectHas(t, atLeader, "GROUP STATUS", `{ "name" "winnow"`, `"state" "leader"`, `{ "address" "`+followers[0].Announce)
	requireSurface(t, "group-commands", submatches(`"((?:group|sentinel|role|wait|failover|p?(?:un)?subscribe)[^"]*)"`, atLeader.Do("COMMAND", "LIST")))

	for _, command := range []string{"GROUP ADD a:1", "GROUP REMOVE a:1", "GROUP HANDOVER", "FAILOVER", "FAILOVER TIMEOUT 600000"} {
		atFollower.Expect(`-"ERR this member is not the leader: the leader is `+leader.Announce+`"`, strings.Fields(command)...)
	}
	atLeader.Expect(`-"ERR 'nowhere': an address must be host:port"*`, "GROUP", "ADD", "nowhere")
	atLeader.Expect(`-"ERR gone:1 is not a member"`, "GROUP", "REMOVE", " GONE:01")
	atLeader.Expect(`-"ERR gone:1 is not a member"`, "FAILOVER", "TO", "gone", "1", "TIMEOUT", "600000")
	atLeader.Expect(`-"ERR the group has a leader"*`, "GROUP", "RECOVER")
	atLeader.Send("MULTI\r\nGROUP HANDOVER\r\nDISCARD\r\n")
	expectReplies(t, atLeader, `+"OK"`, `-"ERR Command not allowed inside a transaction"`, `+"OK"`)

	waiters := []*rawConn{leader.Dial(2), atFollower}
	for i, c := range waiters {
		c.Send(fmt.Sprintf("BF.ADD k a%d\r\nWAIT 2 0\r\nWAIT 3 1\r\nPING\r\nMULTI\r\nWAIT 3 0\r\nEXEC\r\n", i))
		expectReplies(t, c, `:1`, `:2`, `:2`, `+"PONG"`, `+"OK"`, `+"QUEUED"`, `[ :1 ]`)
	}
	followers[1].Stop()
	for i, c := range waiters {
		c.Send(fmt.Sprintf("BF.ADD k b%d\r\nWAIT 2 20\r\nWAIT 2 0\r\n", i))
		expectReplies(t, c, `:1`, `:1`)
	}
	checkFailoverWaitsForItsTarget(t, leader, followers[1])
	expectReplies(t, waiters[0], `:2`)
	expectReplies(t, waiters[1], `:2`)
	checkEndlessWaitEnds(t, followers[0].instance, g.Settle().instance)
}

// checkFailoverWaitsForItsTarget takes a member that is stopped, starts it, and leaves it leading.
func checkFailoverWaitsForItsTarget(t *testing.T, leader, target *member) {
	t.Helper()
	c, other := leader.Dial(2), leader.Dial(2)
	failover := "FAILOVER TO 127.0.0.1 " + target.Port + " TIMEOUT 600000\r\n"
	c.Send(failover)
	awaitHas(t, other, "INFO replication", "master_failover_state:waiting-for-sync")
	other.Expect(`-"ERR FAILOVER already in progress."`, "FAILOVER")
	other.Expect(`+"OK"`, "FAILOVER", "ABORT")
	expectReplies(t, c, `-"ERR FAILOVER was aborted"*`)
	c.Send(failover)
	target.Start()
	expectReplies(t, c, `+"OK"`)
	awaitHas(t, target.Dial(2), "ROLE", `"master"`)
}

func TestGroupSubcommandsChangeTheMembers(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3, "--requirepass", "s3cret")
	run := func(via *member, code int, args string, parts ...string) {
		t.Helper()
		r := runWinnow(t, append([]string{"group", "--url", "redis://:s3cret@" + via.Addr}, strings.Fields(args)...)...)
		printed := strings.Join(strings.Fields(r.Stdout+r.Stderr), " ")
		for _, part := range parts {
			if r.Code != code || !strings.Contains(printed, part) {
				t.Fatalf("winnow group %s: wanted %q and status %d, got %+v", args, part, code, r)
			}
		}
	}
	first, followers, newcomer := g.Leader(), g.Followers(), g.Newcomer()
	run(followers[0], 0, "status", "is led by "+first.Announce, first.Announce+" leader yes")
	run(followers[0], 1, "add", "takes one address")
	run(followers[0], 1, "add nowhere", "must be host:port")
	run(followers[0], 1, "add "+newcomer.Announce, "cannot add "+newcomer.Announce)
	run(followers[0], 1, "recover --yes", "nothing to recover from")

	newcomer.Start()
	newcomer.AwaitLog("winnow group add")
	run(newcomer, 1, "status", "has no leader", newcomer.Announce+" is waiting: this process is not among")
	run(followers[0], 0, "add "+newcomer.Announce, newcomer.Announce+" votes. The group has 4 members.")
	g.Members = append(g.Members, newcomer)
	run(followers[0], 0, "handover "+newcomer.Announce, "has handed over to "+newcomer.Announce)
	run(first, 0, "handover "+newcomer.Announce, "leads already")
	run(newcomer, 0, "remove "+newcomer.Announce, "has handed over to", "is no longer a member")
	newcomer.Kill()

	survivor := g.Settle()
	c := survivor.Dial(2)
	c.Expect(`+"OK"`, "AUTH", "s3cret")
	c.Expect(":1", "BF.ADD", "k", "a")
	for _, m := range g.Followers() {
		m.Kill()
	}
	awaitHas(t, c, "GROUP STATUS", `"leader" ""`)
	run(survivor, 1, "status", "has no leader")
	run(survivor, 1, "recover", "false negative", "Type yes", "nothing was changed")
	run(survivor, 0, "recover --yes", "false negative", "has founded the group anew")
	awaitHas(t, c, "GROUP STATUS", `"state" "leader"`)
	c.Expect(":1", "BF.EXISTS", "k", "a")
}
