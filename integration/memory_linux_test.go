package integration

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// These tests hold the server's peak resident memory to the bounds in docs/limits.md.

const (
	boundSlack   = 50_000_000
	clientsLimit = 16 * mebibyte
)

// boundedServer starts a server with a maxmemory of that many MiB.
func boundedServer(t *testing.T, limit int, flags ...string) (*instance, *rawConn) {
	heavy(t)
	s := startServer(t, append(flags, "--maxmemory", fmt.Sprint(limit*mebibyte), "--maxmemory-clients", fmt.Sprint(clientsLimit))...)
	return s, s.Dial(2)
}

func requirePeakWithin(s *instance, bound int64) {
	s.t.Helper()
	peak := peakResident(s)
	s.t.Logf("the peak is %d MB, and the bound %d MB", peak/1e6, bound/1e6)
	if peak > bound {
		s.t.Fail()
	}
}

func requireWithinMaxMemory(s *instance) {
	s.t.Helper()
	requirePeakWithin(s, s.Dial(2).infoNumber("maxmemory")*115/100+clientsLimit+boundSlack)
}

func requireWithinUsedMemory(s *instance) {
	s.t.Helper()
	requirePeakWithin(s, s.Dial(2).infoNumber("used_memory")*125/100+boundSlack)
}

// forEachKey sends lines of commands for each number below keys, which takes the
// place of #. It returns how many were refused for want of memory, and allows no other error.
func (c *rawConn) forEachKey(keys int, lines ...string) (refused int) {
	c.t.Helper()
	const batch = 500
	template := strings.Join(lines, "\r\n") + "\r\n"
	for from := 0; from < keys; from += batch {
		var text strings.Builder
		count := min(batch, keys-from)
		for i := range count {
			text.WriteString(strings.ReplaceAll(template, "#", fmt.Sprint(from+i)))
		}
		c.Send(text.String())
		for range count * len(lines) {
			reply := c.Reply()
			if strings.HasPrefix(reply, `-"OOM`) {
				refused++
			} else if reply[0] == '-' {
				c.t.Fatalf("%q: %s", lines, reply)
			}
		}
	}
	return refused
}

// repeatInTransaction runs lines that many times in one transaction, and returns the reply to EXEC.
func (c *rawConn) repeatInTransaction(times int, lines ...string) string {
	c.t.Helper()
	c.Expect(`+"OK"`, "MULTI")
	c.forEachKey(times, lines...)
	return c.Do("EXEC")
}

func TestResidentMemoryWhileFiltersAreReplaced(t *testing.T) {
	s, c := boundedServer(t, 0)
	for range 4 {
		c.forEachKey(1500, "DEL f#", "BF.RESERVE f# 0.01 100000", "BF.MADD f# a b c d e f g h i j k l m n o p")
	}
	requireWithinUsedMemory(s)
}

func TestResidentMemoryWhileWindowsMoveOn(t *testing.T) {
	s, c := boundedServer(t, 0)
	c.forEachKey(400, "BF.RESERVE f# 0.01 100000 WINDOW 1")
	for round := range 12 {
		c.forEachKey(400, fmt.Sprintf("BF.MADD f# %d a b c d e f g h i j k l m n o p", round))
		time.Sleep(250 * time.Millisecond)
	}
	requireWithinUsedMemory(s)
}

func TestResidentMemoryWhileSmallKeysAreReplaced(t *testing.T) {
	s, c := boundedServer(t, 0, "--appendonly", "no")
	for range 2 {
		c.forEachKey(250_000, "DEL k#", "BF.ADD k# x")
	}
	requireWithinUsedMemory(s)
}

func TestResidentMemoryWithTablesThatTheHeapRoundsUp(t *testing.T) {
	s, c := boundedServer(t, 400)
	refused := c.forEachKey(13_000, "CMS.INITBYDIM s# 8200 1")
	if refused == 0 {
		t.Fatal("maxmemory was not reached")
	}
	keys := 13_000 - refused - 100 // a few less than there are
	for range 2 {
		// The merge touches every page of the table.
		c.forEachKey(keys, "DEL s#", "CMS.INITBYDIM s# 8200 1", "CMS.MERGE s# 1 s#")
	}
	requireWithinMaxMemory(s)
	requireWithinUsedMemory(s)
}

func TestResidentMemoryWhenOneLargeFilterReplacesOthers(t *testing.T) {
	s, c := boundedServer(t, 200)
	for range 2 { // the second time, the heap's pages have all been touched
		c.forEachKey(1400, "DEL f#", "BF.RESERVE f# 0.01 100000")
	}
	for range 3 {
		reply := c.repeatInTransaction(1, "FLUSHDB", "BF.RESERVE f 0.01 140000000")
		if reply != `[ +"OK" +"OK" ]` {
			t.Fatal(reply)
		}
	}
	requireWithinMaxMemory(s)
}

func TestResidentMemoryInTransactionsThatMakeAndDropKeys(t *testing.T) {
	s, c := boundedServer(t, 0)
	c.Do(itemCommand("PFADD dense", 0, 10_000)...)
	count := c.Do("PFCOUNT", "dense")
	for _, lines := range [][]string{{"PFMERGE d dense", "DEL d"}, {"SELECT 1", "PFADD a x", "FLUSHDB", "SELECT 0"}} {
		if reply := c.repeatInTransaction(4000, lines...); strings.Contains(reply, `-"`) {
			t.Fatalf("%q was refused: %.200s", lines, reply)
		}
	}
	requireWithinUsedMemory(s)
	c.Expect(`+"OK"`, "PFMERGE", "d", "dense")
	s.Kill()
	s.Restart()
	s.Dial(2).Expect(count, "PFCOUNT", "d")
}

func TestResidentMemoryInATransactionOfLargeRecords(t *testing.T) {
	s, c := boundedServer(t, 32)
	c.Expect(`+"OK"`, "TDIGEST.CREATE", "source", "COMPRESSION", "5000")
	add := []string{"TDIGEST.ADD", "source"}
	for i := range 3000 {
		add = append(add, fmt.Sprint(i))
	}
	c.Expect(`+"OK"`, add...)
	c.Expect(`+"OK"`, "TDIGEST.MERGE", "d", "1", "source")
	reply := c.repeatInTransaction(10_000, "TDIGEST.MERGE d 1 source OVERRIDE")
	if !strings.HasPrefix(reply, `[ +"OK"`) || !strings.Contains(reply, `-"OOM`) {
		t.Errorf("the reply is %.40s ... %s", reply, reply[max(0, len(reply)-200):])
	}
	requireWithinMaxMemory(s)
	c.Expect(`+"OK"`, "TDIGEST.MERGE", "d", "1", "source", "OVERRIDE")
}

func TestResidentMemoryWhileSnapshotsRun(t *testing.T) {
	for name, load := range map[string]struct {
		keys          int
		create, write []string
	}{
		"small t-digests": {12_000, []string{"TDIGEST.CREATE k#"}, []string{"TDIGEST.ADD k# 9 8 7 6 5 4 3 2 1 9 8 7 6 5 4 3 2 1"}},
		"overwritten":     {900, []string{"CMS.INITBYDIM k# 32768 1", "CMS.INCRBY k# a 1"}, []string{"CMS.MERGE k# 1 k#"}},
		"replaced":        {40, []string{"CF.RESERVE k# 2000000", "CF.ADD k# a"}, []string{"CF.CLEAR k#", "CF.ADD k# a"}},
	} {
		t.Run(name, func(t *testing.T) {
			s, c := boundedServer(t, 0)
			c.forEachKey(load.keys, load.create...)
			c.forEachKey(load.keys, load.write...)
			used := c.infoNumber("used_memory")
			c.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", fmt.Sprint(used+mebibyte))
			saver := s.Dial(2)
			for range 2 {
				saver.Send("SAVE\r\n")
				for range 3 {
					if refused := c.forEachKey(load.keys, load.write...); refused > 0 {
						t.Fatalf("%d writes were refused", refused)
					}
				}
				saver.expectReplies(`+"OK"`)
			}
			requireWithinMaxMemory(s)
		})
	}
}

func TestResidentMemoryOfAMillionUnreservedFilters(t *testing.T) {
	s, c := boundedServer(t, 0)
	c.forEachKey(1_000_000, "BF.ADD visitor:# x")
	peak := peakResident(s)
	t.Logf("the peak was %d bytes", peak)
	if peak > 210_000_000 {
		t.Error("that is over 210 MB")
	}
}

func TestResidentMemoryWhileAnUnreservedFilterGrows(t *testing.T) {
	s, c := boundedServer(t, 0)
	c.addRange("k", 0, 10_000_000)
	requireWithinUsedMemory(s)
}
