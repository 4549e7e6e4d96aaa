package group

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/config"
	"winnow/internal/periodic"
	"winnow/internal/raftlog"
)

// A node is one run of Raft, under one ID and with one open log. It ends when the
// member stops, when its files fail, or when the member takes another ID.
//
// The Raft library, the writing of the log, and the beginning and end of reigns
// belong to whoever has the turn. Any goroutine takes it through call, does its
// work and then all that follows from it, and gives it up. So the goroutine that
// has read a message also stores its entries and sends the answer, without waking
// another. The holder of the turn takes no lock of the store, and waits for nothing
// but the disk. Those without it read standing.
//
// Cancelling ctx, with the cause, ends all the node's goroutines. The loop takes
// the last turn and keeps it, so no work can start after it.
type node struct {
	*Member
	ctx     context.Context
	cancel  context.CancelCauseFunc
	running sync.WaitGroup
	done    chan struct{} // closed when every goroutine has ended

	id    uint64
	group raftlog.GroupID
	log   *raftlog.Log
	links links

	syncWanted periodic.Signal

	turn       chan struct{} // holds a token while somebody has the turn
	standing   atomic.Pointer[standing]
	reignEnded atomic.Bool   // tells the applier
	storeInUse chan struct{} // holds a token while the whole store is loaded or saved
	receiving  atomic.Bool   // a snapshot is arriving

	// These need the turn.
	raft           *raft.RawNode
	unsynced       bool // as the identity file has it
	roster         raftlog.Roster
	reign          *Reign
	leaderHeardAt  time.Time
	unappliedBytes int  // committed since the applier was last woken
	changeProposed bool // a change of members is on its way
	probeDue       bool // a follower has answered a heartbeat since the last Ready
}

// A standing is what can be known without the turn. It is never changed in place.
type standing struct {
	term     uint64
	leader   uint64 // 0 if none is known
	isLeader bool
	roster   raftlog.Roster
}

var errStopped = errors.New("the member is stopping")

// newNode takes over a log that has been started. isNew says that the ID has never heard from a leader.
func (m *Member) newNode(identity raftlog.Identity, log *raftlog.Log, isNew bool) (*node, error) {
	s := log.Summary()
	n := &node{
		Member: m, id: identity.ID, group: identity.Group, log: log, unsynced: identity.Unsynced, roster: s.Roster,
		turn: make(chan struct{}, 1), storeInUse: make(chan struct{}, 1), done: make(chan struct{}),
	}
	if !isNew {
		n.leaderHeardAt = time.Now() // it may have answered a heartbeat just before it stopped
	}
	n.standing.Store(&standing{term: s.Term, roster: s.Roster})
	var err error
	n.raft, err = raft.NewRawNode(&raft.Config{
		ID: n.id, Storage: log, Applied: s.Commit, Logger: raftLogger{m.logger},
		ElectionTick: electionTicks, HeartbeatTick: 1,
		MaxSizePerMsg: 2 * maxBatchBytes, MaxInflightMsgs: 128, MaxInflightBytes: maxInflightBytes,
		MaxCommittedSizePerReady: raftlog.PageBytes,
		PreVote:                  true, CheckQuorum: true, DisableProposalForwarding: true, StepDownOnRemoval: true,
	})
	n.ctx, n.cancel = context.WithCancelCause(context.Background())
	n.syncWanted = periodic.NewSignal()
	n.turn <- struct{}{} // until start
	return n, err
}

func (n *node) start() {
	n.log.Grew = n.planner.CheckRoom
	n.running.Go(n.loop)
	<-n.turn
	n.running.Go(n.runApplier)
	n.running.Go(n.keepSyncing)
	n.running.Go(func() { n.planner.Run(n.ctx.Done(), n.save) })
	go func() {
		n.running.Wait()
		close(n.done)
	}()
}

// keepSyncing syncs the log each second unless appendfsync is "no", and whenever an entry asks for it.
func (n *node) keepSyncing() {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-n.ctx.Done():
			return
		case <-n.syncWanted:
		case <-ticker.C:
			if n.Settings().AppendFsync == config.FsyncNo {
				continue
			}
		}
		if err := n.log.Sync(); err != nil {
			n.cancel(err)
		}
	}
}

// call runs f with the turn, and then does all that the Raft library has to be done.
func (n *node) call(f func() error) error {
	select {
	case n.turn <- struct{}{}:
		return n.useTurn(f)
	case <-n.ctx.Done():
		return errStopped
	}
}

// useTurn is call for one who has taken the turn. It makes a panic of the Raft library
// a failure of the node: the library panics when the log contradicts what the member has told others.
func (n *node) useTurn(f func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			n.cancel(panicToFailure(cause))
			err = errStopped
		}
		<-n.turn
	}()
	if n.ctx.Err() != nil {
		return errStopped
	}
	err = f()
	if n.ctx.Err() != nil {
		return cmp.Or(err, errStopped)
	}
	if failure := n.advance(); failure != nil {
		n.cancel(failure)
		return failure
	}
	return err
}

// panicToFailure keeps the member's ID if the library only could not read the log just now.
func panicToFailure(cause any) error {
	if err, ok := cause.(error); ok && isPassing(err) {
		return err
	}
	return lostWrites(fmt.Errorf("its log contradicts the group's: %v", cause))
}

func nothing() error { return nil }

// hurry sees to it that what a ticket waits for is proposed soon: at once, if the turn is free.
func (n *node) hurry() {
	select {
	case n.turn <- struct{}{}:
		_ = n.useTurn(nothing) // a failure ends the reign
	default:
		n.ledger.wakeNode.Raise()
	}
}

// adopt counts the calling goroutine among the node's, until it calls running.Done.
// It reports false if the node is stopping.
func (n *node) adopt() (adopted bool) {
	_ = n.call(func() error {
		n.running.Add(1) // the loop has yet to take the last turn, and keeps the count above zero
		adopted = true
		return nil
	})
	return adopted
}

// await polls until done reports true. It reports false if the time is up or the node has stopped.
func (n *node) await(limit time.Duration, done func() bool) bool {
	start := time.Now()
	for pause := 100 * time.Microsecond; !done(); pause = min(2*pause, 5*time.Millisecond) {
		if n.ctx.Err() != nil || time.Since(start) > limit {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

// loop keeps Raft's time, and takes the turns that nobody else does.
func (n *node) loop() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	_ = n.call(func() error { // a failure cancels ctx, here and below
		n.links.follow(n, n.roster)
		return nil
	})
	for n.ctx.Err() == nil {
		select {
		case <-n.ctx.Done():
		case <-ticker.C:
			_ = n.call(n.tick)
		case <-n.ledger.wakeNode:
			_ = n.call(nothing)
		}
	}
	n.turn <- struct{}{}
	n.endReign()
	n.setView(0, "", nil)
}

func (n *node) tick() error {
	n.raft.Tick()
	n.forgetSilentLeader()
	n.wakeApplier()
	n.links.follow(n, n.roster)
	if n.log.Shortage() != nil {
		n.log.RenewSpareRoom()
	}
	n.compact()
	if err := n.log.Write(nil); err != nil { // the commit that was last learnt, if no entry has carried it to the file
		n.cancel(err)
		return err
	}
	if n.isReigning() {
		n.askMajority()
		n.tendRoster()
	}
	return nil
}

// forgetSilentLeader does for a member that never stands, such as a learner, what standing does
// for the others. While any member says that it knows a leader, the group is not founded anew.
func (n *node) forgetSilentLeader() {
	st := n.raft.BasicStatus()
	if st.RaftState == raft.StateFollower && st.Lead != raft.None && time.Since(n.leaderHeardAt) > 2*electionTimeout {
		_ = n.raft.ForgetLeader() // a follower never refuses it
	}
}

// transferContext marks the vote requests of a member that the leader has asked to take over.
const transferContext = "CampaignTransfer"

// step gives the library a message from another member, unless a rule of this package forbids it.
func (n *node) step(m *raftpb.Message) {
	switch m.GetType() {
	case raftpb.MsgPreVote, raftpb.MsgVote:
		// The vote rule. The library has one like it, but forgets it in a restart.
		if string(m.Context) != transferContext && time.Since(n.leaderHeardAt) < voteGuard {
			return
		}
	case raftpb.MsgHeartbeat, raftpb.MsgApp:
		if m.GetTerm() >= n.raft.BasicStatus().GetTerm() {
			n.leaderHeardAt = time.Now()
		}
		if len(m.Entries) > 0 && n.planner.HoldsWriters() {
			return // the disk has no room until a snapshot ends; the leader will send them again
		}
	case raftpb.MsgHeartbeatResp:
		n.probeDue = true
	case raftpb.MsgTimeoutNow:
		if n.ledger.progress().stale {
			return
		}
	case raftpb.MsgSnap:
		return // one is good only with its file: see receiveSnapshot
	}
	_ = n.raft.Step(m) // it refuses only a message from someone who is no member, or that no member should send
}

// isReigning reports whether the reign's term is still this member's (the term rule).
func (n *node) isReigning() bool {
	if n.reign == nil {
		return false
	}
	st := n.raft.BasicStatus()
	return st.RaftState == raft.StateLeader && st.GetTerm() == n.reign.term
}

// propose hands the library the batches that are due, and begins a round if a ticket wants one.
func (n *node) propose() {
	if !n.isReigning() {
		return
	}
	for data := n.ledger.nextBatch(); data != nil; data = n.ledger.nextBatch() {
		if n.raft.Propose(data) != nil {
			break // a handover is under way; if it fails, the batch goes then
		}
		n.ledger.noteProposed()
	}
	if n.reign.wantsRound() && len(n.reign.askedAt) == 0 {
		n.askMajority()
	}
}

// askMajority begins a round. Its context names the term too, so that no later reign takes the answer for its own.
func (n *node) askMajority() {
	round := n.reign.beginRound()
	n.raft.ReadIndex(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, n.reign.term), round))
}

func (n *node) confirmRounds(answers []raft.ReadState) {
	for _, answer := range answers {
		if n.reign != nil && binary.LittleEndian.Uint64(answer.RequestCtx) == n.reign.term {
			n.reign.confirmRound(binary.LittleEndian.Uint64(answer.RequestCtx[8:]), n.Settings().Group.Lease)
		}
	}
}

func (n *node) endReign() {
	if n.reign == nil {
		return
	}
	n.ledger.endReign()
	n.reign = nil
	n.changeProposed = false
	n.reignEnded.Store(true)
	n.wakeApplier()
}
