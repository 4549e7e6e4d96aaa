package window

import (
	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// group is how many items are hashed, and their buckets fetched, ahead of use.
const group = 64

// A batch is the scratch of one group of items.
type batch struct {
	hashes [group]uint64
	spots  [group]spot
}

// stage hashes a group and fetches its spots in the first table. It takes a few
// items at a time, so that it hashes the next ones while memory is busy.
func (b *batch) stage(f *Filter, items [][]byte) (hashes []uint64) {
	hashes = b.hashes[:min(group, len(items))]
	for at := 0; at < len(hashes); at += slab.Burst {
		burst := hashes[at:min(at+slab.Burst, len(hashes))]
		value.HashAll(burst, items[at:], f.settings.Seed)
		f.first.fetch(burst, b.spots[at:])
	}
	return hashes
}

// askFirst hashes a group, and sets found to whether the first table has each item.
func (b *batch) askFirst(f *Filter, items [][]byte, found []bool, now uint64) {
	for i := range b.stage(f, items) {
		found[i] = f.first.has(&b.spots[i], now)
	}
}

// prepareAdds hashes a group, locates it in the first table, and starts to load what adding it will read.
func (b *batch) prepareAdds(f *Filter, items [][]byte) {
	hashes := b.stage(f, items)
	f.prefetchLater(hashes)
	f.first.prefetchMoves(b.spots[:len(hashes)], f.tick)
}

// prefetchLater starts to load the buckets of a group in the tables after the first.
func (f *Filter) prefetchLater(hashes []uint64) {
	for t := f.first.next; t != nil; t = t.next {
		if t.slab.Len() > cachedWords {
			var spots [group]spot
			t.fetch(hashes, spots[:])
		}
	}
}

// Prefetch implements filter.Prefetcher.
func (f *Filter) Prefetch(item []byte) {
	s := f.first.locate(value.Hash(item, f.settings.Seed))
	f.first.prefetch(s.block, s.a)
	f.first.prefetch(s.block, s.b)
}

func (f *Filter) has(h, now uint64) bool {
	for t := &f.first; t != nil; t = t.next {
		if s := t.locate(h); t.has(&s, now) {
			return true
		}
	}
	return false
}

// Contains implements filter.Filter.
func (f *Filter) Contains(items [][]byte, found []bool, clock filter.Clock) {
	now := f.readingTick(clock)
	if len(items) == 1 {
		found[0] = f.has(value.Hash(items[0], f.settings.Seed), now)
		return
	}
	var b batch
	for at := 0; at < len(items); at += group {
		n := min(group, len(items)-at)
		hashes, results := b.hashes[:n], found[at:at+n]
		if f.suitsVectors(n) {
			b.askFirstByVectors(f, items[at:at+n], results, now)
		} else {
			b.askFirst(f, items[at:at+n], results, now)
		}
		for t := f.first.next; t != nil; t = t.next {
			t.fetch(hashes, b.spots[:])
			for i := range results {
				results[i] = results[i] || t.has(&b.spots[i], now)
			}
		}
	}
}

// AddNew implements filter.Filter. An item that is there is not new, but its window starts again.
func (f *Filter) AddNew(items [][]byte, added []bool, clock filter.Clock, e *value.Edit) (int, error) {
	return f.addAll(items, added, clock, &adder{Edit: e, renew: true})
}

// AddAbsent implements filter.Window.
func (f *Filter) AddAbsent(items [][]byte, added []bool, clock filter.Clock, e *value.Edit) (int, error) {
	return f.addAll(items, added, clock, &adder{Edit: e})
}

func (f *Filter) addAll(items [][]byte, added []bool, clock filter.Clock, a *adder) (done int, err error) {
	f.advance(clock.Now(), a.Edit)
	if len(items) == 1 {
		h := value.Hash(items[0], f.settings.Seed)
		s := f.first.locate(h)
		added[0], err = f.addOrGrow(h, &s, a)
		if err != nil {
			return 0, err
		}
		return 1, nil
	}
	var b batch
	for done < len(items) {
		n := min(group, len(items)-done)
		if f.suitsVectors(n) {
			b.prepareAddsByVectors(f, items[done:done+n])
		} else {
			b.prepareAdds(f, items[done:done+n])
		}
		for i, h := range b.hashes[:n] {
			added[done], err = f.addOrGrow(h, &b.spots[i], a)
			if err != nil {
				return done, err
			}
			done++
		}
	}
	return done, nil
}

// An outcome is what became of one add.
type outcome uint8

const (
	unchanged outcome = iota // the item is there, and needs no later tick
	renewed
	inserted
	noRoom  // it takes another table
	refused // the filter may not grow, and holds its capacity
)

// addOrGrow adds h, whose spot in the first table is s, and logs what it did.
func (f *Filter) addOrGrow(h uint64, s *spot, a *adder) (isNew bool, _ error) {
	for {
		result := f.add(h, s, a.renew)
		switch result {
		case unchanged:
			return false, nil
		case renewed, inserted:
			a.logAdd(h)
			return result == inserted, nil
		case refused:
			return false, filter.ErrFull
		}
		next, err := f.nextShape()
		if err != nil {
			return false, err
		}
		if err := f.addTable(next, a.Pool); err != nil {
			return false, err
		}
		a.logGrow(next)
	}
}

func (f *Filter) addTable(s shape, pool *slab.Pool) error {
	t := new(table)
	if err := t.init(s, pool); err != nil {
		return err
	}
	t.countUpTo(f.tick)
	f.last().next = t
	return nil
}

// add adds h, whose spot in the first table is s. Replay calls it too, so all of
// its choices are part of the log's format.
func (f *Filter) add(h uint64, s *spot, renew bool) outcome {
	live, free := f.first.survey(s, f.tick)
	if live != 0 {
		return f.addAgain(h, &f.first, s, live, renew)
	}
	for t := f.first.next; t != nil; t = t.next {
		later := t.locate(h)
		if live, _ := t.survey(&later, f.tick); live != 0 {
			return f.addAgain(h, t, &later, live, renew)
		}
	}
	if f.settings.Expansion == 0 && f.itemsInWindow(f.tick) >= f.settings.Capacity {
		return refused
	}
	stored := f.first.insert(s, free, f.tick) || f.insertBetween(h, f.first.next, nil)
	if !stored {
		return noRoom
	}
	if f.due == 0 {
		f.due = f.tick + liveTicks
	}
	return inserted
}

// insertBetween stores h in the first table that takes it, from one up to but not including another.
func (f *Filter) insertBetween(h uint64, from, to *table) bool {
	for t := from; t != to; t = t.next {
		s := t.locate(h)
		_, free := t.survey(&s, f.tick)
		if t.insert(&s, free, f.tick) {
			return true
		}
	}
	return false
}

// addAgain renews an item that has a live entry in t.
//
// An item that keeps coming must not keep a late table alive after a spike. So if
// the earlier tables have room for all items, it gets a new entry there. The old
// one is left to expire, since it may stand for another item too.
func (f *Filter) addAgain(h uint64, t *table, s *spot, live slotSet, renew bool) outcome {
	at := s.slot(live.first())
	tick := t.tickAt(at)
	if !renew || tick == f.tick%tickValues {
		return unchanged
	}
	if t.level > 0 && f.fitsBefore(t) {
		if f.insertBetween(h, &f.first, t) {
			t.copied().add(tick)
			return renewed
		}
	}
	t.renew(at, s.fp, f.tick)
	return renewed
}

// fitsBefore reports whether the tables before end could hold all of the filter's items.
func (f *Filter) fitsBefore(end *table) bool {
	var items, room uint64
	for t := &f.first; t != nil; t = t.next {
		items += t.items()
		if t.level < end.level {
			room += t.limit
		}
	}
	return items <= room
}
