package bloom

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"

	"winnow/internal/value"
)

// at is a clock that stands still.
type at int64

func (t at) Now() int64 { return int64(t) }

func newTestWindow(t testing.TB, capacity uint64, windowMs int64) (*Window, *value.Edit) {
	t.Helper()
	e := newEdit()
	w, err := NewWindow(Settings{Capacity: capacity, Error: 0.01, Expansion: 2}, windowMs, e.Pool)
	if err != nil {
		t.Fatal(err)
	}
	return w, e
}

func TestWindowMemoryIsFlatAndASpikePasses(t *testing.T) {
	const capacity = 10_000
	w, e := newTestWindow(t, capacity, 1000)
	src, size := itemSource(scattered), value.Size(w)
	if bits := 8 * float64(size) / capacity; bits > 40 {
		t.Errorf("%.2f bits per item", bits)
	}
	now, next := at(1e12), uint64(0)
	step := func(items uint64) {
		now += 500
		src.add(t, w, now, e, next, next+items)
		next += items
		const probes = 50_000
		if hits := float64(src.found(w, now, strangers, strangers+probes)); hits > 0.01*probes+3*math.Sqrt(0.01*probes) {
			t.Errorf("%v false positives in %d", hits, probes)
		}
	}
	for range 5 {
		step(capacity)
		if value.Size(w) != size {
			t.Fatalf("at capacity the size went from %d to %d", size, value.Size(w))
		}
	}
	step(8 * capacity)
	if value.Size(w) <= size {
		t.Error("a spike took no memory")
	}
	for range generations {
		step(1)
	}
	if used := e.Pool.Budget.Used() + w.Overhead(); value.Size(w) != size || used != size {
		t.Errorf("after the spike the size is %d and %d is charged, not %d", value.Size(w), used, size)
	}
}

func TestWindowCountsDistinctItemsStillFound(t *testing.T) {
	w, e := newTestWindow(t, 10_000, 1000)
	for i := range uint64(3) {
		itemSource(scattered).add(t, w, at(500*i), e, 2000*i, 2000*i+5000)
	}
	for now, want := range map[at]float64{1000: 9000, 1500: 7000, 2000: 5000, 2500: 0} {
		if got := float64(w.Summary(now).Items); math.Abs(got-want) > 0.01*want {
			t.Errorf("at %d: %v items, want %v", now, got, want)
		}
	}
}

// An item is found for a window after its last add and gone by one and a half,
// through idle spells, restarts and a clock that jumps either way.
func TestWindowKeepsAnItemForOneWindowAndAtMostOneAndAHalf(t *testing.T) {
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 1))
		window := 2 + 2*rng.Int64N(3000)
		e := newEdit()
		w, err := NewWindow(Settings{Capacity: 5, Error: 1e-9, Expansion: 2}, window, e.Pool)
		if err != nil {
			t.Fatal(err)
		}
		saved, _ := value.Clone(w, e.Pool)
		// age is the time that has passed since an add. settled leaves out what came
		// before the clock last went back, which no filter could know of.
		age, settled := map[uint64]int64{}, map[uint64]int64{}
		now := at(1e12 + rng.Int64N(1e6))
		for range 300 {
			switch step := rng.Int64N([]int64{3, window/4 + 1, window, 4 * window}[rng.IntN(4)]); rng.IntN(12) {
			case 0:
				now -= at(step)
				clear(settled)
				if err := w.Advance(int64(now), e); err != nil { // as the store's sweeper does
					t.Fatal(err)
				}
			case 1:
				if err := saved.Apply(e.Log, e.Pool); err != nil || !bytes.Equal(state(saved), state(w)) {
					t.Fatalf("seed %d: replay differs (%v)", seed, err)
				}
				w, e.Log = saved.(*Window), nil
				saved, _ = value.Clone(w, e.Pool)
			case 2, 3, 4:
				now += at(step)
				for item := range age {
					age[item] += step
					settled[item] += step
				}
			default:
				item := rng.Uint64N(30)
				itemSource(sequential).add(t, w, now, e, item, item+1)
				age[item], settled[item] = 0, 0
			}
			for item := range age {
				found := itemSource(sequential).found(w, now, item, item+1) == 1
				if !found && age[item] <= window || found && 2*settled[item] >= 3*window {
					t.Fatalf("seed %d, window %d: found is %v at age %d (%d settled)", seed, window, found, age[item], settled[item])
				}
			}
		}
	}
}
