package group

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"winnow/internal/datafile"
	"winnow/internal/raftlog"
	"winnow/internal/replication"
	"winnow/server/internal/peer"
)

// A process without a usable identity can come into a group in three ways.
//
//   - It is admitted. A leader puts the process's next ID in the roster, and calls it by that ID (join).
//   - It founds the group, when every listed process answers and none has been in one.
//   - It founds the group anew, when every member answers, no majority of them has
//     kept its identity, and its own log is the latest.
//
// Every process asks all the others for their cards and works out the same
// founder. The founder alone writes a first snapshot, whose roster has each
// process's next ID. The others are then admitted by its first messages, and receive
// the snapshot as any newcomer does. Should two found at once, each other process
// joins only one, so at most one of the two gets a majority.

// card describes this process to the others.
func (m *Member) card() peer.Card {
	settings := m.Settings().Group
	m.mu.Lock()
	f, nextID := m.files, m.nextID
	m.mu.Unlock()
	card := peer.Card{
		Format: peer.Format, Address: settings.Announce, Name: settings.Name, List: settings.Members,
		Group: f.identity.Group, NextID: nextID, LoneKeys: f.loneKeys, Damaged: f.damaged,
	}
	if f.trusted {
		card.ID = f.identity.ID
	}
	if log, epoch := f.data(); log != nil {
		s := log.Summary()
		card.LogEpoch = epoch
		card.LastTerm, card.LastIndex, card.Commit, card.Roster = s.LastTerm, s.LastIndex, s.Commit, s.Roster
	}
	roster := f.roster
	if n := m.node.Load(); n != nil {
		st := n.standing.Load()
		roster = st.roster
		card.KnowsLeader = st.leader != 0
	}
	if len(roster) > 0 {
		card.Roster = roster
	}
	return card
}

// considerFounding founds the group if that falls to this process, and otherwise notes what it waits for.
func (m *Member) considerFounding(own peer.Card) {
	cards, err := m.gatherVoters(own)
	switch {
	case own.Group.Random == 0:
		err = decideFirstFounding(own, cards, err)
	case isLeftOut(own, cards):
		err = errNotListed(own)
	case err == nil:
		err = decideRefounding(own, cards)
	}
	if err == nil {
		err = m.order(func() error { return m.found(own, cards) })
	}
	if err == nil || m.lifetime.Err() != nil {
		return
	}
	text := err.Error()
	if old := m.waitingFor.Swap(&text); old == nil || *old != text {
		m.logger.Warn().Msg("no leader: " + text)
	}
}

// gatherVoters is gatherCards for the voters of the latest roster that it finds. A process may have
// missed a change of members, and must neither wait for one that has left nor overlook one that has come.
func (m *Member) gatherVoters(own peer.Card) ([]peer.Card, error) {
	addresses := own.Roster.Voters().Addresses()
	if len(addresses) == 0 {
		addresses = own.List
	}
	for known := own; ; {
		cards, err := m.gatherCards(own, addresses)
		for _, card := range cards {
			isLater := cmp.Or(cmp.Compare(card.LogEpoch, known.LogEpoch), cmp.Compare(card.Commit, known.Commit)) > 0
			if isLater && card.Group.Random == own.Group.Random && len(card.Roster) > 0 {
				known = card
			}
		}
		voters := known.Roster.Voters().Addresses()
		if len(voters) == 0 || slices.Equal(voters, addresses) {
			return cards, err
		}
		addresses = voters
	}
}

// gatherCards returns the cards of those at the addresses that answer, by address. An error names the first that does not.
func (m *Member) gatherCards(own peer.Card, addresses []string) (cards []peer.Card, err error) {
	answers := make([]peer.Card, len(addresses))
	failures := make([]error, len(addresses))
	var probing sync.WaitGroup
	for i, address := range addresses {
		if address == own.Address {
			answers[i] = own
		} else {
			probing.Go(func() { answers[i], failures[i] = m.probe(address) })
		}
	}
	probing.Wait()
	for i, failure := range failures {
		if failure == nil {
			cards = append(cards, answers[i])
		} else if err == nil {
			err = fmt.Errorf("waiting for %s: %w", addresses[i], rootCause(failure))
		}
	}
	if err == nil && !slices.Contains(addresses, own.Address) {
		err = errNotListed(own)
	}
	return cards, err
}

func errNotListed(own peer.Card) error {
	return fmt.Errorf("this process is not among the group's members: admit it with 'winnow group add %s'", own.Address)
}

// isLeftOut reports whether the group has been founded anew without this process, so that waiting for the others is of no use.
func isLeftOut(own peer.Card, cards []peer.Card) bool {
	return slices.ContainsFunc(cards, func(card peer.Card) bool {
		isLater := card.Group.Random == own.Group.Random && card.Group.Epoch > own.Group.Epoch
		return isLater && card.Roster != nil && !hasAddress(card.Roster, own.Address)
	})
}

// decideFirstFounding returns nil if a process that has been in no group is to found one. silent is gatherCards's error.
func decideFirstFounding(own peer.Card, cards []peer.Card, silent error) error {
	var holders []string
	for _, card := range cards {
		switch {
		case card.Group.Random != 0 && own.LoneKeys > 0:
			return fmt.Errorf("%s is in a group already, and this process cannot join it: %w", card.Address, errLoneData)
		case card.Group.Random != 0 && card.Roster != nil && !hasAddress(card.Roster, own.Address):
			return errNotListed(own)
		case card.Group.Random != 0:
			return errors.New("the group exists, so this process waits for a leader to admit it")
		case card.Damaged:
			return fmt.Errorf("%s has a member's files that cannot be read: restore a backup there, or empty its directory", card.Address)
		case !slices.Equal(card.List, own.List):
			return fmt.Errorf("group-members differs at %s: it is %s there", card.Address, strings.Join(card.List, ","))
		case card.LoneKeys > 0:
			holders = append(holders, card.Address)
		}
	}
	switch {
	case len(holders) > 1:
		return fmt.Errorf("refusing to found the group, since several members hold data (%s): empty the directories of all but one",
			strings.Join(holders, ", "))
	case silent != nil:
		return silent
	}
	return requireFounder(own, append(holders, own.List...)[0])
}

func requireFounder(own peer.Card, founder string) error {
	if founder != own.Address {
		return fmt.Errorf("waiting for %s to found the group", founder)
	}
	return nil
}

// decideRefounding returns nil if a process is to found its group anew, given the cards of all its voters.
func decideRefounding(own peer.Card, cards []peer.Card) error {
	anyDamaged := false
	for _, card := range cards {
		if err := checkJoinable(card, raftlog.GroupID{Random: own.Group.Random, Epoch: math.MaxUint64}); err != nil {
			return fmt.Errorf("%s: %w", card.Address, err)
		}
		switch {
		case card.KnowsLeader && !hasAddress(card.Roster, own.Address) && card.Commit > own.Commit:
			return errNotListed(own)
		case card.KnowsLeader || card.Group.Epoch >= own.Group.Epoch && canBeElected(card, cards):
			return errors.New("a majority of the members is intact, so this one waits for them")
		}
		anyDamaged = anyDamaged || card.Damaged
	}
	latest := slices.MaxFunc(cards, compareLogs)
	if latest.LastIndex > 0 {
		return requireFounder(own, latest.Address)
	}
	if anyDamaged {
		return errors.New("no member has files that can be read: restore a backup")
	}
	return requireFounder(own, cards[slices.IndexFunc(cards, func(c peer.Card) bool { return c.Group.Random != 0 })].Address)
}

// canBeElected reports whether a majority of the voters that a process knows of would vote for it.
// Members may know different rosters, so it is not enough that they have kept their IDs.
func canBeElected(candidate peer.Card, cards []peer.Card) bool {
	if _, stands := candidate.Roster.Voters().Find(candidate.ID); !stands {
		return false
	}
	return hasMajority(candidate.Roster, func(p raftlog.Peer) bool {
		return slices.ContainsFunc(cards, func(c peer.Card) bool {
			return c.NextID == p.ID || c.ID == p.ID && compareLogs(c, candidate) <= 0
		})
	})
}

// compareLogs orders cards as Raft orders logs, and those of a later founding after all others.
func compareLogs(a, b peer.Card) int {
	if a.LastIndex == 0 || b.LastIndex == 0 { // one that has only just joined a founding holds nothing of it
		return cmp.Compare(a.LastIndex, b.LastIndex)
	}
	return cmp.Or(cmp.Compare(a.LogEpoch, b.LogEpoch), cmp.Compare(a.LastTerm, b.LastTerm), cmp.Compare(a.LastIndex, b.LastIndex))
}

// found makes this process the first member of a group, with the processes of cards as its voters. It runs on the supervisor.
func (m *Member) found(own peer.Card, cards []peer.Card) error {
	if now := m.card(); now.NextID != own.NextID || now.KnowsLeader {
		return nil // it has been admitted, or a leader has been elected, since the cards were gathered
	}
	info := raftlog.SnapshotInfo{Group: raftlog.GroupID{Random: randomID()}}
	if own.Group.Random != 0 {
		var err error
		if info.Point, err = m.loadWholeLog(); err != nil {
			return err
		}
		info.Group = own.Group
	}
	for _, card := range cards {
		info.Group.Epoch = max(info.Group.Epoch, card.Group.Epoch)
	}
	info.Group.Epoch = (info.Group.Epoch>>32+1)<<32 | uint64(rand.Uint32())
	info.Index++
	info.Term++
	info.Roster = nil
	for _, card := range cards {
		info.Roster = append(info.Roster, raftlog.Peer{ID: card.NextID, Address: card.Address})
	}
	if err := m.startFrom(info, own.NextID); err != nil {
		return err
	}
	event, what := m.logger.Info(), "founded the group"
	if own.Group.Random != 0 {
		event, what = m.logger.Warn(), "no majority of the members was intact: founded the group anew on this member's log, "+
			"so writes that only the others had are lost"
	}
	event.Strs("members", info.Roster.Addresses()).Int64("keys", m.store.Stats().KeyCount()).Msg(what)
	return nil
}

// loadWholeLog gives up the member's identity, and fills the store with all that its log holds, committed or not.
func (m *Member) loadWholeLog() (raftlog.Point, error) {
	_ = m.stopNode() // what it could not sync can still be read
	f := m.currentFiles()
	m.replica.Clear()
	log, _ := f.data()
	if log == nil {
		return raftlog.Point{}, errors.New("this member's files cannot be read")
	}
	s := log.Summary()
	point, err := log.Load(m.store, s.LastIndex)
	if _, lost := errors.AsType[lostWritesError](unreadable(err)); err != nil && lost {
		f.damaged = true
		f.trusted = false
		m.setFiles(f)
	}
	point.Term = max(point.Term, s.Term)
	return point, err
}

// startFrom writes the store as a founding snapshot, and starts a node on it that stands for election at once.
func (m *Member) startFrom(info raftlog.SnapshotInfo, id uint64) error {
	if err := m.writeFoundingSnapshot(info); err != nil {
		return err
	}
	log, err := raftlog.New(m.Dir, id, info.Point)
	if err != nil {
		return err
	}
	// The old identity is gone with its snapshot. Should the rest fail, the next founding starts from this one.
	m.setFiles(files{identity: raftlog.Identity{Group: info.Group}, log: log})
	m.ledger.markStale(info.Index)
	m.ledger.noteLoaded(info.Point, m.ledger.generation.Load())
	if err := m.startNode(files{identity: raftlog.Identity{Group: info.Group, ID: id}, log: log}, true); err != nil {
		return err
	}
	n := m.node.Load()
	return n.call(n.raft.Campaign)
}

func (m *Member) writeFoundingSnapshot(info raftlog.SnapshotInfo) error {
	names, err := m.Dir.List()
	if err != nil {
		return err
	}
	// After a crash right here the directory still counts as a lone server's, and its old logs must not be replayed.
	afterLoneLogs := 1 + slices.Max(append(datafile.LoneLogs.Numbers(names), 0))
	file, err := m.Dir.Create(datafile.SnapshotName + datafile.TempSuffix)
	if err != nil {
		return err
	}
	var keys int64
	sn := m.store.Cut(func() { keys = m.store.Stats().KeyCount() })
	if err := errors.Join(raftlog.NewSnapshotWriter(file, info, afterLoneLogs).Write(sn, uint64(keys)), file.Close()); err != nil {
		return err
	}
	return datafile.Publish(m.Dir, datafile.SnapshotName)
}

// join takes the ID that a member of group has put in its roster. It runs on the supervisor.
// The old files stay until the leader's snapshot replaces them.
func (m *Member) join(group raftlog.GroupID, id uint64) error {
	own := m.card()
	if own.NextID != id {
		return nil // another connection has seen to it
	}
	if err := checkJoinable(own, group); err != nil {
		return err
	}
	_ = m.stopNode() // its log is of no more use
	point, err := raftlog.SnapshotOf(m.Dir, group)
	if m.currentFiles().damaged || datafile.AsDamage(err) != nil {
		point = raftlog.Point{}
		err = m.setSnapshotAside()
	}
	if err != nil {
		return err
	}
	log, err := raftlog.New(m.Dir, id, point)
	if err != nil {
		return err
	}
	kept, err := m.readFormer(group)
	if err != nil {
		return err
	}
	m.ledger.markStale(point.Index)
	if err := m.startNode(files{identity: raftlog.Identity{Group: group, ID: id}, log: log, former: kept}, true); err != nil {
		return err
	}
	m.logger.Info().Msg("joined the group")
	return nil
}

// setSnapshotAside renames a snapshot that cannot be trusted, in place of any that was set aside before.
func (m *Member) setSnapshotAside() error {
	names, err := m.Dir.List()
	if err != nil || !slices.Contains(names, datafile.SnapshotName) {
		return err
	}
	return m.Dir.Rename(datafile.SnapshotName, datafile.SnapshotName+".damaged")
}

// Recover implements replication.Group.
func (m *Member) Recover() (replication.Status, error) {
	before, own := m.GroupStatus(), m.card()
	switch {
	case own.KnowsLeader:
		return before, errors.New("the group has a leader, so there is nothing to recover from")
	case own.LastIndex == 0:
		return before, errors.New("this process holds none of the group's data")
	}
	cards, _ := m.gatherCards(own, own.Roster.Addresses())
	for _, card := range cards {
		if card.Group.Random == own.Group.Random && compareLogs(card, own) > 0 {
			return before, fmt.Errorf("%s has a later log: recover there", card.Address)
		}
	}
	if hasMajority(own.Roster, func(p raftlog.Peer) bool {
		return slices.ContainsFunc(cards, func(c peer.Card) bool { return c.ID == p.ID })
	}) {
		return before, errors.New("a majority of the members answers, and can elect a leader by itself")
	}
	return before, m.order(func() error { return m.found(own, []peer.Card{own}) })
}
