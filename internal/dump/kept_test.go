package dump

import (
	"bytes"
	"sync"
	"testing"

	"winnow/internal/filter/bloom"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// Each dump takes a read lock for each step. One more is given up under no lock, as when it expires.
func TestOverlappingDumpsOfABusyUnreservedFilterEachSeeTheirOwnStart(t *testing.T) {
	f := must(bloom.NewUnreserved(bloom.Settings{Capacity: 100, Error: 1e-12, Expansion: 2}))
	pool := slab.NewPool(0)
	add := func(from, to int) {
		must(f.AddNew(items(from, to), make([]bool, to-from), nil, &value.Edit{Pool: pool}))
	}
	const first = 45_000
	add(0, first)
	var lock sync.RWMutex
	var dumps sync.WaitGroup
	scanner := new(Scanner)
	var dumpers [4]*dumper
	var wanted [4][]byte
	for i := range dumpers {
		lock.RLock()
		wanted[i] = state(f)
		dumpers[i] = started(scanner, f, uint64(i))
		lock.RUnlock()
		if i > 0 { // the first two dumps share one copy
			lock.Lock()
			add(first+(i-1)*3000, first+i*3000)
			lock.Unlock()
		}
		dumps.Go(func() {
			for more := true; more; {
				lock.RLock()
				more = must(dumpers[i].step())
				lock.RUnlock()
			}
		})
	}
	abandoned := started(new(Scanner), f, 9)
	dumps.Go(abandoned.scanner.forgetAll)
	lock.Lock()
	add(first+9000, first+9100)
	lock.Unlock()
	dumps.Wait()

	for i, d := range dumpers {
		if !bytes.Equal(state(load(t, f, d.answers)), wanted[i]) {
			t.Errorf("dump %d is not the filter as it was at its first step", i)
		}
	}
	if used, tables := pool.Budget.Used(), value.Size(f)-f.Overhead(); used != tables || tables <= maxCopy {
		t.Errorf("%d bytes are charged for tables of %d", used, tables)
	}
}
