package integration

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
)

// pipelinePushes sends commands, separated by semicolons, in one write. It returns
// the keys of each invalidation that came before the last reply, as [ "a" "b" ] or _.
func pipelinePushes(c *rawConn, script string) (pushes []string) {
	c.t.Helper()
	lines := strings.Split(script, ";")
	var request strings.Builder
	for _, line := range lines {
		request.WriteString(encodeCommand(strings.Fields(line)...))
	}
	c.Send(request.String())
	for replies := 0; replies < len(lines); {
		keys, isPush := strings.CutPrefix(c.Reply(), `>[ "invalidate" `)
		if isPush {
			pushes = append(pushes, strings.TrimSuffix(keys, " ]"))
		} else {
			replies++
		}
	}
	return pushes
}

// Redis 8.8 sends the same messages in each of these cases, except that it may name a key twice.
func TestTrackingModesInvalidateWhatRedisDoes(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	const (
		optOut = "OPTOUT; CLIENT CACHING NO;"
		optIn  = "OPTIN; CLIENT CACHING YES;"
		read   = "; BF.EXISTS a y"
		onlyA  = `[ "a" ]`
	)
	for _, c := range []struct{ own, other, want string }{
		{optOut + "NOSUCH" + read, "DEL a", onlyA},
		{optOut + "BF.ADD a" + read, "DEL a", onlyA},
		{optOut + "CLIENT NOSUCH" + read, "DEL a", onlyA},
		{optOut + "CLIENT" + read, "DEL a", onlyA},
		{optOut + "CLIENT SETINFO lib-name x" + read, "DEL a", onlyA},
		{optOut + "MULTI; NOSUCH; EXEC" + read, "DEL a", onlyA},
		{optOut + "CLIENT GETNAME" + read, "DEL a", ""},
		{optIn + "CLIENT GETNAME" + read, "DEL a", onlyA},
		{optIn + "CLIENT ID 1" + read, "DEL a", onlyA},
		{optIn + "CLIENT TRACKING ON OPTIN" + read, "DEL a", onlyA},
		{optIn + "NOSUCH" + read, "DEL a", ""},
		{"OPTIN; CLIENT TRACKING ON" + read, "DEL a", onlyA},
		{"; CLIENT TRACKING ON OPTIN" + read, "DEL a", ""},
		{"OPTIN; CLIENT TRACKING ON OPTOUT" + read, "DEL a", ""},
		{read + "; CLIENT TRACKING ON NOLOOP", "DEL a", onlyA},
		{read + "; BF.EXISTS b y", "DEL a b", `[ "a" ] [ "b" ]`},
		{read, "FLUSHALL", "_"},
		{"BCAST", "FLUSHALL", "_"},
		{"BCAST PREFIX a; CLIENT TRACKING ON BCAST", "DEL b", `[ "b" ]`},
		{"BCAST PREFIX a; CLIENT TRACKING ON BCAST PREFIX c", "DEL a b", onlyA},
		{"BCAST", "BF.ADD b 1; BF.ADD a 1; BF.ADD b 2", `[ "a" "b" ]`},
		{"BCAST; DEL b a", "PING", `[ "a" "b" ]`},
	} {
		tracker, other := s.Dial(3), s.Dial(2)
		pipelinePushes(other, "FLUSHALL; BF.ADD a x; BF.ADD b x")
		got := pipelinePushes(tracker, "CLIENT TRACKING ON "+c.own)
		pipelinePushes(other, c.other)
		got = append(got, pipelinePushes(tracker, "CLIENT TRACKING OFF")...)
		if strings.Join(got, " ") != c.want {
			t.Errorf("%s, then %s: invalidated %s, wanted %s", c.own, c.other, got, c.want)
		}
	}
}

// makeKeys makes n small keys, and returns their names.
func makeKeys(c *rawConn, n, nameLength int) (keys []string) {
	c.t.Helper()
	var request strings.Builder
	for i := range n {
		keys = append(keys, fmt.Sprintf("%0*d", nameLength, i))
		request.WriteString(encodeCommand("PFADD", keys[i]))
	}
	c.Send(request.String())
	c.discardReplies(n * len(":1\r\n"))
	return keys
}

func TestAMassDeleteDisconnectsNeitherTheWriterNorTheTrackers(t *testing.T) {
	t.Parallel()
	for mode, count := range map[string]int{"BCAST": 200, "NOLOOP": 40} {
		s := startServer(t, "--maxmemory-clients", "16mb")
		writer := s.Dial(2)
		keys := makeKeys(writer, 5000, 200)
		var trackers []*rawConn
		for range count {
			c := s.Dial(3)
			c.Expect(`+"OK"`, "CLIENT", "TRACKING", "ON", mode)
			if mode != "BCAST" {
				c.Expect(":*", append([]string{"EXISTS"}, keys...)...)
			}
			trackers = append(trackers, c)
		}
		writer.Expect(":5000", append([]string{"DEL"}, keys...)...)
		if held := writer.infoNumber("mem_clients_normal"); held > 4*mebibyte {
			t.Errorf("%s: the invalidations hold %d bytes", mode, held)
		}
		for _, c := range trackers {
			if got := strings.Join(pipelinePushes(c, "PING"), " "); got != "_" {
				t.Fatalf("%s: a tracker was told %.80s", mode, got)
			}
		}
		writer.expectInfo(map[string]string{"evicted_clients": "0"})
	}
}

func TestALoneTrackerIsToldEachKeyOfAMassDelete(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--maxmemory-clients", "16mb")
	writer, tracker := s.Dial(2), s.Dial(3)
	keys := makeKeys(writer, 5000, 20)
	tracker.Expect(`+"OK"`, "CLIENT", "TRACKING", "ON", "BCAST")
	writer.Expect(":5000", append([]string{"DEL"}, keys...)...)
	if got := strings.Join(pipelinePushes(tracker, "PING"), " "); got != `[ "`+strings.Join(keys, `" "`)+`" ]` {
		t.Errorf("it was told %.80s", got)
	}
}

func TestTrackedKeysKeepWithinTheClientsLimit(t *testing.T) {
	t.Parallel()
	c := startServer(t, "--maxmemory-clients", "1mb").Dial(3)
	c.Expect(`+"OK"`, "CLIENT", "TRACKING", "ON")
	const reads, nameLength = 1000, 1000
	invalidated := 0
	for i := range reads {
		invalidated += len(pipelinePushes(c, fmt.Sprintf("EXISTS %0*d", nameLength, i)))
	}
	invalidated += len(pipelinePushes(c, "PING"))
	if reads-invalidated > mebibyte/4/nameLength {
		t.Errorf("only %d of %d keys were invalidated to make room", invalidated, reads)
	}
	c.expectInfo(map[string]string{"tracking_total_keys": strconv.Itoa(reads - invalidated)})
}
