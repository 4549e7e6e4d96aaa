package counting

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// replayAdds applies the log that format 1 wrote for n adds of an item.
func (r *rig) replayAdds(item []byte, n int) {
	r.t.Helper()
	j := journal{Edit: new(value.Edit)}
	for range n {
		j.item(opAdd, 0, value.Hash(item, 0))
	}
	if err := r.Apply(j.Log, r.e.Pool); err != nil {
		r.t.Fatal(err)
	}
}

func TestRoundsOfRepeatsAndDeletesLeaveTheRateAndTheCapacity(t *testing.T) {
	const capacity, rate, trials = 1000, 0.01, 20_000
	for _, s := range []Settings{fixed(Bloom, capacity, rate), fixed(Cuckoo, capacity, rate), growing(capacity, rate)} {
		for _, copies := range []uint64{3, 8, 15, 300} {
			t.Run(fmt.Sprintf("%s/%d/%d", kindNames[s.Kind], s.Expansion, copies), func(t *testing.T) {
				r, twin := newRig(t, s), newRig(t, s)
				empty, distinct := r.size(), 900/copies
				for round := range scaled(60) {
					items := numbered(round*distinct, distinct)
					all := slices.Repeat(items, int(copies))
					r.add(all...)
					if got := r.Count(items[0]); got < copies {
						t.Fatalf("counted %d of %d", got, copies)
					}
					r.remove(all[distinct:]...)
					r.wantAll(items...)
					r.replayOn(twin)
					r.remove(items...)
				}
				if wrong := r.falsePositives(sequential, trials); wrong > 0 {
					t.Errorf("the empty filter reports %d of %d strangers", wrong, trials)
				}
				r.Compact(r.e)
				r.replayOn(twin)
				if r.size() != empty {
					t.Errorf("%d bytes after Compact, and %d when new", r.size(), empty)
				}
				r.fill(scattered, 0, capacity)
				if wrong := r.falsePositives(sequential, trials); wrong > rate*trials || r.Summary(nil).Layers != 1 {
					t.Errorf("at capacity: %d false positives in %d, and %+v", wrong, trials, r.Summary(nil))
				}
			})
		}
	}
}

func TestBloomCountsRepeatsExactlyUpToItsCapacity(t *testing.T) {
	r, item := newRig(t, fixed(Bloom, 500, 1e-6)), []byte("again")
	same := slices.Repeat([][]byte{item}, 500)
	r.add(same...)
	r.wantRefusal(item, filter.ErrFull)
	for left := uint64(500); left > 0; left-- {
		if got := r.Count(item); got != left {
			t.Fatalf("counted %d of %d", got, left)
		}
		r.remove(item)
	}
	if r.hits(item) != 0 {
		t.Error("the item outlasts its deletes")
	}
}

func TestBloomRefusedAnOverflowTableChangesNothing(t *testing.T) {
	r := newRig(t, fixed(Bloom, 100, 0.01))
	r.add(slices.Repeat(numbered(0, 1), maxCounter)...)
	r.e.Pool.Budget.SetLimit(r.e.Pool.Budget.Used())
	refused := 0
	for _, item := range numbered(1, 300) { // some share a counter with the first, in any row
		before := r.clone()
		if _, err := r.Add([][]byte{item}, r.e); errors.Is(err, slab.ErrNoMemory) {
			refused++
			r.wantEqual(before)
		} else {
			r.remove(item)
		}
	}
	if refused == 0 {
		t.Error("no item needed the overflow table")
	}
}

func TestStuckCountersServeOtherItemsAndTakeNoMemory(t *testing.T) {
	r, old := newRig(t, fixed(Bloom, 200, 0.01)), []byte("again")
	r.replayAdds(old, 20)
	before, items := r.size(), numbered(0, 180)
	r.add(items...)
	r.remove(items[:90]...)
	r.wantAll(append(items[90:], old)...)
	if r.size() != before || r.Type() != BloomType {
		t.Errorf("from %d bytes to %d, with type %d", before, r.size(), r.Type().ID)
	}
}

func TestBloomWithAnOverflowTableKeepsItsEncoding(t *testing.T) {
	s := growing(2, 0.01)
	s.Kind = Bloom
	r := newRig(t, s)
	if err := r.Apply(unhex(t, "06 04 0100000000000000  04 00 02"+hashA+hashA), r.e.Pool); err != nil {
		t.Fatal(err)
	}
	wantHex(t, "the header", r.AppendHeader(nil), twoItems+"00  03 01 02  04 0100000000000000 01 02")
	if r.Type().ID != 10 || r.clone().Count([]byte("a")) != 2 {
		t.Errorf("type %d counts %d", r.Type().ID, r.clone().Count([]byte("a")))
	}
}

func FuzzDecodeBloomOverflow(f *testing.F) {
	r := newRig(f, fixed(Bloom, 200, 0.01))
	r.add(slices.Repeat(numbered(0, 5), 20)...)
	f.Add(r.AppendHeader(nil), r.tableBytes(), uint64(0))
	f.Add(r.AppendHeader(nil), []byte{0xee}, uint64(9))
	f.Fuzz(func(t *testing.T, header, tables []byte, noise uint64) {
		pool := slab.NewPool(1 << 16)
		v, err := BloomOverflowType.Decode(header, pool)
		if err != nil {
			if v != nil || pool.Budget.Used() != 0 {
				t.Fatalf("%v, leaving %d bytes taken", err, pool.Budget.Used())
			}
			return
		}
		scribble(v, tables, noise)
		adopt(t, v, pool).exercise()
	})
}
