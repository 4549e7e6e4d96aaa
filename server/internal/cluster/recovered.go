package cluster

import (
	"context"
	"errors"
	"fmt"
	"time"

	"winnow/internal/slots"
)

// This file is for a group that has forgotten what it had logged: one that was recovered from a
// member that lagged, or restored from older files. Nothing here changes a cluster that has no such group.
//
//   - A ready target waits for its source to repeat the outcome. If the source has forgotten
//     the move, or the target that it was told, that never comes. So it asks after a while.
//   - A group that has forgotten slots which it was given serves them only when an operator says so.

// askOutcome ends a move that this group is ready for, if its source is no longer in it.
func (n *Node) askOutcome(ctx context.Context, t Tenure) error {
	state := n.state.Load()
	if state == nil || state.Incoming == nil || !state.Incoming.Ready || time.Since(n.Service().HeldSince) < silence {
		return nil
	}
	move := *state.Incoming
	l, err := n.dialLeader(ctx, state, move.Other)
	if err != nil {
		return err
	}
	defer l.close()
	answer, err := l.ask(message{Verb: verbOutcome, Move: &move})
	if err != nil || answer.Directory == nil {
		return err
	}
	n.routes.learn(state.Cluster, *answer.Directory)
	return n.changeDurably(t, func(state *slots.State) error {
		if !isAttempt(state.Incoming, move) {
			return nil // the source's word has come first
		}
		given := n.routes.known.Load().Map.Of(state.Group, move.Slots)
		state.Map = state.Map.Merge(given)
		state.Incoming = nil
		n.logger.Warn().Stringer("slots", move.Slots).Str("from", move.Other).Bool("taken", len(given) > 0).
			Msg("ending a move of slots that the other group is no longer in: one of the two has lost part of its log")
		return nil
	})
}

// answerOutcome gives the directory only if this group is not in the attempt, and so will never decide it.
func (n *Node) answerOutcome(t Tenure, move slots.Move) (message, error) {
	if state := n.state.Load(); state == nil || isAttempt(state.Outgoing, move) {
		return message{}, nil
	}
	// A leader that has been replaced may know nothing of the attempt, but cannot sync.
	if err := t.Sync(); err != nil {
		return message{}, err
	}
	return message{Directory: &n.routes.known.Load().Directory}, nil
}

// reclaim serves, empty, the slots that this group is said to own and has no record of.
func (n *Node) reclaim(t Tenure, state *slots.State) error {
	// It may have given them on since, and have forgotten that too.
	for id := range n.routes.known.Load().groups {
		if id == state.Group {
			continue
		}
		if err := n.pollOnce(state, id); err != nil {
			return fmt.Errorf("group %s cannot be asked what it knows: %w", id, err)
		}
	}
	if !n.takeTurn(2 * silence) {
		return errBusy
	}
	defer n.endTurn()
	ctx, cancel := n.within(t)
	defer cancel()
	if err := errors.Join(n.logRoutes(t), n.purge(ctx, t)); err != nil {
		return err
	}
	return n.changeDurably(t, func(state *slots.State) error {
		if state.Outgoing != nil || state.Incoming != nil {
			return errBusy
		}
		owned := state.Owned()
		state.Map = state.Map.Merge(n.routes.known.Load().Map.Of(state.Group, slots.All))
		if gained := state.Owned().Without(owned).Len(); gained > 0 {
			n.logger.Warn().Int("slots", gained).Msg("serving slots that this group had lost, without their keys")
		}
		return nil
	})
}
