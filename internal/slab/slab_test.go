package slab

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"unsafe"
)

func TestPoolChargesBeforeItAllocates(t *testing.T) {
	p := NewPool(3 * hugePage)
	large, err := p.New(2 * hugePage / 8)
	if err != nil {
		t.Fatal(err)
	}
	for _, words := range []int{hugePage/8 + 1, -1, MaxWords + 1} {
		if _, err := p.New(words); !errors.Is(err, ErrNoMemory) {
			t.Errorf("%d words: %v", words, err)
		}
	}
	large.Set(large.Len()-1, 7)
	p.Warm()
	if large.Words()[large.Len()-1] != 7 || p.Cold() {
		t.Error("warming changed a word, or left work")
	}
	p.Unchecked = true
	extra, err := p.New(hugePage)
	if err != nil {
		t.Fatal(err)
	}
	p.Free(large)
	p.Free(extra)
	if p.Budget.Used() != 0 || p.Cold() {
		t.Errorf("%d bytes are still charged; cold: %v", p.Budget.Used(), p.Cold())
	}
}

// A blocked filter's lines must not straddle the processor's.
func TestWholeLinesAreAligned(t *testing.T) {
	p := NewPool(0)
	for words := 136; words < 1<<20; words += 8 * (1 + words/100) {
		s, err := p.New(words)
		if err != nil || uintptr(unsafe.Pointer(&s.Words()[0]))%64 != 0 {
			t.Fatalf("%d words at %p (%v)", words, s.Words(), err)
		}
		p.Free(s)
	}
}

func TestAFrozenViewSeesNoLaterWrite(t *testing.T) {
	for seed := range uint64(6) {
		rng, p := rand.New(rand.NewPCG(seed, 0)), NewPool(0)
		s, _ := p.New(1 + rng.IntN(12*ChunkWords))
		scribble := func() {
			for range rng.IntN(3 * ChunkWords) {
				s.Set(rng.IntN(s.Len()), rng.Uint64())
			}
			from := rng.IntN(int(s.Size()))
			clear(s.WritableBytes(from, from+rng.IntN(int(s.Size())-from)>>rng.IntN(12)))
			s.Tally++
		}
		view := s.View()
		scribble()
		view.Freeze()
		want, tally := slices.Clone(s.Words()), s.Tally
		var got []uint64
		for buf, freed := make([]uint64, ChunkWords), false; len(got) < len(want); got = append(got, view.Next(buf)...) {
			if !freed {
				scribble()
			}
			if !freed && len(got) > len(want)/2 {
				p.Free(s)
				freed = true
			}
		}
		if !slices.Equal(got, want) || view.Close() != tally {
			t.Errorf("seed %d: the view changed", seed)
		}
	}
}

// BenchmarkCacheMiss is the floor under a filter's cost per item: one random line of a large table.
func BenchmarkCacheMiss(b *testing.B) {
	for _, megabytes := range []int{135, 1350} {
		p := NewPool(0)
		s, err := p.New(megabytes * 1e6 / 8)
		if err != nil {
			b.Fatal(err)
		}
		p.Warm()
		for _, depth := range []int{1, 16, 64, 256} {
			b.Run(fmt.Sprintf("MB=%d/depth=%d", megabytes, depth), func(b *testing.B) {
				indexes, words, x := make([]int, depth), s.Words(), uint64(1)
				for b.Loop() {
					for i := range indexes {
						x = x*6364136223846793005 + 1442695040888963407
						indexes[i] = int(x >> 32 * uint64(len(words)) >> 32)
					}
					PrefetchAll(words, indexes)
					for _, i := range indexes {
						x += words[i] // zero, but the next group must wait to learn that
					}
				}
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*depth), "ns/line")
			})
		}
		p.Free(s)
	}
}
