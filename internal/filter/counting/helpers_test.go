package counting

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

var kindNames = map[Kind]string{Cuckoo: "cuckoo", Bloom: "bloom"}

func eachKind(t *testing.T, test func(t *testing.T, kind Kind)) {
	for _, kind := range []Kind{Cuckoo, Bloom} {
		t.Run(kindNames[kind], func(t *testing.T) { test(t, kind) })
	}
}

// scaled shrinks a workload under the race detector, which slows these tests tenfold.
func scaled(n uint64) uint64 {
	if raceDetector {
		return n / 4
	}
	return n
}

func growing(capacity uint64, rate float64) Settings {
	return Settings{Capacity: capacity, Error: rate, Expansion: 1, BucketSize: 2, MaxIterations: 20}
}

func fixed(kind Kind, capacity uint64, rate float64) Settings {
	return Settings{Kind: kind, Capacity: capacity, Error: rate, BucketSize: 2, MaxIterations: 20}
}

// A rig is a filter with its own pool and log.
type rig struct {
	filter.Counting
	t testing.TB
	e *value.Edit
}

func newRig(t testing.TB, s Settings) *rig {
	t.Helper()
	pool := slab.NewPool(0)
	f, err := New(s, pool)
	if err != nil {
		t.Fatalf("New(%+v): %v", s, err)
	}
	return adopt(t, f, pool)
}

func adopt(t testing.TB, v value.Value, pool *slab.Pool) *rig {
	t.Cleanup(func() {
		value.Free(v, pool)
		if pool.Budget.Used() != 0 {
			t.Errorf("%d bytes are still charged after the filter is freed", pool.Budget.Used())
		}
		pool.Forget()
	})
	return &rig{Counting: v.(filter.Counting), t: t, e: &value.Edit{Pool: pool}}
}

func (r *rig) clone() *rig {
	r.t.Helper()
	pool := slab.NewPool(0)
	v, err := value.Clone(r.Counting, pool)
	if err != nil {
		r.t.Fatalf("Clone: %v", err)
	}
	return adopt(r.t, v, pool)
}

func (r *rig) size() int64 { return value.Size(r.Counting) }

func (r *rig) add(items ...[]byte) {
	if n, err := r.Add(items, r.e); n != len(items) || err != nil {
		r.t.Helper()
		r.t.Fatalf("added %d of %d items: %v", n, len(items), err)
	}
}

func (r *rig) remove(items ...[]byte) {
	deleted := make([]bool, len(items))
	r.Delete(items, deleted, r.e)
	if slices.Contains(deleted, false) {
		r.t.Helper()
		r.t.Fatalf("could not delete %x", items[slices.Index(deleted, false)])
	}
}

func (r *rig) hits(items ...[]byte) (n int) {
	found := make([]bool, len(items))
	r.Contains(items, found, nil)
	for _, hit := range found {
		if hit {
			n++
		}
	}
	return n
}

func (r *rig) wantAll(items ...[]byte) {
	if n := r.hits(items...); n != len(items) {
		r.t.Helper()
		r.t.Fatalf("%d false negatives in %d items", len(items)-n, len(items))
	}
}

// replayOn applies and empties the log, and checks that twin ends up equal.
func (r *rig) replayOn(twin *rig) {
	r.t.Helper()
	if err := twin.Apply(r.e.Log, twin.e.Pool); err != nil {
		r.t.Fatalf("Apply: %v", err)
	}
	r.e.Log = r.e.Log[:0]
	r.wantEqual(twin)
}

func (r *rig) wantEqual(other *rig) {
	r.t.Helper()
	if a, b := r.AppendHeader(nil), other.AppendHeader(nil); !bytes.Equal(a, b) {
		r.t.Fatalf("headers differ:\n%x\n%x", a, b)
	}
	same := func(a, b *slab.Slab) bool { return bytes.Equal(a.Bytes(), b.Bytes()) }
	if !slices.EqualFunc(value.Tables(r.Counting), value.Tables(other.Counting), same) {
		r.t.Fatal("tables differ")
	}
}

// A source turns numbers into distinct items of 16 bytes.
type source func(item []byte, n uint64)

func sequential(item []byte, n uint64) { binary.BigEndian.PutUint64(item[8:], n) }

func scattered(item []byte, n uint64) {
	binary.LittleEndian.PutUint64(item, value.Mix(n))
	binary.LittleEndian.PutUint64(item[8:], value.Mix(^n))
}

// strangers is the first of the numbers that tests never add.
const strangers = 1 << 50

func (s source) items(from, n uint64) [][]byte {
	items, buf := make([][]byte, n), make([]byte, 16*n)
	for i := range items {
		items[i] = buf[16*i:][:16]
	}
	return s.refill(items, from)
}

func (s source) refill(items [][]byte, from uint64) [][]byte {
	for i, item := range items {
		s(item, from+uint64(i))
	}
	return items
}

// batches calls use for items from to from+n, a thousand at a time.
func (s source) batches(from, n uint64, use func(items ...[]byte)) {
	items := s.items(0, min(n, 1000))
	for at := uint64(0); at < n; at += 1000 {
		use(s.refill(items[:min(1000, n-at)], from+at)...)
	}
}

func numbered(from, n uint64) [][]byte { return source(sequential).items(from, n) }

// fill adds n items and keeps no log.
func (r *rig) fill(s source, from, n uint64) {
	s.batches(from, n, func(items ...[]byte) {
		r.add(items...)
		r.e.Log = r.e.Log[:0]
	})
}

func (r *rig) falsePositives(s source, trials uint64) (n int) {
	s.batches(strangers, trials, func(items ...[]byte) { n += r.hits(items...) })
	return n
}
