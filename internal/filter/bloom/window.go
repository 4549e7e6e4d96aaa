package bloom

import (
	"errors"
	"math/bits"

	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const (
	generations = 3
	// MaxWindowMs is the longest window, 100 years, so that no time computed from one wraps.
	MaxWindowMs    = 100 * 365 * 24 * 3600 * 1000
	maxTimeMs      = 1 << 60
	windowOverhead = 96
)

// WindowType is the type of a Window. Its header is
//
//	error f64 | window | start | for each generation, newest first: own | length | its header
var WindowType = &value.Type{ID: value.WindowID, Name: filter.StandardName, Decode: func(header []byte, pool *slab.Pool) (value.Value, error) {
	return asValue(decodeWindow(header, pool))
}}

// A Window is a filter that forgets, in the layout of format 1. Package window has
// a smaller one, and this is made anew only for settings that that one does not suit.
//
// It keeps three generations, each a Filter
// that takes the adds of half a window. An item's generation is dropped when the
// third after it begins: between 1 and 1.5 windows after the add.
//
// The clock alone decides which generations are live; a timer that ran late
// would break that bound. When the clock goes back past the start of the newest
// generation, that generation starts again, so no item is forgotten early.
type Window struct {
	rate   float64
	window int64                // milliseconds
	start  int64                // when the newest generation began
	gens   [generations]*Filter // newest first
	own    [generations]uint64  // the items that no newer generation holds
}

// NewWindow returns an empty filter that remembers items for windowMs milliseconds.
func NewWindow(s Settings, windowMs int64, pool *slab.Pool) (*Window, error) {
	if windowMs < 1 || windowMs > MaxWindowMs {
		return nil, errors.New("a window must be between 1 millisecond and 100 years")
	}
	sp, err := specFor(generationSettings(s))
	if err != nil {
		return nil, err
	}
	return newWindow(s.Error, windowMs, sp, pool)
}

func generationSettings(s Settings) Settings {
	s.Error /= generations
	return s
}

// WindowBytes returns the bytes in the tables of the filter that NewWindow would make.
func WindowBytes(s Settings) (int64, error) {
	l, err := Plan(generationSettings(s))
	return generations * l.Bytes, err
}

func newWindow(rate float64, windowMs int64, sp *spec, pool *slab.Pool) (*Window, error) {
	if err := pool.Room(generations * 8 * int64(sp.first.words)); err != nil {
		return nil, err
	}
	gens, err := makeGenerations(pool, func(int) (*Filter, error) { return newFilter(sp, pool) })
	if err != nil {
		return nil, err
	}
	return &Window{rate: rate, window: windowMs, gens: gens}, nil
}

// makeGenerations calls next for each generation, which may return nil to skip it.
// If one fails, it frees those that were made.
func makeGenerations(pool *slab.Pool, next func(i int) (*Filter, error)) (gens [generations]*Filter, err error) {
	for i := range gens {
		gens[i], err = next(i)
		if err != nil {
			break
		}
	}
	for _, g := range gens {
		if err != nil && g != nil {
			value.Free(g, pool)
		}
	}
	return gens, err
}

func (w *Window) period() int64 { return (w.window + 1) / 2 }

// elapsed returns how many generations have begun since the newest that exists.
func (w *Window) elapsed(now int64) int64 { return max(now-w.start, 0) / w.period() }

func (w *Window) live(clock filter.Clock) []*Filter {
	return w.gens[:max(generations-w.elapsed(clock.Now()), 0)]
}

func (f *Filter) empty() bool { return f.first.Tally == 0 && f.layerCount() == 1 }

// Due implements value.Timed.
func (w *Window) Due() int64 {
	for _, g := range w.gens {
		if !g.empty() {
			return w.start + w.period()
		}
	}
	return 0
}

// Advance implements value.Timed.
func (w *Window) Advance(now int64, e *value.Edit) error {
	elapsed := w.elapsed(now)
	start := min(w.start+elapsed*w.period(), now)
	if start == w.start {
		return nil
	}
	drop := int(min(elapsed, generations))
	if err := w.rotate(drop, start, e.Pool); err != nil {
		return err
	}
	e.Log = wire.AppendInt(append(e.Log, opRotate, byte(drop)), start)
	return nil
}

// rotate replaces the oldest generations by empty ones, which no limit refuses:
// they are no larger than those they replace.
func (w *Window) rotate(drop int, start int64, pool *slab.Pool) error {
	return pool.WithoutLimit(func() error { return w.replaceOldest(drop, start, pool) })
}

func (w *Window) replaceOldest(drop int, start int64, pool *slab.Pool) error {
	kept := generations - drop
	fresh, err := makeGenerations(pool, func(i int) (*Filter, error) {
		if i < kept || w.gens[i].empty() {
			return nil, nil
		}
		return newFilter(w.gens[i].spec, pool)
	})
	if err != nil {
		return err
	}
	gens, own := w.gens, w.own
	for i, g := range gens {
		if fresh[i] != nil {
			value.Free(g, pool)
			g = fresh[i]
			own[i] = 0
		}
		at := (i + drop) % generations
		w.gens[at] = g
		w.own[at] = own[i]
	}
	w.start = start
	return nil
}

// Contains implements filter.Filter.
func (w *Window) Contains(items [][]byte, found []bool, clock filter.Clock) {
	live := w.live(clock)
	var buf [group]uint64
	for at := 0; at < len(items); at += group {
		hashes := w.gens[0].hashGroup(&buf, items[at:])
		var mask uint64
		for i, g := range live {
			mask |= g.probe(hashes, g.layerCount(), i == 0)
		}
		unpack(mask, found[at:at+len(hashes)])
	}
}

// AddNew implements filter.Filter. An item that only an older generation holds
// is not new, but goes into the newest all the same, to be kept a full window.
func (w *Window) AddNew(items [][]byte, added []bool, clock filter.Clock, e *value.Edit) (n int, err error) {
	if err := w.Advance(clock.Now(), e); err != nil {
		return 0, err
	}
	before := w.own
	var buf [group]uint64
	for n < len(items) && err == nil {
		var fresh uint64
		var done int
		hashes := w.gens[0].hashGroup(&buf, items[n:])
		fresh, done, err = w.gens[0].add(hashes, e)
		unseen := w.countInNewest(hashes, fresh)
		unpack(unseen, added[n:n+done])
		n += done
	}
	if w.own != before {
		w.logOwn(e)
	}
	return n, err
}

func (w *Window) logOwn(e *value.Edit) {
	e.Log = append(e.Log, opOwn)
	for _, own := range w.own {
		e.Log = wire.AppendUint(e.Log, own)
	}
}

// countInNewest moves the items that have just entered the newest generation from
// the older ones' counts to its own. It returns those that no older one holds.
func (w *Window) countInNewest(hashes []uint64, fresh uint64) uint64 {
	w.own[0] += uint64(bits.OnesCount64(fresh))
	for i := 1; i < generations && fresh != 0; i++ {
		held := fresh & w.gens[i].probe(hashes, w.gens[i].layerCount(), false)
		w.own[i] -= min(w.own[i], uint64(bits.OnesCount64(held)))
		fresh &^= held
	}
	return fresh
}

// Cleared implements filter.Filter.
func (w *Window) Cleared(pool *slab.Pool) (value.Value, error) {
	return asValue(newWindow(w.rate, w.window, w.gens[0].spec, pool))
}

// Summary implements filter.Filter. Capacity and layers are those of the largest live generation.
func (w *Window) Summary(clock filter.Clock) filter.Summary {
	sp := w.gens[0].spec
	s := filter.Summary{Kind: "window", Capacity: sp.Capacity, Layers: 1, ErrorTarget: w.rate, Expansion: sp.Expansion, WindowMs: w.window}
	for i, g := range w.live(clock) {
		gen := g.Summary(clock)
		s.Items += w.own[i]
		s.Capacity = max(s.Capacity, gen.Capacity)
		s.Layers = max(s.Layers, gen.Layers)
	}
	return s
}

// ErrorNow implements filter.Filter.
func (w *Window) ErrorNow(clock filter.Clock) (rate float64) {
	for _, g := range w.live(clock) {
		rate = either(rate, g.ErrorNow(clock))
	}
	return rate
}

// Layers implements filter.Standard.
func (w *Window) Layers() (layers []filter.Layer) {
	for i := generations - 1; i >= 0; i-- {
		layers = append(layers, w.gens[i].Layers()...)
	}
	return layers
}

// Type implements value.Value.
func (w *Window) Type() *value.Type { return WindowType }

// Monotone implements value.Monotone: rotation replaces tables and clears none.
func (w *Window) Monotone() {}

// Overhead implements value.Value.
func (w *Window) Overhead() int64 {
	return windowOverhead + w.gens[0].Overhead() + w.gens[1].Overhead() + w.gens[2].Overhead()
}

// AppendTables implements value.Value.
func (w *Window) AppendTables(dst []*slab.Slab) []*slab.Slab {
	for _, g := range w.gens {
		dst = g.AppendTables(dst)
	}
	return dst
}

// AppendHeader implements value.Value.
func (w *Window) AppendHeader(dst []byte) []byte {
	dst = wire.AppendInt(wire.AppendInt(wire.AppendFloat(dst, w.rate), w.window), w.start)
	for i, g := range w.gens {
		dst = wire.AppendBytes(wire.AppendUint(dst, w.own[i]), g.AppendHeader(nil))
	}
	return dst
}

func readTime(r *wire.Reader) int64 {
	t := r.Int()
	r.Require(t > -maxTimeMs && t < maxTimeMs)
	return t
}

func decodeWindow(header []byte, pool *slab.Pool) (_ *Window, err error) {
	r := wire.NewReader(header)
	w := &Window{rate: r.Float(), window: r.Int(), start: readTime(r)}
	r.Require(w.rate > 0 && w.rate < 1 && w.window > 0 && w.window <= MaxWindowMs)
	var headers [generations][]byte
	for i := range headers {
		w.own[i], headers[i] = r.Uint(), r.Bytes()
	}
	if err := r.End(); err != nil {
		return nil, err
	}
	w.gens, err = makeGenerations(pool, func(i int) (*Filter, error) { return decodeFilter(headers[i], pool) })
	if err != nil {
		return nil, err
	}
	if *w.gens[0].spec != *w.gens[1].spec || *w.gens[0].spec != *w.gens[2].spec {
		value.Free(w, pool)
		return nil, wire.ErrMalformed
	}
	return w, nil
}

// Apply implements value.Value.
func (w *Window) Apply(log []byte, pool *slab.Pool) (err error) {
	r := wire.NewReader(log)
	for r.Len() > 0 && err == nil {
		op := r.Byte()
		switch op {
		case opRotate:
			drop := r.Count(generations)
			start := readTime(r)
			if r.Err() == nil {
				err = w.rotate(drop, start, pool)
			}
		case opOwn:
			w.own = [generations]uint64{r.Uint(), r.Uint(), r.Uint()}
		default:
			err = w.gens[0].applyEntry(op, r, pool)
		}
	}
	return errors.Join(err, r.Err())
}
