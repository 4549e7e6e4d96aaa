package server

import (
	"context"
	"errors"
	"net"
	"time"

	"winnow/internal/config"
	"winnow/internal/replication"
	"winnow/internal/slots"
	"winnow/server/internal/cluster"
)

// This file holds what a server does differently with cluster-enabled.

// prepareCluster comes before the store is used.
func (s *Server) prepareCluster(cfg *config.Config) {
	if cfg.ClusterEnabled {
		s.cluster = cluster.New(s.lifetime, s.store, clusterHost{s}, s.logger)
	} else if cfg.Group.Enabled() {
		s.store.WatchNote(slots.NoteName, s.guardClusterData)
	}
}

// Cluster returns nil without cluster-enabled.
func (h host) Cluster() slots.Cluster {
	if h.cluster == nil {
		return nil
	}
	return h.cluster
}

// clusterHost implements cluster.Host.
type clusterHost struct{ *Server }

func (h clusterHost) Lead() cluster.Tenure {
	switch {
	case h.loading.Load():
		return nil
	case h.member == nil:
		return loneTenure(h)
	}
	if tenure := h.member.Lead(); tenure != nil {
		return tenure
	}
	return nil
}

func (h clusterHost) Leader() (address string, isSelf bool) {
	if h.member == nil {
		return h.config.Load().Group.Announce, true
	}
	view := h.member.View()
	return view.Leader, view.Reign != nil
}

func (h clusterHost) Describe() (address string, g slots.Group) {
	if h.member == nil {
		return "", g
	}
	st := h.member.GroupStatus()
	g = slots.Group{Leader: st.Leader, Term: st.Term}
	for _, m := range st.Members {
		g.Members = append(g.Members, slots.Node{Address: m.Address, Down: m.Down, Offset: m.Applied})
	}
	return st.Address, g
}

func (h clusterHost) Dial(ctx context.Context, address string) (net.Conn, error) {
	return h.dialMember(ctx, address)
}

func (h clusterHost) SlotsGone(set *slots.Set) { h.engine.SlotsGone(set) }

// A loneTenure is a lone server's, which lasts as long as the server.
type loneTenure struct{ *Server }

func (t loneTenure) Context() context.Context { return t.lifetime }

func (t loneTenure) Check() error {
	if t.isStopping() {
		return replication.ErrNotLeader
	}
	return nil
}

func (t loneTenure) Write(bulk bool, change func() uint64) (commit func() error, _ error) {
	if err := t.keeper.WriteError(); err != nil && bulk {
		return nil, err
	}
	position := change()
	return func() error { return t.keeper.Commit(position) }, nil
}

func (t loneTenure) Sync() error { return t.keeper.Sync() }

// SyncSoon waits too, since a lone server's clients do not wait for a sync.
func (t loneTenure) SyncSoon() { _ = t.keeper.Sync() } // the next Sync reports a failure

var (
	errPartOfCluster = errors.New("the data is one group's part of a cluster, so it would answer \"not there\" for the others' keys: " +
		"set cluster-enabled yes, or take the group out with 'winnow cluster remove'")
	errOtherDatabases = errors.New("a cluster has only database 0, and the data has keys in others: " +
		"start without cluster-enabled, and MOVE or delete them")
)

// checkClusterData refuses a lone server's data if that does not suit the setting cluster-enabled.
func (s *Server) checkClusterData() error {
	if s.member != nil {
		return nil
	}
	state, err := slots.ParseState(s.store.Note(slots.NoteName))
	stats := s.store.Stats()
	switch {
	case err != nil:
		return err
	case s.cluster != nil && stats.KeyCount() > stats.Keys[0]:
		return errOtherDatabases
	case s.cluster == nil && isPartOfCluster(state):
		return errPartOfCluster
	}
	return nil
}

// isPartOfCluster reports whether a group's keys may not be all that there are. state may be nil.
func isPartOfCluster(state *slots.State) bool {
	return state != nil && state.Standing != slots.Left && (state.Owned().Len() < slots.Count || state.Outgoing != nil)
}

// guardClusterData is for a member without cluster-enabled, which loads its data after it has started, and is sent more.
func (s *Server) guardClusterData(content []byte) {
	state, err := slots.ParseState(content)
	isPart := err != nil || isPartOfCluster(state)
	was := s.lacksClusterMode.Swap(isPart)
	if isPart && !was {
		s.logger.Error().Err(errPartOfCluster).Msg("refusing commands")
	}
}

func (h memberHost) Loading() bool { return h.host.Loading() || h.lacksClusterMode.Load() }

// Misconfigured returns why a member that has loaded its data does not serve it, or nil.
func (h memberHost) Misconfigured() error {
	if h.lacksClusterMode.Load() {
		return errPartOfCluster
	}
	return nil
}

// clusterFileCount is the descriptors that are kept for polls and moves. It is enough for some thirty groups of three.
const clusterFileCount = 128

// A slotWait puts off a connection's next run, while the slot of its command is on its way to another group.
type slotWait struct {
	released <-chan struct{} // nil if there is none
	deadline time.Time
}

// HoldUntil suspends the connection after this run, as a router does.
func (c *conn) HoldUntil(released <-chan struct{}, deadline time.Time) {
	c.slotWait = slotWait{released, deadline}
}

func (c *conn) awaitSlots() {
	h := c.slotWait
	if h.released == nil {
		return
	}
	c.slotWait = slotWait{}
	c.hold() // so that it does not count as idle
	select {
	case <-h.released:
	case <-time.After(time.Until(h.deadline)):
	case <-c.server.stopping:
		c.Kill()
	}
}

// clusterMetrics describe the cluster as this server sees it.
func clusterMetrics(w metricWriter, st slots.Status) {
	down := 0
	for _, g := range st.Groups[1:] {
		if g.Leader == "" || g.Head().Down {
			down++
		}
	}
	w.gauge("cluster_groups", "Groups of the cluster, this one included.", float64(len(st.Groups)))
	w.gauge("cluster_groups_down", "Other groups that have no leader, or have not been heard from for two seconds.", float64(down))
	w.gauge("cluster_slots_owned", "Slots that this group owns.", float64(st.Map.SlotsOf(st.Groups[0].ID).Len()))
	w.gauge("cluster_slots_unserved", "Slots that no group serves.", float64(st.Unserved))
	w.flag("cluster_moving", "1 while this group is in a move of slots.", st.Move != nil)
	const help = "Moves of slots that have ended while this server led."
	w.counter("cluster_moves_total", help, float64(st.Given), "outcome", "given")
	w.counter("cluster_moves_total", help, float64(st.Taken), "outcome", "taken")
	w.counter("cluster_moves_total", help, float64(st.Fails), "outcome", "interrupted")
}
