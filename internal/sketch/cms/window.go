package cms

import (
	"errors"
	"math"

	"winnow/internal/sketch/ring"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// The refusals of a Window.
var (
	ErrNegative       = errors.New("a sketch with a window takes nothing negative, as that could make an estimate too low")
	ErrWindowMismatch = errors.New("only sketches with the same window can be merged")
)

// WindowType is the layout of a Window.
var WindowType = &value.Type{ID: value.WindowCountMinID, Name: Type.Name, Decode: decodeWindow}

// A Window counts the events of the latest window, in a ring of sketches. An item's
// estimate is the sum of its estimates in the live slices. That is never too low, since
// none of them is, and it is at most what one sketch of the same events would say.
//
//	header, tables  the ring's
//	log             for each add, the increment (varint) and the item's hash (word);
//	                for each turn of the ring, a 0 and the turn
type Window struct{ ring ring.Ring[*Sketch] }

const windowOverhead = 96

// NewWindow returns an empty Window. It takes nine times the memory of a Sketch.
func NewWindow(width, depth uint64, windowMs int64, pool *slab.Pool) (*Window, error) {
	first, err := New(width, depth, pool)
	if err != nil {
		return nil, err
	}
	r, err := ring.New(windowMs, first, pool)
	if err != nil {
		return nil, err
	}
	return &Window{r}, nil
}

// Empty implements ring.Slice.
func (s *Sketch) Empty() bool { return s.total == 0 }

// Blank implements ring.Slice.
func (s *Sketch) Blank(pool *slab.Pool) (*Sketch, error) { return New(s.width, s.depth, pool) }

func (w *Window) newest() *Sketch { return w.ring.All()[0] }

// Width returns the number of counters in a row.
func (w *Window) Width() uint64 { return w.newest().width }

// Depth returns the number of rows.
func (w *Window) Depth() uint64 { return w.newest().depth }

// WindowMs returns the length of the window.
func (w *Window) WindowMs() int64 { return w.ring.WindowMs() }

// Total returns the sum of the increments that count at a time.
func (w *Window) Total(now int64) (total int64) {
	for _, s := range w.ring.Live(now) {
		total += min(s.total, math.MaxInt64-total)
	}
	return total
}

// Count returns at least the sum of the item's increments in the window that ends at now.
func (w *Window) Count(item []byte, now int64) int64 {
	return w.estimate(value.Hash(item, 0), w.ring.Live(now))
}

// estimate goes row by row, since an item has the same counters in every slice.
func (w *Window) estimate(hash uint64, slices []*Sketch) (count int64) {
	var least [ring.Slices]int64
	for i, s := range slices {
		if !s.Empty() {
			least[i] = stuck
		}
	}
	for row := range w.Depth() {
		counter := w.newest().counterIndex(hash, row)
		for i, s := range slices {
			least[i] = min(least[i], s.counter(counter))
		}
	}
	for _, n := range least {
		count += n
	}
	return count
}

// Add adds to the count of item at the time of the last Advance, and returns the new estimate.
func (w *Window) Add(item []byte, increment int64, e *value.Edit) (int64, error) {
	if increment < 0 {
		return 0, ErrNegative
	}
	hash := value.Hash(item, 0)
	if increment > 0 {
		if _, err := w.newest().add(hash, increment); err != nil {
			return 0, err
		}
		e.Log = wire.AppendWord(wire.AppendUint(e.Log, uint64(increment)), hash)
	}
	return w.estimate(hash, w.ring.All()), nil
}

// Due implements value.Timed.
func (w *Window) Due() int64 { return w.ring.Due() }

// Advance implements value.Timed.
func (w *Window) Advance(now int64, e *value.Edit) error {
	turn, needed := w.ring.TurnTo(now)
	if !needed {
		return nil
	}
	_, err := w.ring.Apply(turn, e.Pool)
	if err == nil {
		e.Log = turn.AppendTo(append(e.Log, 0))
	}
	return err
}

// Type implements value.Value.
func (w *Window) Type() *value.Type { return WindowType }

// Overhead implements value.Value.
func (w *Window) Overhead() int64 { return windowOverhead + ring.Slices*overhead }

// AppendTables implements value.Value.
func (w *Window) AppendTables(dst []*slab.Slab) []*slab.Slab { return w.ring.AppendTables(dst) }

// AppendHeader implements value.Value.
func (w *Window) AppendHeader(dst []byte) []byte { return w.ring.AppendHeader(dst) }

func decodeWindow(header []byte, pool *slab.Pool) (value.Value, error) {
	in := wire.NewReader(header)
	r, err := ring.Decode(in, Type, func(s *Sketch) [2]uint64 { return [2]uint64{s.width, s.depth} }, pool)
	if err != nil {
		return nil, err
	}
	w := &Window{r}
	if err := in.End(); err != nil {
		value.Free(w, pool)
		return nil, err
	}
	return w, nil
}

// Apply implements value.Value.
func (w *Window) Apply(log []byte, pool *slab.Pool) error {
	in := wire.NewReader(log)
	for in.Len() > 0 {
		if increment := in.Count(math.MaxInt64); increment > 0 {
			w.applyAdd(in, int64(increment))
			continue
		}
		turn := ring.ReadTurn(in)
		if in.Err() != nil {
			break
		}
		if _, err := w.ring.Apply(turn, pool); err != nil {
			return err
		}
	}
	return in.Err()
}

func (w *Window) applyAdd(in *wire.Reader, increment int64) {
	hash := in.Word()
	if in.Err() == nil {
		_, err := w.newest().add(hash, increment)
		in.Require(err == nil)
	}
}
