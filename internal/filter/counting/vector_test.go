package counting

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/filter/counting/avx512"
	"winnow/internal/slab"
)

func requireVectors(t *testing.T) {
	if !avx512.Available {
		t.Skip("this processor or build has no AVX-512")
	}
}

func TestVectorAndPortableCodeAgreeAtEveryWidthAndLevel(t *testing.T) {
	requireVectors(t)
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 1000 {
		s := shape{buckets: 2 + 2*rng.Uint64N(200), width: uint8(minWidth + round%28)}
		for range rng.IntN(4) {
			s = s.next(min(s.width+uint8(rng.IntN(3)), 32))
		}
		l, err := newLayer(s, nil, slab.NewPool(0))
		if err != nil {
			t.Fatal(err)
		}
		for i := range l.table.Len() {
			l.table.Set(i, rng.Uint64())
		}
		var v vectorLookup
		n := 1 + rng.IntN(group)
		for i := range n {
			v.hashes[i] = rng.Uint64()
			if at := l.locate(v.hashes[i]); rng.IntN(2) == 0 {
				slot := l.slot([]uint64{at.a, at.b}[rng.IntN(2)], rng.Uint64N(bucketSlots))
				l.flip(slot, l.get(slot)^at.fp)
			}
		}
		wanted := (rng.Uint64() | rng.Uint64()) & (1<<n - 1)
		var want uint64
		for rest := wanted; rest != 0; rest &= rest - 1 {
			if i := bits.TrailingZeros64(rest); l.has(l.locate(v.hashes[i])) {
				want |= 1 << i
			}
		}
		if got := v.probe(l, n, wanted); got != want {
			t.Fatalf("%+v: found %#x, want %#x", s, got, want)
		}
	}
}

func TestVectorsLocateAlikeInTheLargestLayer(t *testing.T) {
	requireVectors(t)
	rng := rand.New(rand.NewPCG(1, 2))
	l := layer{shape: shape{buckets: 1<<32 - 8, level: 2, width: 32, extra: 3}}
	var v vectorLookup
	for i := range v.hashes {
		v.hashes[i] = rng.Uint64()
	}
	v.hashes[0] = 1<<64 - 1
	v.probe(&l, group, 0)
	for i, h := range v.hashes {
		s := l.locate(h)
		if v.spots.First[i] != l.start(s.a) || v.spots.Second[i] != l.start(s.b) || v.spots.Wanted[i] != s.fp {
			t.Fatalf("hash %#x is not located at %+v", h, s)
		}
	}
}

func TestVectorAndPortableLookupsAgreeInAGrownFilter(t *testing.T) {
	requireVectors(t)
	r := newRig(t, growing(100, 0.01))
	r.fill(sequential, 0, 50_000)
	items := numbered(45_000, 10_003)
	r.add(slices.Repeat(items[len(items)-1:], 20)...)
	f := r.Counting.(*cuckoo)
	got, want := make([]bool, len(items)), make([]bool, len(items))
	f.containsByVectors(items, got)
	f.containsPortable(items, want)
	if !slices.Equal(got, want) {
		t.Error("the answers differ")
	}
}
