// Package cluster makes a group, or a lone server, one of several that share out the slots.
//
// There is no coordinator. Each group's own log says which slots it owns, in a note of the
// store (slots.State), and only its leader changes that. Every process polls every other
// group for routes, and the claim with the higher epoch wins. A stale route costs a redirect,
// never a wrong answer, since a command runs only where its slot is served, under the key's lock.
//
//	Node      a process's part: the state, and which slots are served    node.go, admin.go, tend.go
//	routes    what it has heard of the other groups                      routes.go, poll.go
//	export    the source's side of a move                                export.go, spool.go
//	receiver  the target's side                                          receive.go
//	recovery  what mends a group that has lost part of its log           recovered.go
//	bus       the connections between groups                             bus.go
//
// # A move
//
// A move takes a range of slots, and a group is in one at a time. The source drives
// it. "Logs" below means that the change is synced on a majority before anyone is told.
//
//  1. The source logs the move, under a new attempt number. The target logs it too, unless
//     it lacks the memory or has heard of a later attempt.
//  2. The source sends the keys, and then their changes, while it goes on serving
//     them. The target puts it all through its own log, and keeps the keys hidden.
//  3. When few changes are left, the source holds commands on the slots and sends the rest.
//     The target logs that it is ready. From then on it holds them too, and never gives up unasked.
//  4. The source logs that it has given the slots, with a new epoch. This decides the move.
//  5. The source repeats that until the target has logged its claim. It then
//     redirects the held commands, and deletes its keys.
//
// Any failure, flush or change of the source's leader before step 4 abandons the attempt, and
// the source repeats that instead. Whichever member leads the source finds in its log which
// of the two to repeat. So at every moment at most one group serves a slot, and it has all the keys.
package cluster

import (
	"context"
	"net"
	"time"

	"winnow/internal/slots"
)

// A Host is what a Node needs of the server around it.
type Host interface {
	// Lead returns nil unless this server leads its group, and has loaded its data.
	Lead() Tenure
	// Leader is as in slots.Cluster. A lone server gives its setting announce, which may be empty.
	Leader() (address string, isSelf bool)
	// Describe returns this server's address, and its group without an ID. A lone server returns zero values.
	Describe() (address string, group slots.Group)
	// Dial connects to another group's member, over TLS where that is on.
	Dial(ctx context.Context, address string) (net.Conn, error)
	// SlotsGone tells that the group has stopped serving some slots. No lock is held.
	SlotsGone(set *slots.Set)
}

// A Tenure is one unbroken time of leading. Once it has ended, each of its methods fails.
type Tenure interface {
	// Context is cancelled at its end, or soon after.
	Context() context.Context
	// Check returns an error if it has ended. Changes made under the same hold of the
	// store's locks as a Check that passed are committed in this tenure or not at all.
	Check() error
	// Write runs change, which returns the journal's position after its transaction. commit
	// waits until the log has it as firmly as a client's write. With bulk, change first waits while the log lags.
	Write(bulk bool, change func() (position uint64)) (commit func() error, _ error)
	// Sync returns once all changes so far are synced on a majority.
	Sync() error
	// SyncSoon has the members sync without holding up clients, so that a later Sync is short.
	SyncSoon()
}

const (
	// pollPeriod is how often a process asks each other group for its news.
	pollPeriod = 250 * time.Millisecond
	// silence is how long a group may go unheard before it counts as down.
	silence = 2 * time.Second
	// tendPeriod is how often a leader looks for unfinished work.
	tendPeriod = 50 * time.Millisecond
)
