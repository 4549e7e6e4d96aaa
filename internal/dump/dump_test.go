package dump

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/filter/bloom"
	"winnow/internal/filter/counting"
	"winnow/internal/filter/redisbloom"
	"winnow/internal/filter/window"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

var (
	standardFamily = Standard(bloom.FilterType, bloom.UnreservedType, bloom.WindowType, window.Type)
	countingFamily = Counting(counting.Types()...)
)

type stoppedClock struct{}

func (stoppedClock) Now() int64 { return 1e12 }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// kinds make a filter of each kind for about that many items.
var kinds = map[string]func(capacity uint64) filter.Filter{
	"bloom": func(n uint64) filter.Filter {
		return must(bloom.New(bloom.Settings{Capacity: n, Error: 0.01, Expansion: 2}, slab.NewPool(0)))
	},
	"window": func(n uint64) filter.Filter {
		return must(bloom.NewWindow(bloom.Settings{Capacity: n, Error: 0.01, Expansion: 2}, 60_000, slab.NewPool(0)))
	},
	"tick-window": func(n uint64) filter.Filter {
		return must(window.New(window.Settings{Capacity: n, Error: 0.01, Expansion: 2, WindowMs: 60_000}, slab.NewPool(0)))
	},
	"cuckoo":         func(n uint64) filter.Filter { return newCounting(counting.Cuckoo, n) },
	"counting-bloom": func(n uint64) filter.Filter { return newCounting(counting.Bloom, n) },
	"imported": func(n uint64) filter.Filter {
		h := redisbloom.CuckooHeader{Buckets: 1, Layers: 1, BucketSize: 3, MaxIterations: 20, Expansion: 2}
		for h.Buckets*3 < n {
			h.Buckets *= 2
		}
		return must(redisbloom.CuckooType.Decode(h.Append(nil), slab.NewPool(0))).(filter.Filter)
	},
}

func newCounting(kind counting.Kind, capacity uint64) filter.Filter {
	s := counting.Settings{Kind: kind, Capacity: capacity, Error: 0.01, Expansion: 1, BucketSize: 2, MaxIterations: 20}
	return must(counting.New(s, slab.NewPool(0)))
}

func familyOf(v value.Value) *Family {
	if v.Type().Name == filter.StandardName {
		return standardFamily
	}
	return countingFamily
}

func items(from, to int) (list [][]byte) {
	for i := from; i < to; i++ {
		list = append(list, fmt.Append(nil, "item-", i))
	}
	return list
}

// filled adds items until the filter refuses one.
func filled(f filter.Filter, from, to int) filter.Filter {
	_, _ = f.AddNew(items(from, to), make([]bool, to-from), stoppedClock{}, &value.Edit{Pool: slab.NewPool(0)})
	return f
}

func state(v value.Value) []byte {
	all := v.AppendHeader([]byte{v.Type().ID})
	for _, t := range value.Tables(v) {
		all = wire.AppendWord(append(all, t.Bytes()...), t.Tally)
	}
	return all
}

type answer struct {
	iterator int64
	data     []byte
}

func dumpOf(v value.Value) []answer {
	d := newDumper(new(Scanner), v)
	return must(d.rest())
}

func begin(v value.Value, header answer) *Draft {
	return must(familyOf(v).Begin(header.iterator, header.data, slab.NewPool(0)))
}

func load(t *testing.T, like value.Value, answers []answer) value.Value {
	t.Helper()
	d := begin(like, answers[0])
	for _, a := range answers[1:] {
		if d.Finished() != nil {
			t.Fatal("finished early")
		}
		if err := d.Load(a.iterator, a.data, new(value.Edit)); err != nil {
			t.Fatal(err)
		}
	}
	if d.Finished() == nil {
		t.Fatal("not finished")
	}
	return d.Finished()
}

func TestEveryKindComesBackTheSame(t *testing.T) {
	for name, kind := range kinds {
		for _, size := range [][2]int{{1, 0}, {1, 500}, {1000, 20_000}, {300_000, 30_000}} {
			f := filled(kind(uint64(size[0])), 0, size[1])
			if !bytes.Equal(state(load(t, f, dumpOf(f))), state(f)) {
				t.Errorf("%s of capacity and items %v differs", name, size)
			}
		}
	}
}

func TestAMostlyEmptyFilterMakesASmallDump(t *testing.T) {
	f := filled(kinds["bloom"](50_000_000), 0, 100)
	answers, size := dumpOf(f), 0
	for _, a := range answers {
		size += len(a.data)
	}
	if len(answers) > 4 || size > 10_000 {
		t.Errorf("%d bytes made %d chunks of %d bytes in all", value.Size(f), len(answers), size)
	}
}

// dense returns a filter whose dump takes several pieces.
func dense() filter.Filter {
	f := kinds["bloom"](8_000_000)
	table := value.Tables(f)[0]
	for i := range table.Len() {
		table.Set(i, value.Mix(uint64(i)))
	}
	return f
}

func TestPiecesComeInAnyOrderAndTwice(t *testing.T) {
	f := dense()
	a := dumpOf(f)
	if len(a) != 4 || len(a[1].data) > maxPiece+2*stride || a[3].iterator >= 1<<53 {
		t.Fatalf("%d chunks, the first of %d bytes", len(a), len(a[1].data))
	}
	if !bytes.Equal(state(load(t, f, []answer{a[0], a[3], a[0], a[1], a[3], a[2]})), state(f)) {
		t.Error("the filter differs")
	}
}

// A draft is saved as its header and tables, and brought up to date by its log.
func TestADraftIsSavedAndReplayedAtEveryStep(t *testing.T) {
	for seed := range uint64(20) {
		rng, f := rand.New(rand.NewPCG(seed, 0)), filled(kinds["imported"](10), 0, 300)
		whole := dumpOf(f)
		var cuts []answer
		for _, a := range whole[1:] {
			for len(a.data) > 0 {
				keep := max(0, len(a.data)-1-rng.IntN(20))
				cuts = append(cuts, answer{a.iterator, a.data[keep:]})
				a = answer{a.iterator - int64(len(a.data)-keep), a.data[:keep]}
			}
		}
		rng.Shuffle(len(cuts), func(i, j int) { cuts[i], cuts[j] = cuts[j], cuts[i] })
		d := begin(f, whole[0])
		for _, a := range cuts {
			saved, e := must(value.Clone(d, slab.NewPool(0))).(*Draft), new(value.Edit)
			if d.Finished() != nil || d.Load(a.iterator, a.data, e) != nil || saved.Apply(e.Log, nil) != nil || !bytes.Equal(state(saved), state(d)) {
				t.Fatalf("seed %d: wrong at iterator %d", seed, a.iterator)
			}
			d = saved
		}
		if !bytes.Equal(state(d.Finished()), state(f)) {
			t.Fatalf("seed %d: the filter differs", seed)
		}
	}
}

func requireRefusal(t *testing.T, d *Draft, a answer, want error) {
	t.Helper()
	before, e := state(d), new(value.Edit)
	if err := d.Load(a.iterator, a.data, e); !errors.Is(err, want) || len(e.Log) > 0 || !bytes.Equal(state(d), before) {
		t.Fatalf("got %v and %d bytes of log, want %v", err, len(e.Log), want)
	}
}

// resealed changes a chunk and gives it a good checksum.
func resealed(a answer, change func([]byte) []byte) answer {
	return answer{a.iterator, endChunk(change(slices.Clone(a.data[:len(a.data)-checksumSize])))}
}

func TestEveryDamagedByteIsNoticed(t *testing.T) {
	f := filled(kinds["bloom"](100), 0, 50)
	answers := dumpOf(f)
	d := begin(f, answers[0])
	for _, a := range answers {
		for i := range a.data {
			flipped := slices.Clone(a.data)
			flipped[i] ^= 1 << (i % 8)
			for _, data := range [][]byte{flipped, a.data[:i]} {
				requireRefusal(t, d, answer{a.iterator, data}, ErrDamaged)
				if _, err := standardFamily.Begin(a.iterator, data, slab.NewPool(0)); !errors.Is(err, ErrDamaged) {
					t.Fatalf("byte %d: %v", i, err)
				}
			}
		}
	}
}

func TestChunksThatDoNotBelongAreRefused(t *testing.T) {
	own, imported := filled(kinds["cuckoo"](100), 0, 50), filled(kinds["imported"](10), 0, 100)
	a, other, b := dumpOf(own), dumpOf(own), dumpOf(imported)
	d := begin(own, a[0])
	requireRefusal(t, d, other[0], errSecondHeader)
	requireRefusal(t, d, other[1], errOtherDump)
	requireRefusal(t, d, b[1], errOtherDump)
	requireRefusal(t, d, resealed(a[1], func(c []byte) []byte { return append(c, 0) }), errMisfit)
	requireRefusal(t, d, resealed(a[1], func(c []byte) []byte { return c[:len(c)-1] }), errMisfit)
	requireRefusal(t, d, answer{a[1].iterator, endChunk(startChunk(kindPiece, d.id))}, errMisfit)

	d = begin(imported, b[0])
	requireRefusal(t, d, a[1], errOtherDump)
	requireRefusal(t, d, answer{b[1].iterator + 1, b[1].data}, errMisfit) // across two layers
	requireRefusal(t, d, answer{b[1].iterator - 1, b[1].data}, errMisfit)
	requireRefusal(t, d, answer{b[1].iterator, nil}, errMisfit)
	requireRefusal(t, d, answer{1<<63 - 1, b[1].data}, errMisfit)
	requireRefusal(t, d, b[0], nil)
	if err := d.Load(b[1].iterator, b[1].data, new(value.Edit)); err != nil {
		t.Fatal(err)
	}
	requireRefusal(t, d, b[0], errSecondHeader)
}

func TestBadHeadersAreRefused(t *testing.T) {
	const typeAt = len(magic) + 2 + len(id{})
	a := dumpOf(kinds["bloom"](1000))
	set := func(i int, b byte) answer { return resealed(a[0], func(c []byte) []byte { c[i] = b; return c }) }
	for want, header := range map[string]answer{
		"version 2":        set(len(magic), 2),
		"filter (3)":       set(typeAt, 3),
		"filter (5)":       set(typeAt, 5),
		"does not add up":  set(typeAt+1, 1),
		"add up: malform":  resealed(a[0], func(c []byte) []byte { return c[:len(c)-1] }),
		"with its header":  a[1],
		"leaves 100000000": dumpOf(kinds["bloom"](100_000_000))[0],
	} {
		pool := slab.NewPool(100_000_000)
		if _, err := standardFamily.Begin(header.iterator, header.data, pool); err == nil || !strings.Contains(err.Error(), want) || pool.Budget.Used() != 0 {
			t.Errorf("got %v and %d bytes taken, want %q", err, pool.Budget.Used(), want)
		}
	}
}

func TestGapsAreBounded(t *testing.T) {
	f := kinds["imported"](4 * maxSpans)
	d, one := begin(f, dumpOf(f)[0]), []byte{1}
	for i := range int64(maxSpans) {
		if err := d.Load(2+2*i, one, new(value.Edit)); err != nil {
			t.Fatal(err)
		}
	}
	requireRefusal(t, d, answer{2 + 2*maxSpans, one}, errScattered)
	if err := errors.Join(d.Load(3, one, new(value.Edit)), d.Load(2+2*maxSpans, one, new(value.Edit))); err != nil {
		t.Fatal(err)
	}
}

// use checks that a filter that a client has loaded can be used, saved and dumped.
func use(t *testing.T, d *Draft) {
	must(value.Clone(d, slab.NewPool(0)))
	f, ok := d.Finished().(filter.Filter)
	if !ok {
		return
	}
	list, results, e := items(0, 20), make([]bool, 20), &value.Edit{Pool: slab.NewPool(1 << 20)}
	_, _ = f.AddNew(list, results, stoppedClock{}, e)
	f.Contains(list, results, stoppedClock{})
	f.ErrorNow(stoppedClock{})
	if c, ok := f.(filter.Counting); ok {
		c.Delete(list, results, e)
		c.Compact(e)
	}
	if !bytes.Equal(state(load(t, f, dumpOf(f))), state(f)) {
		t.Fatal("it does not survive another dump")
	}
}

// The fuzzer writes the contents and the test seals them, so that it gets past the checksum.
func FuzzOwnFormat(f *testing.F) {
	for name, kind := range kinds {
		if a := dumpOf(filled(kind(20), 0, 50)); name != "imported" {
			f.Add(Content(a[0].data), Content(a[1].data))
		}
	}
	f.Fuzz(func(t *testing.T, header, piece []byte) {
		seal := func(kind byte, content []byte) []byte { return endChunk(append(startChunk(kind, id{1}), content...)) }
		for _, family := range []*Family{standardFamily, countingFamily} {
			_, _ = family.Begin(ownFlag, header, slab.NewPool(1<<20))
			if d, err := family.Begin(ownFlag, seal(kindHeader, header), slab.NewPool(1<<20)); err == nil {
				_ = d.Load(ownFlag, seal(kindPiece, piece), new(value.Edit))
				use(t, d)
			}
		}
	})
}

func FuzzRedisBloomFormat(f *testing.F) {
	a := dumpOf(filled(kinds["imported"](20), 0, 10))
	f.Add(a[0].data, a[1].iterator, a[1].data)
	f.Add([]byte("\x00\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x00\x05\x00\x00\x00\x02\x00\x00\x00"+
		"\x08\x00\x00\x00\x00\x00\x00\x00\x40\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00"+
		"{\x14\xaeG\xe1z\x84?\x88\x16\x8a\xc5\x8c+#@\x07\x00\x00\x00\x05\x00\x00\x00\x00\x00\x00\x00\x00"), int64(9), []byte("12345678"))
	f.Fuzz(func(t *testing.T, header []byte, iterator int64, data []byte) {
		for _, family := range []*Family{standardFamily, countingFamily} {
			if d, err := family.Begin(1, header, slab.NewPool(1<<20)); err == nil {
				_ = d.Load(iterator, data, new(value.Edit))
				use(t, d)
			}
		}
	})
}

func FuzzSavedDraft(f *testing.F) {
	for _, kind := range kinds {
		v := filled(kind(20), 0, 50)
		a, e := dumpOf(v), new(value.Edit)
		d := begin(v, a[0])
		_ = d.Load(a[1].iterator, a[1].data, e)
		f.Add(d.AppendHeader(nil), e.Log)
	}
	f.Fuzz(func(t *testing.T, header, log []byte) {
		for _, family := range []*Family{standardFamily, countingFamily} {
			pool := slab.NewPool(1 << 20)
			if v, err := family.Draft.Decode(header, pool); err == nil {
				_ = v.Apply(log, pool)
				use(t, v.(*Draft))
			} else if pool.Budget.Used() != 0 {
				t.Fatal("a refusal leaked memory")
			}
		}
	})
}
