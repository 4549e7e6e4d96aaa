package integration

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
)

// These tests hold resident memory to its bound under loads that are made to pass it.

func TestResidentMemoryWhileManyClientsListEveryKey(t *testing.T) {
	s, c := boundedServer(t, 100, "--appendonly", "no")
	c.forEachKey(500_000, "PFADD key:#")
	var clients sync.WaitGroup
	for range 40 {
		lister := s.Dial(2)
		lister.Send("KEYS *\r\nQUIT\r\n")
		clients.Go(func() { _, _ = io.Copy(io.Discard, lister.in) }) // most are disconnected
	}
	clients.Wait()
	requireWithinMaxMemory(s)
	if reply := c.Do("KEYS", "key:49999?"); strings.Count(reply, "key:") != 10 {
		t.Errorf("afterwards KEYS answers %.200s", reply)
	}
}

func TestResidentMemoryWhenScatteredKeysGiveWayToOtherSizes(t *testing.T) {
	for name, refill := range map[string]struct {
		keys int
		line string
	}{
		"on the heap": {2700, "COPY seed b#"},
		"mapped":      {1, "CMS.INITBYDIM b# 44000000 1"},
	} {
		t.Run(name, func(t *testing.T) {
			s, c := boundedServer(t, 200, "--appendonly", "no")
			// Seven of these tables share a run of pages, and one of the seven stays.
			var create, remove []string
			for i := range 7 {
				create = append(create, fmt.Sprintf("CMS.INITBYDIM a%d:# 1728 1", i))
				remove = append(remove, fmt.Sprintf("DEL a%d:#", i))
			}
			const groups = 3800
			c.forEachKey(groups, create...)
			c.forEachKey(groups, remove[1:]...)
			c.Expect(`+"OK"`, "CMS.INITBYDIM", "seed", "16384", "1")
			if c.forEachKey(refill.keys, refill.line) == 0 {
				t.Error("nothing was refused")
			}
			if reply := c.Do("CMS.INITBYDIM", "large", "20000000", "1"); !strings.Contains(reply, "gaps") {
				t.Errorf("the refusal does not name the gaps: %s", reply)
			}
			requireWithinMaxMemory(s)

			c.forEachKey(groups, remove[0])
			if refused := c.forEachKey(refill.keys, "DEL b#", refill.line); refused > 0 {
				t.Errorf("%d keys were refused once the gaps had gone", refused)
			}
			requireWithinMaxMemory(s)
		})
	}
}

func TestKeysOfALikeSizeFillTheGaps(t *testing.T) {
	s, c := boundedServer(t, 200, "--appendonly", "no")
	create := []string{"CMS.INITBYDIM a# 1728 1", "CMS.INITBYDIM b# 1728 1", "CMS.INITBYDIM c# 1728 1", "CMS.INITBYDIM d# 1728 1"}
	const groups = 7200
	refused := c.forEachKey(groups, create...)
	c.forEachKey(groups, "DEL a# b# c#")
	refused += c.forEachKey(groups, create[:3]...)
	refused += c.forEachKey(groups, "DEL a#", create[0], "DEL c#", create[2])
	if used := c.infoNumber("used_memory"); refused > 0 || used < 190*mebibyte {
		t.Errorf("%d keys were refused, with %d bytes in use", refused, used)
	}
	requireWithinMaxMemory(s)
}

func TestResidentMemoryWhileDumpsAreLeftUnfinished(t *testing.T) {
	s, c := boundedServer(t, 8)
	long := strings.Repeat("n", 100_000)
	for _, key := range []string{"short", long} {
		c.Expect(`+"OK"`, "CF.RESERVE", key, "100000")
		for range 800 {
			if reply := c.Do("CF.SCANDUMP", key, "0"); reply[0] != '[' {
				t.Fatal(reply)
			}
		}
	}
	requireWithinMaxMemory(s)
}

// Each transaction replaces more than a snapshot has room to keep.
func TestSnapshotsSucceedWhileTransactionsReplaceAllTheData(t *testing.T) {
	const create, count, fill = "CMS.INITBYDIM k 25000000 1", "CMS.INCRBY k a 1", "CMS.MERGE k 1 k WEIGHTS 2"
	for name, lines := range map[string][]string{"overwritten": {"DEL none", fill}, "replaced": {"DEL k", create, count, fill}} {
		t.Run(name, func(t *testing.T) {
			s, c := boundedServer(t, 100)
			c.forEachKey(1, create, count)
			saver := s.Dial(2)
			saved := make(chan string, 1)
			go func() {
				reply, _ := saver.Try("SAVE")
				saved <- reply
			}()
			for rounds := 0; len(saved) == 0 && rounds < 25; rounds++ {
				if reply := c.repeatInTransaction(1, lines...); strings.Contains(reply, `-"`) {
					t.Fatal(reply)
				}
			}
			if reply := <-saved; reply != `+"OK"` {
				t.Fatalf("SAVE answers %s", reply)
			}
			requireWithinMaxMemory(s)
			want := c.Do("CMS.QUERY", "k", "a")
			s.Kill()
			s.Restart()
			s.Dial(2).Expect(want, "CMS.QUERY", "k", "a")
		})
	}
}
