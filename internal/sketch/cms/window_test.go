package cms

import (
	"bytes"
	"errors"
	"testing"

	"winnow/internal/sketch/sketchtest"
	"winnow/internal/slab"
	"winnow/internal/value"
)

const someTime = 1_800_000_000_000

func newTestWindow(width uint64, windowMs int64, e *value.Edit) *Window {
	return sketchtest.Must(NewWindow(width, 3, windowMs, e.Pool))
}

func advance(t testing.TB, w *Window, now int64, e *value.Edit) {
	t.Helper()
	if err := w.Advance(now, e); err != nil {
		t.Fatal(err)
	}
}

func addAt(t testing.TB, w *Window, now int64, item int, increment int64, e *value.Edit) int64 {
	t.Helper()
	advance(t, w, now, e)
	count, err := w.Add(sketchtest.Item(item), increment, e)
	if err != nil {
		t.Fatal(err)
	}
	return count
}

// The wide sketch has no collisions, so it shows when events go. The narrow one has many.
func TestWindowKeepsItsBounds(t *testing.T) {
	const items = 12
	for seed := range uint64(sketchtest.Trials(100)) {
		r, e := sketchtest.Rand(seed), sketchtest.NewEdit()
		windowMs := []int64{1000, 1001, 7000, 600_000}[r.IntN(4)]
		h := sketchtest.NewHistory(r, windowMs)
		wide, narrow := newTestWindow(500, windowMs, e), newTestWindow(4, windowMs, e)
		size := e.Pool.Budget.Used()
		sweep := func() {
			advance(t, wide, h.Now, e)
			advance(t, narrow, h.Now, e)
		}
		for range 300 {
			h.Step(r, sweep)
			if r.IntN(2) == 0 {
				item, increment := r.IntN(items), 1+r.Int64N(5)
				h.Add(item, increment)
				addAt(t, narrow, h.Now, item, increment, e)
				if count := addAt(t, wide, h.Now, item, increment, e); count != wide.Count(sketchtest.Item(item), h.Now) {
					t.Fatalf("seed %d: an add answers %d, and a query does not", seed, count)
				}
			}
			var total int64
			for item := range items {
				least, most := h.Bounds(item)
				exact, rough := wide.Count(sketchtest.Item(item), h.Now), narrow.Count(sketchtest.Item(item), h.Now)
				if exact < least || exact > most || rough < exact {
					t.Fatalf("seed %d: the counts are %d and %d, for %d to %d events", seed, exact, rough, least, most)
				}
				total += exact
			}
			if narrow.Total(h.Now) != total {
				t.Fatalf("seed %d: the total is %d, want %d", seed, narrow.Total(h.Now), total)
			}
		}
		if e.Pool.Budget.Used() != size {
			t.Fatalf("seed %d: the tables took %d bytes, and now %d", seed, size, e.Pool.Budget.Used())
		}
	}
}

func TestWindowIsDueWhenItsAnswersChange(t *testing.T) {
	for offset := range int64(300) {
		e := sketchtest.NewEdit()
		w := newTestWindow(50, 1001, e)
		addAt(t, w, someTime+offset, 0, 1, e)
		due := w.Due()
		if life := due - someTime - offset; life <= 1001 || life > 1127 || w.Total(due-1) != 1 || w.Total(due) != 0 {
			t.Fatalf("it is due after %d ms, with totals of %d and %d", life, w.Total(due-1), w.Total(due))
		}
		advance(t, w, due, e)
		if w.Due() != 0 {
			t.Fatal("an empty sketch is due")
		}
	}
}

func TestWindowsMergeSliceBySlice(t *testing.T) {
	const windowMs, items = 8000, 6
	for seed := range uint64(sketchtest.Trials(200)) {
		r, e := sketchtest.Rand(seed), sketchtest.NewEdit()
		a, b, dest := newTestWindow(200, windowMs, e), newTestWindow(200, windowMs, e), newTestWindow(200, windowMs, e)
		now := int64(someTime)
		for range 40 {
			now += r.Int64N(500)
			addAt(t, []*Window{a, b, dest}[r.IntN(3)], now, r.IntN(items), 1+r.Int64N(9), e)
		}
		var lateness int64 // how much longer events may stay
		if seed%2 == 1 {
			advance(t, b, now+3000, e)
			advance(t, b, now, e)
			lateness = windowMs / 8
		}
		now += r.Int64N(windowMs) // the sources are not turned to this time
		weighted := func(a, b *Window, item []byte, at int64) int64 { return 2*a.Count(item, at) + 3*b.Count(item, at) }
		oldA := sketchtest.Clone(a)
		if r.IntN(2) == 0 {
			dest = a
		}
		if err := dest.Merge(WindowPlan(now, []int64{2, 3}), []value.Value{a, b}, e.Pool); err != nil {
			t.Fatal(err)
		}
		for at := now; at < now+2*windowMs; at += 170 {
			item := sketchtest.Item(r.IntN(items))
			if got := dest.Count(item, at); got < weighted(oldA, b, item, at) || got > weighted(oldA, b, item, at-lateness) {
				t.Fatalf("seed %d: after %d ms the count is %d, and the sources' %d", seed, at-now, got, weighted(oldA, b, item, at))
			}
		}
	}
}

func TestWindowRefusalsChangeNothing(t *testing.T) {
	e := sketchtest.NewEdit()
	w := newTestWindow(50, 8000, e)
	addAt(t, w, someTime, 0, 1<<31, e)
	addAt(t, w, someTime+3000, 0, 1, e)
	before, logged := sketchtest.State(w), len(e.Log)
	merge := func(source value.Value, weight int64) error {
		return w.Merge(WindowPlan(someTime+4000, []int64{weight}), []value.Value{source}, e.Pool)
	}
	_, negative := w.Add(sketchtest.Item(0), -1, e)
	_, overflow := w.Add(sketchtest.Item(0), 1<<32, e)
	for i, c := range []struct{ got, want error }{
		{negative, ErrNegative},
		{overflow, ErrOverflow},
		{merge(w, 2), ErrOverflow}, // in an older slice alone
		{merge(w, -1), ErrNegative},
		{merge(newTestWindow(51, 8000, e), 1), ErrMismatch},
		{merge(newTestWindow(50, 9000, e), 1), ErrWindowMismatch},
		{merge(sketchtest.Must(New(50, 3, e.Pool)), 1), ErrWindowMismatch},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("case %d: got %v, want %v", i, c.got, c.want)
		}
	}
	if !bytes.Equal(sketchtest.State(w), before) || len(e.Log) != logged {
		t.Error("the sketch has changed")
	}
}

func TestWindowNeedsRoomOnlyAtFirst(t *testing.T) {
	short := slab.NewPool(9 * 4 * 300)
	if _, err := NewWindow(100, 3, 1000, short); !errors.Is(err, slab.ErrNoMemory) || short.Budget.Used() != 0 {
		t.Errorf("error %v, %d bytes taken", err, short.Budget.Used())
	}
	e := sketchtest.NewEdit()
	w := newTestWindow(100, 1000, e)
	e.Pool.Budget.SetLimit(1)
	addAt(t, w, someTime, 0, 5, e)
	if count := addAt(t, w, someTime+2000, 0, 1, e); count != 1 {
		t.Errorf("at the memory limit, the count is %d", count)
	}
}

// busyWindow returns a sketch, and a function that changes it.
func busyWindow(t testing.TB) (*Window, func(*value.Edit)) {
	r, w := sketchtest.Rand(1), newTestWindow(20, 1000, sketchtest.NewEdit())
	h := sketchtest.NewHistory(r, 1000)
	return w, func(e *value.Edit) {
		h.Step(r, func() { advance(t, w, h.Now, e) })
		addAt(t, w, h.Now, r.IntN(30), r.Int64N(300), e)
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
	sketchtest.Golden(t, "state", sketchtest.State(w), "6c07eda1f87c1793")
	sketchtest.Golden(t, "log", e.Log, "70d508bf7b0aef30")
}

func FuzzWindow(f *testing.F) {
	w, change := busyWindow(f)
	e := sketchtest.NewEdit()
	for range 20 {
		change(e)
	}
	sketchtest.Seed(f, w, e.Log)
	sketchtest.Fuzz(f, WindowType, func(w *Window, e *value.Edit) {
		for _, now := range []int64{someTime, w.Due(), someTime - 1} {
			w.Count([]byte("a"), now)
			w.Total(now)
			_ = w.Advance(now, e)
			_, _ = w.Add([]byte("a"), 3, e)
		}
		_ = w.Merge(WindowPlan(someTime, []int64{2}), []value.Value{w}, e.Pool)
	})
}

func BenchmarkWindowAdd(b *testing.B) {
	e := sketchtest.NewEdit()
	w := sketchtest.Must(NewWindow(2000, 7, 1<<20, e.Pool))
	item := sketchtest.Item(1_000_000)
	for i := int64(0); b.Loop(); i++ {
		item[5], item[6] = byte(i), byte(i>>8)
		e.Log = e.Log[:0]
		_ = w.Advance(someTime+i, e)
		_, _ = w.Add(item, 1, e)
	}
}
