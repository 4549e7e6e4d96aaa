package group

import (
	"context"
	"slices"
	"time"

	"winnow/internal/replication"
	"winnow/server/internal/peer"
)

// A View is who leads, as this member knows it. A new View replaces it when that changes.
type View struct {
	// Leader is the leader's address, or empty if none is known.
	Leader string
	// Reign is nil unless this member is the leader.
	Reign *Reign

	leaderID uint64
	lifetime context.Context
	end      context.CancelFunc
}

func newView(leaderID uint64, address string, reign *Reign) *View {
	v := &View{Leader: address, Reign: reign, leaderID: leaderID}
	v.lifetime, v.end = context.WithCancel(context.Background())
	return v
}

// Context is cancelled once the view has been replaced.
func (v *View) Context() context.Context { return v.lifetime }

// View returns the present view.
func (m *Member) View() *View { return m.view.Load() }

// setView needs the turn.
func (n *node) setView(leaderID uint64, address string, reign *Reign) {
	old := n.View()
	if old.leaderID == leaderID && old.Leader == address && old.Reign == reign {
		return
	}
	n.view.Store(newView(leaderID, address, reign))
	old.end()
	term := n.standing.Load().term
	switch {
	case reign != nil:
		n.leaderChanges.Add(1)
		n.logger.Info().Uint64("term", term).Msg("leading the group")
	case address != "":
		n.leaderChanges.Add(1)
		n.logger.Info().Uint64("term", term).Str("leader", address).Msg("following a leader")
	case n.ctx.Err() == nil:
		n.logger.Warn().Uint64("term", term).Msg("the group has no leader that this member knows of")
	}
}

func (n *node) report() peer.Report {
	p, st := n.ledger.progress(), n.standing.Load()
	self, listed := st.roster.Find(n.id)
	report := peer.Report{State: replication.Follower, Applied: p.applied.Index}
	switch {
	case p.stale:
		report.State = replication.Loading
	case n.View().Reign != nil:
		report.State = replication.Leader
	case !listed && hasAddress(st.roster, n.Settings().Group.Announce), self.Learner, len(st.roster) == 0:
		report.State = replication.Learner
	case !listed:
		report.State = replication.Removed
	}
	return report
}

// GroupStatus implements replication.Group.
func (m *Member) GroupStatus() replication.Status {
	card := m.card()
	st := replication.Status{
		Name: card.Name, GroupID: card.Group.Random, Address: card.Address, State: replication.Waiting,
		Leader: m.View().Leader, LeaderChanges: m.leaderChanges.Load(), Term: card.LastTerm, Last: card.LastIndex, Commit: card.Commit,
	}
	if problem := m.waitingFor.Load(); problem != nil && st.Leader == "" {
		st.Problem = *problem
	}
	if n := m.node.Load(); n != nil {
		n.addToStatus(&st)
		return st
	}
	if failure := m.currentFailure(); card.ID != 0 && failure != nil {
		st.State = replication.Failed
		st.Problem = failure.Error()
	}
	st.Members = []replication.Member{{ID: card.ID, Address: card.Address, State: st.State}}
	return st
}

func (n *node) addToStatus(st *replication.Status) {
	standing, report, p := n.standing.Load(), n.report(), n.ledger.progress()
	st.State = report.State
	st.Term = standing.term
	st.Applied = p.applied.Index
	if p.applied.Time > 0 {
		st.LastChange = time.UnixMilli(p.applied.Time)
	}
	// An entry of this term was committed after all that came before it, so having applied one is being level.
	st.Ready = st.Leader != "" && p.applied.Term == st.Term && (st.State == replication.Leader || st.State == replication.Follower)
	for _, address := range standing.roster.Addresses() {
		st.Members = append(st.Members, n.describe(address, report))
	}
	if !hasAddress(standing.roster, st.Address) && st.State != replication.Removed {
		st.Members = append(st.Members, n.describe(st.Address, report))
	}
}

// describe tells of the peer at an address. Of an old ID and its replacement, it takes the one heard from last.
func (n *node) describe(address string, own peer.Report) replication.Member {
	if address == n.Settings().Group.Announce {
		return replication.Member{ID: n.id, Address: address, Learner: own.State == replication.Learner, State: own.State, Applied: own.Applied}
	}
	var members []replication.Member
	for _, p := range n.standing.Load().roster {
		if l := n.links.get(p.ID); p.Address == address {
			members = append(members, replication.Member{
				ID: p.ID, Address: address, Learner: p.Learner, Down: !l.isUp(),
				Silence: time.Since(l.heardAt), State: l.report.State, Applied: l.report.Applied,
			})
		}
	}
	if len(members) == 0 { // the roster has changed since the caller read it
		return replication.Member{Address: address, Down: true}
	}
	return slices.MinFunc(members, func(a, b replication.Member) int { return int(a.Silence - b.Silence) })
}
