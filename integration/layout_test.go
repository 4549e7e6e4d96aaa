package integration

import (
	"strings"
	"testing"
)

var redisLayoutKeys = []string{"bf", "cf", "cms", "topk", "hll", "digest"}

// writeEachType makes a value of each of Redis's types if there is none, and adds the words to it.
func writeEachType(c *rawConn, words string) {
	c.runAll("BF.RESERVE bf 0.01 2", "CF.RESERVE cf 4", "CMS.INITBYDIM cms 9 3", "TOPK.RESERVE topk 2", "TDIGEST.CREATE digest",
		"BF.MADD bf "+words, "CF.INSERT cf ITEMS "+words, "CMS.INCRBY cms "+words, "TOPK.ADD topk "+words, "PFADD hll "+words, "TDIGEST.ADD digest "+words)
}

func payloadsOfEachType(t *testing.T, c *rawConn) string {
	t.Helper()
	var payloads []string
	for _, key := range redisLayoutKeys {
		payload := c.Do("DUMP", key)
		if !strings.HasPrefix(payload, `"\a`) && !strings.HasPrefix(payload, `"\x00`) {
			t.Errorf("%s does not dump as a module's value or a string of Redis's: %.60s", key, payload)
		}
		payloads = append(payloads, payload)
	}
	return strings.Join(payloads, "\n")
}

func requirePayloads(t *testing.T, c *rawConn, want string) {
	t.Helper()
	if got := payloadsOfEachType(t, c); got != want {
		t.Errorf("the values dump as\n%s\nand did as\n%s", got, want)
	}
}

// requireRedisHash empties the server, so that only the stored choice can tell it the hash.
func requireRedisHash(c *rawConn) {
	c.t.Helper()
	c.runAll("FLUSHALL", "PFADD new a")
	if payload := c.Do("DUMP", "new"); !strings.Contains(payload, "HYLL") {
		c.t.Errorf("a new HyperLogLog dumps as %s", payload)
	}
}

func TestRedisLayoutsOutlastASnapshotAndAKill(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--layout", "redis")
	c := s.Dial(2)
	writeEachType(c, "1 2 3 4 5 6")
	c.Expect(`+"OK"`, "SAVE")
	writeEachType(c, "5 6 7 8 9 10 11 12")
	c.Expect(":12", "PFCOUNT", "hll")
	want := payloadsOfEachType(t, c)
	s.Kill()
	s.Restart("--layout", "winnow")
	c = s.Dial(2)
	requirePayloads(t, c, want)
	requireRedisHash(c)
}

func TestRedisLayoutsReachEveryMember(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader := g.Leader()
	c := leader.Dial(2)
	c.Expect(`+"OK"`, "CONFIG", "SET", "layout", "redis")
	writeEachType(c, "1 2 3 4 5 6")
	c.Expect(`+"OK"`, "CONFIG", "SET", "layout", "winnow")
	writeEachType(c, "5 6 7 8 9 10 11 12")
	want := payloadsOfEachType(t, c)
	g.AwaitLevel()
	leader.Kill()
	c = g.Settle().Dial(2)
	requirePayloads(t, c, want)
	requireRedisHash(c)
}
