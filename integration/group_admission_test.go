package integration

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
)

func TestGroupIsNotFoundedWhileSeveralMembersHoldData(t *testing.T) {
	t.Parallel()
	g := planGroup(t, 3)
	for i, m := range g.Members[1:] {
		lone := launch{Dir: m.Dir}.start(t)
		lone.Dial(2).Expect(":1", "BF.ADD", fmt.Sprint("key", i), "a")
		lone.Kill()
	}
	g.Start()
	for _, m := range g.Members {
		m.AwaitLog("several members hold data")
	}
	// The refusal has cost neither its data.
	g.Members[1].Stop()
	lone := launch{Dir: g.Members[1].Dir}.start(t)
	lone.Dial(2).Expect(`[ "key0" ]`, "KEYS", "*")
	lone.Kill()

	g.Members[1].Wipe()
	g.Start()
	g.Settle().Dial(2).Expect(`[ "key1" ]`, "KEYS", "*")
}

func TestGroupRefusesOutsiders(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	counter := newGroupCounter(g)
	leader := g.Leader()
	expectRefused := func(address, cause string) {
		t.Helper()
		expectExit(t, 1, []string{"group", "add", address, "--url", leader.URL()}, cause)
	}

	// A process with the secret is not taken in unasked.
	unlisted := g.Newcomer()
	unlisted.Start()
	unlisted.AwaitLog("not among the group's members")
	unlisted.Restart("--group-name", "another")
	expectRefused(unlisted.Announce, "group-name")
	unlisted.Restart("--group-name", "winnow", "--group-secret", "a wrong secret")
	unlisted.AwaitLog("group-secret differs")
	leader.AwaitLog("refused a connection whose group-secret differs")
	expectRefused(unlisted.Announce, "group-secret differs")
	unlisted.Kill()
	expectRefused(startServer(t).Addr, "group-members")

	// A stranger who begins as a member does is hung up on.
	stranger := dialRaw(t, "tcp", leader.Addr)
	stranger.Send("\x00WINNOW\n" + strings.Repeat("n", 32) + "FLUSHALL\r\n")
	if _, err := io.ReadAll(stranger); err != nil && !strings.Contains(err.Error(), "reset") {
		t.Error(err)
	}

	// A member of another group keeps its data, even at the address of one of this group's.
	other := startGroup(t, 1).Leader()
	other.Dial(2).Expect(":1", "BF.ADD", "theirs", "a")
	expectRefused(other.Announce, "another group")
	other.Stop()
	m := g.Followers()[0]
	m.Stop()
	own := m.Dir
	m.Dir = other.Dir
	m.Start()
	leader.AwaitLog("another group")
	m.Stop()
	other.Start()
	other.group.Leader().Dial(2).Expect(`[ "theirs" ]`, "KEYS", "*")
	m.Dir = own
	m.Start()
	counter.step()
}

func TestGroupIsReachedByHostNamesThoughItsClientsAreMany(t *testing.T) {
	t.Parallel()
	const maxClients = 4
	g := planGroup(t, 3, "--maxclients", fmt.Sprint(maxClients))
	for _, m := range g.Members {
		m.Announce = net.JoinHostPort("localhost", m.Port)
	}
	g.Start()
	leader := g.Settle()
	var c *rawConn
	for range maxClients {
		c = leader.Dial(2)
		c.Expect(`+"PONG"`, "PING")
	}
	leader.Dial(2).Expect(`-"ERR max number of clients reached"`, "PING")

	// The write needs the member that has just connected to the full leader.
	followers := g.Followers()
	followers[0].Restart()
	followers[0].AwaitLog("following a leader")
	followers[1].Kill()
	c.Expect(":1", "BF.ADD", "k", "a")
}
