package store

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"winnow/internal/sketch/cms"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// newSketch returns a value with one table of that many bytes.
func newSketch(tx *Tx, bytes int) *cms.Sketch { return must(cms.New(uint64(bytes/4), 1, tx.Pool())) }

// fill overwrites every word of a value, and logs nothing.
func fill(v value.Value, word uint64) {
	for _, t := range value.Tables(v) {
		words := t.Writable(0, t.Len())
		for i := range words {
			words[i] = word
		}
	}
}

func putFilled(tx *Tx, key []byte, bytes int, word uint64) {
	tx.LockKey(key, true)
	defer tx.Unlock()
	v := newSketch(tx, bytes)
	fill(v, word)
	must(tx.Put(0, key, v, 0))
}

func overwrite(tx *Tx, key []byte, word uint64) {
	e := tx.Get(0, key)
	tx.Update(e, func(*value.Edit) { fill(e.Value(), word) })
}

func TestPutLogsAFilledValueOfAnySize(t *testing.T) {
	s := newBusyStore()
	for _, bytes := range []int{400, 70_000, 3 << 20} {
		putFilled(s.NewTx(0), fmt.Append(nil, bytes), bytes, 7)
	}
	requireSameKeys(t, new(tape).load(t, s.journal.records, 0), s.Store)

	logged, tx := len(s.journal.records), s.NewTx(0)
	tx.Lock(AllLocks(), true)
	must(tx.Put(0, []byte("empty"), newSketch(tx, 3<<20), 0))
	tx.Unlock()
	if size := len(s.journal.records) - logged; size > 100 {
		t.Errorf("an empty value took a record of %d bytes", size)
	}
}

func TestFlushMakesRoomWithinItsTransaction(t *testing.T) {
	s := newBusyStore()
	s.SetMaxMemory(1 << 20)
	tx := s.NewTx(0)
	tx.Lock(AllLocks(), true)
	for db := range 3 {
		must(tx.Put(db, []byte("k"), newSketch(tx, 700_000), 0))
		tx.Flush(db)
	}
	for range 100 {
		must(tx.Put(0, []byte("k"), newSketch(tx, 8), 0))
		tx.Flush(0)
	}
	if len(tx.flushed) != 1 {
		t.Errorf("%d indexes wait to be freed", len(tx.flushed))
	}
	tx.Unlock()
	requireNoLeak(t, s.Store)
}

func TestRecordsCountTowardTheLimitUntilTheirTransactionEnds(t *testing.T) {
	s := newBusyStore()
	s.SetMaxMemory(1 << 20)
	tx := s.NewTx(0)
	tx.Lock(AllLocks(), true)
	var err error
	for i := 0; err == nil && i < 1000; i++ {
		v := newSketch(tx, 10_000)
		fill(v, 1)
		tx.Delete(must(tx.Put(0, []byte("k"), v, 0)))
		err = tx.ChargeRecords(100_000)
		if err == nil {
			err = tx.Pool().Room(20_000)
		}
	}
	tx.Unlock()
	if logged := len(s.journal.records); !errors.Is(err, slab.ErrNoMemory) || logged < 400_000 || logged > 500_000 {
		t.Errorf("after %d bytes of records: %v", logged, err)
	}
	requireNoLeak(t, s.Store)
}

// A slow sink must hold the writers back, whichever way they make the snapshot keep memory.
func TestWritersWaitForASnapshotThatHasFallenBehind(t *testing.T) {
	const total, limit = 16 << 20, 17 << 20
	change := func(tx *Tx, key []byte, _ int) {
		tx.LockKey(key, true)
		overwrite(tx, key, 2)
		tx.Unlock()
	}
	replace := func(tx *Tx, key []byte, bytes int) { putFilled(tx, key, bytes, 2) }
	for name, c := range map[string]struct {
		bytes int
		write func(tx *Tx, key []byte, bytes int)
	}{"copies of small keys": {16 << 10, change}, "notes": {128 << 10, change}, "replaced tables": {128 << 10, replace}} {
		t.Run(name, func(t *testing.T) {
			s := New(testTypes, func() int64 { return 1 })
			defer s.Close()
			s.SetMaxMemory(limit)
			tx, keys := s.NewTx(0), total/c.bytes
			for i := range keys {
				putFilled(tx, fmt.Append(nil, i), c.bytes, 1)
			}
			want := fingerprints(s)
			sn := s.Cut(func() {})
			var written atomic.Int64
			var writer sync.WaitGroup
			writer.Go(func() {
				for i := range keys {
					c.write(tx, fmt.Append(nil, i), c.bytes)
					written.Add(int64(c.bytes))
				}
			})
			within(t, "the wait for a full backlog", func() {
				for !sn.backlog.Full() {
					time.Sleep(time.Millisecond)
				}
			})
			time.Sleep(30 * time.Millisecond)
			if n := written.Load(); n > 9<<20 {
				t.Errorf("%d bytes were overwritten while the snapshot wrote nothing", n)
			}
			tp := &tape{between: func() error { return nil }}
			must(0, sn.Stream(tp))
			within(t, "the writer", writer.Wait)
			got := fingerprints(tp.load(t, nil, 1))
			for k := range want {
				if got[k] != want[k] {
					t.Fatalf("%v is not as it was at the cut", k)
				}
			}
		})
	}
}

func TestATransactionThatOutgrowsTheBacklogFailsTheSnapshot(t *testing.T) {
	s := New(testTypes, func() int64 { return 1 })
	defer s.Close()
	s.SetMaxMemory(17 << 20)
	tx, key := s.NewTx(0), []byte("k")
	putFilled(tx, key, 16<<20, 1)
	sn := s.Cut(func() {})
	tx.LockKey(key, true)
	overwrite(tx, key, 2)
	tx.Unlock()
	tp := &tape{between: func() error { return nil }}
	if err := sn.Stream(tp); !errors.Is(err, slab.ErrOverrun) {
		t.Fatalf("the snapshot ended with %v", err)
	}
	tp.steps = nil
	must(0, s.Cut(func() {}).Stream(tp))
	requireSameKeys(t, tp.load(t, nil, 1), s)
}
