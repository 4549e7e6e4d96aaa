package sketchtest

import (
	"math/rand/v2"
	"slices"
)

// A History is the exact model of a sketch with a window: every event, and a clock that misbehaves.
type History struct {
	// Now is what the clock shows, in Unix milliseconds.
	Now int64

	windowMs int64
	elapsed  int64   // real time, which never goes back
	events   []event // those that may still count
}

type event struct {
	item    int
	count   int64
	at      int64 // in real time
	settled int64 // when it came, or when the clock last went back while it might count
}

// NewHistory returns one without events.
func NewHistory(r *rand.Rand, windowMs int64) *History {
	return &History{Now: 1_800_000_000_000 + r.Int64N(windowMs), windowMs: windowMs}
}

// Add notes that an item came count times.
func (h *History) Add(item int, count int64) {
	h.events = append(h.events, event{item, count, h.elapsed, h.elapsed})
}

// Step lets anything from no time to two windows pass. Now and then it sets the clock back
// instead. A server's sweeper sees the clock just before and after that, and so does sweep.
func (h *History) Step(r *rand.Rand, sweep func()) {
	w := h.windowMs
	step := r.Int64N([]int64{3, 3, w / 30, w / 30, w / 8, w / 8, w / 3, 2 * w}[r.IntN(8)] + 1)
	if r.IntN(30) == 0 {
		sweep()
		h.Now -= step
		sweep()
		for i := range h.events {
			h.events[i].settled = h.elapsed
		}
		return
	}
	h.Now += step
	h.elapsed += step
	h.events = slices.DeleteFunc(h.events, func(e event) bool { return 8*(h.elapsed-e.settled) >= 9*w })
}

// Bounds returns how many of an item's events must count, and how many may. One counts for
// a window. It has gone 1.125 windows after it came, or after the clock was last set back.
func (h *History) Bounds(item int) (least, most int64) {
	for _, e := range h.events {
		if e.item != item {
			continue
		}
		if h.elapsed-e.at <= h.windowMs {
			least += e.count
		}
		most += e.count
	}
	return least, most
}
