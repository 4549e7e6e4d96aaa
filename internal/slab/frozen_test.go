package slab

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func newTable(t *testing.T, pool *Pool, words int) *Slab {
	t.Helper()
	s, err := pool.New(words)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func scribble(s *Slab, rng *rand.Rand, writes int) {
	for range writes {
		s.Set(rng.IntN(s.Len()), rng.Uint64())
		s.Tally++
	}
}

func readFrozen(f *Frozen, words int) (all []uint64, ok bool) {
	buf := make([]uint64, ChunkWords)
	for chunk := 0; len(all) < words; chunk++ {
		part, ok := f.ReadChunk(chunk, buf)
		if !ok {
			return nil, false
		}
		all = append(all, part...)
	}
	return all, true
}

func TestFrozensAndAViewEachKeepTheirOwnMoment(t *testing.T) {
	const words = 2*ChunkWords + 100
	rng := rand.New(rand.NewPCG(1, 1))
	pool := NewPool(0)
	s := newTable(t, pool, words)
	type moment struct {
		frozen *Frozen
		words  []uint64
		tally  uint64
	}
	var open []moment
	for range 40 {
		open = append(open, moment{s.Freeze(pool.Budget), slices.Clone(s.Words()), s.Tally})
		scribble(s, rng, rng.IntN(20_000))
		view, want := s.View(), slices.Clone(s.Words()[:ChunkWords])
		view.Freeze()
		scribble(s, rng, rng.IntN(20_000))
		if len(open) == maxFrozen {
			i := rng.IntN(len(open))
			m := open[i]
			got, _ := readFrozen(m.frozen, words)
			tally, _ := m.frozen.Tally()
			if !slices.Equal(got, m.words) || tally != m.tally {
				t.Fatal("a Frozen shows later writes")
			}
			m.frozen.Release()
			open = slices.Delete(open, i, i+1)
		}
		if !slices.Equal(view.Next(make([]uint64, ChunkWords)), want) {
			t.Fatal("the view shows later writes")
		}
		view.Close()
	}
	pool.Free(s)
	for _, m := range open {
		got, _ := readFrozen(m.frozen, words)
		if !m.frozen.Readable(nil) || !slices.Equal(got, m.words) {
			t.Fatal("a freed slab was not kept")
		}
		m.frozen.Release()
	}
	if used := pool.Budget.Used(); used != 0 {
		t.Fatalf("%d bytes are still charged", used)
	}
}

func TestAFrozenGivesWay(t *testing.T) {
	const words = 4 * ChunkWords
	for name, squeeze := range map[string]func(*Pool, *Slab, *rand.Rand){
		"to its own notes": func(_ *Pool, s *Slab, rng *rand.Rand) { scribble(s, rng, words) },
		"to a new table": func(pool *Pool, s *Slab, rng *rand.Rand) {
			scribble(s, rng, 1000)
			pool.Free(newTable(t, pool, ChunkWords))
		},
		"to later readers": func(pool *Pool, s *Slab, _ *rand.Rand) {
			for range maxFrozen {
				defer s.Freeze(pool.Budget).Release()
			}
		},
	} {
		pool := NewPool(8 * (words + ChunkWords))
		s := newTable(t, pool, words)
		f := s.Freeze(pool.Budget)
		squeeze(pool, s, rand.New(rand.NewPCG(1, 1)))
		s.Set(0, 1)
		if _, ok := readFrozen(f, words); ok || pool.Budget.Used() != s.Size() || s.Watched() {
			t.Errorf("%s: readable %v, %d bytes are charged, watched %v", name, ok, pool.Budget.Used(), s.Watched())
		}
	}
}
