package bloom

import (
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/filter/bloom/avx2"
)

func TestVectorAndPortableCodeAgree(t *testing.T) {
	if !avx2.Available {
		t.Skip("this processor has no AVX2")
	}
	rng := rand.New(rand.NewPCG(1, 2))
	for round := range 300 {
		k, salt := 1+round%maxK, rng.Uint64()
		vector := make([]uint64, lineWords*(1+rng.IntN(20)))
		portable := slices.Clone(vector)
		for range 40 {
			hashes := make([]uint64, rng.IntN(group+1))
			for i := range hashes {
				hashes[i] = rng.Uint64N(1500)
			}
			wanted := (rng.Uint64() | rng.Uint64()) & firstN(len(hashes))
			if got, want := avx2.Probe(vector, k, salt, hashes, wanted), probeLinesPortable(portable, k, salt, hashes, wanted); got != want {
				t.Fatalf("k %d: found %#x, want %#x", k, got, want)
			}
			got, want := avx2.Set(vector, k, salt, hashes, wanted), setLinesPortable(portable, k, salt, hashes, wanted)
			if got != want || !slices.Equal(vector, portable) {
				t.Fatalf("k %d: set %#x, want %#x; same bits: %v", k, got, want, slices.Equal(vector, portable))
			}
		}
	}
}

func BenchmarkLines(b *testing.B) {
	words, hashes := make([]uint64, 1024), make([]uint64, group)
	for i := range hashes {
		hashes[i] = uint64(i)
	}
	run := func(name string, f func([]uint64, int, uint64, []uint64, uint64) uint64) {
		b.Run(name, func(b *testing.B) {
			for salt := uint64(0); b.Loop(); salt += group {
				f(words, 6, salt, hashes, firstN(group))
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*group), "ns/item")
		})
	}
	run("probe/portable", probeLinesPortable)
	run("set/portable", setLinesPortable)
	if avx2.Available {
		run("probe/avx2", avx2.Probe)
		run("set/avx2", avx2.Set)
	}
}
