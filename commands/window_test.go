package commands

import (
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/rs/zerolog"

	"winnow/internal/vfs"
	"winnow/persistence"
)

// openBench starts an engine on the files in path, at a time. The function that it returns stops it.
func openBench(t *testing.T, path string, nowMs int64) (*bench, func(save bool)) {
	t.Helper()
	b := newBench(t, map[string]string{"appendfsync": "no"})
	b.nowMs = nowMs
	dir, err := vfs.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	b.store.SetJournal(nil)
	keeper := persistence.New(dir, b.store, b.Config, zerolog.Nop())
	if err := keeper.Load(); err != nil {
		t.Fatal(err)
	}
	b.Sweep()
	return b, func(save bool) {
		if err := keeper.Close(save); err != nil {
			t.Fatal(err)
		}
	}
}

// The bounds of a window hold through the commands, the sweeper and real files too.
func TestWindowBoundsAcrossRestartsAndClockJumps(t *testing.T) {
	const window = 10_000
	for seed := range uint64(4) {
		rng, path := rand.New(rand.NewPCG(seed, 3)), t.TempDir()
		b, stop := openBench(t, path, 1_800_000_000_000+rng.Int64N(window))
		b.do("BF.RESERVE", "w", "1e-9", "4", "WINDOW", "10")
		// age is the time since an item's last add; settled, since then or since the clock last went back.
		age, settled := map[string]int64{}, map[string]int64{}
		for range 400 {
			step := rng.Int64N([]int64{3, window / 4, window, 3 * window}[rng.IntN(4)])
			switch choice := rng.IntN(40); {
			case choice < 3:
				b.nowMs -= step
				clear(settled)
			case choice < 15:
				b.nowMs += step
				for item := range age {
					age[item] += step
					settled[item] += step
				}
			default:
				item := strconv.Itoa(rng.IntN(20))
				b.do("BF.ADD", "w", item)
				age[item], settled[item] = 0, 0
			}
			if rng.IntN(40) == 0 {
				stop(rng.IntN(2) == 0)
				b, stop = openBench(t, path, b.nowMs)
			} else if len(settled) == 0 || rng.IntN(2) == 0 {
				b.Sweep()
			}
			for item := range age {
				found := b.do("BF.EXISTS", "w", item) == ":1\r\n"
				if !found && age[item] <= window || found && 10*settled[item] >= 11*window {
					t.Fatalf("seed %d: found is %v at age %d (%d settled)", seed, found, age[item], settled[item])
				}
			}
		}
		stop(false)
	}
}
