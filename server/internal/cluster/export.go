package cluster

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"winnow/internal/periodic"
	"winnow/internal/slots"
	"winnow/store"
)

// This file is the source's side of a move. The package's comment has the steps.

const (
	// streamPatience is how long the target may take over one part of the keys, or over making room for them.
	streamPatience = 30 * time.Second
	// readyPatience is how long the slots are held for a target that does not say it is ready.
	readyPatience = 1500 * time.Millisecond
	// fewChanges is how many bytes of changes are left for the pause.
	fewChanges = 512 << 10
	// epochStep leaves room below a move's epoch for a claim that must lose to it: see TakeOver.
	epochStep = 2
)

// An export is one attempt, from the target's agreement to the decision.
type export struct {
	*Node
	tenure Tenure
	ctx    context.Context
	move   slots.Move
	set    *slots.Set
	link   *link
	sent   *progress
	spool  spool
	buf    []byte
}

// Give implements slots.Cluster.
func (n *Node) Give(group string, r slots.Range) error {
	t, err := n.lead()
	if err != nil {
		return err
	}
	if !n.takeTurn(time.Second) {
		return errBusy
	}
	ctx, cancel := n.within(t)
	x := &export{Node: n, tenure: t, ctx: ctx, move: slots.Move{Slots: r, Other: group}, set: r.Set()}
	agreed := make(chan error, 1)
	n.running.Go(func() {
		defer n.endTurn()
		defer cancel()
		x.run(agreed)
	})
	return <-agreed
}

func (x *export) run(agreed chan<- error) {
	began := time.Now()
	if err := x.change(x.tenure, x.logAttempt); err != nil {
		agreed <- err
		return
	}
	x.lastFailure.Store(nil)
	err := x.begin()
	agreed <- err
	if err == nil {
		err = x.transfer()
	}
	if x.link != nil {
		x.link.close()
	}
	event := x.logger.Info()
	what := "gave slots to another group"
	if err != nil {
		x.fails.Add(1)
		x.lastFailure.Store(new(err.Error()))
		event = x.logger.Warn().Err(err)
		what = "a move of slots was interrupted"
	}
	_ = x.settle(x.ctx, x.tenure) // whoever leads tries again
	event.Stringer("slots", x.move.Slots).Str("to", x.move.Other).Stringer("took", time.Since(began).Round(time.Millisecond)).Msg(what)
}

func (x *export) logAttempt(state *slots.State) error {
	switch {
	case state.Outgoing != nil || state.Incoming != nil:
		return errBusy
	case x.move.Other == state.Group || x.routes.known.Load().sightingOf(x.move.Other) == nil:
		return errUnknownGroup
	case x.set.Without(state.Owned()).Len() > 0:
		return errors.New("this group does not serve all of those slots: see winnow cluster status")
	}
	// The clock takes a group that has lost part of its log past the numbers that it has used before.
	state.Attempts[state.Group] = max(state.Attempts[state.Group]+1, uint64(max(0, time.Now().UnixMilli())))
	x.move.Attempt = state.Attempts[state.Group]
	state.Outgoing = new(x.move)
	return nil
}

// begin is step 1.
func (x *export) begin() (err error) {
	x.sent = new(progress)
	x.store.NewTx(0).ScanSlots(x.set, func(e *store.Entry) bool {
		x.sent.total += e.Size()
		return true
	})
	x.progress.Store(x.sent)
	x.tenure.SyncSoon()
	if err := x.tenure.Sync(); err != nil {
		return err
	}
	state := x.state.Load()
	if state == nil {
		return errNoCluster
	}
	if x.link, err = x.dialLeader(x.ctx, state, x.move.Other); err != nil {
		return fmt.Errorf("the other group cannot be reached: %w", err)
	}
	x.link.patience = streamPatience
	_, err = x.link.ask(message{Verb: verbBegin, Move: &x.move, Bytes: x.sent.total})
	return err
}

// transfer is steps 2 to 4.
func (x *export) transfer() error {
	keys := x.store.Export(x.set)
	defer keys.Close()
	x.spool.dir, x.spool.export = x.dir, keys
	defer x.spool.removeFile()
	defer repeat(5*time.Millisecond, x.spool.spill)()
	// A target that has died reads nothing, and the slots' writers may be waiting for the stream.
	defer repeat(pollPeriod, x.watchTarget)()

	if err := keys.Stream(x.send); err != nil {
		return err
	}
	if err := x.catchUp(); err != nil {
		return err
	}
	defer x.resume()
	x.pause(x.set)
	x.link.patience = readyPatience
	for more := true; more; {
		sent, err := x.sendChanges()
		if err != nil {
			return err
		}
		more = sent > 0
	}
	if _, err := x.link.ask(message{Verb: verbReady}); err != nil {
		return err
	}
	// A flush has been held since the pause, so the target has all that the slots will ever have here.
	return x.change(x.tenure, func(state *slots.State) error {
		if x.set.Without(state.Owned()).Len() > 0 {
			return errors.New("the slots have been claimed by another group")
		}
		x.move.Epoch = x.routes.known.Load().Map.Epoch() + epochStep
		state.Outgoing = new(x.move)
		return nil
	})
}

// repeat calls f at each period, until the function that it returns is called. That waits for the last call.
func repeat(period time.Duration, f func()) (stop func()) {
	stopped := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() { periodic.Run(stopped, period, nil, f) })
	return sync.OnceFunc(func() {
		close(stopped)
		running.Wait()
	})
}

func (x *export) watchTarget() {
	if s := x.routes.known.Load().sightingOf(x.move.Other); s == nil || s.isStale() || s.Leader != x.link.address {
		x.link.close()
	}
}

func (x *export) send(records []byte) error {
	x.sent.bytes.Add(int64(len(records)))
	if err := x.link.writeFrame(frameRecords, records); err != nil {
		return x.link.explain(err)
	}
	return nil
}

// sendChanges sends those that wait now, and returns their size.
func (x *export) sendChanges() (sent int, err error) {
	for waiting := x.spool.size(); ; {
		if x.buf, err = x.spool.take(x.buf); err != nil || len(x.buf) == 0 {
			return sent, err
		}
		sent += len(x.buf)
		if err := x.send(x.buf); err != nil {
			return sent, err
		}
		if sent >= waiting {
			return sent, nil
		}
	}
}

// catchUp sends changes in rounds, until a round has few. If the writers keep ahead
// of the target, it holds them for part of the time, rather than long at the end.
func (x *export) catchUp() error {
	const slowRounds, hopelessRounds = 2, 10
	before, setbacks := math.MaxInt, 0
	for setbacks < hopelessRounds {
		sent, err := x.sendChanges()
		if err != nil {
			return err
		}
		x.tenure.SyncSoon()
		if _, err := x.link.ask(message{Verb: verbSync}); err != nil {
			return err
		}
		if sent <= fewChanges && x.spool.size() <= fewChanges {
			break
		}
		if sent > before/4*3 {
			setbacks++
			if setbacks == slowRounds {
				defer x.slowWriters()()
			}
		}
		before = sent
	}
	return nil
}

// slowWriters holds the slots for three quarters of the time, until the function that it returns is called.
func (x *export) slowWriters() (stop func()) {
	return repeat(40*time.Millisecond, func() {
		x.pause(x.set)
		time.Sleep(30 * time.Millisecond)
		x.resume()
	})
}

// A syncedMove is a move as it stood when a tenure, known by its context, last synced for it.
type syncedMove struct {
	tenure context.Context
	move   slots.Move
}

// settle is step 5 for the move in the state, if there is one. The caller has the turn.
func (n *Node) settle(ctx context.Context, t Tenure) error {
	state := n.state.Load()
	if state == nil || state.Outgoing == nil {
		return nil
	}
	// The last leader may have left the decision unsynced. And if there is none, there can be none after this.
	move := *state.Outgoing
	if decision := (syncedMove{t.Context(), move}); n.synced != decision {
		if err := t.Sync(); err != nil {
			return err
		}
		n.synced = decision
	}
	missing, err := n.tellOutcome(ctx, state, move)
	if err != nil {
		return err
	}
	return n.change(t, func(state *slots.State) error {
		state.Outgoing = nil
		switch {
		case !move.Given():
		case missing:
			n.logger.Warn().Stringer("slots", move.Slots).Str("to", move.Other).Msg("taking back slots, since the group that was given them has lost them")
			state.Map = state.Map.Merge(slots.Map{{Range: move.Slots, Epoch: move.Epoch + 1, Group: state.Group}})
		default:
			n.given.Add(1)
			state.Map = state.Map.Merge(slots.Map{{Range: move.Slots, Epoch: move.Epoch, Group: move.Other}})
		}
		return nil
	})
}

// tellOutcome reports whether the target is missing slots that were given to it.
func (n *Node) tellOutcome(ctx context.Context, state *slots.State, move slots.Move) (missing bool, _ error) {
	known := n.routes.known.Load()
	if known.IsGone(move.Other) {
		return known.Map.At(move.Slots.First).Epoch < move.Epoch, nil
	}
	// To have heard of the target's claim is not enough: only its answer says that the claim is synced.
	l, err := n.dialLeader(ctx, state, move.Other)
	if err != nil {
		return false, err
	}
	defer l.close()
	request := message{Verb: verbAbandon, Move: &move}
	if move.Given() {
		request.Verb = verbGiven
	}
	answer, err := l.ask(request)
	return answer.Missing, err
}
