package counting

import (
	"math/rand/v2"

	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const (
	minOverflow = 4
	maxOverflow = slab.MaxWords / 2
	// maxProbes bounds the work that a table from a dump can cause. In a table
	// at most 3/4 full, a longer run has a chance of about 1e-17.
	maxProbes = 1024
)

// An overflow counts copies by whole hash, with linear probing. An entry is two
// words, the hash and its copies; no copies means free. The salt is random, so
// that clients, who choose the hashes, cannot choose their places. A nil
// overflow is empty, and has no room.
type overflow struct {
	table           slab.Slab
	salt            uint64
	entries, copies uint64
}

// newOverflow returns a table of size entries, a power of two.
func newOverflow(size, salt uint64, pool *slab.Pool) (*overflow, error) {
	o := &overflow{salt: salt}
	return o, pool.Init(&o.table, int(2*size))
}

// readOverflowSize reads 0, or a size that newOverflow takes.
func readOverflowSize(r *wire.Reader) uint64 {
	size := uint64(r.Count(maxOverflow))
	r.Require(size == 0 || size >= minOverflow && size&(size-1) == 0)
	return size
}

// overflowSizeFor returns the least size that has room for n entries.
func overflowSizeFor(n uint64) uint64 {
	if n == 0 {
		return 0
	}
	size := uint64(minOverflow)
	for size/4*3 < n {
		size *= 2
	}
	return size
}

func (o *overflow) size() uint64 {
	if o == nil {
		return 0
	}
	return uint64(o.table.Len() / 2)
}

// home returns the word at which the search for h starts.
func (o *overflow) home(h uint64) int { return 2 * int(value.Mix(h^o.salt)) & (o.table.Len() - 1) }

// find returns the word of the entry for h, or of the free one that would take it, or else -1.
func (o *overflow) find(h uint64) (at int, copies uint64) {
	if o == nil {
		return -1, 0
	}
	words := o.table.Words()
	at = o.home(h)
	for range min(maxProbes, len(words)/2) {
		if words[at+1] == 0 || words[at] == h {
			return at, words[at+1]
		}
		at = (at + 2) & (len(words) - 1)
	}
	return -1, 0
}

func (o *overflow) count(h uint64) uint64 {
	if o == nil {
		return 0
	}
	_, copies := o.find(h)
	return copies
}

// add counts n more copies of h, if there is room.
func (o *overflow) add(h, n uint64) (fresh, ok bool) {
	at, copies := o.find(h)
	if at < 0 || copies == 0 && o.entries >= o.size()/4*3 {
		return false, false
	}
	if copies == 0 {
		o.table.Set(at, h)
		o.entries++
	}
	o.table.Set(at+1, plus(copies, n))
	o.copies = plus(o.copies, n)
	return copies == 0, true
}

// remove takes one copy of h away, and returns how many there were.
func (o *overflow) remove(h uint64) uint64 {
	at, copies := o.find(h)
	switch copies {
	case 0:
		return 0
	case 1:
		o.vacate(at)
		o.entries = less(o.entries)
	default:
		o.table.Set(at+1, copies-1)
	}
	o.copies = less(o.copies)
	return copies
}

// vacate frees an entry, and moves back those that had to pass it (Knuth, volume 3, algorithm 6.4R).
func (o *overflow) vacate(hole int) {
	words := o.table.Words()
	mask := len(words) - 1
	at := hole
	for range len(words)/2 - 1 {
		at = (at + 2) & mask
		gap := (at - hole) & mask
		if words[at+1] == 0 || gap >= 2*maxProbes {
			break
		}
		if (at-o.home(words[at]))&mask >= gap {
			copy(o.table.Writable(hole, hole+2), words[at:])
			hole = at
		}
	}
	clear(o.table.Writable(hole, hole+2))
}

// all yields each entry's hash and copies.
func (o *overflow) all(yield func(h, copies uint64) bool) {
	if o == nil {
		return
	}
	words := o.table.Words()
	for at := 0; at < len(words); at += 2 {
		if words[at+1] != 0 && !yield(words[at], words[at+1]) {
			return
		}
	}
}

// rebuilt returns a new table, nil for size 0, with the entries of o.
func (o *overflow) rebuilt(size, salt uint64, pool *slab.Pool) (next *overflow, err error) {
	if size > 0 {
		if next, err = newOverflow(size, salt, pool); err != nil {
			return nil, err
		}
	}
	for h, copies := range o.all {
		if _, ok := next.add(h, copies); !ok {
			next.free(pool)
			return nil, wire.ErrMalformed
		}
	}
	return next, nil
}

func (o *overflow) free(pool *slab.Pool) {
	if o != nil {
		pool.Free(&o.table)
	}
}

// growOverflow makes the overflow table, or doubles it.
func (c *common) growOverflow(j *journal) error {
	return c.resizeOverflow(max(minOverflow, 2*c.overflow.size()), j)
}

// shrinkOverflow cuts the overflow table down to its entries, and drops it if it has none.
func (c *common) shrinkOverflow(j *journal) {
	var entries uint64
	for range c.overflow.all {
		entries++
	}
	if size := overflowSizeFor(entries); size < c.overflow.size() {
		// The larger table goes on serving if this fails.
		_ = j.Pool.WithoutLimit(func() error { return c.resizeOverflow(size, j) })
	}
}

func (c *common) resizeOverflow(size uint64, j *journal) error {
	salt := rand.Uint64() // seeded by the system, and not predictable
	if err := c.rebuildOverflow(size, salt, j.Pool); err != nil {
		return err
	}
	j.entry(opOverflow, size)
	j.Log = wire.AppendWord(j.Log, salt)
	return nil
}

// applyOverflow repeats an opOverflow entry.
func (c *common) applyOverflow(r *wire.Reader, pool *slab.Pool) error {
	size := readOverflowSize(r)
	salt := r.Word()
	if err := r.Err(); err != nil {
		return err
	}
	return c.rebuildOverflow(size, salt, pool)
}

func (c *common) rebuildOverflow(size, salt uint64, pool *slab.Pool) error {
	next, err := c.overflow.rebuilt(size, salt, pool)
	if err != nil {
		return err
	}
	c.overflow.free(pool)
	c.overflow = next
	return nil
}

// appendTo writes the table's part of a header, as varints unless marked:
//
//	size; unless that is 0: salt (word), entries, copies
func (o *overflow) appendTo(dst []byte) []byte {
	dst = wire.AppendUint(dst, o.size())
	if o == nil {
		return dst
	}
	return appendUints(wire.AppendWord(dst, o.salt), o.entries, o.copies)
}

// readOverflow reads what appendTo wrote. The caller gives the result a table of that size.
func readOverflow(r *wire.Reader) (o *overflow, size uint64) {
	size = readOverflowSize(r)
	if size == 0 {
		return nil, 0
	}
	return &overflow{salt: r.Word(), entries: uint64(r.Count(int(size))), copies: uint64(r.Count(maxCount))}, size
}

// overhead returns the bytes that o holds outside its table.
func (o *overflow) overhead() uint64 {
	if o == nil {
		return 0
	}
	return overflowBytes
}

func (o *overflow) appendTable(dst []*slab.Slab) []*slab.Slab {
	if o == nil {
		return dst
	}
	return append(dst, &o.table)
}
