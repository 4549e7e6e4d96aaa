package commands

import (
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"testing"
)

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestACountingFilterOfOneItemTakesAtMost300Bytes(t *testing.T) {
	const keys, most = 20_000, 300
	b := newBench(t, nil)
	b.do("CF.ADD", "user:000000000", "a")
	told, err := strconv.Atoi(strings.Trim(b.do("MEMORY", "USAGE", "user:000000000"), ":\r\n"))
	before := liveHeap()
	for i := range keys {
		b.do("CF.ADD", fmt.Sprintf("user:%09d", i+1), "a")
	}
	if held := (liveHeap() - before) / keys; err != nil || told > most || held > most {
		t.Errorf("MEMORY USAGE says %d bytes (%v), and the heap holds %d", told, err, held)
	}
}

// The adds that a filter was reserved for must not need memory.
func TestAReservedCountingFilterTakesItsMemoryAtOnce(t *testing.T) {
	b := newBench(t, map[string]string{"templates": `[{prefix: "t", capacity: 1024}]`})
	for _, command := range []string{"CF.RESERVE r 1024", "CF.INSERT i CAPACITY 1024 ITEMS a", "CF.ADD t a"} {
		before := b.store.Stats().Used
		b.do(strings.Fields(command)...)
		if took := b.store.Stats().Used - before; took < 1024 {
			t.Errorf("%s took %d bytes", command, took)
		}
	}
}
