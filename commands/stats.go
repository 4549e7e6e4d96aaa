package commands

import "winnow/commands/internal/stats"

// Stats are an Engine's running totals since it was made. CONFIG RESETSTAT does not lower them.
type Stats struct {
	Commands []CommandStats    // those that have been sent
	Errors   map[string]uint64 // by code, such as ERR or OOM
}

// CommandStats are the totals of one command: its Name, its Calls, how many of
// them Failed, how many more were Rejected, and the time that they Took.
type CommandStats = stats.Reading

// Stats returns the totals so far. It takes no lock of the store.
func (e *Engine) Stats() Stats {
	st := Stats{Errors: e.totals.Errors()}
	for _, cmd := range e.catalog.all {
		reading := cmd.stats.Read(cmd.name)
		if reading.Calls+reading.Rejected > 0 {
			st.Commands = append(st.Commands, reading)
		}
	}
	return st
}

// Calls returns how many commands have run.
func (e *Engine) Calls() (calls uint64) {
	for _, cmd := range e.catalog.all {
		calls += cmd.stats.Calls()
	}
	return calls
}

// infoCounts are the counts that INFO reports and CONFIG RESETSTAT sets to zero.
type infoCounts struct {
	commands              map[string]CommandStats
	errors                map[string]uint64
	hits, misses, expired uint64
}

func (e *Engine) countsSinceStart() infoCounts {
	st := e.Stats()
	counts := infoCounts{commands: map[string]CommandStats{}, errors: st.Errors, expired: e.store.Stats().Expired}
	counts.hits, counts.misses = e.totals.Lookups()
	for _, cmd := range st.Commands {
		counts.commands[cmd.Name] = cmd
	}
	return counts
}

// countsSinceReset returns what has been counted since the last CONFIG RESETSTAT.
func (e *Engine) countsSinceReset() infoCounts {
	base := e.countsAtReset.Load() // first, so that no count can be below it
	counts := e.countsSinceStart()
	if base == nil {
		return counts
	}
	counts.hits -= base.hits
	counts.misses -= base.misses
	counts.expired -= base.expired
	for code, n := range base.errors {
		counts.errors[code] -= n
		if counts.errors[code] == 0 {
			delete(counts.errors, code)
		}
	}
	for name, before := range base.commands {
		cmd := counts.commands[name]
		cmd.Calls -= before.Calls
		cmd.Failed -= before.Failed
		cmd.Rejected -= before.Rejected
		cmd.Took -= before.Took
		counts.commands[name] = cmd
		if cmd.Calls+cmd.Rejected == 0 {
			delete(counts.commands, name)
		}
	}
	return counts
}

// A statsResetter is a Host that has counts of its own in INFO.
type statsResetter interface {
	// ResetStats makes them start again from zero. It must not wait for the store's locks.
	ResetStats()
}

// resetStats makes INFO count from now. The counters themselves go on rising:
// metrics read them too, and would lose all that happened since the last scrape.
func (e *Engine) resetStats() {
	counts := e.countsSinceStart()
	e.countsAtReset.Store(&counts)
	if host, ok := e.host.(statsResetter); ok {
		host.ResetStats()
	}
}
