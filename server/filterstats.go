package server

import (
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/filter"
	"winnow/store"
)

const (
	nearlyFull = 0.9
	manyLayers = 8

	statsStep = 1024 // keys between two looks at whether the server is stopping
	// statsRest is how many times longer than its last walk the collection rests, so it takes 1% of a core.
	statsRest    = 100
	minStatsRest = time.Second

	namedFilters  = 5
	namedKeyRunes = 100
	nameEvery     = time.Minute
)

// A filterStats is what one walk over all keys found. Scrapes read the last complete one, and so never wait.
type filterStats struct {
	taken         time.Time
	kinds         map[string]int
	full, layered ranking
}

// A ranking counts the filters whose score reaches a threshold, and keeps the highest few.
type ranking struct {
	threshold, highest float64
	count              int
	top                []rankedFilter
}

type rankedFilter struct {
	db    int
	key   string
	score float64
}

func (r *ranking) add(f rankedFilter) {
	r.highest = max(r.highest, f.score)
	if f.score < r.threshold {
		return
	}
	r.count++
	at := len(r.top)
	for at > 0 && r.top[at-1].score < f.score {
		at--
	}
	if at < namedFilters {
		r.top = slices.Insert(r.top[:min(len(r.top), namedFilters-1)], at, f)
	}
}

func (s *Server) collectFilterStats() {
	if s.monitor.listener == nil {
		return
	}
	full := troubleLogger{message: "filters that cannot grow are nearly full"}
	layered := troubleLogger{message: "filters have grown many layers, which slows them: build them again"}
	for {
		start, c := time.Now(), s.walkFilters()
		if c == nil {
			return
		}
		full.report(&s.logger, &c.full)
		layered.report(&s.logger, &c.layered)
		s.monitor.filters.Store(c)
		select {
		case <-s.stopping:
			return
		case <-time.After(max(minStatsRest, statsRest*time.Since(start))):
		}
	}
}

// walkFilters returns nil if the server is stopping. Scan holds one shard's read lock at a time, briefly.
func (s *Server) walkFilters() *filterStats {
	c := &filterStats{kinds: map[string]int{}, full: ranking{threshold: nearlyFull}, layered: ranking{threshold: manyLayers}}
	tx, maxCountingLayers := s.store.NewTx(0), int(s.config.Load().CFMaxExpansions)
	for db, keys := range s.store.Stats().Keys {
		for cursor, more := uint64(0), keys > 0; more; more = cursor != 0 {
			if s.isStopping() {
				return nil
			}
			cursor = tx.Scan(db, cursor, statsStep, func(e *store.Entry) { c.count(db, e, tx, maxCountingLayers) })
			runtime.Gosched()
		}
	}
	c.taken = time.Now()
	return c
}

func (c *filterStats) count(db int, e *store.Entry, clock filter.Clock, maxCountingLayers int) {
	f, ok := e.Value().(filter.Filter)
	if !ok {
		return
	}
	s := f.Summary(clock)
	c.kinds[s.Kind]++
	if s.ReadOnly {
		return
	}
	c.layered.add(rankedFilter{db, e.Key(), float64(s.Layers - s.Unasked)})
	if _, counting := f.(filter.Counting); s.Expansion == 0 || counting && s.Layers >= maxCountingLayers {
		c.full.add(rankedFilter{db, e.Key(), fillOf(f, s, clock)})
	}
}

// fillOf returns how near a filter that cannot grow is to refusing items.
func fillOf(f filter.Filter, s filter.Summary, clock filter.Clock) float64 {
	if window, ok := f.(filter.Window); ok {
		return window.Fill(clock)
	}
	return float64(s.Items) / float64(max(s.Capacity, 1))
}

// A troubleLogger logs which filters a ranking holds when they change. Their keys are not
// metrics' labels, since /metrics takes no password and keys come and go without bound.
type troubleLogger struct {
	message string
	named   []string
	at      time.Time
}

func (n *troubleLogger) report(logger *zerolog.Logger, r *ranking) {
	var names []string
	for _, f := range r.top {
		names = append(names, fmt.Sprintf("db%d %.*q", f.db, namedKeyRunes, f.key))
	}
	slices.Sort(names)
	if slices.Equal(names, n.named) || time.Since(n.at) < nameEvery {
		return
	}
	n.named = names
	if names != nil {
		n.at = time.Now()
		logger.Warn().Int("filters", r.count).Strs("worst", names).Msg(n.message)
	}
}
