package cluster

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"winnow/internal/replication"
	"winnow/internal/sketch"
	"winnow/internal/slots"
	"winnow/store"
)

// This file has the operators' commands that change who is in a cluster.

func randomID() string {
	var id [8]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

func (n *Node) lead() (Tenure, error) {
	if t := n.host.Lead(); t != nil {
		return t, nil
	}
	return nil, replication.ErrNotLeader
}

// An invitation is what a group needs in order to join.
type invitation struct {
	Cluster, Secret string
	slots.Directory
	Notes map[string][]byte // those of sharedNotes that are set
}

// sharedNotes choose the hashes of new sketches. A group takes them over as it
// joins, so that the sketches that it makes unite with those that move to it.
var sharedNotes = []string{sketch.CountMinNote, sketch.HyperLogLogNote}

// Found implements slots.Cluster.
func (n *Node) Found(address string) error {
	return n.enter(invitation{Cluster: randomID(), Secret: rand.Text()}, address, func(state *slots.State) error {
		if stats := n.store.Stats(); stats.KeyCount() > stats.Keys[0] {
			return errors.New("a cluster has only database 0, and this group has keys in others: MOVE or delete them, without cluster-enabled")
		}
		state.Map = slots.Map{{Range: slots.All, Epoch: 1, Group: state.Group}}
		return nil
	})
}

// Join implements slots.Cluster.
func (n *Node) Join(text, address string) error {
	var inv invitation
	content, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || json.Unmarshal(content, &inv) != nil || inv.Cluster == "" || inv.Secret == "" || !inv.Map.Valid() {
		return errors.New("that is not an invitation from CLUSTER INVITE")
	}
	return n.enter(inv, address, func(state *slots.State) error {
		if n.store.Stats().KeyCount() > 0 {
			return errors.New("this group has keys, and only the first group of a cluster may")
		}
		for id, addresses := range inv.Addresses {
			for _, own := range state.Addresses[state.Group] {
				if slices.Contains(addresses, own) {
					return fmt.Errorf("the cluster knows %s as a member of group %s: if that is lost, give it up with 'winnow cluster remove --lost'", own, id)
				}
			}
		}
		return nil
	})
}

// enter gives the group its first state in a cluster, unless prepare returns an error.
func (n *Node) enter(inv invitation, address string, prepare func(*slots.State) error) error {
	t, err := n.lead()
	if err != nil {
		return err
	}
	err = n.replace(t, func(old *slots.State) (*slots.State, error) {
		if old != nil && old.Standing != slots.Left {
			return nil, errors.New("this group is in a cluster already")
		}
		state := &slots.State{Cluster: inv.Cluster, Secret: inv.Secret, Group: randomID(), Standing: slots.Joining, Directory: inv.Clone()}
		state.Addresses[state.Group] = []string{address}
		if announced, own := n.describe(nil); announced != "" {
			state.Addresses[state.Group] = own.Addresses()
		}
		return state, prepare(state)
	}, func(tx *store.Tx) error {
		for _, name := range sharedNotes {
			if content := inv.Notes[name]; content != nil {
				tx.SetNote(name, content)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return n.advanceStanding(t)
}

// Invite implements slots.Cluster.
func (n *Node) Invite() (string, error) {
	state, known := n.state.Load(), n.routes.known.Load()
	if state == nil || state.Standing != slots.Member {
		return "", errNoCluster
	}
	inv := invitation{Cluster: state.Cluster, Secret: state.Secret, Directory: known.Directory, Notes: map[string][]byte{}}
	for _, name := range sharedNotes {
		inv.Notes[name] = n.store.Note(name)
	}
	content, err := json.Marshal(inv)
	return base64.RawURLEncoding.EncodeToString(content), err
}

// Leave implements slots.Cluster.
func (n *Node) Leave() error {
	t, err := n.lead()
	if err != nil {
		return err
	}
	ctx, cancel := n.within(t)
	defer cancel()
	if err := n.purge(ctx, t); err != nil {
		return err
	}
	err = n.change(t, func(state *slots.State) error {
		switch {
		case state.Standing == slots.Left:
			return nil
		case state.Outgoing != nil || state.Incoming != nil:
			return errBusy
		case inUse(state).Len() > 0:
			return errors.New("this group still owns slots")
		}
		state.Standing = slots.Leaving
		return nil
	})
	if err != nil {
		return err
	}
	return n.advanceStanding(t)
}

// TakeOver implements slots.Cluster. It first asks every other group what it knows,
// since the lost one may have given slots away that this one has not heard of.
func (n *Node) TakeOver(lost string) error {
	t, err := n.lead()
	if err != nil {
		return err
	}
	state, known := n.state.Load(), n.routes.known.Load()
	switch {
	case state == nil || state.Standing != slots.Member:
		return errNoCluster
	case lost == state.Group:
		return n.reclaim(t, state)
	case known.sightingOf(lost) == nil && !known.IsGone(lost):
		return errUnknownGroup
	case !known.IsGone(lost) && (!known.sightingOf(lost).isStale() || n.pollOnce(state, lost) == nil):
		return errors.New("that group still answers, so it can be drained, or recovered with 'winnow group recover'")
	}
	for _, id := range slices.Sorted(maps.Keys(known.groups)) {
		if id == lost || id == state.Group || known.sightingOf(id).isStale() {
			continue
		}
		if err := n.pollOnce(state, id); err != nil {
			return fmt.Errorf("group %s cannot be asked what it knows: %w", id, err)
		}
	}
	return n.takeOver(t, lost)
}

func (n *Node) takeOver(t Tenure, lost string) error {
	n.interrupt(slots.Move{Other: lost, Attempt: math.MaxUint64})
	if !n.takeTurn(2 * silence) {
		return errBusy
	}
	defer n.endTurn()
	ctx, cancel := n.within(t)
	defer cancel()
	// The first change ends any move with the lost group. Its keys must be gone before the slots are served.
	err := n.changeDurably(t, func(state *slots.State) error {
		n.addRoutes(state)
		state.Drop(lost)
		return nil
	})
	if err = errors.Join(err, n.dropUnready(t), n.settle(ctx, t), n.purge(ctx, t)); err != nil {
		return err
	}
	return n.changeDurably(t, func(state *slots.State) error {
		// The least epoch that beats the lost group's: a move that it completed unheard of must still win.
		for _, claim := range state.Map {
			if claim.Group == lost {
				state.Map = state.Map.Merge(slots.Map{{Range: claim.Range, Epoch: claim.Epoch + 1, Group: state.Group}})
				n.logger.Warn().Stringer("slots", claim.Range).Str("from", lost).Msg("serving the slots of a lost group, without their keys")
			}
		}
		return nil
	})
}
