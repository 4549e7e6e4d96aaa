package store

import (
	"fmt"
	"slices"
	"sync"
	"testing"

	"winnow/internal/value"
)

// keysApart returns keys that each have a shard of their own.
func keysApart(s *Store, n int) (keys [][]byte) {
	var taken Locks
	for i := 0; len(keys) < n; i++ {
		key := fmt.Append(nil, i)
		if shard := s.placeOf(key).shard; !taken.has(shard) {
			taken.add(shard)
			keys = append(keys, key)
		}
	}
	return keys
}

func TestEachKeyHoldsNothingWhileItWaits(t *testing.T) {
	s, tx := newLimitedStore(t, 0)
	keys := keysApart(s, 3)
	for _, key := range keys {
		putFilled(tx, key, 8, 1)
	}
	tx.LockKey(keys[1], true)
	var lookedAhead, ran []int
	firstRan := make(chan struct{})
	var batch sync.WaitGroup
	batch.Go(func() {
		s.NewTx(0).EachKey(0, keys, true, func(i int, _ value.Value) { lookedAhead = append(lookedAhead, i) }, func(i int) {
			ran = append(ran, i)
			if i == 0 {
				close(firstRan)
			}
		})
	})
	within(t, "writing to the other keys", func() {
		<-firstRan
		putFilled(s.NewTx(0), keys[0], 8, 2)
		putFilled(s.NewTx(0), keys[2], 8, 2)
	})
	tx.Unlock()
	within(t, "the batch", batch.Wait)
	if !slices.Equal(lookedAhead, []int{0, 2}) || !slices.Equal(ran, []int{0, 1, 2}) {
		t.Errorf("it looked ahead for %v, and ran %v", lookedAhead, ran)
	}
}

func TestEachKeyKeepsSeenTrue(t *testing.T) {
	s, writer := newLimitedStore(t, 0)
	s.SetJournal(new(memoryJournal))
	s.NewReplica()
	keys := keysApart(s, 3)
	noAhead := func(int, value.Value) {}
	for i, key := range keys {
		writer.EachKey(0, keys, true, noAhead, func(at int) {
			if at == i {
				must(writer.Put(0, key, newSketch(writer, 8), 0))
			}
		})
		reader := s.NewTx(0)
		reader.EachKey(0, [][]byte{[]byte("absent"), key}, false, noAhead, func(int) {})
		if reader.Seen == 0 || reader.Seen != writer.Position {
			t.Errorf("key %d: the reader has seen %d, and the change ends at %d", i, reader.Seen, writer.Position)
		}
	}
}

func TestADeadlineThatIsPushedBackIsKept(t *testing.T) {
	now := int64(1)
	s := New(testTypes, func() int64 { return now })
	defer s.Close()
	tx, sweeper := s.NewTx(0), s.NewSweeper()
	key := []byte("k")
	putFilled(tx, key, 8, 1)
	tx.LockKey(key, true)
	tx.SetDeadline(tx.Get(0, key), 10)
	tx.SetDeadline(tx.Get(0, key), 20)
	tx.Unlock()
	for _, step := range []struct{ now, keys int64 }{{10, 1}, {19, 1}, {20, 0}} {
		now = step.now
		within(t, "a sweep", func() { sweeper.Sweep() })
		if st := s.Stats(); st.Keys[0] != step.keys || st.Deadlines[0] != step.keys {
			t.Errorf("at %d there are %d keys and %d deadlines, want %d", now, st.Keys[0], st.Deadlines[0], step.keys)
		}
	}
}
