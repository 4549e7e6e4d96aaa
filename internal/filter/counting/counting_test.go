package counting

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

func TestSummaryAndDetails(t *testing.T) {
	for kind, want := range map[Kind]struct {
		filter.Summary
		buckets uint64
	}{
		Cuckoo: {filter.Summary{Kind: "cuckoo", Items: 149, Capacity: 300, Layers: 2, ErrorTarget: 0.01, Expansion: 4}, 28},
		Bloom:  {filter.Summary{Kind: "counting-bloom", Items: 99, Capacity: 100, Layers: 1, ErrorTarget: 0.01, Expansion: 4}, 1056},
	} {
		r := newRig(t, Settings{Kind: kind, Capacity: 100, Error: 0.01, Expansion: 4, BucketSize: 3, MaxIterations: 50})
		r.add(numbered(0, want.Items+1)...)
		r.remove(numbered(0, 1)...)
		details := filter.Details{Buckets: want.buckets, Deletes: 1, BucketSize: 3, MaxIterations: 50}
		if r.Summary(nil) != want.Summary || r.Details() != details || r.Type().Name != filter.CountingName {
			t.Errorf("got %+v and %+v", r.Summary(nil), r.Details())
		}
	}
}

func TestWhatChangesNothingLogsNothing(t *testing.T) {
	eachKind(t, func(t *testing.T, kind Kind) {
		r, results := newRig(t, fixed(kind, 1000, 1e-6)), make([]bool, 10)
		r.add(numbered(0, 10)...)
		r.e.Log = nil
		n, err := r.AddNew(numbered(0, 10), results, nil, r.e)
		again := slices.Contains(results, true)
		r.Delete(numbered(10, 10), results, r.e)
		r.Compact(r.e)
		if n != 10 || err != nil || again || slices.Contains(results, true) || r.e.Log != nil {
			t.Errorf("%d, %v, %v, and the log is %x", n, err, results, r.e.Log)
		}
	})
}

func TestAddNewAnswersInABatchAsOneByOne(t *testing.T) {
	random, pool := rand.New(rand.NewPCG(1, 2)), numbered(0, 600)
	items := make([][]byte, 1000)
	for i := range items {
		items[i] = pool[i/2+random.IntN(20)]
	}
	for _, s := range []Settings{growing(50, 0.1), growing(50, 1e-6), fixed(Bloom, 600, 0.1)} {
		batch, single, added := newRig(t, s), newRig(t, s), make([]bool, len(items))
		if _, err := batch.AddNew(items, added, nil, batch.e); err != nil {
			t.Fatal(err)
		}
		for i, item := range items {
			one, known := []bool{false}, single.hits(item) == 1
			if _, err := single.AddNew(items[i:i+1], one, nil, single.e); err != nil || one[0] == known || one[0] != added[i] {
				t.Fatalf("item %d: known %v, added %v alone and %v in a batch: %v", i, known, one[0], added[i], err)
			}
		}
		batch.wantEqual(single)
	}
}

func TestALogOfFormat1StillMakesCountersStick(t *testing.T) {
	r, item := newRig(t, fixed(Bloom, 100, 1e-6)), []byte("again")
	r.replayAdds(item, 14)
	r.remove(item)
	if r.Count(item) != 13 {
		t.Errorf("counted %d of 13", r.Count(item))
	}
	r.replayAdds(item, 27)
	r.remove(slices.Repeat([][]byte{item}, 39)...)
	if r.Count(item) != stuck {
		t.Errorf("counted %d, want %d", r.Count(item), stuck)
	}
}

func TestEveryWidthKeepsItsSlotsApart(t *testing.T) {
	for width := uint8(minWidth); width <= maxWidth; width++ {
		pool := slab.NewPool(0)
		f, err := shape{buckets: 10, width: width}.build(common{capacity: 38, rate: 0.5}, pool)
		if err != nil {
			t.Fatal(err)
		}
		r, items := adopt(t, f, pool), numbered(0, 38)
		r.add(items...)
		r.wantAll(items...)
		r.remove(items...)
		if l := f.(*cuckoo).newest; slices.Max(l.table.Words()) != 0 || l.count != 0 {
			t.Errorf("width %d: %x is left", width, l.table.Words())
		}
	}
}

func TestLayersNest(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 2000 {
		l := &layer{shape: shape{buckets: 2 + 2*random.Uint64N(1<<random.IntN(30)), width: uint8(minWidth + random.IntN(20))}}
		h := random.Uint64()
		for range 10 {
			l = &layer{shape: l.next(l.width + uint8(random.IntN(3))), older: l}
			s := l.locate(h)
			if s.a == s.b || s.b >= l.buckets || l.spotOf(s.b, s.fp).b != s.a || l.project(s, l.older) != l.older.locate(h) {
				t.Fatalf("%+v: %x is at %+v, and before at %+v", l.shape, h, s, l.older.locate(h))
			}
		}
	}
}

// A client who knows the seed can choose hashes that share their buckets and their low bits.
func TestChosenHashesSpreadInTheOverflowTable(t *testing.T) {
	const n = 20_000
	var salts []uint64
	for range 2 {
		r := newRig(t, growing(n, 0.01))
		f, j := r.Counting.(*cuckoo), journal{Edit: r.e}
		for i := range uint64(n) {
			if err := f.spill(f.newest, i<<20, &j); err != nil {
				t.Fatal(err)
			}
		}
		o, probes := f.overflow, 0
		for h := range o.all {
			at, _ := o.find(h)
			probes += 1 + (at-o.home(h))&(o.table.Len()-1)/2
		}
		if o.entries != n || probes > 3*n || slices.Contains(salts, o.salt) {
			t.Errorf("%d entries take %d probes, with salt %x after %x", o.entries, probes, o.salt, salts)
		}
		salts = append(salts, o.salt)
	}
}

func TestAFrozenViewSeesNoLaterWrite(t *testing.T) {
	for _, s := range []Settings{growing(100_000, 1e-6), fixed(Bloom, 100_000, 0.01)} {
		r := newRig(t, s)
		r.add(slices.Repeat(numbered(0, 300), 4)...)
		r.fill(sequential, 1000, 80_000)
		before, buf := value.Tables(r.clone().Counting), make([]uint64, slab.ChunkWords)
		var views []*slab.View
		for _, table := range value.Tables(r.Counting) {
			views = append(views, table.View())
			views[len(views)-1].Freeze()
		}
		r.remove(slices.Repeat(numbered(0, 100), 4)...)
		r.add(slices.Repeat(numbered(300, 50), 4)...)
		for i, view := range views {
			var got []uint64
			for chunk := view.Next(buf); len(chunk) > 0; chunk = view.Next(buf) {
				got = append(got, chunk...)
				r.fill(sequential, uint64(1e6+10*len(got)+1e8*i), 4000)
			}
			view.Close()
			if !slices.Equal(got, before[i].Words()) {
				t.Errorf("%s: table %d changed under its view", kindNames[s.Kind], i)
			}
		}
	}
}

func TestNothingIsAllocated(t *testing.T) {
	for _, s := range []Settings{growing(8000, 0.01), growing(30_000, 1e-6), fixed(Bloom, 30_000, 0.01)} {
		for _, size := range []uint64{1, 1000} {
			s.Seed = size - 1
			r, items, results := newRig(t, s), numbered(strangers, size), make([]bool, size)
			r.fill(sequential, 0, 22_000)
			r.add(slices.Repeat(numbered(0, 1), 10)...)
			allocs := testing.AllocsPerRun(5, func() {
				r.e.Log = r.e.Log[:0]
				r.Contains(items, results, nil)
				_, _ = r.Add(items, r.e)
				_, _ = r.AddNew(items, results, nil, r.e)
				r.Count(items[0])
				r.Delete(items, results, r.e)
			})
			if allocs != 0 || !results[0] {
				t.Errorf("%+v, %d items: %v allocations", s, size, allocs)
			}
		}
	}
}

func TestTheLogIsCompactAndLeavesWhatWasThere(t *testing.T) {
	for _, s := range []Settings{growing(100, 0.01), fixed(Bloom, 10_000, 0.01)} {
		r, twin := newRig(t, s), newRig(t, s)
		const foreign = 0x010001010001 // reads like the start of a run
		r.e.Log = binary.LittleEndian.AppendUint64(nil, foreign)
		r.add(numbered(0, 10_000)...)
		if len(r.e.Log) > 80_400 || binary.LittleEndian.Uint64(r.e.Log) != foreign {
			t.Errorf("%d bytes, starting %x", len(r.e.Log), r.e.Log[:8])
		}
		r.e.Log = r.e.Log[8:]
		r.replayOn(twin)
	}
}
