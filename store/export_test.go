package store

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"sync"
	"testing"
	"time"

	"winnow/internal/slab"
	"winnow/internal/slots"
)

// movingTag is the hash tag of the keys that move. stayingTag is in another slot of the same shard.
const movingTag, stayingTag = "{k}", "{k332}"

func movingSlot() *slots.Set {
	slot := slots.Of([]byte(movingTag))
	return slots.Range{First: slot, Last: slot}.Set()
}

func newSlotStore() *busyStore {
	s := newBusyStore()
	s.UseSlots()
	return s
}

func (s *busyStore) newTagMeddler(seed uint64, tag string) *meddler {
	m := s.newMeddler(seed)
	m.prefix = tag
	m.databases = 1
	return m
}

func (m *meddler) changeKeys(changes int) {
	for range changes {
		m.changeKey(m.rng.IntN(len(makers)))
	}
}

func importAll(im *Import, records []byte) (err error) {
	for len(records) > 0 && err == nil {
		records, _, err = im.Apply(records, func() error { return nil })
	}
	return err
}

func TestImportGivesTheExportedKeysBitForBit(t *testing.T) {
	if a, b := slots.Of([]byte(movingTag)), slots.Of([]byte(stayingTag)); a == b || a/slotsPerShard != b/slotsPerShard {
		t.Fatalf("the tags are in the slots %d and %d", a, b)
	}
	for seed := range uint64(3) {
		source, target := newSlotStore(), newSlotStore()
		moving, staying := source.newTagMeddler(seed, movingTag), source.newTagMeddler(seed+100, stayingTag)
		moving.changeKeys(100)
		staying.changeKeys(20)

		// The target's clock is far ahead, and a snapshot of it is cut halfway through a table.
		target.clock.Add(1_000_000)
		target.ShowSlots(slots.All.Set().Without(movingSlot()))
		im := target.NewImport(movingSlot())
		var targetCut *Snapshot
		var position uint64
		x := source.Export(movingSlot())
		must(0, x.Stream(func(records []byte) error {
			moving.changeKeys(3)
			staying.changeKeys(1)
			err := importAll(im, records)
			target.NewSweeper().Sweep()
			if records[0] == opChunk && targetCut == nil {
				targetCut, position = target.cut()
			}
			return err
		}))
		moving.changeKeys(50)
		must(0, importAll(im, must(x.TakeChanges(nil))))
		x.Close()
		tp := &tape{between: func() error { return nil }}
		must(0, targetCut.Stream(tp))

		if shown := fingerprints(target.Store); len(shown) > 0 || target.ShownKeys(movingSlot()) > 0 || target.CountKeys(movingSlot()) != source.CountKeys(movingSlot()) {
			t.Fatalf("the target shows %d keys, and hides %d of %d", len(shown), target.CountKeys(movingSlot()), source.CountKeys(movingSlot()))
		}
		target.ShowSlots(nil)
		source.clock.Store(0) // so that no key has expired
		target.clock.Store(0)
		want := fingerprints(source.Store)
		maps.DeleteFunc(want, func(k dbKey, _ string) bool { return !strings.HasPrefix(k.name, movingTag) })
		if got := fingerprints(target.Store); len(want) == 0 || !maps.Equal(got, want) {
			t.Fatalf("the target has\n%v\nand should have\n%v", got, want)
		}
		requireSameKeys(t, tp.load(t, target.journal.records[position:], 0), target.Store)
	}
}

func TestFlushEndsAnExportAndAnImport(t *testing.T) {
	s := newSlotStore()
	m := s.newTagMeddler(1, movingTag)
	m.changeKeys(5)
	im := s.NewImport(movingSlot())
	x := s.Export(movingSlot())
	defer x.Close()
	must(0, x.Stream(func([]byte) error { return nil }))
	m.tx.Lock(AllLocks(), true)
	m.tx.Flush(0)
	m.tx.Unlock()
	if _, err := x.TakeChanges(nil); !errors.Is(err, errFlushed) || !errors.Is(im.Check(), errFlushed) || s.CountKeys(movingSlot()) != 0 {
		t.Fatalf("after a flush, the export says %v and the import %v, and the slot has %d keys", err, im.Check(), s.CountKeys(movingSlot()))
	}
}

func TestImportStopsAtTheMemoryLimit(t *testing.T) {
	source, target := newSlotStore(), newSlotStore()
	source.newTagMeddler(1, movingTag).changeKeys(100)
	target.SetMaxMemory(source.Stats().Used / 2)
	im := target.NewImport(movingSlot())
	x := source.Export(movingSlot())
	defer x.Close()
	if err := x.Stream(func(records []byte) error { return importAll(im, records) }); !errors.Is(err, slab.ErrNoMemory) {
		t.Fatalf("the import ended with %v", err)
	}
	requireSameKeys(t, new(tape).load(t, target.journal.records, 1000), target.Store)
}

func TestPurgeDeletesOnlyTheKeysOfItsSlots(t *testing.T) {
	s := newSlotStore()
	s.newTagMeddler(2, stayingTag).changeKeys(20)
	want := fingerprints(s.Store)
	s.newTagMeddler(1, movingTag).changeKeys(20)
	tx := s.NewTx(0)
	for cursor := tx.PurgeSlots(0, movingSlot); cursor != 0; {
		cursor = tx.PurgeSlots(cursor, movingSlot)
	}
	if got := fingerprints(s.Store); !maps.Equal(got, want) {
		t.Fatalf("%d keys are left, and should be %d", len(got), len(want))
	}
}

func TestAChangeThatDoesNotFitIsRefusedBeforeItTakesTheMemory(t *testing.T) {
	key := []byte(movingTag)
	var items [][]byte
	for i := range 20_000 {
		items = append(items, fmt.Append(nil, i))
	}
	for name, change := range map[string]func(*Tx, *Entry){
		"a copy": func(tx *Tx, e *Entry) { must(0, tx.Copy(e, 0, []byte(movingTag+"copy"))) },
		"growth": func(tx *Tx, e *Entry) { addItems(tx, e, items) },
	} {
		source, target := newSlotStore(), newSlotStore()
		tx := source.NewTx(0)
		tx.LockKey(key, true)
		e := must(tx.Put(0, key, bloomMaker(10_000)(tx.Pool()), 0))
		tx.Unlock()
		limit := source.Stats().Used * 3 / 2
		target.SetMaxMemory(limit)
		im := target.NewImport(movingSlot())
		x := source.Export(movingSlot())
		must(0, x.Stream(func(records []byte) error { return importAll(im, records) }))
		tx.LockKey(key, true)
		change(tx, e)
		tx.Unlock()
		err := importAll(im, must(x.TakeChanges(nil)))
		if used := target.Stats().Used; !errors.Is(err, slab.ErrNoMemory) || used > limit {
			t.Errorf("%s: the import ended with %v, and holds %d bytes of %d", name, err, used, limit)
		}
		requireSameKeys(t, new(tape).load(t, target.journal.records, 1000), target.Store)
	}
}

func TestAnOverrunExportHoldsBackTheWritersOfItsShardsNextTime(t *testing.T) {
	s := newTestStore()
	s.UseSlots()
	s.SetMaxMemory(17 << 20)
	key := []byte(movingTag)
	putFilled(s.NewTx(0), key, 16<<20, 1)
	write := func() {
		tx := s.NewTx(0)
		tx.Lock(SlotLocks(movingSlot()), true)
		overwrite(tx, key, 3)
		tx.Unlock()
	}
	discard := func([]byte) error { return nil }
	x := s.Export(movingSlot())
	x.Close()
	write()
	if err := x.Stream(discard); !errors.Is(err, slab.ErrOverrun) {
		t.Fatalf("the first export ended with %v", err)
	}

	x = s.Export(movingSlot())
	x.Close()
	var writer sync.WaitGroup
	writer.Go(write)
	within(t, "a writer on another shard", func() {
		tx := s.NewTx(0)
		tx.Lock(SlotLocks(slots.Range{}.Set()), true)
		tx.Unlock()
	})
	time.Sleep(20 * time.Millisecond)
	if err := x.Stream(discard); err != nil {
		t.Errorf("the second export ended with %v", err)
	}
	within(t, "the writer that was held back", writer.Wait)
}
