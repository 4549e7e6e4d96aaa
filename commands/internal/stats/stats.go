// Package stats counts commands, their times and their errors, and keeps the slow log.
//
// Counts only ever rise. Whoever wants them from some moment on, as INFO does
// after CONFIG RESETSTAT, keeps a reading from that moment and subtracts it.
package stats

import (
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// latencyBuckets is the number of bounds, which rise fourfold from a microsecond
// to about a second. One more bucket holds the calls that took longer.
const latencyBuckets = 11

func latencyBound(bucket int) time.Duration { return time.Microsecond << (2 * bucket) }

// A Command holds the counters of one command. Any goroutine may use it.
type Command struct {
	calls, nanos, failed, rejected atomic.Uint64
	buckets                        [latencyBuckets + 1]atomic.Uint64
}

// CountFailure counts a call that ran and whose reply was, or held, an error.
func (c *Command) CountFailure() { c.failed.Add(1) }

// CountRejection counts a call that was refused before it ran.
func (c *Command) CountRejection() { c.rejected.Add(1) }

// Calls returns how many calls have run.
func (c *Command) Calls() uint64 { return c.calls.Load() }

// A Reading is the totals of one command.
type Reading struct {
	Name                    string
	Calls, Failed, Rejected uint64
	Took                    time.Duration
	// Within counts the calls that took at most each number of seconds.
	Within map[float64]uint64
}

// Read returns the totals so far. It takes Calls from the buckets, so that the
// two agree even while other goroutines are counting.
func (c *Command) Read(name string) Reading {
	r := Reading{Name: name, Failed: c.failed.Load(), Rejected: c.rejected.Load(), Took: time.Duration(c.nanos.Load())}
	if c.calls.Load()+r.Rejected == 0 {
		return r
	}
	r.Within = make(map[float64]uint64, latencyBuckets)
	for i := range c.buckets {
		r.Calls += c.buckets[i].Load()
		if i < latencyBuckets {
			r.Within[latencyBound(i).Seconds()] = r.Calls
		}
	}
	return r
}

// Totals holds the counters that belong to no one command. Any goroutine may use it.
type Totals struct {
	hits, misses atomic.Uint64

	mu     sync.Mutex
	errors map[string]uint64 // by code
}

// Lookups returns how many reads have found their key, and how many have not.
func (t *Totals) Lookups() (hits, misses uint64) { return t.hits.Load(), t.misses.Load() }

// CountError counts an error reply under its code, which is its first word.
// RedisBloom's errors have no code, and count as ERR.
func (t *Totals) CountError(text string) {
	code, _, _ := strings.Cut(text, " ")
	if strings.Trim(code, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "" {
		code = "ERR"
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.errors == nil {
		t.errors = map[string]uint64{}
	}
	t.errors[code]++
}

// Errors returns the number of error replies with each code.
func (t *Totals) Errors() map[string]uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.errors)
}

// Pending holds what one goroutine has counted and not yet added to the shared
// counters. With it, a pipeline touches those counters once for each name in it.
type Pending struct {
	calls        [8]pendingCalls
	used         int // of calls
	hits, misses uint64
}

// pendingCalls are calls of one command that fell in one bucket.
type pendingCalls struct {
	command *Command
	bucket  int
	count   uint64
	took    time.Duration
}

// CountLookups counts n reads of a key.
func (p *Pending) CountLookups(found bool, n uint64) {
	if found {
		p.hits += n
	} else {
		p.misses += n
	}
}

// CountCalls counts calls that took that long each.
func (p *Pending) CountCalls(cmd *Command, calls int, each time.Duration) {
	bucket := 0
	for bucket < latencyBuckets && each > latencyBound(bucket) {
		bucket++
	}
	at := p.callsOf(cmd, bucket)
	at.count += uint64(calls)
	at.took += each * time.Duration(calls)
}

func (p *Pending) callsOf(cmd *Command, bucket int) *pendingCalls {
	for i := range p.calls[:p.used] {
		if at := &p.calls[i]; at.command == cmd && at.bucket == bucket {
			return at
		}
	}
	if p.used == len(p.calls) {
		p.flushCalls()
	}
	at := &p.calls[p.used]
	*at = pendingCalls{command: cmd, bucket: bucket}
	p.used++
	return at
}

func (p *Pending) flushCalls() {
	for _, calls := range p.calls[:p.used] {
		calls.command.calls.Add(calls.count)
		calls.command.nanos.Add(uint64(calls.took))
		calls.command.buckets[calls.bucket].Add(calls.count)
	}
	p.used = 0
}

// Flush adds what is pending to the shared counters.
func (p *Pending) Flush(t *Totals) {
	p.flushCalls()
	if p.hits > 0 {
		t.hits.Add(p.hits)
	}
	if p.misses > 0 {
		t.misses.Add(p.misses)
	}
	p.hits = 0
	p.misses = 0
}
