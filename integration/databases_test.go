package integration

import "testing"

// shuffleDatabases leaves what expectShuffled looks for, with a snapshot halfway.
func shuffleDatabases(c *rawConn) {
	c.Expect(":1", "BF.ADD", "moved", "a")
	c.Expect(":1", "CF.ADD", "stays", "b")
	c.Expect(":1", "PEXPIREAT", "moved", "9000000000000")
	c.Expect(`+"OK"`, "SWAPDB", "0", "5")
	c.Expect(`+"OK"`, "SAVE")
	c.Expect(`+"OK"`, "SELECT", "5")
	c.Expect(":1", "MOVE", "moved", "2")
	c.Expect(`+"OK"`, "SWAPDB", "2", "5")
	c.Expect(":1", "BF.ADD", "moved", "later")
}

func expectShuffled(c *rawConn) {
	c.Expect(":0", "DBSIZE")
	c.Expect(`+"OK"`, "SELECT", "5")
	c.Expect(`[ "moved" ]`, "KEYS", "*")
	c.Expect("[ :1 :1 ]", "BF.MEXISTS", "moved", "a", "later")
	c.Expect(":9000000000000", "PEXPIRETIME", "moved")
	c.Expect(`+"OK"`, "SELECT", "2")
	c.Expect(`[ "stays" ]`, "KEYS", "*")
}

func TestMoveAndSwapSurviveAKill(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	shuffleDatabases(s.Dial(2))
	s.Kill()
	s.Restart()
	expectShuffled(s.Dial(2))
}

func TestMoveAndSwapAreSeenByWatchersAndTrackers(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	writer, watcher, tracker := s.Dial(2), s.Dial(2), s.Dial(3)
	tracker.Expect(`+"OK"`, "CLIENT", "TRACKING", "ON")
	writer.Expect(`+"OK"`, "SELECT", "1")
	for _, c := range []struct {
		change       []string
		watched      string
		exec, pushed string
	}{
		{[]string{"MOVE", "k", "0"}, "k", "*-1", `>[ "invalidate" [ "k" ] ]`},
		{[]string{"SWAPDB", "0", "1"}, "k", "*-1", `>[ "invalidate" _ ]`},
		{[]string{"SWAPDB", "0", "1"}, "nowhere", "[ ]", `>[ "invalidate" _ ]`},
	} {
		writer.Expect("*", "EVAL", "redis.call('FLUSHALL') return redis.call('BF.ADD', KEYS[1], 'a')", "1", "k")
		tracker.Send(encodeCommand("BF.EXISTS", "k", "a"))
		for tracker.Reply() != "#f" { // the flush is pushed first
		}
		watcher.Expect(`+"OK"`, "WATCH", c.watched)
		writer.Expect("*", c.change...)
		watcher.Expect(`+"OK"`, "MULTI")
		watcher.Expect(c.exec, "EXEC")
		if got := tracker.Reply(); got != c.pushed {
			t.Errorf("after %q the tracking client got %s", c.change, got)
		}
	}
}
