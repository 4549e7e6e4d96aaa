package window

import (
	"math/rand/v2"
	"testing"

	"winnow/internal/filter/window/avx512"
	"winnow/internal/slab"
)

func requireVectors(t *testing.T) {
	if !avx512.Available {
		t.Skip("this processor or build has no AVX-512")
	}
}

func TestVectorAndPortableCodeAgreeOnAnyWords(t *testing.T) {
	requireVectors(t)
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 1000 {
		var tb table
		sh := shape{blocks: 1 + rng.Uint64N(3), buckets: 2 + 2*rng.Uint64N(200), width: uint8(minWidth + round%(maxInOneLoad-minWidth+1))}
		if err := tb.init(sh, slab.NewPool(0)); err != nil {
			t.Fatal(err)
		}
		for i := range tb.slab.Len() {
			tb.slab.Set(i, rng.Uint64()&rng.Uint64())
		}
		now := 20 + rng.Uint64N(1<<40)
		var hashes [group]uint64
		n := 1 + rng.IntN(group)
		for i := range n {
			hashes[i] = rng.Uint64()
			s := tb.locate(hashes[i])
			at := s.slot(rng.Uint64N(2 * bucketSlots))
			setBits(&tb.slab, tb.start(at.block, at.bucket)+ticksBits+at.index*uint64(sh.width), tb.fingerprints(), s.fp)
			tb.slab.Set(stampAt(at.block, at.bucket), now+2-rng.Uint64N(20))
		}
		var v vectorGroup
		var moves avx512.Moves
		v.fetch(&tb, &hashes, n)
		anyLive, anyFree := avx512.Survey(&v.table, &v.spots, n, now)
		avx512.FindMoves(&v.table, &v.spots, n, &moves)
		for i, h := range hashes[:n] {
			s := tb.locate(h)
			if got := (spot{v.spots.Block[i], v.spots.A[i], v.spots.B[i], v.spots.Fingerprint[i]}); got != s {
				t.Fatalf("%+v: located at %+v, want %+v", sh, got, s)
			}
			live, free := tb.survey(&s, now)
			if (anyLive>>i&1 != 0) != (live != 0) || (anyFree>>i&1 != 0) != (free != 0) {
				t.Fatalf("%+v: hash %d has live slots %#x and free ones %#x, but the masks are %#x and %#x", sh, i, live, free, anyLive, anyFree)
			}
			for j := range moves {
				want := tb.start(s.block, tb.otherBucket(s.a, tb.fingerprintAt(slot{s.block, s.a, uint64(j)})))
				if moves[j][i] != want {
					t.Fatalf("%+v: slot %d moves to bit %d, want %d", sh, j, moves[j][i], want)
				}
			}
		}
	}
}

func TestVectorAndPortableCodeBuildTheSameFilter(t *testing.T) {
	requireVectors(t)
	t.Cleanup(func() { useVectors = avx512.Available })
	const capacity, perStep = 80_000, 4001
	vector, portable := newRig(t, growing(capacity, 0.01)), newRig(t, growing(capacity, 0.01))
	for step := range uint64(40) {
		var added, found [2]int
		for i, r := range []*rig{vector, portable} {
			useVectors = r == vector
			r.now += minute * perStep / capacity
			added[i] = r.put(numbered(step*perStep, perStep+100))
			found[i] = r.hits(numbered(step*perStep/3, perStep))
		}
		if added[0] != added[1] || found[0] != found[1] {
			t.Fatalf("step %d: added %v, found %v", step, added, found)
		}
	}
	vector.wantEqual(portable)
}
