package counting

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/slab"
	"winnow/internal/wire"
)

func unreserved() Settings {
	s := growing(1024, 0.01)
	s.StartSmall = true
	return s
}

func TestAListedFilterDescribesItselfLikeOneWithBuckets(t *testing.T) {
	small, plain := newRig(t, unreserved()), newRig(t, growing(1024, 0.01))
	for i, item := range numbered(0, 2*maxList) {
		small.add(item)
		plain.add(item)
		if small.Summary(nil) != plain.Summary(nil) || small.Details() != plain.Details() {
			t.Fatalf("%+v and %+v differ from %+v and %+v", small.Summary(nil), small.Details(), plain.Summary(nil), plain.Details())
		}
		if listed := small.Type() == ListedType; listed != (i < maxList) || i == 0 && small.size() > 160 {
			t.Fatalf("%d items: type %d, of %d bytes", i+1, small.Type().ID, small.size())
		}
	}
	small.wantEqual(plain)
}

func TestRandomOperationsOnAListedFilterAgainstAMultiset(t *testing.T) {
	for seed := range uint64(20) {
		m := model{
			rig: newRig(t, unreserved()), random: rand.New(rand.NewPCG(seed, 5)),
			universe: numbered(0, 3+seed*seed), copies: map[string]uint64{},
		}
		twin := m.clone()
		for step := 0; m.Type() == ListedType || step%8 != 0; step++ {
			m.addSome(step%3 == 0)
			m.check()
			m.replayOn(twin)
			m.deleteSome()
			if step%4 == 0 {
				m.Compact(m.e)
			}
			m.wantEqual(m.clone())
		}
	}
}

func TestAListThatMayNotGrowRefusesAndChangesNothing(t *testing.T) {
	for _, held := range []int{minList, maxList} {
		r := newRig(t, unreserved())
		r.add(slices.Repeat(numbered(0, 1), held)...)
		r.e.Pool.Budget.SetLimit(r.e.Pool.Budget.Used())
		r.wantRefusal([]byte("late"), slab.ErrNoMemory)
		if got := r.Count(numbered(0, 1)[0]); got != uint64(held) {
			t.Errorf("counted %d of %d", got, held)
		}
	}
}

func TestTheListedEncodingIsPinned(t *testing.T) {
	r := newRig(t, unreserved())
	r.add([]byte("a"), []byte("b"), []byte("c"))
	r.remove([]byte("a"))
	wantHex(t, "the log", r.e.Log, "01 00 02"+hashA+hashB+"07  01 00 01"+hashC+"02 00 01"+hashA)
	wantHex(t, "the header", r.AppendHeader(nil), "8008 7b14ae47e17a843f 00 01 02 14 01  8e02 0a 04 02")
	wantHex(t, "the table", r.tableBytes(), hashC+hashB+"0000000000000000 0000000000000000")
}

func FuzzListed(f *testing.F) {
	r := newRig(f, unreserved())
	empty := r.AppendHeader(nil)
	r.add(slices.Repeat(numbered(0, 5), 4)...)
	f.Add(r.AppendHeader(nil), []byte{1}, []byte{})
	r.add(numbered(0, 30)...)
	f.Add(empty, []byte{}, r.e.Log)
	f.Fuzz(func(t *testing.T, header, table, log []byte) {
		pool := slab.NewPool(1 << 16)
		v, err := ListedType.Decode(header, pool)
		if err != nil {
			if v != nil || pool.Budget.Used() != 0 {
				t.Fatalf("%v, leaving %d bytes taken", err, pool.Budget.Used())
			}
			return
		}
		scribble(v, table, 0)
		r := adopt(t, v, pool)
		if err := r.Apply(log, pool); err != nil && !errors.Is(err, wire.ErrMalformed) && !errors.Is(err, slab.ErrNoMemory) {
			t.Fatal(err)
		}
		r.exercise()
	})
}
