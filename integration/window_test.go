package integration

import "testing"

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
