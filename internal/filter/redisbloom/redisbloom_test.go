package redisbloom

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

type anyFilter interface {
	Filter
	filter.Filter
}

func items(prefix string, first, last int) [][]byte {
	var list [][]byte
	for i := first; i <= last; i++ {
		list = append(list, fmt.Append(nil, prefix, i))
	}
	return list
}

func decode(t testing.TB, typ *value.Type, header []byte, pool *slab.Pool) anyFilter {
	t.Helper()
	v, err := typ.Decode(header, pool)
	if err != nil {
		t.Fatal(err)
	}
	return v.(anyFilter)
}

// dumpOf returns the header and the body, end to end.
func dumpOf(f Filter) []byte {
	dump, tables := f.AppendHeader(nil), value.Tables(f)
	for i, size := range f.LayerSizes() {
		dump = append(dump, tables[i].Bytes()[:size]...)
	}
	return dump
}

func bloomHeaderWith(change func(*BloomHeader, *LayerHeader)) []byte {
	l, _ := LayerHeader{Error: 0.01, Capacity: 100}.next(1)
	h := BloomHeader{Layers: 1, Options: currentOptions, Expansion: 2}
	change(&h, &l)
	return appendFields(appendFields(nil, h), l)
}

func cuckooHeaderWith(change func(*CuckooHeader)) []byte {
	h := CuckooHeader{Buckets: 16, Layers: 1, BucketSize: 3, MaxIterations: 20, Expansion: 2}
	change(&h)
	return h.Append(nil)
}

var (
	plainBloom  = bloomHeaderWith(func(*BloomHeader, *LayerHeader) {})
	plainCuckoo = cuckooHeaderWith(func(*CuckooHeader) {})
)

// Each recording lists the commands that made a filter in RedisBloom, and its dump.
func TestTheSameCommandsGiveTheRecordedDump(t *testing.T) {
	paths, _ := filepath.Glob("../../../integration/testdata/dumps/[bc]f-*.json")
	if len(paths) == 0 {
		t.Fatal("no recordings")
	}
	for _, path := range paths {
		var recording struct {
			Build []struct {
				Command string
				Items   []int
			}
			Chunks []struct{ Data []byte }
		}
		text, _ := os.ReadFile(path)
		if err := json.Unmarshal(text, &recording); err != nil {
			t.Fatal(err)
		}
		if len(recording.Chunks) == 1 {
			continue // an empty cuckoo filter has no header
		}
		e, typ := &value.Edit{Pool: slab.NewPool(0)}, BloomType
		if strings.HasPrefix(filepath.Base(path), "cf") {
			typ = CuckooType
		}
		empty, _ := decode(t, typ, recording.Chunks[0].Data, e.Pool).Cleared(e.Pool)
		for _, step := range recording.Build {
			if step.Items != nil {
				run(empty.(anyFilter), step.Command, items("item-", step.Items[0], step.Items[1]), e)
			}
		}
		var want []byte
		for _, chunk := range recording.Chunks {
			want = append(want, chunk.Data...)
		}
		if !bytes.Equal(dumpOf(empty.(Filter)), want) {
			t.Errorf("%s: the dump differs", path)
		}
	}
}

// run returns how many items came before a refusal.
func run(f anyFilter, command string, list [][]byte, e *value.Edit) int {
	n, results := len(list), make([]bool, len(list))
	switch cuckoo, _ := f.(*Cuckoo); {
	case cuckoo == nil || command == "CF.ADDNX":
		n, _ = f.AddNew(list, results, nil, e)
	case command == "CF.ADD":
		n, _ = cuckoo.Add(list, e)
	case command == "CF.DEL":
		cuckoo.Delete(list, results, e)
	default:
		cuckoo.Compact(e)
	}
	return n
}

func requireAll(t *testing.T, f anyFilter, list [][]byte) {
	t.Helper()
	found := make([]bool, len(list))
	f.Contains(list, found, nil)
	for i := range list {
		if !found[i] {
			t.Fatalf("%s is lost", list[i])
		}
	}
}

func TestReplayIsExactAndNoItemIsLost(t *testing.T) {
	for seed := range uint64(40) {
		rng, typ, header := rand.New(rand.NewPCG(seed, 0)), BloomType, plainBloom
		if seed%4 != 0 {
			typ, header = CuckooType, cuckooHeaderWith(func(h *CuckooHeader) { h.Expansion = uint16(seed%4 - 1) })
		}
		e, replayPool := &value.Edit{Pool: slab.NewPool(0)}, slab.NewPool(0)
		f, replica := decode(t, typ, header, e.Pool), decode(t, typ, header, replayPool)
		var held [][]byte
		for round := range 100 {
			switch n := rng.IntN(40); {
			case typ == BloomType || rng.IntN(2) == 0:
				list := items("item-", 20*round, 20*round+n)
				held = append(held, list[:run(f, "CF.ADD", list, e)]...)
			case n == 0:
				run(f, "CF.COMPACT", nil, e)
			default:
				n = min(n, len(held))
				run(f, "CF.DEL", held[:n], e)
				held = held[n:]
			}
			requireAll(t, f, held)
		}
		if err := replica.Apply(e.Log, replayPool); err != nil || !bytes.Equal(dumpOf(f), dumpOf(replica)) {
			t.Fatalf("seed %d: the replica differs (%v)", seed, err)
		}
		value.Free(f, e.Pool)
		if e.Pool.Budget.Used() != 0 {
			t.Fatalf("seed %d: %d bytes leaked", seed, e.Pool.Budget.Used())
		}
	}
}

func TestBloomReplaysOverLaterBits(t *testing.T) {
	e := &value.Edit{Pool: slab.NewPool(0)}
	f, snapshot := decode(t, BloomType, plainBloom, e.Pool), decode(t, BloomType, plainBloom, e.Pool)
	run(f, "BF.ADD", items("item-", 0, 500), e)
	value.Tables(snapshot)[0].CopyFrom(value.Tables(f)[0])
	if err := snapshot.Apply(e.Log, e.Pool); err != nil || !bytes.Equal(dumpOf(f), dumpOf(snapshot)) {
		t.Fatalf("the replica differs (%v)", err)
	}
}

func TestARefusedAddChangesNothing(t *testing.T) {
	for _, c := range []struct {
		typ    *value.Type
		header []byte
		limit  int64
		want   error
	}{
		{BloomType, bloomHeaderWith(func(h *BloomHeader, _ *LayerHeader) { h.Options |= optionFixed }), 0, filter.ErrFull},
		{BloomType, plainBloom, 200, slab.ErrNoMemory},
		{BloomType, bloomHeaderWith(func(_ *BloomHeader, l *LayerHeader) { l.Error = 5e-324 }), 0, filter.ErrMaxLayers},
		{BloomType, bloomHeaderWith(func(h *BloomHeader, l *LayerHeader) { h.Items, l.Items, l.Capacity = 1<<63, 1<<63, 1<<63 }), 0, slab.ErrNoMemory},
		{CuckooType, cuckooHeaderWith(func(h *CuckooHeader) { h.Expansion = 0 }), 0, filter.ErrFull},
		{CuckooType, plainCuckoo, 100, slab.ErrNoMemory},
	} {
		pool := slab.NewPool(c.limit)
		f := decode(t, c.typ, c.header, pool)
		var err error
		for i := 0; i < 5000 && err == nil; i++ {
			before, e := dumpOf(f), &value.Edit{Pool: pool}
			_, err = f.AddNew(items("item-", i, i), make([]bool, 1), nil, e)
			if err != nil && (len(e.Log) > 0 || !bytes.Equal(before, dumpOf(f))) {
				t.Errorf("%v, and the filter changed", err)
			}
		}
		if !errors.Is(err, c.want) {
			t.Errorf("got %v, want %v", err, c.want)
		}
	}
}

func TestACuckooFilterStopsAtItsMostLayers(t *testing.T) {
	e := &value.Edit{Pool: slab.NewPool(0)}
	f, err := NewCuckoo(CuckooSettings{Capacity: 1, BucketSize: 1, MaxIterations: 1, Expansion: 1}, e.Pool)
	if err != nil {
		t.Fatal(err)
	}
	added, err := f.Add(items("item-", 0, 2*maxCuckooLayers), e)
	if added != maxCuckooLayers || !errors.Is(err, filter.ErrMaxLayers) {
		t.Errorf("%d layers of one entry took %d items, then %v", f.Header().Layers, added, err)
	}
}

func requireRefusal(t *testing.T, typ *value.Type, header []byte, want string) {
	t.Helper()
	pool := slab.NewPool(1 << 20)
	if _, err := typ.Decode(header, pool); err == nil || !strings.Contains(err.Error(), want) || pool.Budget.Used() != 0 {
		t.Errorf("got %v and %d bytes taken, want %q", err, pool.Budget.Used(), want)
	}
}

func TestBadBloomHeadersAreRefused(t *testing.T) {
	for want, change := range map[string]func(*BloomHeader, *LayerHeader){
		"not the header":     func(h *BloomHeader, _ *LayerHeader) { h.Layers = math.MaxUint32 },
		"unknown option":     func(h *BloomHeader, _ *LayerHeader) { h.Options = 21 },
		"option bits 1":      func(h *BloomHeader, _ *LayerHeader) { h.Options = 1 },
		"factor of 0":        func(h *BloomHeader, _ *LayerHeader) { h.Expansion = 0 },
		"counts 1 items":     func(h *BloomHeader, _ *LayerHeader) { h.Items = 1 },
		"2^10 bits":          func(_ *BloomHeader, l *LayerHeader) { l.Log2Bits = 10 },
		"0 bytes and 0 bits": func(_ *BloomHeader, l *LayerHeader) { l.Bytes, l.Bits = 0, 0 },
		"and 1152 bits":      func(_ *BloomHeader, l *LayerHeader) { l.Bytes += 1 << 61 },
		"1 TiB":              func(_ *BloomHeader, l *LayerHeader) { l.Bytes, l.Bits = 1<<60, 1<<63 },
		"maxmemory":          func(_ *BloomHeader, l *LayerHeader) { l.Bytes, l.Bits = 1<<30, 1<<33 },
		"rate of NaN":        func(_ *BloomHeader, l *LayerHeader) { l.Error = math.NaN() },
		"for NaN bits":       func(_ *BloomHeader, l *LayerHeader) { l.BitsPerItem = math.NaN() },
		"has 0 hashes":       func(_ *BloomHeader, l *LayerHeader) { l.Hashes, l.BitsPerItem = 0, 0 },
		"693148 hashes":      func(_ *BloomHeader, l *LayerHeader) { l.Hashes, l.BitsPerItem = 693148, 1e6 },
		"no capacity":        func(_ *BloomHeader, l *LayerHeader) { l.Capacity = 0 },
	} {
		requireRefusal(t, BloomType, bloomHeaderWith(change), want)
	}
}

func TestBadCuckooHeadersAreRefused(t *testing.T) {
	requireRefusal(t, CuckooType, plainCuckoo[1:], "not the header")
	for want, change := range map[string]func(*CuckooHeader){
		"0 buckets":        func(h *CuckooHeader) { h.Buckets = 0 },
		"12 buckets":       func(h *CuckooHeader) { h.Buckets = 12 },
		"expansion of 3":   func(h *CuckooHeader) { h.Expansion = 3 },
		"size of 0":        func(h *CuckooHeader) { h.BucketSize = 0 },
		"size of 256":      func(h *CuckooHeader) { h.BucketSize = 256 },
		"no iterations":    func(h *CuckooHeader) { h.MaxIterations = 0 },
		"0 layers":         func(h *CuckooHeader) { h.Layers = 0 },
		"expansion of 0":   func(h *CuckooHeader) { h.Layers, h.Expansion = 2, 0 },
		"limit is 1024":    func(h *CuckooHeader) { h.Layers = 1 << 63 },
		"1 TiB":            func(h *CuckooHeader) { h.Buckets, h.BucketSize = 1<<63, 2 },
		"larger than 1 Ti": func(h *CuckooHeader) { h.Layers, h.Expansion = 100, 1<<15 },
		"maxmemory":        func(h *CuckooHeader) { h.Layers = 20 },
	} {
		requireRefusal(t, CuckooType, cuckooHeaderWith(change), want)
	}
}

func TestErrorNowIsNearTheMeasuredRate(t *testing.T) {
	for typ, header := range map[*value.Type][]byte{
		BloomType:  bloomHeaderWith(func(_ *BloomHeader, l *LayerHeader) { *l, _ = LayerHeader{Error: 0.04, Capacity: 2000}.next(1) }),
		CuckooType: cuckooHeaderWith(func(h *CuckooHeader) { h.Buckets = 512 }),
	} {
		e := &value.Edit{Pool: slab.NewPool(0)}
		f, found, hits := decode(t, typ, header, e.Pool), make([]bool, 100_000), 0.0
		run(f, "CF.ADD", items("item-", 1, 5500), e)
		f.Contains(items("other-", 1, len(found)), found, nil)
		for _, hit := range found {
			if hit {
				hits++
			}
		}
		if ratio := f.ErrorNow(nil) * float64(len(found)) / hits; math.Abs(ratio-1) > 0.1 {
			t.Errorf("%s: ErrorNow is %.2f times the measured rate", typ.Name, ratio)
		}
	}
}

func TestAddsAndLookupsDoNotAllocate(t *testing.T) {
	for typ, header := range map[*value.Type][]byte{BloomType: plainBloom, CuckooType: plainCuckoo} {
		e := &value.Edit{Pool: slab.NewPool(0), Log: make([]byte, 0, 1<<16)}
		f, list, results := decode(t, typ, header, e.Pool), items("item-", 1, 20), make([]bool, 20)
		if n := testing.AllocsPerRun(10, func() {
			_, _ = f.AddNew(list, results, nil, e)
			f.Contains(list, results, nil)
			if cuckoo, ok := f.(*Cuckoo); ok {
				cuckoo.Count(list[0])
				cuckoo.Delete(list, results, e)
			}
		}); n > 0 {
			t.Errorf("%s: %v allocations", typ.Name, n)
		}
	}
}

// Whatever a client loads and then does, the filter must be one that can be saved and read again.
func FuzzDecodeAndApply(f *testing.F) {
	f.Add(plainBloom, []byte("\xff\x0f"), []byte("\x01aaaaaaaabbbbbbbb\x01"))
	f.Add(plainBloom, []byte{}, append([]byte{logGrow}, plainBloom[bloomHeaderSize:]...))
	f.Add(plainCuckoo, bytes.Repeat([]byte{7}, 48), []byte("\x01aaaaaaaa\x02aaaaaaaa\x03"))
	f.Fuzz(func(t *testing.T, header, body, log []byte) {
		for _, typ := range []*value.Type{BloomType, CuckooType} {
			e := &value.Edit{Pool: slab.NewPool(1 << 16)}
			v, err := typ.Decode(header, e.Pool)
			if err != nil {
				continue
			}
			if !bytes.Equal(v.AppendHeader(nil), header) {
				t.Fatal("the header changed")
			}
			for _, table := range value.Tables(v) {
				copy(table.WritableBytes(0, int(table.Size())), body)
			}
			_ = v.Apply(log, e.Pool)
			loaded, list := v.(anyFilter), items("item-", 1, 20)
			requireAll(t, loaded, list[:run(loaded, "CF.ADD", list, e)])
			run(loaded, "CF.DEL", list, e)
			run(loaded, "CF.COMPACT", nil, e)
			if rate := loaded.ErrorNow(nil); !(rate >= 0 && rate <= 1) || loaded.Summary(nil).Items > math.MaxInt64 {
				t.Fatalf("rate %v, summary %+v", rate, loaded.Summary(nil))
			}
			if _, err := value.Clone(v, slab.NewPool(0)); err != nil {
				t.Fatal(err)
			}
		}
	})
}
