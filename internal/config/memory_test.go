package config

import "testing"

func TestAutoLimitsKeepResidentMemoryInsideTheContainer(t *testing.T) {
	for machine := int64(256_000_000); machine < 1<<40; machine += machine / 7 {
		data := autoMemory(machine)
		if bound := data*115/100 + autoClientsMemory(machine) + 50_000_000; bound > machine || data < machine/2 {
			t.Errorf("with %d bytes, maxmemory is %d and the bound %d", machine, data, bound)
		}
	}
	for machine, want := range map[int64]int64{0: 0, 32 << 20: 8 << 20, 8 << 30: 6 << 30} {
		if got := autoMemory(machine); got != want {
			t.Errorf("with %d bytes, maxmemory is %d", machine, got)
		}
	}
}
