package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
)

// itemCommand returns the words of start, and then the numbers from one to just before another.
func itemCommand(start string, from, to int) []string {
	args := strings.Fields(start)
	for i := from; i < to; i++ {
		args = append(args, strconv.Itoa(i))
	}
	return args
}

// countFound returns how many of some numbered items a filter reports. It needs RESP2.
func (c *rawConn) countFound(family, key string, from, to int) int {
	c.t.Helper()
	return strings.Count(c.Do(itemCommand(family+".MEXISTS "+key, from, to)...), ":1")
}

func (c *rawConn) expectFound(family, key string, items int) {
	c.t.Helper()
	if n := c.countFound(family, key, 0, items); n != items {
		c.t.Fatalf("%s holds %d of its %d items", key, n, items)
	}
}

// filterStat returns one number of BF.STATS or CF.STATS, or 0 if it is not there.
func (c *rawConn) filterStat(family, key, name string) (x float64) {
	c.t.Helper()
	if m := regexp.MustCompile(`\+"` + name + `" [:",]([^" ]+)`).FindStringSubmatch(c.Do(family+".STATS", key)); m != nil {
		x, _ = strconv.ParseFloat(m[1], 64)
	}
	return x
}

// filterMakers create the key k in each way that there is. The first two letters name the family.
var filterMakers = []string{
	"BF.RESERVE k 0.02 300 SEED 18446744073709551615 EX 100000",
	"BF.RESERVE k 0.02 2000 NONSCALING PX 100000000",
	"BF.RESERVE k 0.05 300 WINDOW 100000000 EXPANSION 3 SEED 5",
	"BF.INSERT k CAPACITY 2000 ERROR 0.05 NONSCALING WINDOW 100000000 EX 100000 ITEMS 0",
	"CF.RESERVE k 300 ERROR 0.05 SEED 9 BUCKETSIZE 8 MAXITERATIONS 7 EXPANSION 3 EX 100000",
	"CF.RESERVE k 2000 KIND BLOOM ERROR 0.02 SEED 3",
	"CF.INSERTNX k CAPACITY 2000 KIND CUCKOO ERROR 0.05 PX 100000000 ITEMS 0",
}

// portrait is all that a client can learn of a filter, false positives included.
func (c *rawConn) portrait(family, key string) string {
	c.t.Helper()
	return c.Do(family+".STATS", key) + c.Do(family+".INFO", key) + c.Do(family+".DEBUG", key) + c.Do("PEXPIRETIME", key) +
		c.Do(itemCommand(family+".MEXISTS "+key, 0, 3000)...)
}

// survivesRestarts requires that look sees the same after a start from the log, and after one from a snapshot.
func survivesRestarts(s *instance, look func(*rawConn) string) {
	s.t.Helper()
	want := look(s.Dial(2))
	for _, end := range []func(){func() { s.Kill() }, func() { s.Stop() }} {
		end()
		s.Restart()
		if got := look(s.Dial(2)); got != want {
			s.t.Fatalf("before the restart: %.700s\nafter: %.700s", want, got)
		}
	}
}

func TestEveryOptionIsCopiedClearedAndKept(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	for i, maker := range filterMakers {
		family, full, cleared := maker[:2], fmt.Sprint("full", i), fmt.Sprint("cleared", i)
		c.Do(strings.Fields(maker)...)
		c.Expect(`+"OK"`, family+".CLEAR", "k")
		empty := c.portrait(family, "k")
		c.Do(itemCommand(family+".INSERT k NOCREATE ITEMS", 0, 1500)...)
		c.Expect(":1", "COPY", "k", cleared)
		c.Expect(`+"OK"`, "RENAME", "k", full)
		if c.portrait(family, full) != c.portrait(family, cleared) {
			t.Errorf("%s: the copy differs", maker)
		}
		c.Expect(`+"OK"`, family+".CLEAR", cleared)
		if got := c.portrait(family, cleared); got != empty || c.countFound(family, cleared, 0, 3000) > 0 {
			t.Errorf("%s\nwhen new:     %.400s\nonce cleared: %.400s", maker, empty, got)
		}
		c.expectFound(family, full, 1500)
		c.Do(itemCommand(family+".INSERT "+cleared+" ITEMS", 2000, 2100)...)
	}
	survivesRestarts(s, func(c *rawConn) (all string) {
		for i, maker := range filterMakers {
			all += c.portrait(maker[:2], fmt.Sprint("full", i)) + c.portrait(maker[:2], fmt.Sprint("cleared", i))
		}
		return all
	})
}

func TestSeedDecidesTheFalsePositives(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	for _, maker := range []string{"BF.INSERT k", "BF.INSERT k WINDOW 100000000", "CF.INSERT k", "CF.INSERT k KIND BLOOM"} {
		mistakes := func(seed string) string {
			c.Do("DEL", "k")
			c.Do(itemCommand(maker+" CAPACITY 500 ERROR 0.1 "+seed+" ITEMS", 0, 500)...)
			return c.Do(itemCommand(maker[:2]+".MEXISTS k", 500, 2500)...)
		}
		if one := mistakes("SEED 1"); one != mistakes("SEED 1") || one == mistakes("SEED 2") || mistakes("") != mistakes("SEED 0") {
			t.Errorf("%s: the same seed must give the same answers, another seed others, and none those of 0", maker)
		}
	}
}

func TestErrorNowIsNearTheMeasuredRate(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	const probes = 60_000
	for _, maker := range []string{"BF.INSERT k", "BF.INSERT k WINDOW 100000000", "CF.INSERT k", "CF.INSERT k KIND BLOOM"} {
		c.Do("DEL", "k")
		c.Do(itemCommand(maker+" CAPACITY 5000 ERROR 0.1 ITEMS", 0, 5000)...)
		measured, told := float64(c.countFound(maker[:2], "k", 5000, 5000+probes))/probes, c.filterStat(maker[:2], "k", "error-now")
		if measured > 0.1 || told < 0.85*measured || told > 1.15*measured {
			t.Errorf("%s: error-now is %g, and %g was measured", maker, told, measured)
		}
	}
}

func TestCapacityAboveTwoToTheThirty(t *testing.T) {
	heavy(t)
	c := startServer(t, "--maxmemory", "1gb").Dial(2)
	c.Expect(`+"OK"`, "BF.RESERVE", "k", "0.25", "1073741825", "NONSCALING")
	c.Expect("[ :1073741825 ]", "BF.INFO", "k", "CAPACITY")
	c.Do(itemCommand("BF.MADD k", 0, 1000)...)
	if n := c.countFound("BF", "k", 0, 2000); n != 1000 {
		t.Errorf("%d items are found, and 1000 were added", n)
	}
}

func TestWindowAndDeadlineForgetByTheRealClock(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	c.runAll("BF.INSERT short WINDOW 1 ITEMS x", "BF.INSERT long WINDOW 1000 ITEMS x", "CF.INSERT brief PX 100 ITEMS x")
	eventually(t, "the window to pass", func() bool { return c.Do("BF.EXISTS", "short", "x") == ":0" })
	c.Expect(":0", "BF.CARD", "short")
	c.Expect(":1", "BF.ADD", "short", "x")
	c.Expect(":0", "BF.ADD", "long", "x")
	c.awaitInfo("expired_keys", 1, 1)
}

func startWithTemplates(t *testing.T, flags ...string) *instance {
	const text = `templates:
  - {prefix: "u:", capacity: 5000, error: 0.001, expire: 24h}
  - {prefix: "u:hot:", capacity: 300, window: 90s}
`
	path := filepath.Join(t.TempDir(), "config.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return startServer(t, append(flags, "--config", path)...)
}

func TestTemplatesSizeAFirstAdd(t *testing.T) {
	t.Parallel()
	s := startWithTemplates(t)
	c := s.Dial(2)
	cases := []struct{ command, shape, ttl string }{ // a shape is a capacity, a rate and a window
		{"BF.ADD u:1 x", "5000 0.001 0", ":86000..86400"},
		{"CF.ADDNX u:2 x", "5000 0.001 0", ":86000..86400"},
		{"BF.MADD u:hot:1 x", "300 0.01 90", ":-1"},
		{"CF.ADD u:hot:2 x", "300 0.01 0", ":-1"},
		{"BF.INSERT u:3 CAPACITY 70 EX 1000 ITEMS x", "70 0.001 0", ":900..1000"},
		{"CF.INSERT u:4 ERROR 0.05 ITEMS x", "5000 0.05 0", ":86000..86400"},
		{"BF.INSERT u:hot:3 WINDOW 700 ITEMS x", "300 0.01 700", ":-1"},
		{"BF.RESERVE u:5 0.02 40", "40 0.02 0", ":-1"},
		{"BF.ADD U:6 x", "100 0.01 0", ":-1"},
	}
	for _, tc := range cases {
		c.runAll(tc.command)
	}
	survivesRestarts(s, func(c *rawConn) (all string) {
		for _, tc := range cases {
			family, key := tc.command[:2], strings.Fields(tc.command)[1]
			if got := fmt.Sprint(c.filterStat(family, key, "capacity"), c.filterStat(family, key, "error-target"), c.filterStat(family, key, "window")); got != tc.shape {
				t.Errorf("%s made %s, wanted %s", tc.command, got, tc.shape)
			}
			c.Expect(tc.ttl, "TTL", key)
			all += c.Do("PEXPIRETIME", key)
		}
		return all
	})
}

func TestTemplatesCreateWithoutAutocreate(t *testing.T) {
	t.Parallel()
	c := startWithTemplates(t, "--autocreate", "no").Dial(2)
	c.Expect(`-"ERR not found, and autocreate is off"*`, "BF.ADD", "u", "x")
	c.Expect(`-"ERR not found"`, "BF.INSERT", "u:1", "NOCREATE", "ITEMS", "x")
	for range 2 { // a key that has expired comes back as it was
		c.Expect(":1", "BF.ADD", "u:1", "x")
		c.Expect("[ :5000 ]", "BF.INFO", "u:1", "CAPACITY")
		c.Expect(":86000..86400", "TTL", "u:1")
		c.Expect(":1", "PEXPIRE", "u:1", "1")
		eventually(t, "the key to expire", func() bool { return c.Do("EXISTS", "u:1") == ":0" })
	}
}

func TestMergeKeepsEveryItemOrChangesNothing(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	for key, items := range map[string][2]int{"a": {0, 4000}, "b": {3000, 7000}, "c": {6000, 9000}, "crowded": {20_000, 29_000}} {
		c.Do(itemCommand("BF.INSERT "+key+" CAPACITY 10000 ITEMS", items[0], items[1])...)
	}
	c.Expect(`+"OK"`, "BF.MERGE", "new", "a", "b", "a")
	c.Expect(`+"OK"`, "BF.MERGE", "c", "new")
	c.Expect(":6860..7140", "BF.CARD", "new")
	c.Expect(":8820..9180", "BF.CARD", "c")
	c.expectFound("BF", "c", 9000)

	before := c.portrait("BF", "c")
	c.Expect(`-"ERR cannot merge: the union would break the error ceiling"*`, "BF.MERGE", "c", "crowded")
	c.Expect(`-"ERR cannot merge: the union would break the error ceiling"*`, "BF.MERGE", "never", "c", "crowded")
	if c.portrait("BF", "c") != before || c.Do("EXISTS", "never") != ":0" {
		t.Error("a refused merge changed something")
	}
	c.Do(itemCommand("BF.MADD a", 50_000, 50_500)...) // a later change to a source is no part of the union
	c.Expect(":1", "DEL", "b")
	survivesRestarts(s, func(c *rawConn) string { return c.portrait("BF", "new") + c.portrait("BF", "c") })
}

// churn adds batches of items, deletes every other one if it can, and after each looks for all that it has kept.
func churn(c *rawConn, family string, base int, lookups *atomic.Int64) error {
	const batch = 60
	var kept []string
	for round := range 24 {
		items := itemCommand("", base+round*batch, base+(round+1)*batch)
		commands := []string{family + ".INSERT k ITEMS " + strings.Join(items, " ")}
		for i, item := range items {
			if family == "CF" && i%2 == 0 {
				commands = append(commands, "CF.DEL k "+item)
			} else {
				kept = append(kept, item)
			}
		}
		if family == "CF" {
			commands = append(commands, "CF.COMPACT k")
		}
		replies, err := c.tryAll(append(commands, family+".MEXISTS k "+strings.Join(kept, " "))...)
		if err != nil {
			return err
		}
		if strings.Count(replies[len(commands)], ":1") != len(kept) || strings.Contains(strings.Join(replies[1:], ""), ":0") {
			return fmt.Errorf("round %d lost an item: %.300q", round, replies)
		}
		lookups.Add(int64(len(kept)))
	}
	return nil
}

func TestNoFalseNegativeWhileOthersAddDeleteAndGrow(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--snapshot-interval", "10ms")
	c := s.Dial(2)
	for _, maker := range []string{"BF.RESERVE k 0.1 4", "BF.RESERVE k 0.1 4 WINDOW 100000000", "CF.RESERVE k 8 ERROR 0.2", "CF.RESERVE k 6000 KIND BLOOM ERROR 0.2"} {
		c.Do("DEL", "k")
		c.Expect(`+"OK"`, strings.Fields(maker)...)
		var lookups atomic.Int64
		inParallel(s, 4, func(c *rawConn, worker int) error { return churn(c, maker[:2], worker*1_000_000, &lookups) })
		if layers := c.filterStat(maker[:2], "k", "layers"); lookups.Load() < 30_000 || layers < 5 && !strings.Contains(maker, "KIND") {
			t.Errorf("%s: only %d lookups and %g layers", maker, lookups.Load(), layers)
		}
	}
}
