package topk

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"winnow/internal/sketch/ring"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

// MaxWindowK bounds the work of ranking a Window's candidates.
const MaxWindowK = 1000

// ErrWindowK refuses a k above MaxWindowK.
var ErrWindowK = fmt.Errorf("with a window, k is at most %d", MaxWindowK)

// WindowType is the layout of a Window.
var WindowType = &value.Type{ID: value.WindowTopKID, Name: Type.Name, Decode: decodeWindow}

// A Window tells which items came most in the latest window, from a ring of sketches.
// An item's estimate is the sum of its estimates in the live slices.
//
// One more list holds the k highest of those sums, and each add keeps it current. When
// events expire it is ranked anew, from its own items and those on the slices' lists.
// So an item that a burst pushed off comes back when the burst has gone.
//
//	header  the ring's, and then the list as in a Sketch's header
//	tables  the ring's
//	log     for each add, the increment (varint), the item's hash (word) and, if that
//	        puts it on a list, the item; for each turn of the ring, a 0 and the turn
type Window struct {
	ring  ring.Ring[*Sketch]
	top   list
	whole View // of all the slices, and top

	// A reader may come after events have expired, and before the turn that drops them.
	// The first such reader ranks the live slices, and leaves that view here for the
	// others. Readers hold early.Mutex; a writer, who runs alone, discards the view.
	early struct {
		sync.Mutex
		view *View
	}
}

// NewWindow returns an empty Window. It takes about ten times the memory of a Sketch.
func NewWindow(shape Shape, windowMs int64, pool *slab.Pool) (*Window, error) {
	if shape.K > MaxWindowK {
		return nil, ErrWindowK
	}
	first, err := New(shape, pool)
	if err != nil {
		return nil, err
	}
	r, err := ring.New(windowMs, first, pool)
	if err != nil {
		return nil, err
	}
	return windowOf(r), nil
}

// windowOf returns a Window whose own list is empty.
func windowOf(r ring.Ring[*Sketch]) *Window {
	w := &Window{ring: r}
	w.top = newList(w.Shape().K)
	w.whole = View{w.ring.All(), &w.top}
	return w
}

// Empty implements ring.Slice. The first item that a sketch counts joins its list.
func (s *Sketch) Empty() bool { return len(s.list.byHash) == 0 }

// Blank implements ring.Slice.
func (s *Sketch) Blank(pool *slab.Pool) (*Sketch, error) { return New(s.shape, pool) }

func (w *Window) newest() *Sketch { return w.ring.All()[0] }

// Shape returns the settings of each slice.
func (w *Window) Shape() Shape { return w.newest().shape }

// WindowMs returns the length of the window.
func (w *Window) WindowMs() int64 { return w.ring.WindowMs() }

// Room is like Sketch.Room. An item may join two lists.
func (w *Window) Room(items [][]byte, pool *slab.Pool) error {
	return pool.Room(2 * w.top.mostGrowth(items))
}

// Add is like Sketch.Add, at the time of the last Advance.
func (w *Window) Add(item []byte, increment uint32, e *value.Edit) (expelled []byte) {
	if increment == 0 {
		return nil
	}
	hash := value.Hash(item, 0)
	e.Log = wire.AppendWord(wire.AppendUint(e.Log, uint64(increment)), hash)
	earned := w.add(hash, increment)
	if earned == (places{}) {
		return nil
	}
	e.Log = wire.AppendBytes(e.Log, item)
	return w.join(hash, item, earned)
}

// places are the counts with which an item joins the newest slice's list and the window's, or 0 where it does not.
type places struct{ inSlice, inWindow uint32 }

func (w *Window) add(hash uint64, increment uint32) (earned places) {
	w.early.view = nil
	inSlice, joins := w.newest().add(hash, increment)
	if joins {
		earned.inSlice = inSlice
	}
	count := addCounts(inSlice, sumOfCounts(hash, w.ring.All()[1:]))
	if p := w.top.byHash[hash]; p != nil {
		w.top.raise(p, max(count, addCounts(p.count, increment)))
	} else if count >= w.top.least() {
		earned.inWindow = count
	}
	return earned
}

func (w *Window) join(hash uint64, item []byte, earned places) (expelled []byte) {
	if earned.inSlice > 0 {
		w.newest().list.replaceLeast(hash, item, earned.inSlice)
	}
	if earned.inWindow > 0 {
		return w.top.replaceLeast(hash, item, earned.inWindow)
	}
	return nil
}

func sumOfCounts(hash uint64, sketches []*Sketch) (count uint32) {
	for _, s := range sketches {
		if !s.Empty() {
			count = addCounts(count, s.count(hash))
		}
	}
	return count
}

// rank returns the list of the k items that came most in those slices.
func (w *Window) rank(live []*Sketch) list {
	var candidates []place
	for _, s := range live {
		candidates = s.list.appendPlaces(candidates)
	}
	candidates = w.top.appendPlaces(candidates)
	slices.SortFunc(candidates, func(a, b place) int { return cmp.Compare(a.hash, b.hash) })
	candidates = slices.CompactFunc(candidates, func(a, b place) bool { return a.hash == b.hash })

	top := newList(w.Shape().K)
	for _, c := range candidates {
		if count := sumOfCounts(c.hash, live); count > top.least() {
			top.replaceLeast(c.hash, c.item, count)
		}
	}
	return top
}

func (l *list) appendPlaces(dst []place) []place {
	for _, p := range l.heap {
		if p.count > 0 {
			dst = append(dst, *p)
		}
	}
	return dst
}

// A View is a Window as it is at one time. It is good until the next change.
type View struct {
	live []*Sketch
	top  *list
}

// At returns what a reader sees at a time.
func (w *Window) At(now int64) *View {
	if due := w.Due(); due == 0 || now < due {
		return &w.whole
	}
	live := w.ring.Live(now)
	w.early.Lock()
	defer w.early.Unlock()
	if w.early.view == nil || len(w.early.view.live) != len(live) {
		top := w.rank(live)
		w.early.view = &View{live, &top}
	}
	return w.early.view
}

// Listed reports whether item is on the list.
func (v *View) Listed(item []byte) bool { return v.top.byHash[value.Hash(item, 0)] != nil }

// Count estimates how often item came in the window.
func (v *View) Count(item []byte) uint32 {
	hash := value.Hash(item, 0)
	if p := v.top.byHash[hash]; p != nil {
		return p.count
	}
	return sumOfCounts(hash, v.live)
}

// List returns the list, the most frequent item first.
func (v *View) List() []Entry { return v.top.entries() }

// Due implements value.Timed.
func (w *Window) Due() int64 { return w.ring.Due() }

// Advance implements value.Timed.
func (w *Window) Advance(now int64, e *value.Edit) error {
	turn, needed := w.ring.TurnTo(now)
	if !needed {
		return nil
	}
	err := w.turn(turn, e.Pool)
	if err == nil {
		e.Log = turn.AppendTo(append(e.Log, 0))
	}
	return err
}

func (w *Window) turn(turn ring.Turn, pool *slab.Pool) error {
	w.early.view = nil
	expired, err := w.ring.Apply(turn, pool)
	if expired {
		w.top = w.rank(w.ring.All())
	}
	return err
}

// Type implements value.Value.
func (w *Window) Type() *value.Type { return WindowType }

// Overhead implements value.Value.
func (w *Window) Overhead() int64 {
	return w.ring.Overhead() + emptyOverhead(w.Shape().K) + w.top.bytes
}

// AppendTables implements value.Value.
func (w *Window) AppendTables(dst []*slab.Slab) []*slab.Slab { return w.ring.AppendTables(dst) }

// AppendHeader implements value.Value.
func (w *Window) AppendHeader(dst []byte) []byte { return w.top.appendTo(w.ring.AppendHeader(dst)) }

func decodeWindow(header []byte, pool *slab.Pool) (value.Value, error) {
	in := wire.NewReader(header)
	r, err := ring.Decode(in, Type, (*Sketch).Shape, pool)
	if err != nil {
		return nil, err
	}
	w := windowOf(r)
	w.top.read(in)
	in.Require(w.Shape().K <= MaxWindowK)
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
		if increment := in.Count(MaxIncrement); increment > 0 {
			w.applyAdd(in, uint32(increment))
			continue
		}
		turn := ring.ReadTurn(in)
		if in.Err() != nil {
			break
		}
		if err := w.turn(turn, pool); err != nil {
			return err
		}
	}
	return in.Err()
}

func (w *Window) applyAdd(in *wire.Reader, increment uint32) {
	hash := in.Word()
	if in.Err() != nil {
		return
	}
	earned := w.add(hash, increment)
	if earned == (places{}) {
		return
	}
	item := in.Bytes()
	in.Require(value.Hash(item, 0) == hash)
	if in.Err() == nil {
		w.join(hash, item, earned)
	}
}
