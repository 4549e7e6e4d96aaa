package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"winnow/internal/slots"
	"winnow/store"
)

// This file is the target's side of a move. The package's comment has the steps.

const (
	// idlePatience is how long the source may be silent. It may have to wait for a snapshot of its own before it starts.
	idlePatience = 10 * time.Minute
	// syncEvery is how many bytes are imported between syncs, so that none takes long.
	syncEvery = 16 << 20
	// maxUncommitted is how many pieces may be on their way to the log. Clients' writes queue behind them.
	maxUncommitted = 4
)

// A receiver is one attempt, from its beginning until the target is ready.
type receiver struct {
	*Node
	tenure   Tenure
	move     slots.Move
	cancel   context.CancelFunc
	keys     *store.Import
	received *progress

	commits  []func() error // of the pieces that may not have been committed
	unsynced int
}

// receive serves a link from the request to begin. If it returns an error, the attempt is over.
func (n *Node) receive(t Tenure, l *link, move slots.Move, bytes int64) error {
	n.interrupt(move)
	if !n.takeTurn(time.Second) {
		return errBusy
	}
	defer n.endTurn()
	ctx, cancel := n.within(t)
	defer cancel()
	defer context.AfterFunc(ctx, l.close)()
	r := &receiver{Node: n, tenure: t, move: move, cancel: cancel, received: &progress{total: bytes}}
	n.receiver.Store(r)
	defer n.receiver.Store(nil)

	if err := r.begin(ctx); err != nil {
		return err
	}
	l.patience = idlePatience
	err := l.send(message{})
	for ready := false; err == nil && !ready; {
		ready, err = r.serveFrame(l)
	}
	if err != nil {
		n.logger.Warn().Err(err).Stringer("slots", move.Slots).Str("from", move.Other).Msg("a move of slots to this group was interrupted")
	}
	return err
}

// interrupt ends the attempt that is arriving, if its source has gone on to this one or has abandoned it.
func (n *Node) interrupt(move slots.Move) {
	if r := n.receiver.Load(); r != nil && r.move.Other == move.Other && r.move.Attempt <= move.Attempt {
		r.cancel()
	}
}

// begin is step 1.
func (r *receiver) begin(ctx context.Context) error {
	if err := r.dropUnready(r.tenure); err != nil {
		return err
	}
	if err := r.purge(ctx, r.tenure); err != nil {
		return err
	}
	set := r.move.Slots.Set()
	r.keys = r.store.NewImport(set)
	if err := r.keys.Room(r.received.total); err != nil {
		return fmt.Errorf("it has no room for the slots' keys: %w", err)
	}
	r.progress.Store(r.received)
	return r.changeDurably(r.tenure, func(state *slots.State) error {
		switch {
		case state.Standing != slots.Member:
			return fmt.Errorf("it is %s", state.Standing)
		case state.Incoming != nil || state.Outgoing != nil:
			return errBusy
		case r.move.Attempt <= state.Attempts[r.move.Other] || r.routes.known.Load().IsGone(r.move.Other):
			return errors.New("the attempt has been abandoned")
		case set.Without(inUse(state)).Len() < set.Len() || r.store.CountKeys(set) > 0:
			return errors.New("it has some of those slots itself")
		}
		state.Attempts[r.move.Other] = r.move.Attempt
		state.Incoming = &slots.Move{Slots: r.move.Slots, Other: r.move.Other, Attempt: r.move.Attempt}
		return nil
	})
}

// serveFrame reports whether the frame was the last of the attempt.
func (r *receiver) serveFrame(l *link) (ready bool, _ error) {
	kind, payload, err := l.readFrame()
	if err != nil {
		return false, err
	}
	if kind == frameRecords {
		return false, r.apply(payload)
	}
	request, err := parseMessage(kind, payload)
	switch {
	case err != nil:
	case request.Verb == verbSync:
		r.tenure.SyncSoon()
		err = errors.Join(r.awaitCommits(0), r.keys.Check())
	case request.Verb == verbReady:
		err = r.logReady()
	default:
		err = errMalformed
	}
	if err != nil {
		return false, err
	}
	return request.Verb == verbReady, l.send(message{})
}

func (r *receiver) apply(records []byte) error {
	r.received.bytes.Add(int64(len(records)))
	r.unsynced += len(records)
	for len(records) > 0 {
		var applyErr error
		commit, err := r.tenure.Write(true, func() (position uint64) {
			records, position, applyErr = r.keys.Apply(records, r.tenure.Check)
			return position
		})
		if err != nil || applyErr != nil {
			return errors.Join(err, applyErr)
		}
		r.commits = append(r.commits, commit)
		if err := r.awaitCommits(maxUncommitted); err != nil {
			return err
		}
	}
	if r.unsynced >= syncEvery {
		r.unsynced = 0
		r.tenure.SyncSoon()
	}
	return nil
}

// awaitCommits waits until at most that many pieces are on their way.
func (r *receiver) awaitCommits(left int) error {
	for ; len(r.commits) > left; r.commits = r.commits[1:] {
		if err := r.commits[0](); err != nil {
			return err
		}
	}
	return nil
}

// logReady is step 3. From its change on, flushes are held.
func (r *receiver) logReady() error {
	err := r.replace(r.tenure, func(old *slots.State) (*slots.State, error) {
		if old == nil || !isAttempt(old.Incoming, r.move) {
			return nil, errors.New("the attempt has been abandoned")
		}
		state := old.Clone()
		state.Incoming = new(*old.Incoming)
		state.Incoming.Ready = true
		return state, nil
	}, func(*store.Tx) error { return r.keys.Check() })
	if err != nil {
		return err
	}
	return r.tenure.Sync()
}

func isAttempt(logged *slots.Move, move slots.Move) bool {
	return logged != nil && logged.Other == move.Other && logged.Attempt == move.Attempt
}

// claim is step 5. The source repeats it, so it may have been done long ago.
func (n *Node) claim(t Tenure, move slots.Move) (missing bool, err error) {
	if !move.Given() {
		return false, errMalformed
	}
	err = n.changeDurably(t, func(state *slots.State) error {
		if !isAttempt(state.Incoming, move) || !state.Incoming.Ready {
			missing = state.Map.At(move.Slots.First).Epoch < move.Epoch
			endAttempt(state, move)
			return nil
		}
		state.Map = state.Map.Merge(slots.Map{{Range: state.Incoming.Slots, Epoch: move.Epoch, Group: state.Group}})
		state.Incoming = nil
		n.taken.Add(1)
		n.logger.Info().Stringer("slots", move.Slots).Str("from", move.Other).Msg("took slots from another group")
		return nil
	})
	return missing, err
}

// forget ends an attempt that its source has abandoned.
func (n *Node) forget(t Tenure, move slots.Move) error {
	n.interrupt(move)
	if !n.takeTurn(time.Second) {
		if r := n.receiver.Load(); r != nil && r.move.Other == move.Other {
			return errBusy // its keys must not be purged while it still applies records to them
		}
	} else {
		defer n.endTurn()
	}
	return n.changeDurably(t, func(state *slots.State) error {
		endAttempt(state, move)
		return nil
	})
}

// endAttempt also sees to it that a beginning which comes late is refused.
func endAttempt(state *slots.State, move slots.Move) {
	if isAttempt(state.Incoming, move) {
		state.Incoming = nil
	}
	state.Attempts[move.Other] = max(state.Attempts[move.Other], move.Attempt)
}

// dropUnready ends an attempt that was cut short before this group was ready, or whose source is gone. The caller has the turn.
func (n *Node) dropUnready(t Tenure) error {
	isOver := func(state *slots.State) bool {
		return state != nil && state.Incoming != nil && (!state.Incoming.Ready || state.IsGone(state.Incoming.Other))
	}
	if !isOver(n.state.Load()) {
		return nil
	}
	return n.change(t, func(state *slots.State) error {
		if isOver(state) {
			state.Incoming = nil
		}
		return nil
	})
}
