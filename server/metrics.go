package server

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"winnow/internal/version"
)

// collect reports counts that the server keeps anyway, so metrics cost a
// command nothing. It takes no lock of the store, and no label holds a client's text.
func (s *Server) collect(ch chan<- prometheus.Metric) {
	w := metricWriter(ch)
	w.gauge("build_info", "Always 1; the label gives winnow's version.", 1, "version", version.String())
	w.flag("loading", "1 while data is being loaded at start, or a primary's snapshot is awaited.", s.lacksData())
	var expiry int64
	if certs := s.certificates.Load(); certs != nil {
		expiry = certs.expiry().Unix()
	}
	w.gauge("tls_certificate_expiry_timestamp_seconds", "When the TLS certificate in use expires; 0 without TLS.", float64(expiry))
	s.commandMetrics(w)
	s.clientMetrics(w)
	s.keyspaceMetrics(w)
	s.persistenceMetrics(w)
	if link, follows := s.primaryLink(); follows {
		replicaMetrics(w, link)
	}
	if s.member != nil {
		groupMetrics(w, s.member.GroupStatus())
	}
	if s.cluster != nil {
		clusterMetrics(w, s.cluster.Status())
	}
	if c := s.monitor.filters.Load(); c != nil {
		c.metrics(w)
	}
}

func (s *Server) commandMetrics(w metricWriter) {
	st := s.engine.Stats()
	for _, c := range st.Commands {
		w.counter("commands_total", "Commands that ran.", float64(c.Calls), "command", c.Name)
		w.counter("commands_failed_total", "Commands that ran and answered with an error.", float64(c.Failed), "command", c.Name)
		w.counter("commands_rejected_total", "Commands refused before they ran.", float64(c.Rejected), "command", c.Name)
		w <- prometheus.MustNewConstHistogram(
			describe("command_duration_seconds", "Time to run a command, without the network and the wait for the log.", "command", c.Name),
			c.Calls, c.Took.Seconds(), c.Within)
	}
	// These start at 0, or increase() would miss their first error.
	replies := map[string]uint64{"ERR": 0, "OOM": 0, "MISCONF": 0}
	for code, n := range st.Errors {
		replies[code] += n
	}
	for code, n := range replies {
		w.counter("error_replies_total", "Error replies, by their first word.", float64(n), "code", code)
	}
}

func (s *Server) clientMetrics(w metricWriter) {
	t := &s.traffic
	s.clients.mu.Lock()
	connected := s.clients.count
	s.clients.mu.Unlock()
	w.gauge("connections", "Open client connections.", float64(connected))
	w.gauge("connections_limit", "The most connections: maxclients, or fewer for want of file descriptors.", float64(s.maxClients()))
	w.counter("connections_accepted_total", "Connections accepted.", float64(t.accepted.Load()))
	w.counter("connections_rejected_total", "Connections turned away by maxclients or protected-mode.", float64(t.rejected.Load()))
	w.counter("connections_evicted_total", "Connections closed for holding too much memory.", float64(t.evicted.Load()))
	w.gauge("connection_buffer_bytes", "Memory in all connections' buffers.", float64(s.clients.buffered.Load()))
	w.counter("network_received_bytes_total", "Bytes read from clients.", float64(t.in.Load()))
	w.counter("network_sent_bytes_total", "Bytes written to clients.", float64(t.out.Load()))
}

func (s *Server) keyspaceMetrics(w metricWriter) {
	st := s.store.Stats()
	w.gauge("memory_used_bytes", "Memory held by keys and values.", float64(st.Used))
	w.gauge("memory_limit_bytes", "maxmemory; 0 is no limit.", float64(s.config.Load().MaxMemory))
	w.counter("keys_expired_total", "Keys removed at their deadline.", float64(st.Expired))
	for db, keys := range st.Keys {
		if keys > 0 || db == 0 {
			w.gauge("keys", "Keys in a database.", float64(keys), "db", strconv.Itoa(db))
		}
	}
}

func (s *Server) persistenceMetrics(w metricWriter) {
	st := s.files.Status()
	w.flag("writes_refused", "1 while writes are refused because the log cannot be written.", st.WriteError != nil)
	w.flag("log_enabled", "1 if writes are logged (appendonly).", st.Logging)
	w.gauge("log_size_bytes", "Log written since the last snapshot.", float64(st.LogBytes))
	w.gauge("changes_since_snapshot", "Changes that are in no snapshot yet.", float64(st.Unsaved))
	w.counter("snapshots_total", "Snapshots saved.", float64(st.Saves))
	w.counter("snapshot_failures_total", "Snapshots that failed.", float64(st.SaveFailures))
	w.flag("snapshot_in_progress", "1 while a snapshot is being saved.", st.Saving)
	w.flag("snapshot_last_failed", "1 if the last snapshot failed.", st.LastError != nil)
	w.gauge("snapshot_last_success_timestamp_seconds", "When the last snapshot was saved, or else the server started.", float64(st.LastSave.Unix()))
	w.gauge("snapshot_last_duration_seconds", "How long the last snapshot took.", st.LastDuration.Seconds())
	w.gauge("snapshot_interval_seconds", "snapshot-interval; 0 is never.", s.config.Load().SnapshotInterval.Seconds())
}

func (c *filterStats) metrics(w metricWriter) {
	for kind, n := range c.kinds {
		w.gauge("filters", "Filters of a kind.", float64(n), "kind", kind)
	}
	w.gauge("filters_nearly_full", "Filters that cannot grow and hold 90% of their capacity or more.", float64(c.full.count))
	w.gauge("filters_many_layers", "Filters in which a lookup asks 8 layers or more.", float64(c.layered.count))
	w.gauge("filter_max_fill_ratio", "Items over capacity in the fullest filter that cannot grow.", c.full.highest)
	w.gauge("filter_max_layers", "The most layers that a lookup asks in one filter.", c.layered.highest)
	w.gauge("filter_census_timestamp_seconds", "When the filters were last counted.", float64(c.taken.Unix()))
}

// A metricWriter takes the samples of one scrape. A label is given as its name and its value.
type metricWriter chan<- prometheus.Metric

func (w metricWriter) gauge(name, help string, value float64, label ...string) {
	w <- prometheus.MustNewConstMetric(describe(name, help, label...), prometheus.GaugeValue, value)
}

func (w metricWriter) counter(name, help string, value float64, label ...string) {
	w <- prometheus.MustNewConstMetric(describe(name, help, label...), prometheus.CounterValue, value)
}

func (w metricWriter) flag(name, help string, set bool) {
	if set {
		w.gauge(name, help, 1)
	} else {
		w.gauge(name, help, 0)
	}
}

func describe(name, help string, label ...string) *prometheus.Desc {
	var labels prometheus.Labels
	if label != nil {
		labels = prometheus.Labels{label[0]: label[1]}
	}
	return prometheus.NewDesc("winnow_"+name, help, nil, labels)
}
