package store

import (
	"math/rand/v2"
	"sync"
	"testing"
	"time"
)

// within fails the test if f has not returned after a wait that only a deadlock uses up.
func within(t *testing.T, what string, f func()) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		f()
	}()
	select {
	case <-done:
	case <-time.After(time.Minute):
		t.Fatalf("%s did not end", what)
	}
}

func TestWaitingForABusyShardLeavesTheOthersFree(t *testing.T) {
	lockAll := func(s *Store) {
		tx := s.NewTx(0)
		tx.Lock(AllLocks(), true)
		tx.Unlock()
	}
	cut := func(s *Store) { must(0, s.Cut(func() {}).Stream(new(tape))) }
	for _, takeAll := range []func(*Store){lockAll, cut} {
		for _, busyWrites := range []bool{false, true} {
			s := newBusyStore().Store
			// The taker first waits for an early shard. The last becomes busy only after it has begun.
			early, busy := &s.shards[0], &s.shards[shardCount-1]
			early.mu.RLock()
			var taker sync.WaitGroup
			taker.Go(func() { takeAll(s) })
			within(t, "the wait for the taker to begin", func() {
				for early.tryLock(false) {
					early.unlock(false)
					time.Sleep(time.Millisecond)
				}
			})
			busy.lock(busyWrites)
			early.mu.RUnlock()
			within(t, "writing to the other shards", func() {
				for i := range shardCount - 1 {
					s.shards[i].lock(true)
					s.shards[i].unlock(true)
				}
			})
			busy.unlock(busyWrites)
			within(t, "taking every shard", taker.Wait)
		}
	}
}

func TestOverlappingSlowTransactionsAllFinishAndExcludeEachOther(t *testing.T) {
	const workers, rounds, shards = 6, 15, 4
	s := newBusyStore()
	var counts [shards]int
	var want [workers][shards]int
	var running sync.WaitGroup
	for w := range workers {
		running.Go(func() {
			rng, tx := rand.New(rand.NewPCG(uint64(w), 0)), s.NewTx(0)
			for range rounds {
				var locks Locks
				mine := rng.Perm(shards)[:1+rng.IntN(shards)]
				for _, i := range mine {
					locks.add(uint8(i))
				}
				tx.Lock(locks, true)
				for _, i := range mine {
					before := counts[i]
					time.Sleep(firstPatience / 2)
					counts[i] = before + 1
					want[w][i]++
				}
				tx.Unlock()
			}
		})
	}
	within(t, "the transactions", running.Wait)
	for i, count := range counts {
		for w := range workers {
			count -= want[w][i]
		}
		if count != 0 {
			t.Errorf("shard %d lost %d updates", i, -count)
		}
	}
}

func TestASecondCutWaitsForTheFirstSnapshot(t *testing.T) {
	s := newBusyStore()
	s.newMeddler(1).meddle(50)
	first, _ := s.cut()
	second := make(chan *Snapshot, 1)
	go func() { second <- s.Cut(func() {}) }()
	select {
	case <-second:
		t.Fatal("two snapshots ran at once")
	case <-time.After(20 * time.Millisecond):
	}
	for _, next := range []func() *Snapshot{func() *Snapshot { return first }, func() *Snapshot { return <-second }} {
		tp := &tape{between: func() error { return nil }}
		must(0, next().Stream(tp))
		requireSameKeys(t, tp.load(t, nil, s.clock.Load()), s.Store)
	}
}
