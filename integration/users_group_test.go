package integration

import (
	"fmt"
	"strings"
	"testing"
)

func TestUsersTranscriptsThroughAFollower(t *testing.T) {
	t.Parallel()
	followers := startGroup(t, 3).Followers()
	for i, protocol := range []int{2, 3} { // each has a member of its own, and so a fresh ACL LOG
		for _, name := range []string{"winnow-users.txt", "acl.txt"} {
			followers[i].Dial(2).Expect(replyOK, "FLUSHALL")
			c := followers[i].Dial(protocol)
			for _, step := range readTranscript(t, "testdata/transcripts/"+name) {
				if protocol == 3 && step.want3 != "" {
					step.want = step.want3
				}
				if got := c.Do(step.args...); !replyMatches(step.want, got) {
					t.Errorf("%s:%d on RESP%d: %q\nwanted %s\ngot    %s", name, step.line, protocol, step.args, step.want, got)
				}
			}
		}
	}
}

// awaitUser waits for a member to know of a change that was made through another.
func (m *member) awaitUser(user, password string) *rawConn {
	c := m.Dial(2)
	eventually(m.group.t, m.Addr+" to know "+user, func() bool { return c.Do("AUTH", user, password) == replyOK })
	return c
}

func TestAChangeOfUsersActsOnEveryMember(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader, follower := g.Leader(), g.Followers()[0]
	root, other := follower.Dial(2), follower.Dial(2)
	for i := range 20 {
		root.Expect(replyOK, "ACL", "SETUSER", "ann", "reset", "on", fmt.Sprint(">pw", i), "~app:*", "+@all")
		other.Expect(replyOK, "AUTH", "ann", fmt.Sprint("pw", i)) // at once, and on another connection
	}

	monitor := leader.Dial(2)
	monitor.Expect(replyOK, "MONITOR")
	other.Send("SELECT 3\r\nBF.ADD app:a x\r\nMULTI\r\nFLUSHDB\r\nEXEC\r\n")
	other.expectReplies(replyOK, ":1", replyOK, `+"QUEUED"`, `[ +"OK" ]`)
	monitor.expectShown(other, `3] "BF.ADD" "app:a" "x"`, `3] "MULTI"`, `3] "FLUSHDB"`, `3] "EXEC"`)
	leader.AwaitLog("flushed keys client=" + other.LocalAddr().String() + " command=flushdb db=3 user=ann")

	other.Do("HELLO", "3")
	other.Expect(replyOK, "CLIENT", "TRACKING", "ON", "BCAST")
	root.Expect(":1", "BF.ADD", "private", "x")
	root.Expect(":1", "BF.ADD", "app:b", "x")
	other.expectReplies(`>[ "invalidate" [ "app:b" ] ]`)

	// The leader lets a follower choose the client's database, but not a script.
	root.Expect(replyOK, "ACL", "SETUSER", "ann", "-select")
	other.Expect(`-"ERR ACL failure in script: User ann has no permissions to run the 'select' command"*`, "EVAL", "return redis.call('SELECT', 0)", "0")
	other.Expect(`-"ERR ACL failure in script: No permissions to access a key"*`, "EVAL", "return redis.call('DEL', 'private')", "0")

	var clients []*rawConn
	for _, m := range g.Members {
		clients = append(clients, m.awaitUser("ann", "pw19"))
	}
	root.Send("MULTI\r\nACL DELUSER ann\r\nDISCARD\r\n")
	root.expectReplies(replyOK, `-"ERR Command not allowed inside a transaction"`, replyOK)
	root.Expect(replyOK, "ACL", "SETUSER", "ann", "off", "resetkeys")
	for _, c := range clients {
		c.Expect(noKeyRight, "BF.ADD", "app:a", "y") // a member that has yet to hear of it is overruled by the leader
		c.Expect(`+"PONG"`, "PING")
	}
	root.Expect(replyOK, "ACL", "SETUSER", "ann", "on")
	root.Expect(replyOK, "AUTH", "ann", "pw19")
	root.Expect(":1", "ACL", "DELUSER", "ann")
	for _, c := range append(clients, root) {
		c.ExpectClosed()
	}
}

func TestUsersOutlastFailoversAndALaggingMemberLetsNobodyElseIn(t *testing.T) {
	t.Parallel()
	file := writeUsers(t, "", teamFile)
	g := startGroup(t, 3, "--aclfile", file)
	first, lagging := g.Leader(), g.Followers()[0]
	root := first.dialAs("root", secretWord)
	root.Expect(replyOK, "ACL", "SETUSER", "bob", "on", ">old", "~*", "+@all")
	lagging.awaitUser("bob", "old")
	lagging.Stop()
	root.Expect(replyOK, "ACL", "SETUSER", "bob", "<old", ">new")
	root.Expect(`-"ERR CONFIG SET failed"*`, "CONFIG", "SET", "requirepass", "x")

	// Alone, the member can only go by the users that it had.
	for _, m := range g.up() {
		m.Kill()
	}
	lagging.Restart("--aclfile", "")
	stale := lagging.awaitUser("bob", "old")
	eventually(t, "the member to load its users", func() bool { return lagging.Dial(2).Do("PING") == needsPassword })
	g.Start()
	g.Settle()
	if reply, err := stale.Try("BF.ADD", "k", "x"); err == nil && !strings.Contains(reply, "NOAUTH") {
		t.Errorf("a password that the group had dropped gave %s", reply)
	}
	for _, m := range g.Members {
		m.awaitUser("bob", "new").Expect(":0", "EXISTS", "k")
	}

	g.Leader().Kill()
	g.Settle()
	writeUsers(t, file, teamFile+"user eve on >pw +ping")
	for _, m := range g.up() {
		m.dialAs("ann", "pw").Expect(noKeyRight, "BF.ADD", "k", "x")
	}
	lagging.Restart("--aclfile", file)
	g.Start()
	g.Settle()
	follower := g.Followers()[0]
	follower.awaitUser("root", secretWord).Expect(replyOK, "ACL", "LOAD")
	follower.dialAs("eve", "pw")
	follower.Dial(2).Expect(wrongPassword, "AUTH", "bob", "new")
}
