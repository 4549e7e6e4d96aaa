package commands

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
)

// An infoSection is a part of INFO. Its own fields come first, and then the host's.
type infoSection struct {
	title  string
	fields func(e *Engine, field func(name, text string))
	extra  bool // left out unless it is asked for
}

var infoSections = []infoSection{
	{title: "Server", fields: (*Engine).serverFields},
	{title: "Clients", fields: (*Engine).clientFields},
	{title: "Memory", fields: fixed()},
	{title: "Persistence", fields: fixed()},
	{title: "Stats", fields: (*Engine).statFields},
	{title: "Replication", fields: (*Engine).replicationFields},
	{title: "CPU", fields: fixed()},
	{title: "Modules", fields: fixed("module", "name=bf,ver="+strconv.Itoa(bloomVersion)+",api=1,filters=0,usedby=[],using=[],options=[]")},
	{title: "Commandstats", fields: (*Engine).commandFields, extra: true},
	{title: "Errorstats", fields: (*Engine).errorFields},
	{title: "Cluster", fields: (*Engine).clusterFields},
	{title: "Keyspace", fields: (*Engine).keyspaceFields},
}

func fixed(pairs ...string) func(*Engine, func(name, text string)) {
	return func(_ *Engine, field func(name, text string)) {
		for pair := range slices.Chunk(pairs, 2) {
			field(pair[0], pair[1])
		}
	}
}

func (s infoSection) wanted(names [][]byte) bool {
	return len(names) == 0 && !s.extra || slices.ContainsFunc(names, func(name []byte) bool {
		return is(name, s.title) || is(name, "all") || is(name, "everything") || is(name, "default") && !s.extra
	})
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

func info(c *Runner, args [][]byte) error {
	c.counts.Flush(&c.engine.totals)
	var text strings.Builder
	field := func(name, value string) { text.WriteString(name + ":" + lineBreaks.Replace(value) + "\r\n") }
	for _, s := range infoSections {
		if !s.wanted(args[1:]) {
			continue
		}
		if text.Len() > 0 {
			text.WriteString("\r\n")
		}
		text.WriteString("# " + s.title + "\r\n")
		s.fields(c.engine, field)
		c.engine.host.Info(s.title, field)
	}
	c.out.Text(text.String())
	return nil
}

func (e *Engine) serverFields(field func(name, text string)) {
	field("redis_version", redisVersion)
	field("redis_mode", e.mode())
}

func (e *Engine) clusterFields(field func(name, text string)) {
	enabled := "0"
	if e.cluster != nil {
		enabled = "1"
	}
	field("cluster_enabled", enabled)
}

func (e *Engine) clientFields(field func(name, text string)) {
	e.mu.Lock()
	connected := len(e.sessions)
	e.mu.Unlock()
	field("connected_clients", strconv.Itoa(connected))
	field("blocked_clients", "0")
	field("tracking_clients", fmt.Sprint(e.tracker.Clients()))
	field("total_watched_keys", fmt.Sprint(e.watches.Keys()))
}

func (e *Engine) statFields(field func(name, text string)) {
	counts := e.countsSinceReset()
	var calls, failures uint64
	for _, cmd := range counts.commands {
		calls += cmd.Calls
	}
	for _, n := range counts.errors {
		failures += n
	}
	field("total_commands_processed", fmt.Sprint(calls))
	field("total_error_replies", fmt.Sprint(failures))
	field("expired_keys", fmt.Sprint(counts.expired))
	field("evicted_keys", "0")
	field("keyspace_hits", fmt.Sprint(counts.hits))
	field("keyspace_misses", fmt.Sprint(counts.misses))
	field("tracking_total_keys", strconv.Itoa(e.tracker.Keys()))
}

func (e *Engine) commandFields(field func(name, text string)) {
	counts := e.countsSinceReset().commands
	for _, cmd := range e.catalog.all {
		s, sent := counts[cmd.name]
		if !sent {
			continue
		}
		field("cmdstat_"+s.Name, fmt.Sprintf("calls=%d,usec=%d,usec_per_call=%.2f,rejected_calls=%d,failed_calls=%d",
			s.Calls, s.Took.Microseconds(), float64(s.Took)/float64(time.Microsecond)/float64(max(s.Calls, 1)), s.Rejected, s.Failed))
	}
}

func (e *Engine) errorFields(field func(name, text string)) {
	counts := e.countsSinceReset().errors
	for _, code := range slices.Sorted(maps.Keys(counts)) {
		field("errorstat_"+code, fmt.Sprintf("count=%d", counts[code]))
	}
}

// keyspaceFields gives avg_ttl as 0, Redis's figure for "not sampled": tools need the field.
func (e *Engine) keyspaceFields(field func(name, text string)) {
	st := e.keyCounts()
	for db, keys := range st.Keys {
		if keys > 0 {
			field(fmt.Sprintf("db%d", db), fmt.Sprintf("keys=%d,expires=%d,avg_ttl=0,subexpiry=0", keys, st.Deadlines[db]))
		}
	}
}
