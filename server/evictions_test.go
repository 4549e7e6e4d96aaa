package server

import (
	"strings"
	"testing"
)

// A connection that is told of its eviction lingers, and can be found over a limit again meanwhile.
func TestEvictedClientIsCountedOnce(t *testing.T) {
	onEachCarrier(t, func(t *testing.T, r *rig) {
		c := r.call().send("*2\r\n$4\r\nECHO\r\n$1000000\r\n" + strings.Repeat(".", 200_000))
		c.expect(errClientMemory)
		for _, lingering := range r.clients.list() {
			lingering.evict(overBudget)
		}
		if n := r.traffic.evicted.Load(); n != 1 {
			t.Fatalf("one client was evicted, and %d were counted", n)
		}
	}, "maxmemory-clients", "128kb")
}
