// Package replication says what the commands need of a group of servers. The
// server provides it, through optional interfaces on commands.Host and commands.Conn.
package replication

import "time"

// A Group is the commands.Host of a member.
type Group interface {
	// GroupStatus never waits.
	GroupStatus() Status

	// These run on the leader, return once the change is made, and may take long.
	// On another member they return ErrNotLeader.
	AddMember(address string) error
	RemoveMember(address string) error
	// HandOver makes another member lead: the one at address, or with "" the best placed.
	HandOver(address string) error

	// ShareUsers replaces the text of the group's users, and returns once that is committed
	// and Users tells it. It runs on the leader, and the caller must hold no lock of the store.
	ShareUsers(text string) error
	// Users is one atomic load, and never nil. The pointer changes whenever what it points to does.
	Users() *Users

	// Recover founds the group anew on this member alone. It returns the status
	// from just before, and refuses if the group has a leader.
	Recover() (Status, error)
}

type constantError string

func (e constantError) Error() string { return string(e) }

// ErrNotLeader says that nothing was done, since this member does not lead.
const ErrNotLeader constantError = "this member is not the leader"

// ErrOutcomeUnknown says that the member stopped leading before a change was committed. The client must get no answer.
const ErrOutcomeUnknown constantError = "the leader changed, so the change may or may not have been made"

// Users are a group's users, as far as one member has applied its log. A follower learns of a change just after the leader.
type Users struct {
	// Known is false until this process has loaded some of the group's data.
	Known bool
	// Text is empty if the group has never shared any users.
	Text string
	// Changed is closed when these have been replaced.
	Changed <-chan struct{}
}

// A State is what a member is doing.
type State string

// The states of a member.
const (
	Waiting  State = "waiting"  // to found a group, or to be admitted to one
	Loading  State = "loading"  // its data, from its own files
	Learner  State = "learner"  // catching up, without a vote
	Follower State = "follower" // which may know no leader
	Leader   State = "leader"
	Removed  State = "removed" // from the group
	Failed   State = "failed"  // its disk cannot be used
)

// A Status is what one member knows of its group.
type Status struct {
	Name    string // the setting group-name
	GroupID uint64 // 0 until it has been in a group
	Address string // its own
	State   State
	Problem string // why it is waiting or has failed, for people; else empty
	Ready   bool   // it votes, knows a leader and has caught up

	Leader        string // the leader's address, or empty if it knows none
	LeaderChanges uint64 // how many leaders it has known
	Term          uint64
	// These are indexes in the group's log: its last entry, the last known to be
	// committed, and the last whose changes are in its keys.
	Last, Commit, Applied uint64
	// LastChange is the leader's time at the last entry applied, and zero if there has been none.
	LastChange time.Time

	Members []Member // itself included, by address
}

// A Member is one address of the group, as another member last heard from it.
type Member struct {
	ID      uint64
	Address string
	Learner bool
	Down    bool
	Silence time.Duration // since it was last heard from; 0 for the member itself
	State   State         // as it last said; empty if it has not been heard from
	Applied uint64        // likewise
}
