package slab

import (
	"errors"
	"fmt"
	"math"
	"slices"
)

// MaxWords bounds one slab, at 1 TiB, so that no size computed from it wraps.
const MaxWords = 1 << 37

// ErrNoMemory is wrapped by every refusal to allocate.
var ErrNoMemory = errors.New("not enough memory")

var errTooManyMappings = errors.New("there are too many large tables for vm.max_map_count")

// A Pool is one goroutine's way to take slabs from a Budget.
type Pool struct {
	Budget *Budget
	// Unchecked lets every allocation pass the limit. It is for replay, which
	// must not fail. To lift the limit for one step, use WithoutLimit.
	Unchecked bool
	// Reclaim, if set, is called before a refusal. It frees what it can, and reports whether there was anything.
	Reclaim func() bool

	cold []*region // mapped since the last Warm
}

// NewPool returns a pool with a budget of its own, of limit bytes (0 for none).
func NewPool(limit int64) *Pool {
	p := &Pool{Budget: new(Budget)}
	p.Budget.SetLimit(limit)
	return p
}

// WithoutLimit runs allocate with the limit lifted. It is for a table that
// replaces one at least as large, or whose room has been checked already.
func (p *Pool) WithoutLimit(allocate func() error) error {
	was := p.Unchecked
	p.Unchecked = true
	err := allocate()
	p.Unchecked = was
	return err
}

// Room reports, without charging them, whether size more bytes would fit.
func (p *Pool) Room(size int64) error {
	if p.Unchecked {
		return nil
	}
	err := p.Budget.check(p.Budget.Used(), size)
	if err != nil && p.reclaim() {
		return p.Room(size)
	}
	return err
}

func (p *Pool) reclaim() bool { return p.Reclaim != nil && p.Reclaim() || p.Budget.frozen.reclaim() }

// New returns a slab of that many words.
func (p *Pool) New(words int) (*Slab, error) {
	s := new(Slab)
	if err := p.Init(s, words); err != nil {
		return nil, err
	}
	return s, nil
}

// Init is New for a Slab that is part of another struct.
func (p *Pool) Init(s *Slab, words int) error {
	if words < 0 || words > MaxWords {
		return fmt.Errorf("%w: a table cannot be larger than 1 TiB", ErrNoMemory)
	}
	size := 8 * int64(words)
	if err := p.charge(size); err != nil {
		return err
	}
	onHeap := belongsOnHeap(size)
	if onHeap {
		p.makeRoomBesideSnapshot()
	}
	if size < smallTable {
		*s = Slab{words: make([]uint64, words)}
		return nil
	}
	if onHeap {
		*s = Slab{words: heapWords(words), undo: untouched}
		p.Budget.rounding.Add(s.rounding())
		return nil
	}
	waitForUnmapping(p.Budget.allowedUnmapping())
	r, err := newRegion(words)
	if err != nil {
		p.Budget.Adjust(-size)
		return fmt.Errorf("%w: the system refused %d bytes: %w", ErrNoMemory, size, err)
	}
	r.budget = p.Budget
	r.retain()
	p.cold = append(p.cold, r)
	*s = Slab{words: r.words, region: r, undo: untouched}
	return nil
}

// makeRoomBesideSnapshot comes before a table is taken from the heap, where it is resident at once.
func (p *Pool) makeRoomBesideSnapshot() {
	backlog := p.Budget.backlog.Load()
	if backlog == nil || !backlog.mustGiveWay(0) {
		return
	}
	var notResident int64
	for _, r := range p.cold {
		notResident += r.size()
	}
	if backlog.mustGiveWay(notResident) {
		backlog.giveWay()
	}
}

// smallTable is the size below which a table's rounding is not worth counting.
const smallTable = 512

// heapWords returns n words, with the capacity that the heap has really given them.
func heapWords(n int) []uint64 {
	const pageWords, largestClassWords = 1 << 10, 4 << 10 // Go gives whole pages of 8 KiB above 32 KiB
	if n <= largestClassWords {
		return slices.Grow([]uint64(nil), n)[:n]
	}
	return make([]uint64, n, (n+pageWords-1)/pageWords*pageWords)
}

func (s *Slab) rounding() int64 { return 8 * int64(cap(s.words)-len(s.words)) }

// allowedUnmapping returns how much freed memory may still be resident when a new
// table is mapped. Its caller may hold a lock, so it waits only near the limit.
func (b *Budget) allowedUnmapping() int64 {
	limit := b.limit.Load()
	if limit == 0 {
		return math.MaxInt64
	}
	return max(limit-b.Used(), 2*step)
}

func (p *Pool) charge(size int64) error {
	for {
		used := p.Budget.Used()
		if !p.Unchecked {
			err := p.Budget.check(used, size)
			if err != nil && p.reclaim() {
				continue
			}
			if err != nil {
				return err
			}
		}
		if p.Budget.used.CompareAndSwap(used, used+size) {
			return nil
		}
	}
}

// Free gives a slab back. It must not be used again, except by a View or a Frozen.
func (p *Pool) Free(s *Slab) {
	p.Budget.Adjust(-s.Size())
	p.Budget.frozen.noteFreed(s)
	if backlog := p.Budget.backlog.Load(); backlog != nil {
		backlog.noteFreed(s)
	}
	if s.region == nil {
		if rounding := s.rounding(); rounding > 0 {
			p.Budget.rounding.Add(-rounding)
		}
		return
	}
	if i := slices.Index(p.cold, s.region); i >= 0 {
		p.cold = slices.Delete(p.cold, i, i+1)
		s.region.release()
	}
	s.region.release()
}

// Cold reports whether Warm has work to do.
func (p *Pool) Cold() bool { return len(p.cold) > 0 }

// Warm has the system back the large slabs taken since the last call, so that
// writers do not wait for page faults while they hold a lock. It changes no
// word, needs no lock and can take seconds. Until Warm or Forget is called, the
// pool keeps those slabs mapped.
func (p *Pool) Warm() {
	if p.Cold() {
		waitForUnmapping(2 * step) // or a table and the one that it replaces would both be resident
		makeRoomOnHeap(0)
	}
	for _, r := range p.cold {
		r.populate()
	}
	p.Forget()
}

// Forget leaves the slabs that Warm would prepare to be backed on first use.
func (p *Pool) Forget() {
	for _, r := range p.cold {
		r.release()
	}
	p.cold = nil
}
