package group

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"
	"go.etcd.io/raft/v3/tracker"

	"winnow/internal/raftlog"
	"winnow/internal/replication"
	"winnow/server/internal/peer"
)

// MaxMembers bounds a group. Beyond five, each further member only slows it.
const MaxMembers = 7

var (
	errOtherGroup = errors.New("it is or was a member of another group: empty its directory if that data is not needed")
	errLoneData   = errors.New("it holds a lone server's keys, which joining would erase: empty its directory if they are not needed")
	errBusy       = errors.New("another change of members is under way: try again")
)

// checkJoinable returns why the process with that card must not be taken into a group, which replaces its data.
func checkJoinable(card peer.Card, group raftlog.GroupID) error {
	switch {
	case card.LoneKeys > 0:
		return errLoneData
	case card.Group.Random != 0 && card.Group.Random != group.Random:
		return errOtherGroup
	case card.Group.Epoch > group.Epoch:
		return errors.New("it belongs to a later founding of this group")
	}
	return nil
}

// tendRoster makes the next change that the roster needs, one at a time. A
// newcomer is added as a learner and promoted once it is level. When another
// process answers at a member's address, that one is added as a learner and replaces
// the old ID once it is level; this is how a member that lost its data comes back.
func (n *node) tendRoster() {
	for _, p := range n.roster {
		if n.changeProposed {
			return
		}
		l := n.links.get(p.ID)
		switch {
		case l.other != nil:
			n.replace(p, *l.other)
		case p.Learner && l.isUp() && n.isLevel(p.ID, l):
			n.promote(p)
		}
	}
}

// promote takes one step towards giving a learner its vote. An earlier ID at its address
// is removed first. Otherwise the newcomer would say that it is ready while that dead
// voter still counted, and stopping the next member would cost the group its majority.
// A change that is refused is tried again at the next tick.
func (n *node) promote(p raftlog.Peer) {
	for _, old := range n.roster {
		if old.Address == p.Address && old.ID != p.ID {
			_ = n.proposeChange(raftpb.ConfChangeRemoveNode, old.ID, n.roster.Without(old.ID))
			return
		}
	}
	p.Learner = false
	_ = n.proposeChange(raftpb.ConfChangeAddNode, p.ID, n.roster.With(p))
}

// replace takes one step towards replacing a peer by the process that is now at its address.
// The newcomer is added before any ID is removed, even a learner's, or the group would forget the address.
func (n *node) replace(old raftlog.Peer, card peer.Card) {
	i := slices.IndexFunc(n.roster, func(p raftlog.Peer) bool {
		return p.Address == old.Address && n.links.get(p.ID).other == nil
	})
	switch {
	case i < 0 && card.Address == old.Address && card.Name == n.Settings().Group.Name && checkJoinable(card, n.group) == nil:
		n.logger.Warn().Str("member", old.Address).Msg("a member has lost its data or its place, and joins again as a newcomer")
		_ = n.addLearner(card)
	case old.Learner:
		_ = n.proposeChange(raftpb.ConfChangeRemoveNode, old.ID, n.roster.Without(old.ID))
	}
}

func (n *node) addLearner(card peer.Card) error {
	newcomer := raftlog.Peer{ID: card.NextID, Address: card.Address, Learner: true}
	return n.proposeChange(raftpb.ConfChangeAddLearnerNode, newcomer.ID, n.roster.With(newcomer))
}

func (n *node) progressOf(id uint64) (found tracker.Progress) {
	n.raft.WithProgress(func(other uint64, _ raft.ProgressType, pr tracker.Progress) {
		if other == id {
			found = pr
		}
	})
	return found
}

// isLevel reports whether a member takes entries as they come, and has loaded its store.
func (n *node) isLevel(id uint64, l link) bool {
	pr := n.progressOf(id)
	return pr.State == tracker.StateReplicate && pr.Next > n.ledger.progress().commit &&
		l.report.State != replication.Loading && l.report.Applied > 0
}

func (n *node) proposeChange(kind raftpb.ConfChangeType, id uint64, result raftlog.Roster) error {
	switch {
	case !n.isReigning():
		return replication.ErrNotLeader
	case n.changeProposed:
		return errBusy
	}
	if err := n.raft.ProposeConfChange(raftlog.NewChange(kind, id, result)); err != nil {
		return errBusy // a handover
	}
	n.changeProposed = true
	return nil
}

// leading returns the node and its reign, or ErrNotLeader.
func (m *Member) leading() (*node, *Reign, error) {
	n, reign := m.node.Load(), m.View().Reign
	if n == nil || reign == nil {
		return nil, nil, replication.ErrNotLeader
	}
	return n, reign, nil
}

// changeUntil takes steps, each with the turn, until the roster is as wanted.
func (n *node) changeUntil(reign *Reign, wanted func(raftlog.Roster) bool, step func() error) error {
	var err error
	done := n.await(5*electionTimeout, func() bool {
		err = n.call(func() error {
			if wanted(n.roster) {
				return nil
			}
			if err := step(); err != nil {
				return err
			}
			return errBusy
		})
		return !errors.Is(err, errBusy) || reign.ended.Load()
	})
	if !done || errors.Is(err, errBusy) || errors.Is(err, replication.ErrNotLeader) {
		return errors.New("the change has not been confirmed, and may or may not be made: see the group's status")
	}
	return err
}

func hasAddress(roster raftlog.Roster, address string) bool {
	return slices.Contains(roster.Addresses(), address)
}

// AddMember implements replication.Group. It returns once the newcomer is a learner.
func (m *Member) AddMember(address string) error {
	n, reign, err := m.leading()
	if err != nil {
		return err
	}
	card, err := m.probe(address)
	if err == nil {
		err = checkJoinable(card, n.group)
	}
	if err != nil {
		return fmt.Errorf("cannot add %s: %w", address, err)
	}
	return n.changeUntil(reign, func(r raftlog.Roster) bool { return hasAddress(r, address) }, func() error {
		if len(n.roster.Addresses()) >= MaxMembers {
			return fmt.Errorf("a group may have at most %d members", MaxMembers)
		}
		return n.addLearner(card)
	})
}

// RemoveMember implements replication.Group.
func (m *Member) RemoveMember(address string) error {
	n, reign, err := m.leading()
	switch {
	case err != nil:
		return err
	case address == m.Settings().Group.Announce:
		return errors.New("the leader cannot remove itself: hand over first")
	case !hasAddress(n.standing.Load().roster, address):
		return fmt.Errorf("%s is not a member", address)
	}
	return n.changeUntil(reign, func(r raftlog.Roster) bool { return !hasAddress(r, address) }, func() error {
		id := n.roster[slices.IndexFunc(n.roster, func(p raftlog.Peer) bool { return p.Address == address })].ID
		rest := n.roster.Without(id)
		if !hasMajority(rest, func(p raftlog.Peer) bool { return p.ID == n.id || n.links.get(p.ID).isUp() }) {
			return fmt.Errorf("without %s, too few members would be up to go on: remove those that are down first", address)
		}
		return n.proposeChange(raftpb.ConfChangeRemoveNode, id, rest)
	})
}

// hasMajority reports whether more than half of the roster's voters count.
func hasMajority(roster raftlog.Roster, counts func(raftlog.Peer) bool) bool {
	voters := roster.Voters()
	counted := 0
	for _, p := range voters {
		if counts(p) {
			counted++
		}
	}
	return 2*counted > len(voters)
}

// HandOver implements replication.Group. It pauses commands and lets those in
// progress commit first, so no client loses an answer and no store is loaded again.
func (m *Member) HandOver(address string) error {
	n, reign, err := m.leading()
	if err != nil {
		return err
	}
	var successor uint64
	// Right after an election or a member's restart, a follower needs a moment to be found level.
	n.await(3*peer.KeepAlive, func() bool {
		err = n.call(func() (err error) {
			successor, err = n.chooseSuccessor(address)
			return err
		})
		return !errors.Is(err, errNoSuccessor)
	})
	if err != nil {
		return err
	}
	if !reign.paused.CompareAndSwap(false, true) {
		return errors.New("a handover is already under way")
	}
	defer reign.paused.Store(false)
	drained := n.await(electionTimeout, reign.drained)
	if drained {
		// A read logs nothing, so a successor whose clock is behind could show a key again that has been seen to expire.
		n.ledger.appendTime(reign)
		drained = n.await(electionTimeout, reign.drained)
	}
	if !drained {
		return errors.New("the commands in progress did not finish in time, so this member still leads")
	}
	if err := n.call(func() error { return n.beginTransfer(reign, successor) }); err != nil {
		return err
	}
	if !n.await(electionTimeout+2*tick, func() bool { return m.View().Reign == nil && m.View().Leader != "" }) {
		return errors.New("no other member took over in time: see the group's status")
	}
	return nil
}

func (n *node) beginTransfer(reign *Reign, successor uint64) error {
	if n.reign != reign || !n.isReigning() {
		return replication.ErrNotLeader
	}
	// The transfer rule. The successor's election ignores the vote rule, and may come
	// at any later time in this term, since the message that starts it can be delayed.
	reign.barLeases()
	n.raft.TransferLeader(successor)
	n.logger.Info().Str("to", n.links.addressOf(successor)).Msg("handing over")
	return nil
}

var errNoSuccessor = errors.New("is up, votes and has caught up")

// chooseSuccessor returns the voter at address, or with "" the one that has applied most.
func (n *node) chooseSuccessor(address string) (best uint64, _ error) {
	switch {
	case address == n.Settings().Group.Announce:
		return 0, fmt.Errorf("%s leads already", address)
	case address != "" && !hasAddress(n.roster, address):
		return 0, fmt.Errorf("%s is not a member", address)
	case len(n.roster.Voters()) == 1:
		return 0, errors.New("there is no other member to hand over to")
	}
	var bestApplied uint64
	for _, p := range n.roster.Voters() {
		l := n.links.get(p.ID)
		fits := address == "" || address == p.Address
		answers := l.heard && l.problem == "" && time.Since(l.heardAt) < 2*peer.KeepAlive
		if fits && answers && n.isLevel(p.ID, l) && l.report.Applied > bestApplied {
			best = p.ID
			bestApplied = l.report.Applied
		}
	}
	switch {
	case best != 0:
		return best, nil
	case address == "":
		return 0, fmt.Errorf("no other member %w", errNoSuccessor)
	}
	return 0, fmt.Errorf("%s cannot lead until it %w", address, errNoSuccessor)
}
