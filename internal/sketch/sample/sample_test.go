package sample

import (
	"bytes"
	"cmp"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

func empty(k int) *Sketch { return sketchtest.Must(New(int64(k))) }

func add(t testing.TB, s *Sketch, e *value.Edit, items ...[]byte) {
	t.Helper()
	if err := s.Add(items, e); err != nil {
		t.Fatal(err)
	}
}

func numbered(from, to int) (items [][]byte) {
	for i := from; i < to; i++ {
		items = append(items, sketchtest.Item(i))
	}
	return items
}

// ofAnySize returns the i-th of a series of items, of which some are empty, some fill a quarter of a leaf, and some several leaves.
func ofAnySize(i int) []byte {
	if i == 0 {
		return nil
	}
	padding := []int{0, 0, 0, 0, 40, 300, 2100, 20_000}[value.Mix(uint64(i))%8]
	padding -= int(value.Mix(^uint64(i)) % uint64(padding/10+1))
	return append(sketchtest.Item(i), make([]byte, padding)...)
}

func draw(r *rand.Rand, n, distinct int) (items [][]byte) {
	for range n {
		items = append(items, ofAnySize(r.IntN(distinct)))
	}
	return items
}

// A model is a stream's exact counts.
type model map[string]uint64

func (m model) add(items [][]byte) {
	for _, item := range items {
		m[string(item)]++
	}
}

// byHash returns all of the stream's entries.
func (m model) byHash() (entries []Entry) {
	for item, count := range m {
		entries = append(entries, Entry{Item: []byte(item), Count: count, hash: hashOf([]byte(item))})
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(a.hash, b.hash) })
	return entries
}

// check fails unless s holds the size items of least hash, with their counts, and its limit lies before the next.
func (m model) check(t *testing.T, s *Sketch, size int) {
	t.Helper()
	want := m.byHash()
	if len(want) > size && s.limit >= want[size].hash || len(want) <= size && s.limit != everyHash {
		t.Fatalf("the limit is %x with %d of %d items", s.limit, size, len(want))
	}
	want = want[:min(size, len(want))]
	same := func(a, b Entry) bool { return a.hash == b.hash && a.Count == b.Count && bytes.Equal(a.Item, b.Item) }
	if got := slices.Collect(s.All()); !slices.EqualFunc(got, want, same) || s.Size() != len(want) {
		t.Fatalf("the sample's %d entries are not the stream's first %d", len(got), len(want))
	}
}

func TestHoldsTheLeastHashesWithExactCounts(t *testing.T) {
	for seed := range uint64(sketchtest.Trials(40)) {
		r := sketchtest.Rand(seed)
		k := 1 + r.IntN(1<<r.IntN(10))
		s, m, e := empty(k), model{}, sketchtest.NewEdit()
		for range 12 {
			items := draw(r, 1+r.IntN(k), 3*k)
			add(t, s, e, items...)
			m.add(items)
			m.check(t, s, k)
		}
		if used, tables := e.Pool.Budget.Used(), value.Size(s)-s.Overhead(); used != tables {
			t.Fatalf("seed %d: %d bytes are charged for tables of %d", seed, used, tables)
		}
	}
}

func TestIsExactUpToK(t *testing.T) {
	s, other, e := empty(DefaultK), empty(DefaultK), sketchtest.NewEdit()
	add(t, s, e, numbered(0, DefaultK)...)
	add(t, s, e, numbered(0, 1000)...)
	add(t, s, e, numbered(0, 10)...)
	add(t, other, e, numbered(4000, 5000)...)
	got := []int64{s.Distinct(0, math.MaxUint64), s.Distinct(1, 1), s.Distinct(2, 2), s.Distinct(2, 9), s.Distinct(4, 9), Common([]*Sketch{s, other})}
	if want := []int64{4096, 3096, 990, 1000, 0, 96}; !slices.Equal(got, want) || s.StandardError() != 0 || s.Fraction() != 1 {
		t.Errorf("got %v with an error of %g, want %v", got, s.StandardError(), want)
	}
	add(t, s, e, []byte("one more"))
	if s.StandardError() == 0 || s.Size() != DefaultK {
		t.Errorf("past k, the error is %g and the size %d", s.StandardError(), s.Size())
	}
}

// An errorTally gathers relative errors.
type errorTally struct{ sum, squares, n float64 }

func (e *errorTally) add(got int64, want int) {
	off := float64(got)/float64(want) - 1
	e.sum += off
	e.squares += off * off
	e.n++
}

func (e *errorTally) check(t *testing.T, name string, most float64) {
	t.Helper()
	rms, bias := math.Sqrt(e.squares/e.n), e.sum/e.n
	t.Logf("%s: standard error %.2f%%, bias %+.2f%%", name, 100*rms, 100*bias)
	if rms > most || math.Abs(bias) > 3*most/math.Sqrt(e.n) {
		t.Errorf("%s: the standard error may be %.2f%%, with no bias", name, 100*most)
	}
}

// Half of the items come once. The other stream has a tenth of them, and as many in all.
func TestStandardErrorsAtTheDefaultK(t *testing.T) {
	if sketchtest.Trials(10) == 1 {
		t.Skip("it needs many streams, and has no concurrency")
	}
	const streams, distinct = 150, 100_000
	var all, once, common errorTally
	var stated float64
	items := numbered(0, 2*distinct)
	for i := range items {
		items[i] = append([]byte{0}, items[i]...)
	}
	for stream := range streams {
		for _, item := range items {
			item[0] = byte(stream)
		}
		s, other, e := empty(DefaultK), empty(DefaultK), sketchtest.NewEdit()
		add(t, s, e, items[:distinct]...)
		add(t, s, e, items[:distinct/2]...)
		add(t, other, e, items[distinct*9/10:][:distinct]...)
		all.add(s.Distinct(1, MaxCount), distinct)
		once.add(s.Distinct(1, 1), distinct/2)
		common.add(Common([]*Sketch{s, other}), distinct/10)
		stated += s.StandardError() / streams
	}
	all.check(t, "distinct", 0.02)
	once.check(t, "seen once", 0.025)
	common.check(t, "in common", 0.06)
	if seen := math.Sqrt(all.squares / all.n); math.Abs(stated/seen-1) > 0.2 {
		t.Errorf("the sample states an error of %g, and has %g", stated, seen)
	}
}

func TestSamplesOfAnyKCombine(t *testing.T) {
	for seed := range uint64(sketchtest.Trials(100)) {
		r, e := sketchtest.Rand(seed), sketchtest.NewEdit()
		var sketches []*Sketch
		var sources []value.Value
		together, streamsOf := model{}, model{}
		for range 2 + r.IntN(3) {
			s, m, items := empty(1+r.IntN(200)), model{}, draw(r, r.IntN(300), 200)
			add(t, s, e, items...)
			m.add(items)
			together.add(items)
			for item := range maps.Keys(m) {
				streamsOf[item]++
			}
			sketches, sources = append(sketches, s), append(sources, s)
		}
		limit := leastLimit(sketches)
		var within, inAll int
		for _, entry := range streamsOf.byHash() {
			if entry.hash <= limit {
				within++
				inAll += int(entry.Count) / len(sketches)
			}
		}
		if got, want := Common(sketches), scaleUp(inAll, limit); got != want {
			t.Fatalf("seed %d: %d are in common, want %d", seed, got, want)
		}

		dest := sketches[0]
		bytes := UnionBytes(dest.k, sketches)
		if err := dest.Merge(nil, sources[r.IntN(2):], e.Pool); err != nil {
			t.Fatal(err)
		}
		together.check(t, dest, min(within, dest.k))
		if value.Size(dest) != bytes {
			t.Fatalf("seed %d: the union takes %d bytes, not %d", seed, value.Size(dest), bytes)
		}
		sketchtest.Same(t, sketchtest.Clone(dest), dest)

		// It goes on as the sample of one stream.
		more := draw(r, 200, 400)
		add(t, dest, e, more...)
		together.add(more)
		together.check(t, dest, dest.Size())
	}
}

func TestCountsStop(t *testing.T) {
	s, e := empty(4), sketchtest.NewEdit()
	add(t, s, e, numbered(0, 2)...)
	for range 64 {
		if err := s.Merge(nil, []value.Value{sketchtest.Clone(s)}, e.Pool); err != nil {
			t.Fatal(err)
		}
	}
	add(t, s, e, numbered(0, 2)...)
	model{"item:0": MaxCount, "item:1": MaxCount}.check(t, s, 2)
}

// Items in order of hash, or against it, are the worst case for splitting.
func TestAnAddStaysWithinTheRoomThatItAskedFor(t *testing.T) {
	for seed := range uint64(sketchtest.Trials(60)) {
		r, e := sketchtest.Rand(seed), sketchtest.NewEdit()
		s := empty(1 + r.IntN(2000))
		for round := range 8 {
			items := numbered(round*3000, round*3000+1+r.IntN(1<<r.IntN(12)))
			if r.IntN(2) == 0 {
				items = draw(r, 1+r.IntN(1<<r.IntN(9)), 1<<20)
			}
			order := r.IntN(3) - 1
			slices.SortStableFunc(items, func(a, b []byte) int { return order * cmp.Compare(hashOf(a), hashOf(b)) })
			before := value.Size(s)
			trial := sketchtest.Clone(s)
			add(t, s, e, items...)
			if growth := value.Size(s) - before; growth > 1 {
				state, short := sketchtest.State(trial), &value.Edit{Pool: slab.NewPool(growth - 1)}
				err := trial.Add(items, short)
				if !errors.Is(err, slab.ErrNoMemory) || len(short.Log) > 0 || !bytes.Equal(sketchtest.State(trial), state) {
					t.Fatalf("seed %d: an add of %d bytes with one too few: %v", seed, growth, err)
				}
			}
		}
	}
}

func TestRefusalsChangeNothing(t *testing.T) {
	s, other, e := empty(1000), empty(1000), sketchtest.NewEdit()
	add(t, s, e, numbered(0, 2000)...)
	add(t, other, e, numbered(2000, 4000)...)
	before := sketchtest.Clone(s)
	if err := s.Add(append(numbered(0, 9), make([]byte, MaxItemBytes+1)), e); !errors.Is(err, ErrLongItem) {
		t.Errorf("a long item: %v", err)
	}
	short := slab.NewPool(value.Size(s) / 2)
	if err := s.Merge(nil, []value.Value{other}, short); !errors.Is(err, slab.ErrNoMemory) || short.Budget.Used() != 0 {
		t.Errorf("a merge without room: error %v, %d bytes taken", err, short.Budget.Used())
	}
	sketchtest.Same(t, s, before)
	add(t, s, &value.Edit{Pool: slab.NewPool(1)}, numbered(0, 2000)...) // these need no memory
	sketchtest.RefusedForMemory(t, func(pool *slab.Pool) (value.Value, error) { return decode(s.AppendHeader(nil), pool) })
}

func TestTheLongestItemIsKept(t *testing.T) {
	s, m := empty(9), model{}
	items := append(numbered(0, 4), bytes.Repeat([]byte{1}, MaxItemBytes), bytes.Repeat([]byte{2}, MaxItemBytes), []byte("last"))
	add(t, s, sketchtest.NewEdit(), items...)
	m.add(items)
	m.check(t, sketchtest.Clone(s), 9)
}

func TestReplays(t *testing.T) {
	r, s := sketchtest.Rand(1), empty(150)
	sketchtest.Replays(t, s, 60, func(e *value.Edit) { add(t, s, e, draw(r, r.IntN(30), 600)...) })
}

func TestLayoutIsPinned(t *testing.T) {
	s, other, e := empty(700), empty(500), sketchtest.NewEdit()
	add(t, s, e, numbered(0, 1500)...)
	add(t, s, e, draw(sketchtest.Rand(1), 200, 100)...)
	sketchtest.Golden(t, "state", sketchtest.State(s), "9f21a5ab4dc7cf31")
	sketchtest.Golden(t, "log", e.Log, "4d742c05a1bd3ca0")
	add(t, other, e, numbered(1000, 2000)...)
	if err := s.Merge(nil, []value.Value{other}, e.Pool); err != nil {
		t.Fatal(err)
	}
	sketchtest.Golden(t, "merged state", sketchtest.State(s), "aaacc0d496ba0dd8")
}

func FuzzSample(f *testing.F) {
	for _, items := range [][][]byte{numbered(0, 3), numbered(0, 400), {make([]byte, 3000), {1}, {2}}} {
		s, e := empty(380), sketchtest.NewEdit()
		add(f, s, e, items...)
		before := sketchtest.Clone(s)
		e.Log = nil
		add(f, s, e, numbered(2, 9)...)
		sketchtest.Seed(f, before, e.Log)
	}
	sketchtest.Fuzz(f, Type, func(s *Sketch, e *value.Edit) {
		_ = s.Add(append(numbered(0, 20), make([]byte, 1900), make([]byte, 2500)), e)
		for range s.All() {
			s.StandardError()
		}
		s.Distinct(2, 5)
		clone := sketchtest.Clone(s)
		Common([]*Sketch{s, clone})
		_ = clone.Merge(nil, []value.Value{s}, e.Pool)
		sketchtest.Clone(clone)
	})
}

func BenchmarkAdd(b *testing.B) {
	for name, k := range map[string]int{"default k": DefaultK, "largest k": MaxK} {
		b.Run(name, func(b *testing.B) {
			s, e := empty(k), sketchtest.NewEdit()
			items := [][]byte{make([]byte, 12)}
			for i := 0; b.Loop(); i++ {
				items[0][0], items[0][1], items[0][2], items[0][3] = byte(i), byte(i>>8), byte(i>>16), byte(i>>24)
				e.Log = e.Log[:0]
				_ = s.Add(items, e)
			}
			b.ReportMetric(float64(value.Size(s))/float64(s.Size()), "bytes/entry")
		})
	}
}
