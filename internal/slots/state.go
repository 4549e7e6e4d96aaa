package slots

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
)

// NoteName names the store's note that holds a group's State.
const NoteName = "cluster"

// stateVersion is that of the note's JSON.
const stateVersion = 1

// A Standing is how far a group has come in its cluster. Other groups hear
// of a step only once it is safely stored, so two of them are halfway.
type Standing string

// The standings, in the order in which a group has them.
const (
	Joining Standing = "joining"
	Member  Standing = "member"
	Leaving Standing = "leaving" // it has no slots, and takes none
	Left    Standing = "left"
)

// A Directory is what the groups of a cluster tell each other.
type Directory struct {
	Map Map
	// Addresses has the members of each group, by its ID.
	Addresses map[string][]string
	// Gone are the IDs of the groups that have left or were given up, sorted. None is ever used again.
	Gone []string
}

// Clone returns a copy that may be changed, apart from the lists in it.
func (d Directory) Clone() Directory {
	d.Addresses = maps.Collect(maps.All(d.Addresses))
	return d
}

// IsGone reports whether a group is no longer in the cluster.
func (d *Directory) IsGone(group string) bool { return slices.Contains(d.Gone, group) }

// Drop notes that groups are gone.
func (d *Directory) Drop(groups ...string) {
	d.Gone = slices.Compact(slices.Sorted(slices.Values(slices.Concat(d.Gone, groups))))
	for _, group := range d.Gone {
		delete(d.Addresses, group)
	}
}

// A Move is one attempt to take slots from one group to another.
type Move struct {
	Slots Range
	// Other is the target in the source's state, and the source in the target's.
	Other string
	// Attempt rises with each move that the source begins.
	Attempt uint64
	// Epoch is set once the source has given the slots up, and is that of the target's claim.
	Epoch uint64 `json:",omitempty"`
	// Ready says that the target has all the keys, and so may no longer give up by itself.
	Ready bool `json:",omitempty"`
}

// Given reports whether the source has given the slots up. m may be nil.
func (m *Move) Given() bool { return m != nil && m.Epoch != 0 }

// A State is what a group stores of its cluster. It is never changed in place.
//
// Its Map decides which slots the group has the keys of. So a claim of its own
// enters it only by a move, never by hearsay: a group that was restored from an
// older copy must not answer for slots that it received later.
type State struct {
	Version int
	// Cluster and Secret are the same in all the groups, which prove the secret to each other.
	Cluster, Secret string
	Group           string // its own ID
	Standing        Standing
	Directory
	// Epoch rises whenever the group gains or loses slots.
	Epoch uint64

	Outgoing, Incoming *Move `json:",omitempty"`
	// Attempts has the highest attempt that it has made, under its own ID, and heard of from each other group.
	Attempts map[string]uint64
}

// Clone returns a copy that may be changed, apart from the lists and moves in it.
func (s *State) Clone() *State {
	clone := *s
	clone.Directory = s.Directory.Clone()
	clone.Attempts = maps.Collect(maps.All(s.Attempts))
	return &clone
}

// Owned returns the slots that the group answers for. s may be nil, as it is outside any cluster.
func (s *State) Owned() *Set {
	if s == nil || s.Standing == Left {
		return new(Set)
	}
	owned := s.Map.SlotsOf(s.Group)
	if s.Outgoing.Given() {
		return owned.Without(s.Outgoing.Slots.Set())
	}
	return owned
}

// InGap returns the slots that may have left one group, and not yet be known to belong to the next. s may be nil.
func (s *State) InGap() *Set {
	switch {
	case s != nil && s.Outgoing.Given():
		return s.Outgoing.Slots.Set()
	case s != nil && s.Incoming != nil && s.Incoming.Ready:
		return s.Incoming.Slots.Set()
	}
	return new(Set)
}

// Encode returns the content of the note.
func (s State) Encode() []byte {
	s.Version = stateVersion
	content, _ := json.Marshal(s) // it holds nothing that can fail
	return content
}

var errBadState = errors.New("its slots or groups are malformed")

// ParseState reads the content of the note. It returns nil for none, as a store that has been in no cluster has.
func ParseState(content []byte) (*State, error) {
	if len(content) == 0 {
		return nil, nil
	}
	s := new(State)
	err := json.Unmarshal(content, s)
	switch {
	case s.Version > stateVersion:
		err = errors.New("it was written by a later version of winnow")
	case err != nil:
	case s.Group == "" || s.Secret == "" || !s.Map.Valid():
		err = errBadState
	case s.Outgoing != nil && !s.Outgoing.Slots.Valid(), s.Incoming != nil && !s.Incoming.Slots.Valid():
		err = errBadState
	}
	if err != nil {
		return nil, fmt.Errorf("the cluster's state cannot be read: %w", err)
	}
	return s, nil
}
