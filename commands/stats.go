package commands

import (
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Latencies are counted in buckets whose bounds rise fourfold from a microsecond to about a second.
const latencyBuckets = 11

func latencyBound(bucket int) time.Duration { return time.Microsecond << (2 * bucket) }

type commandStats struct {
	calls, nanos, failed, rejected atomic.Uint64
	buckets                        [latencyBuckets + 1]atomic.Uint64
}

// totals are the counts that belong to no one command.
type totals struct {
	hits, misses atomic.Uint64

	mu     sync.Mutex
	errors map[string]uint64
}

// countError counts by the first word. RedisBloom's errors have no code, and count as ERR.
func (t *totals) countError(text string) {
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

// A tally gathers one runner's counts, so that a run of one command touches the shared counters once.
type tally struct {
	stats        *commandStats
	bucket       int
	calls        uint64
	took         time.Duration
	hits, misses uint64
	repeats      uint64 // how many more commands a lookup now stands for
}

func (t *tally) lookedUp(found bool) {
	if found {
		t.hits += 1 + t.repeats
	} else {
		t.misses += 1 + t.repeats
	}
}

// count ends the timing of calls commands that ran together. Each is taken to have cost the same.
func (c *Runner) count(cmd *command, args [][]byte, calls int) {
	now := c.engine.uptime()
	took, bucket := now-c.now, 0
	for bucket < latencyBuckets && took > latencyBound(bucket)*time.Duration(calls) {
		bucket++
	}
	t := &c.tally
	if t.stats != cmd.stats || t.bucket != bucket {
		t.flush(c.engine)
		t.stats, t.bucket = cmd.stats, bucket
	}
	c.now, t.calls, t.took = now, t.calls+uint64(calls), t.took+took
	if limit := c.engine.host.Config().SlowlogThreshold; limit >= 0 && took >= limit {
		c.logSlow(cmd, args, took)
	}
}

func (t *tally) flush(e *Engine) {
	if t.calls > 0 {
		t.stats.calls.Add(t.calls)
		t.stats.nanos.Add(uint64(t.took))
		t.stats.buckets[t.bucket].Add(t.calls)
	}
	if t.hits > 0 {
		e.totals.hits.Add(t.hits)
	}
	if t.misses > 0 {
		e.totals.misses.Add(t.misses)
	}
	*t = tally{}
}

// Stats are an Engine's running totals.
type Stats struct {
	Commands []CommandStats    // those that have been sent
	Errors   map[string]uint64 // by code, such as ERR or OOM
}

// CommandStats are the totals of one command.
type CommandStats struct {
	Name                    string
	Calls, Failed, Rejected uint64
	Took                    time.Duration
	// Within counts the calls that took at most each number of seconds.
	Within map[float64]uint64
}

// Stats takes no lock of the store.
func (e *Engine) Stats() Stats {
	var st Stats
	for _, cmd := range e.table.all {
		if cs := cmd.stats.read(cmd.name); cs.Calls+cs.Rejected > 0 {
			st.Commands = append(st.Commands, cs)
		}
	}
	e.totals.mu.Lock()
	defer e.totals.mu.Unlock()
	st.Errors = maps.Clone(e.totals.errors)
	return st
}

func (s *commandStats) read(name string) CommandStats {
	cs := CommandStats{Name: name, Failed: s.failed.Load(), Rejected: s.rejected.Load(), Took: time.Duration(s.nanos.Load())}
	if s.calls.Load()+cs.Rejected == 0 {
		return cs
	}
	cs.Within = make(map[float64]uint64, latencyBuckets)
	for i := range s.buckets {
		cs.Calls += s.buckets[i].Load()
		if i < latencyBuckets {
			cs.Within[latencyBound(i).Seconds()] = cs.Calls
		}
	}
	return cs
}

// Calls returns how many commands have run.
func (e *Engine) Calls() (calls uint64) {
	for _, cmd := range e.table.all {
		calls += cmd.stats.calls.Load()
	}
	return calls
}

func (e *Engine) resetStats() {
	for _, cmd := range e.table.all {
		s := cmd.stats
		for _, counter := range []*atomic.Uint64{&s.calls, &s.nanos, &s.failed, &s.rejected} {
			counter.Store(0)
		}
		for i := range s.buckets {
			s.buckets[i].Store(0)
		}
	}
	e.totals.hits.Store(0)
	e.totals.misses.Store(0)
	e.totals.mu.Lock()
	defer e.totals.mu.Unlock()
	clear(e.totals.errors)
}
