package slots

import (
	"crypto/sha1" //nolint:gosec // for IDs of the length that clients expect
	"encoding/hex"
	"slices"
	"time"
)

// A Cluster is a server's part in a cluster, as the commands see it.
type Cluster interface {
	// Service is one atomic load, and never nil. The pointer changes whenever what it
	// points to does. A slot that it serves stays served while its shard is held.
	Service() *Service
	// Leader returns the address of this group's leader, or "" if none is known. A lone server leads.
	Leader() (address string, isSelf bool)
	// Owner returns where a slot that this group does not serve is best asked for, or "" if nowhere.
	Owner(slot uint16) (address string)
	// Status never waits.
	Status() Status

	// The rest run on the leader, may take long, and must be called with no lock of the store.
	// A lone server without the setting announce is known by address from then on.

	// Found makes this group the first of a new cluster, and the owner of every slot.
	Found(address string) error
	// Invite returns what another group needs in order to join. It holds the cluster's secret.
	Invite() (invitation string, _ error)
	// Join takes an empty group into a cluster, where it has no slots at first.
	Join(invitation, address string) error
	// Give starts a move, and returns once the target has agreed to it.
	Give(group string, slots Range) error
	// Leave takes a group without slots out of its cluster.
	Leave() error
	// TakeOver gives up a group that is lost for good, and claims its slots, empty. Given this
	// group's own ID, it claims the slots that the group is said to own and has no record of.
	TakeOver(group string) error
}

// A Service says which commands the group's leader may run now.
type Service struct {
	Served Set
	// Held are the slots at the end of a move. Commands on them wait, and so do those on all the keys.
	Held Set
	// HeldSince is zero unless some are held.
	HeldSince time.Time
	// Replaced is closed when there is a later Service.
	Replaced chan struct{}
}

// A Status is what one server knows of its cluster.
type Status struct {
	Cluster  string   // its ID; empty outside any
	Standing Standing // likewise
	Address  string   // its own; empty for a lone server that has not been given one
	Epoch    uint64   // as in State
	Map      Map
	// Groups has this server's own first, and then the others by ID.
	Groups []Group
	// Unserved counts the slots that have no owner, or that this group is said to own and has no keys of.
	Unserved int
	// Abandoned is the ID of a group that has been given up, if its slots have yet to be taken over.
	Abandoned string

	// These are known only to a leader.
	Move                *Progress // nil unless the group is in a move
	LastFailure         string    // why the last move that it began did not end well; else empty
	Given, Taken, Fails uint64    // moves since the process started
}

// A Progress tells how far a move has come.
type Progress struct {
	Move
	Outgoing     bool
	Bytes, Total int64 // sent or received so far, and the memory that the keys take
}

// A Group is what one of its members last said of a group.
type Group struct {
	ID      string
	Leader  string // empty if it has none
	Term    uint64
	Members []Node // by address
}

// A Node is one member.
type Node struct {
	Address string
	Down    bool   `json:",omitempty"`
	Offset  uint64 `json:",omitempty"` // the last entry that it has applied
}

// Addresses returns those of the members.
func (g Group) Addresses() (addresses []string) {
	for _, m := range g.Members {
		addresses = append(addresses, m.Address)
	}
	return addresses
}

// Head returns the member that clients should turn to. Without a leader that is
// any which is up, since it holds their commands until it can name one.
func (g Group) Head() Node {
	if len(g.Members) == 0 {
		return Node{Down: true}
	}
	i := slices.IndexFunc(g.Members, func(m Node) bool { return m.Address == g.Leader })
	if i < 0 {
		i = slices.IndexFunc(g.Members, func(m Node) bool { return !m.Down })
	}
	return g.Members[max(i, 0)]
}

// Followers returns the members but for the head.
func (g Group) Followers() []Node {
	head := g.Head()
	return slices.DeleteFunc(slices.Clone(g.Members), func(m Node) bool { return m.Address == head.Address })
}

// LongID returns the 40 hex digits by which clients know a member, given its address, or a group, given its ID.
func LongID(name string) string {
	sum := sha1.Sum([]byte(name)) //nolint:gosec // as above
	return hex.EncodeToString(sum[:])
}
