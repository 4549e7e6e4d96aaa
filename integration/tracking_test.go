package integration

import (
	"slices"
	"strings"
	"testing"
)

// pushesAround runs commands, separated by semicolons, and returns the invalidations that came before their replies.
func pushesAround(c *rawConn, script string) (keys []string) {
	c.t.Helper()
	for line := range strings.SplitSeq(script, ";") {
		reply := c.Do(strings.Fields(line)...)
		for ; strings.HasPrefix(reply, ">"); reply = c.Reply() {
			keys = append(keys, strings.Trim(strings.TrimPrefix(reply, `>[ "invalidate" `), `[] "`))
		}
		if reply[0] == '-' {
			c.t.Fatalf("%s: %s", line, reply)
		}
	}
	return keys
}

// An invalidation is queued before its change is acknowledged, so a PING after that flushes out all there are.
func TestTrackingInvalidates(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	const flush = "_"
	for _, c := range []struct{ name, mode, own, other, want string }{
		{"add", "", "BF.EXISTS a y", "BF.ADD a y", "a"},
		{"add that creates", "", "BF.MEXISTS new y", "BF.MADD new y", "new"},
		{"once for each read", "", "BF.EXISTS a y", "BF.ADD a y; BF.ADD a z", "a"},
		{"key that was not read", "", "BF.EXISTS a y", "BF.ADD b y", ""},
		{"add that changes nothing", "", "BF.EXISTS a y", "BF.ADD a x", ""},
		{"read in a transaction", "", "MULTI; PTTL a; BF.EXISTS b y; EXEC", "MULTI; BF.ADD a y; BF.ADD b y; EXEC", "a b"},
		{"delete", "", "BF.EXISTS a x", "DEL a", "a"},
		{"deadline", "", "BF.EXISTS a x", "EXPIRE a 100", "a"},
		{"rename", "", "BF.EXISTS a x; BF.EXISTS new x", "RENAME a new", "a new"},
		{"copy", "", "BF.EXISTS a x; BF.EXISTS new x", "COPY a new", "new"},
		{"merge", "", "BF.EXISTS new x", "BF.MERGE new a", "new"},
		{"clear", "", "BF.EXISTS a x", "BF.CLEAR a", "a"},
		{"counting delete", "", "CF.COUNT c x", "CF.DEL c x", "c"},
		{"sketch", "", "PFCOUNT h1 h2", "PFADD h2 x", "h2"},
		{"flush", "", "PING", "FLUSHDB", flush},
		{"off", "", "BF.EXISTS a y; CLIENT TRACKING OFF", "BF.ADD a y", ""},
		{"own write", "", "BF.EXISTS a y; BF.ADD a y", "PING", "a"},
		{"NOLOOP", "NOLOOP", "BF.EXISTS a y; BF.EXISTS b y; BF.ADD a y", "BF.ADD b y", "b"},
		{"BCAST", "BCAST", "PING", "BF.ADD a y; DEL b", "a b"},
		{"BCAST with prefixes", "BCAST PREFIX a PREFIX n", "PING", "BF.ADD a y; BF.ADD b y; BF.RESERVE new 0.1 9", "a new"},
		{"BCAST NOLOOP", "BCAST NOLOOP", "BF.ADD a y", "BF.ADD b y", "b"},
		{"OPTIN", "OPTIN", "CLIENT CACHING YES; BF.EXISTS a y; BF.EXISTS b y", "DEL a b", "a"},
		{"OPTIN transaction", "OPTIN", "CLIENT CACHING YES; MULTI; PTTL a; PTTL b; EXEC; PTTL c", "DEL a b c", "a b"},
		{"OPTOUT", "OPTOUT", "CLIENT CACHING NO; BF.EXISTS a y; BF.EXISTS b y", "DEL a b", "b"},
	} {
		tracker, other := s.Dial(3), s.Dial(2)
		pushesAround(other, "FLUSHALL; BF.ADD a x; BF.ADD b x; CF.ADD c x")
		got := pushesAround(tracker, "CLIENT TRACKING ON "+c.mode+";"+c.own)
		pushesAround(other, c.other)
		got = append(got, pushesAround(tracker, "PING; CLIENT TRACKING OFF")...)
		slices.Sort(got)
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s: invalidated %q, wanted %q", c.name, got, c.want)
		}
	}
}

// With no client sending anything, the server itself must notice the time.
func TestTrackingInvalidatesWhenTimePasses(t *testing.T) {
	t.Parallel()
	for name, create := range map[string]string{"expiry": "BF.INSERT k PX 300 ITEMS x", "window": "BF.INSERT k WINDOW 1 ITEMS x"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startServer(t).Dial(3)
			pushesAround(c, "CLIENT TRACKING ON; MULTI;"+create+"; BF.EXISTS k x; EXEC")
			for answer := "#t"; answer != "#f"; answer = c.Do("BF.EXISTS", "k", "x") {
				if got := c.Reply(); got != `>[ "invalidate" [ "k" ] ]` {
					t.Fatalf("got %s", got)
				}
			}
		})
	}
}
