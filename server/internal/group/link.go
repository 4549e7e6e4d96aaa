package group

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/raftlog"
	"winnow/server/internal/peer"
)

const (
	// redialPause is the wait after a connection has failed or been refused.
	redialPause = 50 * time.Millisecond
	// downAfter is the silence after which a member is said to be down.
	downAfter = electionTimeout
	// forgetAfter is the silence after which a link to someone outside the roster is dropped.
	forgetAfter = 5 * time.Second
)

// links are a node's ways to the other members: those in its roster, and any that
// have lately spoken to it, since a member that lags may not know its leader yet.
//
// Messages go one way on a connection. Each link has two lanes, so that heartbeats
// never wait behind entries. A message that cannot be sent is dropped: Raft sends
// again. mu guards byID and each link's fields below its lanes, and no other lock
// is taken under it.
type links struct {
	mu   sync.Mutex
	byID map[uint64]*link
}

type link struct {
	id               uint64
	address          string
	cancel           context.CancelFunc
	control, entries *lane

	heardAt time.Time // or when the link was made
	heard   bool
	report  peer.Report
	// other is the process that answered at the address in place of this ID, if one did at the last dial.
	other *peer.Card
	// problem is why the last dial failed, kept so that it is logged once.
	problem string
}

// follow makes links to the roster's members, and drops the rest once they are silent.
func (ls *links) follow(n *node, roster raftlog.Roster) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, p := range roster {
		ls.ensure(n, p.ID, p.Address)
	}
	for id, l := range ls.byID {
		if _, listed := roster.Find(id); !listed && (l.other != nil || time.Since(l.heardAt) > forgetAfter) {
			l.cancel()
			delete(ls.byID, id)
		}
	}
}

// ensure returns the link to a member, or nil for the node itself. The caller holds mu.
func (ls *links) ensure(n *node, id uint64, address string) *link {
	if id == n.id || ls.byID[id] != nil {
		return ls.byID[id]
	}
	ctx, cancel := context.WithCancel(n.ctx)
	l := &link{
		id: id, address: address, cancel: cancel, heardAt: time.Now(),
		control: newLane(peer.Control), entries: newLane(peer.Entries),
	}
	if ls.byID == nil {
		ls.byID = map[uint64]*link{}
	}
	ls.byID[id] = l
	n.running.Go(func() { n.runLane(ctx, l, l.control) })
	n.running.Go(func() { n.runLane(ctx, l, l.entries) })
	return l
}

// noteHeard records a member's report.
func (ls *links) noteHeard(n *node, from peer.Card, report peer.Report) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l := ls.ensure(n, from.ID, from.Address); l != nil {
		l.heardAt = time.Now()
		l.heard = true
		l.report = report
	}
}

// get returns a copy of a link, or a zero one.
func (ls *links) get(id uint64) link {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if l := ls.byID[id]; l != nil {
		return *l
	}
	return link{}
}

func (ls *links) addressOf(id uint64) string { return ls.get(id).address }

func (l link) isUp() bool { return l.heard && time.Since(l.heardAt) < downAfter }

// send reports false if a message was dropped because its lane's queue is full.
func (ls *links) send(m *raftpb.Message) bool {
	switch l := ls.get(m.GetTo()); {
	case l.id == 0:
		return true // there is no link, and so nobody to report
	case m.GetType() == raftpb.MsgApp:
		return l.entries.send(m)
	default:
		return l.control.send(m)
	}
}

func (n *node) reportUnreachable(id uint64) {
	_ = n.call(func() error {
		n.raft.ReportUnreachable(id)
		return nil
	})
}

// noteDial records who answered at a link's address. card is nil if nobody with the secret did.
func (n *node) noteDial(l *link, card *peer.Card, err error) {
	problem := ""
	if err != nil {
		problem = rootCause(err).Error()
	}
	n.links.mu.Lock()
	isNews := problem != l.problem
	l.problem = problem
	l.other = nil
	if card != nil && card.ID != l.id && card.NextID != l.id {
		l.other = card
	}
	n.links.mu.Unlock()

	switch {
	case card != nil && card.Group.Random == n.group.Random && card.Group.Epoch > n.group.Epoch && card.ID != 0:
		n.cancel(lostWrites(errors.New("the group has been founded anew without this member")))
	case l.address == n.Settings().Group.Announce: // this member's own earlier ID, which is about to be removed
	case isNews && err != nil:
		n.logger.Warn().Str("member", l.address).Err(err).Msg("cannot reach a member")
	case isNews:
		n.logger.Info().Str("member", l.address).Msg("reached a member")
	}
}

// rootCause drops the wrapping of an error, which may name a port that differs at each try.
func rootCause(err error) error {
	for inner := errors.Unwrap(err); inner != nil; inner = errors.Unwrap(err) {
		err = inner
	}
	return err
}
