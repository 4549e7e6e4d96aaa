// Package sketchtest holds the checks that every sketch must pass.
package sketchtest

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// NewEdit returns an edit with no limit on memory.
func NewEdit() *value.Edit { return &value.Edit{Pool: slab.NewPool(0)} }

// Rand returns numbers that depend on the seed alone.
func Rand(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, seed)) }

// Trials returns n, or a tenth of it under the race detector, which is that much slower.
func Trials(n int) int {
	if race {
		return (n + 9) / 10
	}
	return n
}

// Item returns the i-th of a series of distinct items.
func Item(i int) []byte { return strconv.AppendInt([]byte("item:"), int64(i), 10) }

// Must returns v, and panics on an error in setting up a test.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Zipf returns a function that draws i below n with a chance in proportion to 1/(i+1).
func Zipf(r *rand.Rand, n int) func() int {
	sums, sum := make([]float64, n), 0.0
	for i := range sums {
		sum += 1 / float64(i+1)
		sums[i] = sum
	}
	return func() int {
		i, _ := slices.BinarySearch(sums, r.Float64()*sum)
		return i
	}
}

// State returns the header and the tables of v, end to end.
func State(v value.Value) []byte {
	state := v.AppendHeader(nil)
	for _, table := range value.Tables(v) {
		state = append(state, table.Bytes()...)
	}
	return state
}

// Same fails the test unless got and want have the same state and size.
func Same(t testing.TB, got, want value.Value) {
	t.Helper()
	if !bytes.Equal(State(got), State(want)) {
		t.Fatalf("the states differ; headers %.40x and %.40x", got.AppendHeader(nil), want.AppendHeader(nil))
	}
	if value.Size(got) != value.Size(want) {
		t.Fatalf("the sizes differ: %d and %d", value.Size(got), value.Size(want))
	}
}

// Clone returns a copy of v that has been through its encoding.
func Clone[V value.Value](v V) V { return Must(value.Clone(v, slab.NewPool(0))).(V) }

// Replays runs change that many times. Each time, the log must bring a decoded
// copy to the same state, and a snapshot begun before must see nothing of it.
// At the end all the logs together must do the same.
func Replays(t *testing.T, v value.Value, rounds int, change func(*value.Edit)) {
	t.Helper()
	first, e := Clone(v), NewEdit()
	for range rounds {
		before, from := Clone(v), len(e.Log)
		views := freeze(v)
		change(e)
		for i, table := range value.Tables(before) {
			checkView(t, views[i], table)
		}
		replay(t, before, e.Log[from:], v)
	}
	replay(t, first, e.Log, v)
}

func replay(t *testing.T, from value.Value, log []byte, want value.Value) {
	t.Helper()
	if err := from.Apply(log, slab.NewPool(0)); err != nil {
		t.Fatal(err)
	}
	Same(t, from, want)
}

func freeze(v value.Value) (views []*slab.View) {
	for _, table := range value.Tables(v) {
		view := table.View()
		view.Freeze()
		views = append(views, view)
	}
	return views
}

func checkView(t *testing.T, view *slab.View, want *slab.Slab) {
	t.Helper()
	defer view.Close()
	if !slices.Equal(view.Next(make([]uint64, slab.ChunkWords)), want.Words()) {
		t.Fatal("a snapshot saw a later change")
	}
}

// Golden fails the test unless the SHA-256 of data starts with want.
func Golden(t *testing.T, name string, data []byte, want string) {
	t.Helper()
	if got := fmt.Sprintf("%.8x", sha256.Sum256(data)); got != want {
		t.Errorf("the %s has changed: its sum is %s, want %s", name, got, want)
	}
}

// RefusedForMemory fails the test unless create, given too little memory, is
// refused and takes none.
func RefusedForMemory[V value.Value](t *testing.T, create func(*slab.Pool) (V, error)) {
	t.Helper()
	size := value.Size(Must(create(slab.NewPool(0))))
	short := slab.NewPool(size - 1)
	if _, err := create(short); !errors.Is(err, slab.ErrNoMemory) || short.Budget.Used() != 0 {
		t.Errorf("one byte short: error %v, %d bytes taken", err, short.Budget.Used())
	}
	if _, err := create(slab.NewPool(size)); err != nil {
		t.Errorf("with just enough: %v", err)
	}
}

// Seed adds v and a log for it to the inputs of Fuzz.
func Seed(f *testing.F, v value.Value, log []byte) {
	header := v.AppendHeader(nil)
	f.Add(header, State(v)[len(header):], log)
	f.Add(header, []byte{0xff}, log)
	f.Add(header, []byte{0x7f, 0xf0, 3}, log[:len(log)/2])
	f.Add(header[:len(header)-1], []byte{}, log)
}

// Fuzz decodes any header, fills the tables with any bytes, applies any log,
// and has use call the value's methods. What results must survive its encoding.
func Fuzz[V value.Value](f *testing.F, layout *value.Type, use func(V, *value.Edit)) {
	f.Fuzz(func(t *testing.T, header, fill, log []byte) {
		pool := slab.NewPool(1 << 18)
		v, err := layout.Decode(header, pool)
		if err != nil {
			if used := pool.Budget.Used(); used != 0 {
				t.Fatalf("a failed Decode kept %d bytes", used)
			}
			return
		}
		for _, table := range value.Tables(v) {
			for rest := table.WritableBytes(0, 8*table.Len()); len(rest) > 0 && len(fill) > 0; {
				rest = rest[copy(rest, fill):]
			}
		}
		use(v.(V), NewEdit())
		_ = v.Apply(log, pool) // an error is fine; a panic is not
		use(v.(V), NewEdit())
		Same(t, Clone(v), v)
	})
}
