package integration

import (
	"fmt"
	"strings"
	"sync"
	"testing"
)

func pipelineOf(t *testing.T, lines ...string) (text string) {
	for _, line := range lines {
		text += encodeCommand(splitCommand(t, line)...)
	}
	return text
}

// expectOnlyReplies sends commands in one write, and requires exactly those replies.
func expectOnlyReplies(t *testing.T, c *rawConn, commands string, want ...string) {
	t.Helper()
	c.Send(pipelineOf(t, strings.Split(commands+";ECHO end", ";")...))
	for _, want := range append(want, `"end"`) {
		if got := c.Reply(); !replyMatches(want, got) {
			t.Fatalf("%s\nwanted %s\ngot    %s", commands, want, got)
		}
	}
}

func checkClientReply(t *testing.T, c *rawConn) {
	t.Helper()
	expectOnlyReplies(t, c, "CF.ADD quiet a;CLIENT REPLY OFF;CF.ADD quiet a;NOSUCH;MULTI;CF.ADD quiet a;EXEC;CLIENT REPLY SKIP;PING;PING;CLIENT REPLY ON;CF.COUNT quiet a",
		":1", `+"OK"`, ":3")
	expectOnlyReplies(t, c, "CLIENT REPLY SKIP;CF.ADD quiet a;CF.ADD quiet a;CF.COUNT quiet a", ":1", ":5")
	expectOnlyReplies(t, c, "CLIENT REPLY SKIP;CLIENT REPLY SKIP;PING;CLIENT REPLY SKIP;CLIENT REPLY ON", `+"OK"`)
	expectOnlyReplies(t, c, "CLIENT REPLY OFF;RESET", `+"RESET"`)
	c.Expect("*", "HELLO", "3")
	expectOnlyReplies(t, c, "CLIENT TRACKING ON;CF.COUNT quiet a", `+"OK"`, ":5")
	expectOnlyReplies(t, c, "CLIENT REPLY OFF;DEL quiet;CLIENT REPLY ON", `>[ "invalidate" [ "quiet" ] ]`, `+"OK"`)
}

func TestClientReply(t *testing.T) {
	t.Parallel()
	checkClientReply(t, startServer(t).Dial(2))
}

// checkPauseOfWrites pauses one server while clients of another, or the same, write as fast as they can.
func checkPauseOfWrites(t *testing.T, paused, written *instance) {
	t.Helper()
	operator := paused.Dial(2)
	operator.Expect(`+"OK"`, "CMS.INITBYDIM", "writes", "100", "2")
	const rounds, batch = 20, 40
	ways := [][]string{
		{"CMS.INCRBY writes n 1"},
		{"CMS.QUERY writes n", "MULTI", "CMS.INCRBY writes n 1", "EXEC"},
		{`EVAL "return redis.call('CMS.INCRBY', KEYS[1], 'n', 1)" 1 writes`},
	}
	var writers sync.WaitGroup
	for _, way := range ways {
		c, text := written.Dial(2), strings.Repeat(pipelineOf(t, way...), batch)
		writers.Go(func() {
			for range rounds {
				_ = c.write(text) // a failure shows in the replies
				for range batch * len(way) {
					if reply, err := c.TryRead(); err != nil || reply[0] == '-' {
						t.Errorf("%q: %s, %v", way, reply, err)
						return
					}
				}
			}
		})
	}
	for range 5 {
		operator.Expect(`+"OK"`, "CLIENT", "PAUSE", "60000", "WRITE")
		count := operator.Do("CMS.QUERY", "writes", "n")
		for range 30 {
			operator.Expect(count, "CMS.QUERY", "writes", "n")
		}
		operator.Expect(`+"OK"`, "CLIENT", "UNPAUSE")
		eventually(t, "writes to go on", func() bool {
			now := operator.Do("CMS.QUERY", "writes", "n")
			return now != count || now == fmt.Sprintf("[ :%d ]", len(ways)*rounds*batch)
		})
	}
	writers.Wait()
	operator.Expect(fmt.Sprintf("[ :%d ]", len(ways)*rounds*batch), "CMS.QUERY", "writes", "n")
}

func TestAPauseHoldsWritesAndLosesNone(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	checkPauseOfWrites(t, s, s)

	// What came before a held command is answered, and neither a client that leaves nor a shutdown waits.
	c, leaver := s.Dial(2), s.Dial(2)
	leaver.Expect(`+"OK"`, "CLIENT", "SETNAME", "leaver")
	c.Send(pipelineOf(t, "CLIENT PAUSE 600000 WRITE", "PING", "BF.ADD held a"))
	if got := c.Reply() + c.Reply(); got != `+"OK"+"PONG"` {
		t.Fatalf("got %s", got)
	}
	leaver.Send(encodeCommand("BF.ADD", "held", "b"))
	_ = leaver.Close()
	other := s.Dial(2)
	eventually(t, "the client to be gone", func() bool { return !strings.Contains(other.Do("CLIENT", "LIST"), "name=leaver") })
	s.Restart()
	s.Dial(2).Expect(":0", "EXISTS", "held")
}

func TestNoEvictSparesAClient(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--maxmemory-clients", "8mb")
	spared, other := s.Dial(2), s.Dial(2)
	spared.Expect(`+"OK"`, "CLIENT", "NO-EVICT", "ON")
	queue := func(c *rawConn, items int) error {
		_, err := c.Try("MULTI")
		for i := 0; i < items && err == nil; i++ {
			_, err = c.Try("BF.ADD", "k", strings.Repeat("x", 100_000))
		}
		return err
	}
	if err := queue(spared, 50); err != nil {
		t.Fatal(err)
	}
	if queue(other, 40) == nil {
		t.Error("the smaller client was not closed")
	}
	spared.Expect(`+"OK"`, "DISCARD")
}

func TestClientModesAndDatabasesInAGroup(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	follower := g.Followers()[0]
	checkClientReply(t, follower.Dial(2))
	checkPauseOfWrites(t, g.Leader().instance, follower.instance)

	// A write that the leader holds goes to its successor.
	operator, c := g.Leader().Dial(2), follower.Dial(2)
	operator.Expect(`+"OK"`, "CLIENT", "PAUSE", "600000", "WRITE")
	c.Send(encodeCommand("FLUSHALL"))
	operator.Expect(`+"OK"`, "GROUP", "HANDOVER")
	if got := c.Reply(); got != `+"OK"` {
		t.Fatalf("the held write: %s", got)
	}
	operator.Expect(`+"OK"`, "CLIENT", "UNPAUSE")

	shuffleDatabases(c)
	g.Settle().Kill()
	expectShuffled(g.Settle().Dial(2))
}
