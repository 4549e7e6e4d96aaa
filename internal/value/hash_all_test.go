package value

import (
	"fmt"
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"winnow/internal/value/avx512"
)

func requireHashAllAgrees(t *testing.T, items [][]byte, seed uint64) {
	t.Helper()
	hashes := make([]uint64, len(items))
	HashAll(hashes, items, seed)
	for i, item := range items {
		if want := Hash(item, seed); hashes[i] != want {
			t.Fatalf("item %d, of %d bytes, seed %d: got %#x, want %#x", i, len(item), seed, hashes[i], want)
		}
	}
}

func TestHashAllAgreesWithHashAtEveryLength(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	text := make([]byte, 4*avx512.MaxLength)
	for i := range text {
		text[i] = byte(rng.Uint32())
	}
	for longest := range avx512.MaxLength + 100 {
		alike, mixed := make([][]byte, 8), make([][]byte, rng.IntN(30))
		for i := range alike {
			alike[i] = text[rng.IntN(len(text)/2):][:longest]
		}
		for i := range mixed {
			mixed[i] = text[rng.IntN(len(text)/2):][:rng.IntN(longest+1)]
		}
		for _, seed := range []uint64{0, rng.Uint64()} {
			requireHashAllAgrees(t, alike, seed)
			requireHashAllAgrees(t, mixed, seed)
		}
	}
	requireHashAllAgrees(t, make([][]byte, 8), 0)
}

func TestHashAllReadsNothingOutsideItsItems(t *testing.T) {
	size := os.Getpagesize()
	pages, err := unix.Mmap(-1, 0, 3*size, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = unix.Munmap(pages) })
	readable := pages[size : 2*size]
	if err := unix.Mprotect(readable, unix.PROT_READ); err != nil {
		t.Fatal(err)
	}
	var items [][]byte
	for length := range 200 {
		items = append(items, readable[:length], readable[size-length:])
	}
	requireHashAllAgrees(t, items, 0)
}

// BenchmarkHashAll has more items than a processor can learn the lengths of.
func BenchmarkHashAll(b *testing.B) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, lengths := range [][2]int{{16, 16}, {8, 31}, {32, 158}, {1000, 1000}} {
		items, text := make([][]byte, 1<<16), make([]byte, 1<<16)
		for i := range items {
			items[i] = text[rng.IntN(len(text)/2):][:lengths[0]+rng.IntN(lengths[1]-lengths[0]+1)]
		}
		hashes := make([]uint64, 64)
		for name, hash := range map[string]func([]uint64, [][]byte, uint64){"together": HashAll, "each": hashEach} {
			b.Run(fmt.Sprintf("%d-%d/%s", lengths[0], lengths[1], name), func(b *testing.B) {
				for i := 0; i < b.N; i += len(hashes) {
					hash(hashes, items[i%len(items):], 0)
				}
			})
		}
	}
}
