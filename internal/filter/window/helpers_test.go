package window

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// minute is the window of most tests, and a whole number of ticks.
const minute, tickMs = 60_000, minute / ticksPerWindow

// A rig is a filter with its own pool, log and clock.
type rig struct {
	*Filter
	t   testing.TB
	e   *value.Edit
	now int64
}

func (r *rig) Now() int64 { return r.now }

func growing(capacity uint64, rate float64) Settings {
	return Settings{Capacity: capacity, Error: rate, WindowMs: minute, Expansion: 2}
}

// newRig also seeds the salts, so that every run of a test is the same.
func newRig(t testing.TB, s Settings) *rig {
	t.Helper()
	newSalt = rand.New(rand.NewPCG(s.Capacity, s.Seed)).Uint64
	pool := slab.NewPool(0)
	f, err := New(s, pool)
	if err != nil {
		t.Fatalf("New(%+v): %v", s, err)
	}
	return adopt(t, f, pool, 1_800_000_000_000)
}

func adopt(t testing.TB, v value.Value, pool *slab.Pool, now int64) *rig {
	t.Cleanup(func() {
		value.Free(v, pool)
		if pool.Budget.Used() != 0 {
			t.Errorf("%d bytes are still charged after the filter is freed", pool.Budget.Used())
		}
		pool.Forget()
	})
	return &rig{Filter: v.(*Filter), t: t, e: &value.Edit{Pool: pool}, now: now}
}

func (r *rig) clone() *rig {
	r.t.Helper()
	pool := slab.NewPool(0)
	v, err := value.Clone(r.Filter, pool)
	if err != nil {
		r.t.Fatalf("Clone: %v", err)
	}
	return adopt(r.t, v, pool, r.now)
}

// strangers is the first of the numbers that tests never add.
const strangers = 1 << 50

// numbered returns n distinct items.
func numbered(from, n uint64) [][]byte {
	items, buf := make([][]byte, n), make([]byte, 8*n)
	for i := range items {
		items[i] = binary.BigEndian.AppendUint64(buf[8*i:8*i], from+uint64(i))
	}
	return items
}

func countTrue(flags []bool) (n int) {
	for _, flag := range flags {
		if flag {
			n++
		}
	}
	return n
}

// put adds items, and returns how many were new.
func (r *rig) put(items [][]byte) int {
	r.t.Helper()
	added := make([]bool, len(items))
	if n, err := r.AddNew(items, added, r, r.e); n != len(items) || err != nil {
		r.t.Fatalf("added %d of %d items: %v", n, len(items), err)
	}
	return countTrue(added)
}

func (r *rig) hits(items [][]byte) int {
	found := make([]bool, len(items))
	r.Contains(items, found, r)
	return countTrue(found)
}

func (r *rig) wantAll(items [][]byte) {
	r.t.Helper()
	if n := r.hits(items); n != len(items) {
		r.t.Fatalf("%d false negatives in %d items", len(items)-n, len(items))
	}
}

// wantRate measures the false-positive rate, and requires that it is within the filter's and near ErrorNow.
func (r *rig) wantRate(expectedHits float64) {
	r.t.Helper()
	rate := r.settings.Error
	trials := uint64(expectedHits / rate)
	measured := float64(r.hits(numbered(strangers, trials))) / float64(trials)
	if told := r.ErrorNow(r); measured > rate || told > rate || max(measured-told, told-measured) > 0.2*rate {
		r.t.Errorf("%+v: the rate is %g, and ErrorNow says %g", r.settings, measured, told)
	}
}

func (r *rig) bitsPerItem() float64 {
	return 8 * float64(value.Size(r.Filter)) / float64(r.settings.Capacity)
}

// sweep does what the store's sweeper does.
func (r *rig) sweep() {
	r.t.Helper()
	if due := r.Due(); due != 0 && due <= r.now {
		r.advance(r.now, r.e)
	}
	if due := r.Due(); due != 0 && due <= r.now {
		r.t.Fatalf("still due at %d, after an Advance to %d", due, r.now)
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
	if !slices.EqualFunc(value.Tables(r.Filter), value.Tables(other.Filter), same) {
		r.t.Fatal("tables differ")
	}
}
