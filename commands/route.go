package commands

import (
	"errors"
	"slices"

	"winnow/internal/replication"
	"winnow/internal/resp"
)

// This file decides, on a member of a group, where an admitted command runs.
//
// Commands on the keys run on the leader. Everything else runs on the member that
// the client is connected to: commands about that member, and those that change
// the session. The leader is told of the session's settings before each batch of
// forwarded commands, so a client that keeps no state with the leader does not
// notice a change of leader. A transaction is queued here and forwarded whole at EXEC.
//
// Replies must keep their order, and the server relays the forwarded ones after the
// run. So once a run has forwarded a command, it ends before any that it would answer itself.

// routing is the part of a session that only a member of a group uses.
type routing struct {
	router   replication.Router // nil on a lone server
	settings replication.Settings
	// watchedAtLeader says that a WATCH has been forwarded, and is still in force.
	watchedAtLeader bool
	// forwardedExec is a transaction that changes the session, if one was forwarded by the last run.
	forwardedExec *transaction
	// copies is the answer to the WAIT that is about to run.
	copies int
}

// A disposal is what route has done with a command.
type disposal int

const (
	runsHere  disposal = iota
	forwarded          // and so done with
	endsRun            // the command is left for the next run
)

var errMixedTransaction = errors.New("through a follower, a transaction cannot mix commands on keys with commands about the server")

// onKeys reports whether a command must run on the leader.
func (cmd *command) onKeys() bool { return cmd.is(reads|writes|onLeader) || cmd.keys.first > 0 }

// route takes a command, the bytes of its request, and why it was not admitted, if it was not.
func (c *Runner) route(cmd *command, args [][]byte, request []byte, refusal error) disposal {
	s := c.session
	switch {
	case refusal != nil && c.hasForwarded:
		return endsRun
	case refusal != nil:
		return runsHere
	case s.multi != nil && cmd.name == "exec":
		return c.routeExec(s.multi, request)
	case s.multi != nil:
		return c.routeLocal(cmd)
	case cmd.name == "client|tracking" && slices.ContainsFunc(args[2:], func(arg []byte) bool { return is(arg, "BCAST") }):
		return c.routeBroadcast(cmd, args, request)
	case cmd.name == "wait":
		return c.routeWait(args, request)
	case cmd.is(changesUsers):
		return c.routeUsersChange(cmd, request)
	case !cmd.onKeys():
		return c.routeLocal(cmd)
	}
	watches := cmd.name == "watch"
	if d := c.ask(cmd.is(writes), watches || s.tracking != nil && cmd.is(reads|runsScript)); d != forwarded {
		return d
	}
	c.forwardCaching()
	c.forward(request, true)
	if c.engine.monitors.Watched() {
		c.show(cmd, args)
	}
	s.watchedAtLeader = s.watchedAtLeader || watches
	s.useUpCaching(cmd)
	return forwarded
}

// ask returns forwarded if the command is to be forwarded.
func (c *Runner) ask(write, pin bool) disposal {
	c.lastRoute = c.session.router.Route(write, pin)
	switch c.lastRoute {
	case replication.Here:
		return runsHere
	case replication.Forward:
		return forwarded
	}
	return endsRun
}

// routeLocal also lets no command for operators follow one on the keys: a handover
// waits for the runs in progress, and the command may be what waits for the handover.
func (c *Runner) routeLocal(cmd *command) disposal {
	if c.hasForwarded || c.lastRoute == replication.Here && cmd.is(admin) && c.session.multi == nil {
		return endsRun
	}
	return runsHere
}

// routeBroadcast lets the leader answer CLIENT TRACKING with BCAST, since the
// client counts on invalidations from the moment of the reply, without reading a key.
func (c *Runner) routeBroadcast(cmd *command, args [][]byte, request []byte) disposal {
	if c.hasForwarded {
		return endsRun
	}
	if d := c.ask(false, true); d != forwarded {
		return d
	}
	if err := c.runUnanswered(cmd, args); err != nil {
		return runsHere // where it fails again, and is answered
	}
	c.forward(request, true)
	return forwarded
}

func (c *Runner) routeExec(t *transaction, request []byte) disposal {
	s := c.session
	if c.hasForwarded {
		return endsRun
	}
	needsLeader := s.watchedAtLeader || s.watch.Len() > 0 || t.has(func(cmd *command) bool { return cmd.onKeys() || cmd.name == "client|tracking" })
	if t.refused || !needsLeader {
		return runsHere
	}
	changesSession := t.has(func(cmd *command) bool { return cmd.is(setsSession) })
	if d := c.ask(t.writes, s.tracking != nil || changesSession); d != forwarded {
		return d
	}
	err := c.admitTransaction(t)
	if err == nil && t.has(func(cmd *command) bool { return cmd.is(admin | aboutServer) }) {
		err = errMixedTransaction
	}
	if err == nil {
		c.forwardTransaction(t, request)
	} else {
		c.writeError(errExecAbort(err, c.cmd))
	}
	if err == nil && changesSession {
		s.forwardedExec = t
		s.multi = nil // so that it is not emptied for reuse
	}
	s.endTransaction()
	s.useUpCaching(c.cmd)
	c.endsRun = true // what follows must see the session as the transaction leaves it
	return forwarded
}

func (t *transaction) has(fits func(*command) bool) bool {
	return slices.ContainsFunc(t.kinds, fits)
}

func (c *Runner) forwardTransaction(t *transaction, exec []byte) {
	c.forwardCaching()
	c.forward([]byte("MULTI\r\n"), false)
	var request []byte
	for args := range t.queue.All() {
		request = resp.AppendCommand(request[:0], args...)
		c.forward(request, false)
	}
	c.forward(exec, true)
	if c.engine.monitors.Watched() {
		c.showForwarded(t)
	}
}

// forwardCaching repeats a CLIENT CACHING that is in force, just before the command that it is for.
func (c *Runner) forwardCaching() {
	switch s := c.session; {
	case !s.caching:
	case s.tracking.Options().OptIn:
		c.forward([]byte("CLIENT CACHING YES\r\n"), false)
	case s.tracking.Options().OptOut:
		c.forward([]byte("CLIENT CACHING NO\r\n"), false)
	}
}

func (c *Runner) forward(request []byte, keep bool) {
	s := c.session
	s.settings.V3 = s.v3
	s.settings.DB = s.db
	s.settings.Name = s.name
	s.router.Forward(&s.settings, request, keep)
	c.hasForwarded = true
}

// noteTracking keeps the session's settings true after its tracking has changed.
func (s *Session) noteTracking() {
	if s.router == nil {
		return
	}
	if s.tracking == nil {
		s.settings.Tracking = ""
		s.settings.Untracks++
		return
	}
	o := s.tracking.Options()
	words := append([]string{"CLIENT", "TRACKING", "ON"},
		setNames(named{"BCAST", o.Broadcast}, named{"OPTIN", o.OptIn}, named{"OPTOUT", o.OptOut}, named{"NOLOOP", o.NoLoop})...)
	for _, prefix := range o.Prefixes {
		words = append(words, "PREFIX", prefix)
	}
	s.settings.Tracking = string(resp.AppendCommand(nil, words...))
}

// releaseWatches forgets the watched keys, wherever they are watched.
func (s *Session) releaseWatches() {
	s.engine.watches.Release(&s.watch)
	if s.watchedAtLeader {
		s.watchedAtLeader = false
		s.settings.Unwatches++
	}
}

// beginRoutedRun repeats here what a forwarded transaction did to the session, such as a SELECT.
func (c *Runner) beginRoutedRun() {
	s := c.session
	c.tx.Seen = 0
	t := s.forwardedExec
	s.forwardedExec = nil
	if t == nil || !s.router.LastReplyWasArray() {
		return
	}
	for args := range t.queue.All() {
		if cmd := c.resolveQueued(args); cmd.is(setsSession) {
			_ = c.runUnanswered(cmd, args) // the client has had the leader's answer
		}
	}
	s.settings.Revision++
}

// runUnanswered runs a command that changes only the session, and drops its reply.
func (c *Runner) runUnanswered(cmd *command, args [][]byte) error {
	start := len(c.out.Buf)
	c.cmd = cmd
	err := cmd.run(c, args)
	c.out.Buf = c.out.Buf[:min(start, len(c.out.Buf))]
	return err
}

func (c *Runner) endRoutedRun(written uint64) {
	s := c.session
	pinned := s.tracking != nil || s.watchedAtLeader || s.watch.Len() > 0 || s.forwardedExec != nil
	s.router.EndRun(max(written, c.tx.Seen), pinned)
}
