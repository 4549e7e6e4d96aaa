package server

import (
	"sync/atomic"
	"time"

	"winnow/commands"
	"winnow/internal/replication"
	"winnow/server/internal/group"
)

const (
	noLeaderText = "the group has no leader that this member can reach, so the command was not run\r\n"
	// errNotLeader goes only to another member, and is the last thing on its connection.
	// It promises that neither the command that it answers nor any later one has run.
	errNotLeader = "-NOTLEADER this member does not lead\r\n"

	// holdPause is how often a held command looks whether the leader admits it.
	holdPause = 2 * time.Millisecond
)

// A router is the part of a connection that only a member of a group has. It implements replication.Router.
//
// A run on the leader enters the reign at its first command on the keys, and
// leaves it with a ticket that the replies wait for. A run elsewhere gathers its
// commands on the keys in a batch, which is relayed afterwards (upstream.go). A run
// that finds no leader, or one that admits nothing now, ends before the command.
//
// In the last two cases the connection is suspended: whoever serves it must call
// proceed, which may wait long, and then run the rest of the input. The event
// loop leaves that to a goroutine.
//
// All the fields but the atomic ones belong to whoever is serving the connection.
type router struct {
	conn       *conn
	member     *group.Member
	fromMember bool
	hasLed     bool // this member has been found to lead while the connection was open

	// pinnedTo is the view whose leader holds state of the session, or nil.
	pinnedTo atomic.Pointer[group.View]
	// relayBytes is the memory of the reply that is being read from the leader, if it is large.
	relayBytes atomic.Int64

	// These describe the last run.
	view      *group.View
	route     replication.Route // 0 until one is chosen
	held      bool              // a command got the route Later
	heldWrite bool
	unpin     bool // the session has no state with the leader once the batch is relayed
	ticket    group.Ticket
	batch     forwardBatch
	suspended bool

	upstream     *upstream // nil until a command is forwarded
	lastWasArray bool
	wait         *copiesWait // nil unless a WAIT is under way here
}

// A routedConn is the commands.Conn of a member's client.
type routedConn struct {
	*conn
	*router
}

func (r *router) FromMember() bool        { return r.fromMember }
func (r *router) LastReplyWasArray() bool { return r.lastWasArray }

func (r *router) beginRun() {
	r.route = 0
	r.held = false
	r.ticket = group.Ticket{}
}

func (r *router) Route(write, pin bool) replication.Route {
	if r.route == 0 {
		r.route = r.choose(write)
	} else if r.route == replication.Here && write && !r.view.Reign.Admits(true) {
		return r.hold(write)
	}
	if r.route == 0 {
		return r.hold(write)
	}
	if pin && r.pinnedTo.Load() == nil {
		r.pinnedTo.Store(r.view)
		if r.member.View() != r.view {
			r.conn.Kill() // closePinnedClients may have passed this connection already
		}
	}
	return r.route
}

func (r *router) hold(write bool) replication.Route {
	r.held = true
	r.heldWrite = write
	return replication.Later
}

// choose returns 0 if the command must wait.
func (r *router) choose(write bool) replication.Route {
	r.view = r.member.View()
	r.hasLed = r.hasLed || r.view.Reign != nil
	pinned := r.pinnedTo.Load()
	switch {
	case pinned != nil && pinned != r.view:
		r.conn.Kill()
		return 0
	case r.view.Leader == "":
		return 0
	case r.view.Reign == nil && r.fromMember:
		return 0 // nothing is forwarded twice
	case r.view.Reign == nil:
		return replication.Forward
	case r.view.Reign.Enter(write):
		return replication.Here
	}
	return 0
}

func (r *router) Forward(settings *replication.Settings, request []byte, keep bool) {
	r.batch.add(settings, request, keep)
}

func (r *router) EndRun(position uint64, pinned bool) {
	if r.route == replication.Here {
		r.ticket = r.view.Reign.Leave(position)
	}
	r.unpin = !pinned
}

// suspends reports whether the connection is suspended after a run with that outcome.
func (r *router) suspends(o commands.Outcome) bool {
	r.suspended = r.held || r.waitsForCopies() || !r.batch.empty() || o.More && !r.ticket.Ready()
	return r.suspended
}

// commit reports whether the last run's replies may be sent.
func (r *router) commit() bool {
	if !r.ticket.Await() {
		return false
	}
	if r.batch.empty() {
		r.unpinIfDue()
	}
	return true
}

func (r *router) unpinIfDue() {
	if !r.unpin || r.pinnedTo.Load() == nil {
		return
	}
	r.pinnedTo.Store(nil)
	if r.upstream != nil && r.upstream.settings.Tracking != "" {
		r.dropUpstream() // or invalidations would go on coming
	}
}

// proceed does what a suspended connection waits for, after its last run has been answered.
func (r *router) proceed() {
	r.suspended = false
	r.ticket = group.Ticket{}
	c := r.conn
	c.hold() // so that it does not count as idle
	switch {
	case c.hungUp || c.killed.Load():
	case !r.batch.empty():
		r.relay()
		r.unpinIfDue()
	case r.waitsForCopies():
		r.awaitCopies()
	case r.held:
		r.awaitRoute()
	}
	r.batch.reset()
}

// awaitRoute returns when the held command is worth trying again, or has been refused.
// It waits as long as this member leads, and for group.HoldLimit while nobody does.
func (r *router) awaitRoute() {
	for !r.conn.killed.Load() {
		v := r.member.View()
		// A member that has just stopped leading says so at once: the forwarder does not wait out a slow election.
		if !r.fromMember || !r.hasLed {
			v = r.awaitLeader(nil, time.Now().Add(group.HoldLimit))
		}
		switch {
		case r.fromMember && (v == nil || v.Reign == nil):
			r.refuse(errNotLeader)
			return
		case v == nil:
			r.refuseForNoLeader()
			return
		case v.Reign == nil || v.Reign.Admits(r.heldWrite):
			return
		}
		select {
		case <-v.Context().Done():
		case <-time.After(holdPause):
		}
	}
}

// awaitLeader returns a view with a leader, other than past, or nil at the deadline.
func (r *router) awaitLeader(past *group.View, deadline time.Time) *group.View {
	for {
		v := r.member.View()
		if v.Leader != "" && v != past {
			return v
		}
		select {
		case <-v.Context().Done():
		case <-time.After(time.Until(deadline)):
			return nil
		}
	}
}

// refuse answers the next command with an error, and closes the connection, since later ones would wait as long.
func (r *router) refuse(reply string) {
	r.conn.answer(commands.Outcome{Replies: []byte(reply), HangUp: true})
}

// refuseForNoLeader uses the code after which the client's kind of library looks for another server.
func (r *router) refuseForNoLeader() {
	code := "-MASTERDOWN "
	if r.conn.server.cluster != nil {
		code = "-CLUSTERDOWN "
	}
	r.refuse(code + noLeaderText)
}
