package raftlog

import (
	"slices"

	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/wire"
)

// A Peer is a member as its group knows it. A process that has lost its data
// comes back with a new ID, so for a while two peers can share an address.
type Peer struct {
	ID      uint64
	Address string
	Learner bool // it receives the log, but does not vote
}

// A Roster is the members of a group. It is never changed in place.
type Roster []Peer

// Find returns the peer with an ID.
func (r Roster) Find(id uint64) (Peer, bool) {
	i := slices.IndexFunc(r, func(p Peer) bool { return p.ID == id })
	if i < 0 {
		return Peer{}, false
	}
	return r[i], true
}

// Without returns the roster less one peer.
func (r Roster) Without(id uint64) Roster {
	return slices.DeleteFunc(slices.Clone(r), func(p Peer) bool { return p.ID == id })
}

// With returns the roster with p added, in place of any peer with its ID.
func (r Roster) With(p Peer) Roster { return append(r.Without(p.ID), p) }

// Voters returns the peers that vote.
func (r Roster) Voters() Roster {
	return slices.DeleteFunc(slices.Clone(r), func(p Peer) bool { return p.Learner })
}

// Addresses returns each address once, sorted.
func (r Roster) Addresses() (addresses []string) {
	for _, p := range r {
		addresses = append(addresses, p.Address)
	}
	slices.Sort(addresses)
	return slices.Compact(addresses)
}

// ConfState returns the roster as the Raft library takes it.
func (r Roster) ConfState() *raftpb.ConfState {
	state := &raftpb.ConfState{AutoLeave: new(false)}
	for _, p := range r {
		if p.Learner {
			state.Learners = append(state.Learners, p.ID)
		} else {
			state.Voters = append(state.Voters, p.ID)
		}
	}
	return state
}

func appendRoster(dst []byte, r Roster) []byte {
	dst = wire.AppendUint(dst, uint64(len(r)))
	for _, p := range r {
		dst = append(wire.AppendBytes(wire.AppendWord(dst, p.ID), p.Address), bit(p.Learner))
	}
	return dst
}

func readRoster(r *wire.Reader) (roster Roster) {
	for range r.Count(r.Len()) {
		p := Peer{ID: r.Word(), Address: string(r.Bytes()), Learner: r.Byte() != 0}
		_, repeated := roster.Find(p.ID)
		r.Require(p.ID != 0 && !repeated)
		if r.Err() != nil {
			return nil
		}
		roster = append(roster, p)
	}
	return roster
}
