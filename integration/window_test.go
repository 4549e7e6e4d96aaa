package integration

import (
	"strings"
	"testing"
)

func TestKeepAndIdleExpiryWorkByTheRealClock(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--config", fileHolding(t, "config.yaml", `templates: [{prefix: "u:", window: 200ms, expire: idle}]`))
	c := s.Dial(2)
	c.Expect(":1", "BF.ADD", "u:1", "x")
	c.awaitInfo("expired_keys", 1, 1)
	c.Expect(":0", "DBSIZE")

	c.Expect("[ :1 ]", "BF.INSERT", "shown", "WINDOW", "1", "KEEP", "ITEMS", "x")
	eventually(t, "an item that keeps coming to be new again", func() bool { return c.Do("BF.INSERT", "shown", "KEEP", "ITEMS", "x") == "[ :1 ]" })
}

func TestDedupWithKeepPrintsALineThatKeepsComingAgain(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	lines := fileHolding(t, "lines.txt", "a\na\n")
	args := []string{"dedup", lines, "--key", "shown", "--capacity", "1k", "--window", "1s", "--keep", "--url", s.URL()}
	runWinnow(t, args...).succeeds(t, "a\n")
	eventually(t, "the line to be printed again", func() bool { return runWinnow(t, args...).Stdout == "a\n" })
	if got := runWinnow(t, "dedup", lines, "--keep"); got.Code == 0 || !strings.Contains(got.Stderr, "need --key") {
		t.Errorf("without a key: %+v", got)
	}
}
