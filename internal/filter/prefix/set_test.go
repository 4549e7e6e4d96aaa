package prefix

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

func budgetFor(chance float64) Budget { return Budget{Limit: RateOf(chance), Expected: 200} }

func newSet(t testing.TB, b Budget, pool *slab.Pool) *Set {
	t.Helper()
	s, err := New(b, pool)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func randomHashes(seed uint64, n int) []uint64 {
	hashes := make([]uint64, n)
	for i := range hashes {
		hashes[i] = value.Mix(seed<<40 + uint64(i) + value.Golden)
	}
	return hashes
}

func all(n int) uint64 { return 1<<n - 1 }

func addAll(t testing.TB, s *Set, pool *slab.Pool, hashes []uint64) {
	t.Helper()
	for group := range slices.Chunk(hashes, Group) {
		if _, _, err := s.Add(group, all(len(group)), pool); err != nil {
			t.Fatal(err)
		}
	}
}

func requireAll(t testing.TB, s *Set, hashes []uint64) {
	t.Helper()
	for group := range slices.Chunk(hashes, Group) {
		if found := s.Probe(group, all(len(group))); found != all(len(group)) {
			t.Fatalf("of %d hashes that were added, only %b are found", len(group), found)
		}
	}
}

// contents returns every prefix, and checks the counts and the rate against them.
func contents(t testing.TB, s *Set) (prefixes list) {
	t.Helper()
	for _, tb := range s.tables {
		before := len(prefixes)
		prefixes = tb.appendPrefixes(prefixes, tb.words.Words(), tb.span.first(), 0, tb.blocks())
		if len(prefixes)-before != int(tb.count) {
			t.Fatalf("a table counts %d prefixes and holds %d", tb.count, len(prefixes)-before)
		}
	}
	if prefixes.rate() != s.used {
		t.Fatalf("the set counts a rate of %g and has %g", s.used.Chance(), prefixes.rate().Chance())
	}
	return prefixes
}

func (l list) covers(hash uint64) bool {
	at, _ := slices.BinarySearch(l, prefix(hash))
	return at < len(l) && l[at].first() <= hash || at > 0 && l[at-1].last() >= hash
}

func state(s *Set) []byte {
	b := s.AppendHeader(nil)
	for _, table := range s.AppendTables(nil) {
		b = append(b, table.Bytes()...)
	}
	return b
}

// nearMiss returns a hash that shares a random number of first bits with one of hashes.
func nearMiss(rng *rand.Rand, hashes []uint64) uint64 {
	return hashes[rng.IntN(len(hashes))] ^ rng.Uint64()>>rng.IntN(64)
}

func TestLookupsAgreeWithAListOfThePrefixes(t *testing.T) {
	for seed, chance := range []float64{0.1, 0.004, 1e-4, 1e-7, 1e-12, 1e-18} {
		rng := rand.New(rand.NewPCG(uint64(seed), 0))
		pool := slab.NewPool(0)
		s := newSet(t, budgetFor(chance), pool)
		hashes := randomHashes(uint64(seed), 20_000)
		for n := 1; n <= len(hashes); n *= 3 {
			addAll(t, s, pool, hashes[n/3:n])
			requireAll(t, s, hashes[:n])
			model := contents(t, s)
			for range 1000 {
				hash := nearMiss(rng, hashes[:n])
				want := model.covers(hash)
				if s.Has(hash) != want || (s.Probe([]uint64{hash}, 1) == 1) != want {
					t.Fatalf("rate %g, %d items: the answer for %#x is not %v", chance, n, hash, want)
				}
			}
		}
		if s.used > s.budget.Limit && chance > 1e-13 {
			t.Errorf("a limit of %g gave %g", chance, s.used.Chance())
		}
		s.Free(pool)
		if used := pool.Budget.Used(); used != 0 {
			t.Errorf("%d bytes are still charged", used)
		}
	}
}

// At a loose rate, the first prefixes run out of bits long before the set first splits.
func TestASetSplitsAndOutlivesItsFirstPrefixes(t *testing.T) {
	pool := slab.NewPool(0)
	s := newSet(t, Budget{Limit: RateOf(0.1)}, pool)
	hashes := randomHashes(1, 330_000)
	addAll(t, s, pool, hashes)
	requireAll(t, s, hashes)
	if prefixes := contents(t, s); len(s.tables) < 3 || uint64(len(prefixes)) <= s.items || s.used > s.budget.Limit {
		t.Errorf("%d items are %d prefixes in %d tables, at a rate of %g", s.items, len(prefixes), len(s.tables), s.used.Chance())
	}
}

func TestAssemblyAndPortableCodeAgreeOnAnyWords(t *testing.T) {
	rng := rand.New(rand.NewPCG(12, 0))
	for _, chance := range []float64{0.1, 0.004, 4e-4, 1e-6, 1e-11, 1e-18} {
		pool := slab.NewPool(0)
		s := newSet(t, budgetFor(chance), pool)
		hashes := randomHashes(12, 4500)
		addAll(t, s, pool, hashes)
		words := s.tables[0].words.Writable(0, s.tables[0].words.Len())
		for range 300 {
			group := make([]uint64, Group)
			for i := range group {
				group[i] = nearMiss(rng, hashes)
			}
			wanted := rng.Uint64() | rng.Uint64()
			if got, want := s.Probe(group, wanted), s.probePortable(group, wanted); got != want {
				t.Fatalf("rate %g: found %b, and the portable code %b", chance, got, want)
			}
			s.prefetchBlocks(group, wanted)
			words[rng.IntN(int(s.tables[0].blocks()))] ^= 1 << rng.IntN(64)
		}
	}
}

func TestChosenHashesLoseNothingAndTakeLittleMemory(t *testing.T) {
	const n = 12_000
	attacks := map[string]func(i uint64) uint64{
		"counting up":         func(i uint64) uint64 { return i },
		"counting down":       func(i uint64) uint64 { return ^i },
		"one run":             func(i uint64) uint64 { return 0xabcde<<44 | value.Mix(i)>>20 },
		"the last blocks":     func(i uint64) uint64 { return ^(value.Mix(i) >> 7) },
		"ever closer":         func(i uint64) uint64 { return 0x5555555555555555 ^ value.Mix(i)>>(i*60/n) },
		"ever further":        func(i uint64) uint64 { return 0x5555555555555555 ^ value.Mix(i)>>(60-i*60/n) },
		"every prefix in one": func(i uint64) uint64 { return i << 42 },
	}
	for name, attack := range attacks {
		for _, chance := range []float64{0.1, 0.004, 1e-15} {
			pool := slab.NewPool(0)
			s := newSet(t, budgetFor(chance), pool)
			hashes := randomHashes(2, 300)
			for i := range uint64(n) {
				hashes = append(hashes, attack(i))
			}
			hashes = append(hashes, randomHashes(3, 2000)...)
			addAll(t, s, pool, hashes)
			requireAll(t, s, hashes)
			contents(t, s)
			if size := s.Bytes() + s.Overhead(); size > 12*int64(len(hashes)) || s.used > s.budget.Limit && chance > 1e-13 {
				t.Errorf("%s at %g: %d bytes, and a rate of %g", name, chance, size, s.used.Chance())
			}
		}
	}
}

func TestTheLimitHoldsWhenLittleOfItIsLeft(t *testing.T) {
	pool := slab.NewPool(0)
	s := newSet(t, budgetFor(0.01), pool)
	hashes := randomHashes(4, 20_000)
	addAll(t, s, pool, hashes[:1100])
	s.SetBudget(Budget{Limit: s.used + RateOf(1e-7)})
	addAll(t, s, pool, hashes)
	requireAll(t, s, hashes)
	if s.used > s.budget.Limit {
		t.Errorf("the rate is %g, and the limit %g", s.used.Chance(), s.budget.Limit.Chance())
	}
}

func TestAnAddThatDoesNotFitChangesNothing(t *testing.T) {
	pool := slab.NewPool(0)
	s := newSet(t, budgetFor(1e-9), pool)
	hashes := randomHashes(5, 3000)
	for i := range 1500 {
		hashes[2*i] >>= 12 // so that tables split too
	}
	refusals := 0
	for i := range hashes {
		before, used := state(s), pool.Budget.Used()
		// The limit rises in steps, so that a rebuild fails at each of its tables.
		for room := int64(1); ; room += 500 {
			pool.Budget.SetLimit(used + room)
			_, left, err := s.Add(hashes[i:i+1], 1, pool)
			if err == nil {
				break
			}
			refusals++
			if !errors.Is(err, slab.ErrNoMemory) || left != 1 || !bytes.Equal(state(s), before) || pool.Budget.Used() != used {
				t.Fatalf("add %d failed with %v, and changed something", i, err)
			}
		}
	}
	requireAll(t, s, hashes)
	if refusals < 50 || len(s.tables) < 2 {
		t.Errorf("only %d refusals and %d tables", refusals, len(s.tables))
	}
}

func unite(t testing.TB, pool *slab.Pool, sources ...Source) *Set {
	t.Helper()
	s, err := Unite(sources, MeasureUnion(sources), budgetFor(0.2), pool)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestAUnionReportsJustWhatItsSourcesDo(t *testing.T) {
	rng := rand.New(rand.NewPCG(6, 0))
	pool := slab.NewPool(0)
	hashes := randomHashes(6, 200_000)
	for i := range 3000 {
		hashes[i] >>= 9
	}
	var small Small
	small.Init(budgetFor(0.1))
	for _, hash := range hashes[199_900:] {
		if _, err := small.Add(hash, pool); err != nil {
			t.Fatal(err)
		}
	}
	sources := []Source{&small}
	var sets []*Set
	for _, part := range [][]uint64{hashes[:4000], hashes[3500:160_000], hashes[150_000:199_950], nil} {
		s := newSet(t, budgetFor(0.004), pool)
		addAll(t, s, pool, part)
		sets = append(sets, s)
		sources = append(sources, s)
	}
	union := unite(t, pool, sources...)
	requireAll(t, union, hashes)
	contents(t, union)
	for range 20_000 {
		hash := nearMiss(rng, hashes)
		want := small.Has(hash) || slices.ContainsFunc(sets, func(s *Set) bool { return s.Has(hash) })
		if union.Has(hash) != want {
			t.Fatalf("the answer for %#x is not %v", hash, want)
		}
	}
	if union.items < 198_000 || union.items > 202_000 {
		t.Errorf("200,000 items count as %d", union.items)
	}
	if again := MeasureUnion(append(sources, union)); again != union.Totals() {
		t.Errorf("uniting the same items again takes %+v to %+v", union.Totals(), again)
	}
}

func TestASmallSetHoldsItsItemsUntilItIsOutgrown(t *testing.T) {
	for seed, chance := range []float64{0.1, 0.004, 1e-9, 1e-19} {
		pool := slab.NewPool(0)
		var s Small
		s.Init(budgetFor(chance))
		hashes := randomHashes(uint64(seed), 300)
		for i, hash := range hashes {
			had := s.Has(hash)
			added, err := s.Add(hash, pool)
			if errors.Is(err, ErrOutgrown) && s.count == 256 {
				requireAll(t, unite(t, pool, &s), hashes[:i])
				break
			}
			var twin Small
			r := wire.NewReader(s.AppendHeader(nil))
			twin.Decode(r)
			if err != nil || added == had || r.End() != nil || twin.Totals() != s.Totals() || !twin.Has(hashes[i/2]) || !twin.Has(hash) {
				t.Fatalf("rate %g, add %d: %v, %v, and decoding gives %v", chance, i, added, err, r.Err())
			}
		}
		if s.count != 256 {
			t.Errorf("rate %g: the set ended with %d items", chance, s.count)
		}
	}
}

func TestAFrozenViewAndAKeptTableSeeNoLaterAdd(t *testing.T) {
	pool := slab.NewPool(0)
	s := newSet(t, budgetFor(0.004), pool)
	hashes := randomHashes(7, 6000)
	for from := 0; from < len(hashes); from += 150 {
		table := s.AppendTables(nil)[0]
		want := slices.Clone(table.Words())
		view, kept := table.View(), s.AppendKept(nil)[0]
		view.Freeze()
		addAll(t, s, pool, hashes[from:from+150])
		old, _ := kept.Read()
		if got := view.Next(make([]uint64, slab.ChunkWords)); !slices.Equal(got, want) || !slices.Equal(old.Words(), want) {
			t.Fatalf("after %d items, a reader saw a later add", from)
		}
		view.Close()
		kept.Release()
	}
	if used := pool.Budget.Used(); used != s.Bytes() {
		t.Errorf("%d bytes are charged for tables of %d", used, s.Bytes())
	}
}

// A fuzzer seldom keeps a header and its tables in step, so this damages sound tables a bit at a time.
func TestDamagedTablesHarmNoOtherSet(t *testing.T) {
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 13))
		pool := slab.NewPool(0)
		s := newSet(t, budgetFor([]float64{0.1, 0.004, 1e-17}[seed%3]), pool)
		hashes := randomHashes(seed, 10*Group)
		for group := range slices.Chunk(hashes, Group) {
			addAll(t, s, pool, group)
			table := &s.tables[0].words
			for range 4 {
				at := rng.IntN(1 + rng.IntN(1+rng.IntN(table.Len())))
				table.Set(at, table.Words()[at]^1<<rng.IntN(54))
			}
			s.Probe(group, all(Group))
		}
		sound := newSet(t, budgetFor(0.01), pool)
		addAll(t, sound, pool, hashes[:Group])
		union := unite(t, pool, s, sound)
		requireAll(t, union, hashes[:Group])
		contents(t, union)
	}
}

func FuzzHeadersAndTables(f *testing.F) {
	for _, n := range []int{0, 40, 1500} {
		pool := slab.NewPool(0)
		s := newSet(f, budgetFor(1e-4), pool)
		hashes := randomHashes(8, n)
		for i := range hashes {
			hashes[i] >>= n / 200
		}
		addAll(f, s, pool, hashes)
		header := s.AppendHeader(nil)
		f.Add(header, state(s)[len(header):], uint8(n/200))
	}
	f.Fuzz(func(t *testing.T, header, body []byte, shift uint8) {
		pool := slab.NewPool(1 << 18)
		s, err := Decode(wire.NewReader(header), pool)
		if err != nil {
			return
		}
		pool.Budget.SetLimit(0)
		for _, table := range s.AppendTables(nil) {
			body = body[copy(table.WritableBytes(0, int(table.Size())), body):]
		}
		hashes := randomHashes(9, 2*Group)
		for i := range Group {
			hashes[i] >>= shift % 64
		}
		s.Probe(hashes, all(Group))
		sound := newSet(t, budgetFor(0.01), pool)
		addAll(t, sound, pool, hashes)
		addAll(t, s, pool, hashes)
		union := unite(t, pool, s, sound)
		requireAll(t, union, hashes)
		for _, set := range []*Set{s, sound, union} {
			twin, err := Decode(wire.NewReader(set.AppendHeader(nil)), pool)
			if err != nil {
				t.Fatalf("a set that was accepted cannot be loaded again: %v", err)
			}
			twin.Free(pool)
			set.Free(pool)
		}
		if used := pool.Budget.Used(); used != 0 {
			t.Errorf("%d bytes are still charged", used)
		}
	})
}

func FuzzSmallHeader(f *testing.F) {
	pool := slab.NewPool(0)
	var s Small
	s.Init(budgetFor(0.004))
	for i, hash := range randomHashes(10, 200) {
		if i%66 < 3 {
			f.Add(s.AppendHeader(nil))
		}
		_, _ = s.Add(hash, pool)
	}
	f.Fuzz(func(t *testing.T, header []byte) {
		var s, twin Small
		r := wire.NewReader(header)
		s.Decode(r)
		if r.End() != nil {
			return
		}
		for _, hash := range randomHashes(11, 70) {
			if _, err := s.Add(hash, pool); err == nil && !s.Has(hash) {
				t.Fatal("an item just added is not found")
			}
		}
		r = wire.NewReader(s.AppendHeader(nil))
		twin.Decode(r)
		if r.End() != nil || twin.Totals() != s.Totals() {
			t.Fatal("a set that was accepted cannot be loaded again")
		}
	})
}

func BenchmarkSet(b *testing.B) {
	for _, n := range []int{100_000, 4_000_000} {
		pool := slab.NewPool(0)
		hashes := randomHashes(1, 2*n)
		var s *Set
		b.Run(fmt.Sprintf("add/%d", n), func(b *testing.B) {
			for b.Loop() {
				s = newSet(b, budgetFor(0.004), pool)
				addAll(b, s, pool, hashes[:n])
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/item")
			b.ReportMetric(float64(8*s.Bytes())/float64(n), "bits/item")
		})
		b.Run(fmt.Sprintf("probe/%d", n), func(b *testing.B) {
			probes := slices.Clone(hashes)
			rand.Shuffle(len(probes), func(i, j int) { probes[i], probes[j] = probes[j], probes[i] })
			for b.Loop() {
				for group := range slices.Chunk(probes, Group) {
					s.Probe(group, all(len(group)))
				}
			}
			b.ReportMetric(float64(b.Elapsed())/float64(b.N*2*n), "ns/item")
		})
	}
}
