package store

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"winnow/internal/slab"
)

func newLimitedStore(t *testing.T, limit int64) (*Store, *Tx) {
	s := New(testTypes, func() int64 { return 1 })
	t.Cleanup(s.Close)
	s.SetMaxMemory(limit)
	return s, s.NewTx(0)
}

func newTape() *tape { return &tape{between: func() error { return nil }} }

func TestEachOverrunHoldsMoreWritersBackUntilASnapshotSucceeds(t *testing.T) {
	s, tx := newLimitedStore(t, 17<<20)
	key := []byte("k")
	putFilled(tx, key, 16<<20, 1)
	var finished atomic.Int64
	var writers sync.WaitGroup
	write := func(lock func(*Tx)) {
		tx := s.NewTx(0)
		lock(tx)
		overwrite(tx, key, 2)
		tx.Unlock()
		finished.Add(1)
	}
	large := func() { write(func(tx *Tx) { tx.Lock(AllLocks(), true) }) }
	oneKey := func() { write(func(tx *Tx) { tx.LockKey(key, true) }) }
	requireOverrun := func(sn *Snapshot) {
		if err := sn.Stream(newTape()); !errors.Is(err, slab.ErrOverrun) {
			t.Fatalf("the snapshot ended with %v", err)
		}
	}
	requireFinished := func(want int64) {
		time.Sleep(20 * time.Millisecond)
		if got := finished.Load(); got != want {
			t.Errorf("%d writers have finished, and %d should have", got, want)
		}
	}

	sn := s.Cut(func() {})
	within(t, "the first writer", large)
	requireOverrun(sn)

	sn = s.Cut(func() {})
	writers.Go(large)
	requireFinished(1)
	within(t, "a writer of one key", oneKey)
	requireOverrun(sn)
	within(t, "the writer that was held back", writers.Wait)

	// These begin before the cut, and get their shards after it.
	sn = s.Cut(func() {
		writers.Go(large)
		writers.Go(oneKey)
		writers.Go(func() { s.NewTx(0).EachKey(0, [][]byte{[]byte("absent")}, true, nil, func(int) { finished.Add(1) }) })
		time.Sleep(10 * time.Millisecond)
	})
	requireFinished(3)
	must(0, sn.Stream(newTape()))
	within(t, "the writers that were held back", writers.Wait)

	sn = s.Cut(func() {})
	within(t, "a writer after the snapshot that succeeded", large)
	requireOverrun(sn)
}

func TestLongNamesAtTheLimitDoNotFailASnapshot(t *testing.T) {
	s, tx := newLimitedStore(t, 17<<20)
	putFilled(tx, bytes.Repeat([]byte("n"), 16<<20), 8, 1)
	tp := newTape()
	must(0, s.Cut(func() {}).Stream(tp))
	requireSameKeys(t, tp.load(t, nil, 1), s)
}

func TestASnapshotGivesWayToATransactionThatFillsWhatItFreed(t *testing.T) {
	const total = 24 << 20
	for name, c := range map[string]struct {
		oldBytes, newBytes int
		fill               bool
		want               error
	}{
		"mapped tables":           {total, total, true, slab.ErrOverrun},
		"mapped, and left empty":  {total, total, false, nil},
		"tables on the heap":      {1 << 20, 1 << 20, false, slab.ErrOverrun},
		"keys that it has copied": {16 << 10, total, false, slab.ErrOverrun},
	} {
		t.Run(name, func(t *testing.T) {
			s, tx := newLimitedStore(t, total+1<<20)
			for i := range total / c.oldBytes {
				putFilled(tx, fmt.Append(nil, i), c.oldBytes, 1)
			}
			sn := s.Cut(func() {})
			tx.Lock(AllLocks(), true)
			tx.Flush(0)
			for i := range total / c.newBytes {
				e := must(tx.Put(0, fmt.Append(nil, i), newSketch(tx, c.newBytes), 0))
				if c.fill {
					fill(e.Value(), 2)
				}
			}
			if c.want != nil && sn.backlog.Full() && c.oldBytes == total {
				t.Error("the snapshot still holds the old table")
			}
			var writer sync.WaitGroup
			writer.Go(tx.Unlock)
			if err := sn.Stream(newTape()); !errors.Is(err, c.want) {
				t.Errorf("the snapshot ended with %v", err)
			}
			within(t, "the writer", writer.Wait)
		})
	}
}
