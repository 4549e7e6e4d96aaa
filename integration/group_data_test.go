package integration

import (
	"slices"
	"strings"
	"testing"
)

// These share one group, and run in turn.
func TestGroupRunsEveryKindOfCommand(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	for _, c := range []struct {
		name string
		test func(*testing.T, *memberGroup)
	}{
		{"dumps", dumpsThroughFollowers},
		{"WATCH", watchThroughAFollower},
		{"tracking", trackingThroughAFollower},
		{"time", timeAcrossAHandover},
		{"failover", everyTypeAcrossAFailover},
	} {
		t.Log(c.name)
		g.AwaitLevel().Dial(2).Expect(`+"OK"`, "FLUSHALL")
		c.test(t, g)
	}
}

func dumpsThroughFollowers(t *testing.T, g *memberGroup) {
	from, to := g.Followers()[0].Client(3), g.Followers()[1].Client(3)
	for kind := range ownKinds {
		k := reserveOwnKind(t, from, kind, 1000)
		if err := k.add(0, 900); err != nil {
			t.Fatal(err)
		}
		k.on(to).named(kind + "-copy").load(k.dump()...).requireSameAs(k)
	}
	g.requireEqualData(t)
}

func watchThroughAFollower(_ *testing.T, g *memberGroup) {
	c, other := g.Followers()[0].Dial(2), g.Followers()[1].Dial(2)
	transact := func(want string) {
		c.runAll("MULTI", "CF.ADD watched a")
		c.Expect(want, "EXEC")
	}
	c.Expect(`+"OK"`, "WATCH", "watched")
	other.Expect(":1", "CF.ADD", "watched", "b")
	transact("*-1")
	c.Expect(`+"OK"`, "WATCH", "watched")
	transact("[ :1 ]")
	c.runAll("WATCH watched", "UNWATCH")
	other.Expect(":1", "CF.ADD", "watched", "b")
	transact("[ :1 ]")
	other.Expect(":2", "CF.COUNT", "watched", "a")
}

// trackingModes each leave a connection tracking the key a, and not b.
var trackingModes = []string{
	"CLIENT TRACKING ON; BF.EXISTS a x",
	"CLIENT TRACKING ON NOLOOP; BF.ADD a own; BF.EXISTS a x; BF.ADD b own",
	"CLIENT TRACKING ON OPTIN; BF.EXISTS b x; CLIENT CACHING YES; BF.EXISTS a x",
	"CLIENT TRACKING ON OPTIN; CLIENT CACHING YES; MULTI; PTTL a; BF.EXISTS a x; EXEC; BF.EXISTS b x",
	"CLIENT TRACKING ON OPTOUT; CLIENT CACHING NO; BF.EXISTS b x; BF.EXISTS a x",
	"CLIENT TRACKING ON BCAST PREFIX a",
}

func trackingThroughAFollower(t *testing.T, g *memberGroup) {
	other := g.Leader().Dial(2)
	for _, mode := range trackingModes {
		other.runAll("BF.ADD a x", "BF.ADD b x")
		c := g.Followers()[0].Dial(3)
		pipelinePushes(c, mode)
		other.runAll("DEL b", "DEL a")
		if got := c.Reply(); got != `>[ "invalidate" [ "a" ] ]` {
			t.Errorf("%s: got %s", mode, got)
		}
		_ = c.Close()
	}
}

func timeAcrossAHandover(t *testing.T, g *memberGroup) {
	next := g.Followers()[0]
	c := next.Dial(2)
	c.Expect("[ :1 ]", "BF.INSERT", "brief", "PX", "700", "ITEMS", "a")
	c.Expect("[ :1 ]", "BF.INSERT", "window", "CAPACITY", "100", "WINDOW", "1", "ITEMS", "a")
	c.Expect("[ :1 ]", "BF.INSERT", "lasting", "CAPACITY", "100", "WINDOW", "100000", "EX", "100000", "ITEMS", "a")
	deadline := c.Do("PEXPIRETIME", "lasting")
	next.lead()
	eventually(t, "the new leader to sweep the key and forget the item", func() bool {
		return c.Do("DBSIZE") == ":2" && c.Do("BF.EXISTS", "window", "a") == ":0"
	})
	g.Followers()[0].lead()
	c.Expect(":2", "DBSIZE")
	c.Expect(":0", "BF.EXISTS", "window", "a")
	c.Expect(":1", "BF.EXISTS", "lasting", "a")
	c.Expect(deadline, "PEXPIRETIME", "lasting")
}

func everyTypeAcrossAFailover(t *testing.T, g *memberGroup) {
	leader, follower := g.Leader(), g.Followers()[0]
	plain := follower.Dial(2)
	runFormatScript(plain, formatScript, "replicated:")
	var pinned []*rawConn
	for _, script := range append(slices.Clone(trackingModes), "WATCH a") {
		c := follower.Dial(3)
		pipelinePushes(c, script)
		pinned = append(pinned, c)
	}
	leader.Kill()

	// The new leader knows nothing of their keys, so they must be told by a hang-up.
	for _, c := range pinned {
		for reply, err := c.TryRead(); err == nil; reply, err = c.TryRead() {
			if !strings.HasPrefix(reply, `>[ "invalidate"`) {
				t.Errorf("unasked, it says %s", reply)
			}
		}
		c.ExpectClosed()
	}
	g.Settle()
	runFormatScript(plain, formatAnswers, "replicated:")
	trackingThroughAFollower(t, g)
}
