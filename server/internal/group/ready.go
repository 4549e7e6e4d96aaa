package group

import (
	"slices"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/config"
	"winnow/internal/raftlog"
)

// advance does all that the Raft library has to be done, and then tells the other goroutines how things stand.
func (n *node) advance() error {
	for {
		n.propose()
		if !n.raft.HasReady() {
			break
		}
		if err := n.handleReady(n.raft.Ready()); err != nil {
			return err
		}
	}
	st := n.raft.BasicStatus()
	if n.reign == nil && st.RaftState == raft.StateLeader {
		n.reign = n.ledger.beginReign(st.GetTerm(), n.hurry)
		if n.reign != nil {
			n.askMajority()
			return n.advance()
		}
	}
	n.publishStanding(st)
	return nil
}

// handleReady stores, sends and commits, in the order that Raft needs.
func (n *node) handleReady(rd raft.Ready) error {
	reigning := n.isReigning()
	if n.reign != nil && !reigning {
		n.reign.barLeases() // before any vote for a successor is sent
	}
	messages := n.worthSending(rd)
	if reigning {
		// A leader's term is on its disk already, so followers may write its entries while it does.
		n.sendAll(messages)
		messages = nil
	}
	if err := n.storeReady(rd); err != nil {
		return err
	}
	n.sendAll(messages)
	if err := n.noteCommitted(rd.CommittedEntries); err != nil {
		return err
	}
	n.confirmRounds(rd.ReadStates)
	n.raft.Advance(rd)
	if !n.isReigning() {
		n.endReign()
	}
	return nil
}

// worthSending leaves out two kinds of message.
//
// A member whose store is stale does not stand for election, since it could not
// serve. And an empty append that only tells of a commit would double the
// leader's messages, while the next entry or heartbeat tells the same. The
// exception is a change of users, which followers act on at once. The
// library also sends an empty append to probe, but only after a heartbeat's answer.
func (n *node) worthSending(rd raft.Ready) (messages []*raftpb.Message) {
	onlyCommit := n.reign != nil && !n.probeDue && len(rd.CommittedEntries) > 0 && !slices.ContainsFunc(rd.CommittedEntries, raftlog.HasUsers)
	n.probeDue = false
	for _, m := range rd.Messages {
		switch {
		case m.GetType() == raftpb.MsgPreVote && n.ledger.progress().stale:
		case m.GetType() == raftpb.MsgApp && len(m.Entries) == 0 && onlyCommit:
		default:
			messages = append(messages, m)
		}
	}
	return messages
}

func (n *node) sendAll(messages []*raftpb.Message) {
	for _, m := range messages {
		if m.GetType() == raftpb.MsgSnap {
			n.running.Go(func() { n.sendSnapshot(m) })
		} else if !n.links.send(m) {
			n.running.Go(func() { n.reportUnreachable(m.GetTo()) })
		}
	}
}

// storeReady writes what must be on disk before any answer that depends on it is
// sent. A term or a vote is synced under every appendfsync, and entries under "always".
func (n *node) storeReady(rd raft.Ready) error {
	always := n.Settings().AppendFsync == config.FsyncAlways
	if err := n.declareUnsynced(!always); err != nil {
		return err
	}
	before := n.log.Summary().State
	state := before
	if hs := rd.HardState; !raft.IsEmptyHardState(hs) {
		state = raftlog.State{Term: hs.GetTerm(), Vote: hs.GetVote(), Commit: hs.GetCommit()}
	}
	if !raft.IsEmptySnap(rd.Snapshot) {
		// The new term goes first, with the old commit: the new one would lie beyond the files.
		n.log.SetState(raftlog.State{Term: state.Term, Vote: state.Vote, Commit: before.Commit})
		if err := n.installSnapshot(); err != nil {
			return err
		}
	}
	n.log.SetState(state)
	voted := state.Term != before.Term || state.Vote != before.Vote
	if len(rd.Entries) == 0 && !voted {
		return nil // a new commit alone waits for the next write or tick
	}
	if err := n.log.Write(rd.Entries); err != nil {
		return err
	}
	if voted || always || slices.ContainsFunc(rd.Entries, raftlog.IsSync) {
		return n.log.Sync()
	}
	if slices.ContainsFunc(rd.Entries, raftlog.IsSyncSoon) {
		n.syncWanted.Raise()
	}
	return nil
}

// declareUnsynced keeps the identity file true when appendfsync changes, for the identity rule.
func (n *node) declareUnsynced(unsynced bool) error {
	if unsynced == n.unsynced {
		return nil
	}
	if err := n.log.Sync(); err != nil {
		return err
	}
	n.unsynced = unsynced
	return raftlog.WriteIdentity(n.Dir, raftlog.Identity{Group: n.group, ID: n.id, Boot: n.Dir.Boot(), Unsynced: unsynced})
}

// noteCommitted releases the replies that waited for this reign's entries, and leaves any others to the applier.
func (n *node) noteCommitted(entries []*raftpb.Entry) error {
	for _, e := range entries {
		if e.GetType() == raftpb.EntryConfChange {
			if err := n.applyChange(e); err != nil {
				return err
			}
		}
		if n.reign == nil || e.GetTerm() != n.reign.term {
			n.endReign()
			n.leaveToApplier(e)
			continue
		}
		point, _, err := n.ledger.progress().applied.After(e)
		if err != nil {
			return err
		}
		n.ledger.commitOwn(point, raftlog.HasData(e))
	}
	return nil
}

// leaveToApplier wakes the applier only when enough has gathered, and otherwise
// leaves that to the next tick. Nobody reads a follower's keys, and waking it costs more than a small entry does.
func (n *node) leaveToApplier(e *raftpb.Entry) {
	const enough = 64 << 10
	n.ledger.commitOthers(e.GetIndex())
	n.unappliedBytes += len(e.Data)
	if n.unappliedBytes >= enough || !raftlog.HasData(e) || raftlog.HasUsers(e) {
		n.wakeApplier()
	}
}

func (n *node) wakeApplier() {
	n.unappliedBytes = 0
	n.ledger.wakeApplier.Raise()
}

func (n *node) applyChange(e *raftpb.Entry) error {
	change, roster, err := raftlog.ReadChange(e)
	if err != nil {
		return unreadable(err)
	}
	n.raft.ApplyConfChange(change)
	n.changeProposed = false
	n.setRoster(roster)
	// A restart takes its members from the known commit, which therefore must not fall behind a change.
	if err := n.log.Write(nil); err != nil {
		return err
	}
	return n.log.Sync()
}

func (n *node) setRoster(roster raftlog.Roster) {
	n.roster = roster
	n.links.follow(n, roster)
	st := *n.standing.Load()
	st.roster = roster
	n.standing.Store(&st)
	n.logger.Info().Strs("voters", roster.Voters().Addresses()).Int("learners", len(roster)-len(roster.Voters())).Msg("the group's members")
}

func (n *node) publishStanding(st raft.BasicStatus) {
	isLeader := st.RaftState == raft.StateLeader
	if old := n.standing.Load(); old.term != st.GetTerm() || old.leader != st.Lead || old.isLeader != isLeader {
		n.standing.Store(&standing{term: st.GetTerm(), leader: st.Lead, isLeader: isLeader, roster: n.roster})
	}
	switch {
	case n.reign != nil:
		n.setView(n.id, n.Settings().Group.Announce, n.reign)
	case isLeader || st.Lead == raft.None:
		n.setView(0, "", nil) // an elected member is no leader to clients until it serves
	default:
		n.setView(st.Lead, n.links.addressOf(st.Lead), nil)
	}
}
