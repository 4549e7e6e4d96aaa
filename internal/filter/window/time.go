package window

import (
	"winnow/internal/filter"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/internal/wire"
)

const (
	ticksPerWindow = 12
	// liveTicks is how many ticks an entry is live for, its own included.
	liveTicks = ticksPerWindow + 1
	// tickValues is how many ticks an entry can tell apart: it keeps its own modulo this.
	tickValues = 1 << tickBits
	// spareTicks is for how many ticks an expired entry cannot be mistaken for a new one.
	spareTicks = tickValues - liveTicks

	// MaxWindowMs is the longest window, 100 years.
	MaxWindowMs = 100 * 365 * 24 * 3600 * 1000
	// maxElapsedMs is where a filter's time stops, so that nothing computed from it wraps.
	maxElapsedMs = 1 << 58
)

// A timeline ties a filter's ticks to the clock. Ticks never go back. When the
// clock goes back past the start of the current tick, the origin moves so that
// this tick starts again. Items then stay longer, and none goes early.
type timeline struct {
	origin int64  // the Unix time in milliseconds at which tick 0 began
	tick   uint64 // as of the last Advance; adds are stamped with it
	// due is 0 if the filter is empty. Otherwise it is a later tick than tick, and no
	// entry expires before it. It is kept here because Due may be asked before
	// the tables of a decoded filter are filled.
	due uint64
}

func (f *Filter) maxTick() uint64 { return maxElapsedMs * ticksPerWindow / uint64(f.settings.WindowMs) }

// tickAt returns the tick of a time, or 0 for one before the origin.
func (f *Filter) tickAt(now int64) uint64 {
	elapsed := min(max(now-f.origin, 0), maxElapsedMs)
	return uint64(elapsed) * ticksPerWindow / uint64(f.settings.WindowMs)
}

// startOf returns how long after the origin a tick begins.
func (f *Filter) startOf(tick uint64) int64 {
	return int64((tick*uint64(f.settings.WindowMs) + ticksPerWindow - 1) / ticksPerWindow)
}

// readingTick returns the tick in which a reader finds the filter.
func (f *Filter) readingTick(clock filter.Clock) uint64 { return max(f.tick, f.tickAt(clock.Now())) }

// latestTick returns the latest tick that any part of the filter has seen. That
// is f.tick, unless a dump read the tables later than the header. It is always above
// spareTicks, so that a stamp of 0 can mark a page that has never been written.
func (f *Filter) latestTick() uint64 {
	latest := max(f.tick, spareTicks+1)
	for t := &f.first; t != nil; t = t.next {
		if tick := t.countedTick(); tick > latest {
			latest = min(tick, f.maxTick())
		}
	}
	return latest
}

// Due implements value.Timed.
func (f *Filter) Due() int64 {
	if f.due == 0 || f.due > f.maxTick() {
		return 0
	}
	return max(1, f.origin+f.startOf(f.due))
}

// Expired implements value.Expiring.
func (f *Filter) Expired() bool { return f.settings.ExpireIdle && f.due == 0 }

// Advance implements value.Timed. It never fails.
func (f *Filter) Advance(now int64, e *value.Edit) error {
	f.advance(now, e)
	return nil
}

func (f *Filter) advance(now int64, e *value.Edit) {
	origin := f.origin
	tick := f.tickAt(now)
	if latest := f.latestTick(); tick < latest {
		tick = latest
		origin = now - f.startOf(latest)
	}
	if tick == f.tick && origin == f.origin {
		return
	}
	f.moveTo(origin, tick, e.Pool)
	e.Log = wire.AppendUint(wire.AppendInt(append(e.Log, opAdvance), origin), tick)
}

// moveTo makes a tick the current one. It touches no bucket: it takes the expired
// entries out of the counts, and drops the tables at the end that are now empty.
func (f *Filter) moveTo(origin int64, tick uint64, pool *slab.Pool) {
	wasDue := f.due
	f.timeline = timeline{origin: origin, tick: tick}
	lastInUse := &f.first
	for t := &f.first; t != nil; t = t.next {
		t.countUpTo(tick)
		due := t.entries().nextExpiry(tick)
		if due == 0 {
			continue
		}
		lastInUse = t
		if f.due == 0 || due < f.due {
			f.due = due
		}
	}
	if f.due == 0 && wasDue > tick {
		f.due = wasDue // a filter that was cleared has not been idle for a window yet
	}
	for t := lastInUse.next; t != nil; t = t.next {
		pool.Free(&t.slab)
	}
	lastInUse.next = nil
}
