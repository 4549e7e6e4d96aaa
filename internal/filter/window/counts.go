package window

import "winnow/internal/slab"

// A table ends in its counts:
//
//	| the tick that they are as of | entries | copied entries, but not in the first table |
//
// They are there and not in the header because a dump of a busy filter reads
// them after the blocks. So they count every live entry that the dump holds.
const (
	countsWords = 1 + tickValues
	// maxCount is more than a table holds. Counts are cut to it, since a client's dump may hold anything.
	maxCount = 1 << 48
)

// A tickCounts is a total, and then a count for each tick modulo 16.
type tickCounts struct {
	table *table
	at    int // the word of the total
}

// entries counts the table's live entries.
func (t *table) entries() tickCounts { return tickCounts{t, t.countsAt + 1} }

// copied counts those of them whose items have since been added to an earlier table.
func (t *table) copied() tickCounts { return tickCounts{t, t.countsAt + 1 + countsWords} }

func (t *table) countedTick() uint64 { return t.slab.Words()[t.countsAt] }

// countUpTo takes what has expired by a tick out of the counts.
func (t *table) countUpTo(tick uint64) {
	t.entries().expire(tick)
	if t.level > 0 {
		t.copied().expire(tick)
	}
	setIfChanged(&t.slab, t.countsAt, tick)
}

// items returns how many distinct items the table stands for, as of its counts' tick.
func (t *table) items() uint64 {
	entries := t.entries().total()
	if t.level == 0 {
		return entries
	}
	return entries - min(entries, t.copied().total())
}

// itemsAt is items for a later tick.
func (t *table) itemsAt(now uint64) uint64 {
	entries := t.entries().liveAt(now)
	if t.level == 0 {
		return entries
	}
	return entries - min(entries, t.copied().liveAt(now))
}

func (c tickCounts) total() uint64 { return min(c.table.slab.Words()[c.at], maxCount) }

func (c tickCounts) wordOf(tick uint64) int { return c.at + 1 + int(tick%tickValues) }

func (c tickCounts) of(tick uint64) uint64 {
	return min(c.table.slab.Words()[c.wordOf(tick)], maxCount)
}

// add counts one more in a tick.
func (c tickCounts) add(tick uint64) {
	s := &c.table.slab
	s.Set(c.at, c.total()+1)
	s.Set(c.wordOf(tick), c.of(tick)+1)
}

// move counts one of a tick in a later tick instead.
func (c tickCounts) move(from, to uint64) {
	if c.of(from) == 0 { // the counts of a busy filter's dump have moved it already
		c.add(to)
		return
	}
	s := &c.table.slab
	s.Set(c.wordOf(from), c.of(from)-1)
	s.Set(c.wordOf(to), c.of(to)+1)
}

// hasExpired reports whether what is counted for a tick has expired by now.
func (c tickCounts) hasExpired(tick, now uint64) bool {
	then := c.table.countedTick()
	return (tick+ticksPerWindow-then)%tickValues < ticksPassed(then, now)
}

// liveAt returns how many are still live in a tick.
func (c tickCounts) liveAt(now uint64) (live uint64) {
	for tick := range uint64(tickValues) {
		if !c.hasExpired(tick, now) {
			live += c.of(tick)
		}
	}
	return live
}

func (c tickCounts) expire(now uint64) {
	s := &c.table.slab
	setIfChanged(s, c.at, c.liveAt(now))
	for tick := range uint64(tickValues) {
		if c.hasExpired(tick, now) {
			setIfChanged(s, c.wordOf(tick), 0)
		}
	}
}

// nextExpiry returns the first tick after now in which one expires, or 0 if there are none.
func (c tickCounts) nextExpiry(now uint64) uint64 {
	for expiry := now + 1; expiry <= now+liveTicks; expiry++ {
		if c.of(expiry-liveTicks) > 0 {
			return expiry
		}
	}
	return 0
}

// setIfChanged spares a running snapshot the note of a word that stays as it is.
func setIfChanged(s *slab.Slab, i int, word uint64) {
	if s.Words()[i] != word {
		s.Set(i, word)
	}
}
