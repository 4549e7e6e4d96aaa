package topk

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync"
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

const someTime = 1_800_000_000_000

func advance(t testing.TB, w *Window, now int64, e *value.Edit) {
	t.Helper()
	if err := w.Advance(now, e); err != nil {
		t.Fatal(err)
	}
}

func addAt(t testing.TB, w *Window, now int64, item int, increment uint32, e *value.Edit) (expelled []byte) {
	t.Helper()
	advance(t, w, now, e)
	return w.Add(sketchtest.Item(item), increment, e)
}

func listedItems(v *View) (items []string) {
	for _, entry := range v.List() {
		items = append(items, string(entry.Item))
	}
	return items
}

// The sketch is wide enough to count these few items exactly.
func TestWindowKeepsItsBounds(t *testing.T) {
	const items = 10
	for seed := range uint64(sketchtest.Trials(60)) {
		r, e := sketchtest.Rand(seed), sketchtest.NewEdit()
		windowMs := []int64{1000, 1001, 600_000}[r.IntN(3)]
		k := []uint64{3, items}[seed%2]
		h := sketchtest.NewHistory(r, windowMs)
		w := sketchtest.Must(NewWindow(Shape{K: k, Width: 200, Depth: 3, Decay: 0.9}, windowMs, e.Pool))
		for range 300 {
			h.Step(r, func() { advance(t, w, h.Now, e) })
			if r.IntN(3) > 0 {
				item, increment := r.IntN(items), 1+r.Int64N(5)
				h.Add(item, increment)
				checkExpelled(t, w, h.Now, item, uint32(increment), e)
			}
			view := w.At(h.Now)
			for item := range items {
				least, most := h.Bounds(item)
				count, listed := int64(view.Count(sketchtest.Item(item))), view.Listed(sketchtest.Item(item))
				if count < least || count > most || listed && count == 0 || k == items && count > 0 && !listed {
					t.Fatalf("seed %d: the count is %d for %d to %d events, and listed is %v", seed, count, least, most, listed)
				}
			}
		}
	}
}

// checkExpelled adds an item, and fails unless the add tells just what left the list.
func checkExpelled(t *testing.T, w *Window, now int64, item int, increment uint32, e *value.Edit) {
	t.Helper()
	before := listedItems(w.At(now))
	expelled := addAt(t, w, now, item, increment, e)
	after := w.At(now)
	left := slices.DeleteFunc(before, func(item string) bool { return after.Listed([]byte(item)) })
	if expelled == nil && len(left) > 0 || expelled != nil && !slices.Equal(left, []string{string(expelled)}) {
		t.Fatalf("%q left the list, and the add answers %q", left, expelled)
	}
}

func TestAnItemComesBackWhenABurstHasGone(t *testing.T) {
	e := sketchtest.NewEdit()
	w := sketchtest.Must(NewWindow(ShapeFor(1), 8000, e.Pool))
	addAt(t, w, someTime, 1, 1000, e)
	addAt(t, w, someTime+3000, 2, 5, e)
	addAt(t, w, someTime+4000, 3, 7, e)
	addAt(t, w, someTime+5000, 2, 5, e)
	for _, c := range []struct {
		after int64
		want  string
	}{{8999, "[{item:1 1000}]"}, {9000, "[{item:2 10}]"}, {12_000, "[{item:3 7}]"}, {13_000, "[{item:2 5}]"}, {14_000, "[]"}} {
		var got []string
		for _, entry := range w.At(someTime + c.after).List() {
			got = append(got, fmt.Sprintf("{%s %d}", entry.Item, entry.Count))
		}
		if fmt.Sprint(got) != c.want {
			t.Errorf("after %d ms the list is %s, want %s", c.after, got, c.want)
		}
	}
}

func TestReadersSeeWhatATurnWouldGive(t *testing.T) {
	w, change := busyWindow(t)
	e := sketchtest.NewEdit()
	for range sketchtest.Trials(200) {
		change(e)
		before, due := sketchtest.State(w), w.Due()
		var readers sync.WaitGroup
		for _, now := range []int64{due, due, due + 300} {
			turned, edit := sketchtest.Clone(w), sketchtest.NewEdit()
			advance(t, turned, now, edit)
			readers.Go(func() {
				if got, want := w.At(now).List(), turned.At(now).List(); !reflect.DeepEqual(got, want) {
					t.Errorf("a reader sees %v before the turn, and %v after it", got, want)
				}
			})
		}
		readers.Wait()
		if !bytes.Equal(sketchtest.State(w), before) {
			t.Fatal("reading changed the sketch")
		}
	}
}

// What is popular changes with each window, and the list is asked just before the oldest slice goes.
func TestWindowFindsTheTopOfASkewedStream(t *testing.T) {
	const k, windowMs, distinct = 100, 80_000, 100_000
	perWindow := int64(sketchtest.Trials(1_000_000))
	r, e := sketchtest.Rand(1), sketchtest.NewEdit()
	w, next := sketchtest.Must(NewWindow(ShapeFor(k), windowMs, e.Pool)), sketchtest.Zipf(r, distinct)
	counts := map[int]int{}
	var now int64
	for i := range 2 * perWindow {
		now = someTime + i*windowMs/perWindow
		item := next() + int(i/perWindow)*distinct
		e.Log = e.Log[:0]
		addAt(t, w, now, item, 1, e)
		if i >= perWindow*7/8 {
			counts[item]++
		}
	}
	found, view := 0, w.At(now)
	for _, item := range slices.SortedFunc(maps.Keys(counts), func(a, b int) int { return (counts[b]-counts[a])*4*distinct + a - b })[:k] {
		if view.Listed(sketchtest.Item(item)) {
			found++
		}
		if got := int(view.Count(sketchtest.Item(item))); got > counts[item] {
			t.Errorf("item %d came %d times, and counts %d", item, counts[item], got)
		}
	}
	t.Logf("found %d of the top %d", found, k)
	if found < 95 {
		t.Error("that is too few")
	}
}

func TestWindowRefusals(t *testing.T) {
	if _, err := NewWindow(ShapeFor(MaxWindowK+1), 1000, slab.NewPool(0)); !errors.Is(err, ErrWindowK) {
		t.Errorf("a large k: %v", err)
	}
	short := slab.NewPool(9 * 8 * 1024)
	if _, err := NewWindow(ShapeFor(3), 1000, short); !errors.Is(err, slab.ErrNoMemory) || short.Budget.Used() != 0 {
		t.Errorf("error %v, %d bytes taken", err, short.Budget.Used())
	}
}

// busyWindow returns a sketch, and a function that changes it.
func busyWindow(t testing.TB) (*Window, func(*value.Edit)) {
	r := sketchtest.Rand(1)
	w := sketchtest.Must(NewWindow(Shape{K: 4, Width: 8, Depth: 2, Decay: 0.9}, 1000, slab.NewPool(0)))
	h := sketchtest.NewHistory(r, 1000)
	return w, func(e *value.Edit) {
		h.Step(r, func() { advance(t, w, h.Now, e) })
		for range 1 + r.IntN(6) {
			addAt(t, w, h.Now, r.IntN(30), r.Uint32N(9), e)
		}
	}
}

func TestWindowReplays(t *testing.T) {
	w, change := busyWindow(t)
	sketchtest.Replays(t, w, 300, change)
}

func TestWindowLayoutIsPinned(t *testing.T) {
	w, change := busyWindow(t)
	e := sketchtest.NewEdit()
	for range 200 {
		change(e)
	}
	sketchtest.Golden(t, "state", sketchtest.State(w), "a82d0557c98ba99f")
	sketchtest.Golden(t, "log", e.Log, "7b9b7b25ea520ed1")
}

func FuzzWindow(f *testing.F) {
	w, change := busyWindow(f)
	e := sketchtest.NewEdit()
	for range 10 {
		change(e)
	}
	sketchtest.Seed(f, w, e.Log)
	sketchtest.Fuzz(f, WindowType, func(w *Window, e *value.Edit) {
		for _, now := range []int64{someTime, w.Due(), someTime - 1} {
			w.At(now).List()
			w.At(now).Count([]byte("a"))
			_ = w.Advance(now, e)
			w.Add([]byte("a"), 3, e)
		}
	})
}

func BenchmarkWindowAdd(b *testing.B) {
	e := sketchtest.NewEdit()
	w, next := sketchtest.Must(NewWindow(ShapeFor(100), 1<<20, e.Pool)), sketchtest.Zipf(sketchtest.Rand(1), 100_000)
	items := make([][]byte, 1<<16)
	for i := range items {
		items[i] = sketchtest.Item(next())
	}
	for i := 0; b.Loop(); i++ {
		e.Log = e.Log[:0]
		_ = w.Advance(someTime+int64(i), e)
		w.Add(items[i%len(items)], 1, e)
	}
}

// In the worst case, no two slices list the same item.
func BenchmarkWindowRank(b *testing.B) {
	for _, k := range []int{100, MaxWindowK} {
		b.Run(fmt.Sprint("k=", k), func(b *testing.B) {
			e := sketchtest.NewEdit()
			w := sketchtest.Must(NewWindow(ShapeFor(uint64(k)), 8000, e.Pool))
			for item := range 9 * k {
				addAt(b, w, someTime+int64(1000*(item/k)), item, uint32(1+item%97), e)
			}
			for b.Loop() {
				w.rank(w.ring.All())
			}
		})
	}
}
