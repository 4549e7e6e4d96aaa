package cluster

import (
	"bytes"
	"context"
	"runtime"

	"winnow/internal/periodic"
	"winnow/internal/slots"
)

// keepTending does, while this server leads, the work that the state calls for. Each
// piece of it can be repeated, so a failure is left for the next time, or the next leader.
func (n *Node) keepTending() {
	var learnt uint64 // the revision of the routes that the state is known to have
	var learntBy *slots.State
	periodic.Run(n.lifetime.Done(), tendPeriod, nil, func() {
		t := n.host.Lead()
		if t == nil || n.state.Load() == nil {
			return
		}
		ctx, cancel := n.within(t)
		defer cancel()
		_ = n.advanceStanding(t)
		n.sightSelf()
		if revision := n.routes.known.Load().revision; revision != learnt || n.state.Load() != learntBy {
			if n.logRoutes(t) == nil {
				learnt, learntBy = revision, n.state.Load()
			}
		}
		if r := n.receiver.Load(); r != nil && n.routes.known.Load().IsGone(r.move.Other) {
			r.cancel() // a machine that is lost closes no connection
		}
		_ = n.askOutcome(ctx, t)
		if n.takeTurn(0) {
			_ = n.dropUnready(t)
			_ = n.settle(ctx, t)
			n.endTurn()
		}
		_ = n.purge(ctx, t)
	})
}

// sightSelf keeps this group's own addresses in the directory true.
func (n *Node) sightSelf() {
	if state := n.state.Load(); state != nil {
		if own := n.introduce(state); own != nil {
			n.routes.sight(state.Cluster, *own)
		}
	}
}

// advanceStanding takes the second half of joining or leaving, once the first cannot be undone.
func (n *Node) advanceStanding(t Tenure) error {
	if state := n.state.Load(); state == nil || state.Standing != slots.Joining && state.Standing != slots.Leaving {
		return nil
	}
	if err := t.Sync(); err != nil {
		return err
	}
	return n.changeDurably(t, func(state *slots.State) error {
		switch state.Standing {
		case slots.Joining:
			state.Standing = slots.Member
		case slots.Leaving:
			state.Standing = slots.Left
			state.Drop(state.Group)
		default:
		}
		return nil
	})
}

// logRoutes puts what has been heard into the state, so that it outlives a restart of all the members.
func (n *Node) logRoutes(t Tenure) error {
	state := n.state.Load()
	if state == nil {
		return errNoCluster
	}
	next := state.Clone()
	n.addRoutes(next)
	if bytes.Equal(next.Encode(), state.Encode()) {
		return nil
	}
	return n.change(t, func(state *slots.State) error {
		owned := state.Owned()
		n.addRoutes(state)
		if lost := owned.Without(state.Owned()).Len(); lost > 0 {
			n.logger.Error().Int("slots", lost).Msg("no longer serving slots that another group has a later claim on: " +
				"this one was restored from an older copy, or given up for lost")
		}
		return nil
	})
}

func (n *Node) addRoutes(state *slots.State) {
	known := n.routes.known.Load()
	if known.cluster != state.Cluster {
		return
	}
	state.Map = state.Map.Merge(known.Map.Except(state.Group))
	state.Addresses = known.Clone().Addresses
	state.Drop(known.Gone...)
	if state.IsGone(state.Group) {
		state.Standing = slots.Left
	}
}

// purge deletes the keys that have moved out, or that an abandoned attempt brought in.
func (n *Node) purge(ctx context.Context, t Tenure) error {
	stray := func() *slots.Set {
		if t.Check() != nil {
			return new(slots.Set)
		}
		return slots.All.Set().Without(inUse(n.state.Load()))
	}
	if n.store.CountKeys(stray()) == 0 {
		return nil
	}
	tx := n.store.NewTx(0)
	for cursor := uint64(0); ctx.Err() == nil; runtime.Gosched() {
		commit, err := t.Write(false, func() uint64 {
			cursor = tx.PurgeSlots(cursor, stray)
			return tx.Position
		})
		if err == nil {
			err = commit()
		}
		if err != nil || cursor == 0 {
			return err
		}
	}
	return ctx.Err()
}
