package server

import (
	"runtime/debug"
	"testing"
	"time"

	"winnow/internal/slab"
)

func TestEmbeddedServerLeavesTheRuntimeAlone(t *testing.T) {
	before := debug.SetMemoryLimit(-1)
	s, err := Start(Options{Addr: "127.0.0.1:0", Settings: map[string]string{"dir": t.TempDir(), "maxmemory": "10mb"}})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	time.Sleep(3 * adjustEvery)
	if after := debug.SetMemoryLimit(-1); after != before || slab.HasHeap() {
		t.Errorf("Go's memory limit was %d, and is %d", before, after)
	}
}
