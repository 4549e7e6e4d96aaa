package integration

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
)

// addRange adds numbered items to a standard filter, in batches.
func (c *rawConn) addRange(key string, from, to int) {
	c.t.Helper()
	for ; from < to; from += 20_000 {
		reply := c.Do(itemCommand("BF.MADD "+key, from, min(from+20_000, to))...)
		if _, refusal, refused := strings.Cut(reply, `-"`); refused {
			c.t.Errorf("adding to %s: %.200s", key, refusal)
		}
	}
}

func TestACapacityFromAnywhereReservesAndNoneDoesNot(t *testing.T) {
	t.Parallel()
	file := fileHolding(t, "settings.yaml", "templates:\n  - {prefix: 'sized:', capacity: 100}\n  - {prefix: 'tight:', error: 0.001}\n")
	c := startServer(t, "--config", file).Dial(2)
	for command, reserved := range map[string]bool{
		"BF.ADD a x": false, "BF.INSERT b ERROR 0.001 EXPANSION 4 ITEMS x": false, "BF.ADD tight:c x": false,
		"BF.RESERVE d 0.01 100": true, "BF.INSERT e CAPACITY 100 ITEMS x": true, "BF.ADD sized:f x": true, "BF.INSERT g NONSCALING ITEMS x": true,
	} {
		words := strings.Fields(command)
		c.Do(words...)
		if size := c.filterStat("BF", words[1], "bytes"); (size > 48) != reserved {
			t.Errorf("%s made a filter of %g bytes", command, size)
		}
	}
	c.Expect(`+"OK"`, "CONFIG", "SET", "bf-initial-size", "10000")
	c.Expect(":1", "BF.ADD", "h", "x")
	c.Expect("[ :13000..15000 ]", "BF.INFO", "h", "SIZE")
}

func TestInfoAnswersTheErrorRate(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	c.Expect(":1", "BF.ADD", "default", "x")
	c.Expect(`+"OK"`, "BF.RESERVE", "window", "0.002", "1000", "WINDOW", "60")
	c.Expect(`"0.01"`, "BF.INFO", "default", "error")
	s.Dial(3).Expect(",0.002", "BF.INFO", "window", "ERROR")
	c.Expect(`-"ERR not found"`, "BF.INFO", "absent", "ERROR")
}

func TestUnreservedFiltersAreTheSameAfterSnapshotsUnderWritesAndRestarts(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	c.Expect(`+"OK"`, "BF.RESERVE", "outgrown", "0.01", "20000")
	sizes := map[string]int{"tiny": 2, "small": 200, "large": 160_000, "outgrown": 60_000}
	var writers sync.WaitGroup
	for key, items := range sizes {
		c.addRange(key, 0, items/2)
		writer := s.Dial(2)
		writers.Go(func() { writer.addRange(key, items/2, items) })
	}
	c.Expect(":1", "COPY", "large", "copy")
	c.Expect(`+"OK"`, "SAVE")
	c.Expect(`+"OK"`, "BF.MERGE", "union", "small", "large")
	writers.Wait()
	survivesRestarts(s, func(c *rawConn) (all string) {
		for _, key := range []string{"tiny", "small", "large", "outgrown", "copy", "union"} {
			all += c.portrait("BF", key)
		}
		return all
	})
	c = s.Dial(2)
	sizes["copy"], sizes["union"] = 80_000, 80_000
	for key, items := range sizes {
		c.expectFound("BF", key, items)
	}
}

func TestAFilterOfFormat1MergesWithNewOnes(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	k, file := readDumpFile(t, s.Client(3), "v1/bf-bloom")
	k.named("stored").load(file.Chunks...)
	c.Do(itemCommand("BF.INSERT new SEED 7 ITEMS", 0, 5000)...)
	c.Expect(":1", "COPY", "stored", "layered")
	c.addRange("layered", 10_000, 12_000)
	if lines := strings.Count(c.Do("BF.DEBUG", "layered"), "bytes:"); lines != 5 {
		t.Errorf("a stored filter of 2,300 items has %d layers", lines)
	}
	c.Expect(`+"OK"`, "BF.MERGE", "both", "new", "stored")
	c.Expect(`+"OK"`, "BF.MERGE", "stored", "new")
	c.Expect(`+"OK"`, "BF.MERGE", "new", "both")
	for _, key := range []string{"stored", "new", "both"} {
		c.addRange(key, 5000, 8000)
		c.expectFound("BF", key, 8000)
		if found, rate := len(k.named(key).found("item-", 300)), c.filterStat("BF", key, "error-now"); found != 300 || rate > 0.01 {
			t.Errorf("%s has %d of the stored items, at a rate of %g", key, found, rate)
		}
	}
	survivesRestarts(s, func(c *rawConn) string {
		return c.portrait("BF", "stored") + c.portrait("BF", "new") + c.portrait("BF", "both")
	})
}

func TestABusyUnreservedFilterIsDumpedAsItWas(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c, rdb := s.Dial(2), s.Client(3)
	for _, items := range []int{1, 100, 100_000} {
		k := dumpKey{t, rdb, "BF", fmt.Sprint("k", items)}
		c.Do("BF.INSERT", k.name, "ERROR", "1e-9", "ITEMS", "0")
		c.addRange(k.name, 0, items)
		want := c.portrait("BF", k.name)
		next := items
		chunks, err := k.scan(func() {
			c.addRange(k.name, next, next+items/4+1)
			next += items/4 + 1
		})
		if err != nil || len(chunks) < 2 {
			t.Fatalf("%d items: %d chunks, and %v", items, len(chunks), err)
		}
		used := c.infoNumber("used_memory")
		k.named("loaded").load(chunks...)
		c.expectFound("BF", "loaded", items)
		if got := c.portrait("BF", "loaded"); got != want {
			t.Errorf("it was %.300s\nand is loaded as %.300s", want, got)
		}
		c.Expect(":2", "DEL", "loaded", k.name)
		if now := c.infoNumber("used_memory"); now != 0 {
			t.Errorf("%d bytes of %d are still charged", now, used)
		}
	}
}

func TestADumpGivesWayToAddsAtTheMemoryLimit(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c, k := s.Dial(2), dumpKey{t, s.Client(3), "BF", "k"}
	c.Do("BF.INSERT", "k", "ERROR", "1e-9", "ITEMS", "0")
	c.addRange("k", 0, 60_000)
	c.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", fmt.Sprint(c.infoNumber("used_memory")+1000))
	var replies []string
	_, err := k.scan(func() { replies = append(replies, c.Do("BF.ADD", "k", fmt.Sprint("late", len(replies)))) })
	if err == nil || !strings.Contains(err.Error(), "maxmemory") || !slices.Equal(replies, []string{":1"}) {
		t.Errorf("the dump gave %v, and the adds %q", err, replies)
	}
}
