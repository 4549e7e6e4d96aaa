package commands

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"winnow/internal/slots"
)

// This file has the part of admit that concerns a cluster's slots.
//
// A run admits its commands under the slots.Service that was in force when it began.
// That may be replaced before a command has its locks, but not, for its slot, while it has
// them. So once a command has its locks, it looks whether the service is still the
// same. If not, it lets go without having done anything, and is left for the next run.
//
// A command on slots that are held, at the end of a move, is left too. The server
// starts the next run when the service has changed, and meanwhile serves other clients.

// holdLimit is how long slots may be held before commands on them are refused.
const holdLimit = 2 * time.Second

const (
	errCrossSlot   replyError = "CROSSSLOT Keys in request don't hash to the same slot"
	errUnserved    replyError = "CLUSTERDOWN Hash slot not served"
	errHeldTooLong replyError = "CLUSTERDOWN The cluster is down: slots are on their way between two groups, and one of them does not answer"

	errNoClusterScript replyError = "ERR Can not run script on cluster, 'no-cluster' flag is set."
)

var (
	// errHeld is admit's answer for a command that must wait.
	errHeld = errors.New("the slot is on its way to another group")
	// errRunAgain is a handler's answer if it has found the service changed, and has done nothing.
	errRunAgain = errors.New("the slots have changed")
)

// A redirect is the refusal of a command that belongs elsewhere.
type redirect struct {
	slot    uint16
	address string
}

func (r redirect) Error() string { return "MOVED " + strconv.Itoa(int(r.slot)) + " " + r.address }

// Unwrap returns the reply.
func (r redirect) Unwrap() error { return replyError(r.Error()) }

// A clusterHost is a Host that may be part of a cluster. It returns nil if it is not.
type clusterHost interface{ Cluster() slots.Cluster }

// A holder is a Conn that can put off its next run, until released is closed or the deadline has come.
type holder interface {
	HoldUntil(released <-chan struct{}, deadline time.Time)
}

// A slotView is how a cluster stood when a run began.
type slotView struct {
	service *slots.Service // nil without cluster-enabled
	leader  string         // empty unless another member is known to lead
}

func (c *Runner) viewSlots() {
	c.service = c.engine.cluster.Service()
	address, isSelf := c.engine.cluster.Leader()
	c.leader = address
	if isSelf {
		c.leader = ""
	}
}

// slotsChanged is asked with the locks held.
func (c *Runner) slotsChanged() bool {
	return c.service != nil && c.service != c.engine.cluster.Service()
}

// A slotUse is the slots that some commands use.
type slotUse struct {
	slot         uint16
	one, several bool
	allKeys      bool // a command is about the whole keyspace
}

func (u *slotUse) add(cmd *command, args [][]byte) {
	u.allKeys = u.allKeys || cmd.is(locksAll|scans)
	cmd.keys.each(args, func(key []byte) {
		slot := slots.Of(key)
		u.several = u.several || u.one && slot != u.slot
		u.slot = slot
		u.one = true
	})
}

// admitSlots returns why a command may not run on this server now, or nil.
func (c *Runner) admitSlots(cmd *command, args [][]byte) error {
	if cmd.keys == oneKey {
		return c.admitSlot(slots.Of(args[1]))
	}
	var use slotUse
	if t := c.session.multi; t != nil && cmd.name == "exec" && !t.refused {
		use = t.slots
	}
	use.add(cmd, args)
	switch {
	case use.several:
		return errCrossSlot
	case use.allKeys && c.leader == "" && !c.service.HeldSince.IsZero():
		return c.heldOrDown()
	case use.one:
		return c.admitSlot(use.slot)
	}
	return nil
}

func (c *Runner) admitSlot(slot uint16) error {
	served := c.service.Served.Has(slot)
	if served && c.leader == "" {
		return nil
	}
	address := c.leader
	switch held := c.service.Held.Has(slot); {
	case held && c.leader == "":
		return c.heldOrDown()
	case !held && !served:
		if owner := c.engine.cluster.Owner(slot); owner != "" {
			address = owner
		}
	}
	if address == "" {
		return errUnserved
	}
	return redirect{slot, clientSpelling(address)}
}

func (c *Runner) heldOrDown() error {
	if time.Since(c.service.HeldSince) >= holdLimit {
		return errHeldTooLong
	}
	return errHeld
}

// hold ends the run before a command for which admit has returned errHeld.
func (c *Runner) hold() {
	c.endsRun = true
	if conn, ok := c.session.conn.(holder); ok {
		conn.HoldUntil(c.service.Replaced, c.service.HeldSince.Add(holdLimit))
	}
}

// isAboutSlots reports whether a refusal is one that cluster clients act on, and so must reach them as it is.
func isAboutSlots(err error) bool {
	_, isRedirect := errors.AsType[redirect](err)
	return isRedirect || errors.Is(err, errHeld) || errors.Is(err, errCrossSlot) || errors.Is(err, errUnserved) || errors.Is(err, errHeldTooLong)
}

// admitScriptSlots returns why a script may not call a command whose locks it holds. It can neither wait nor be sent elsewhere.
func (s *scriptServer) admitScriptSlots(cmd *command, args [][]byte) error {
	c := s.c
	c.viewSlots()
	var own slotUse
	own.add(cmd, args)
	all := s.slots
	all.add(cmd, args)
	switch {
	case own.several:
		return fmt.Errorf("Command '%s' in script attempted to access keys that don't hash to the same slot", cmd.name)
	case own.one && !c.service.Served.Has(own.slot) && (!s.slots.one || s.slots.slot != own.slot):
		if !c.service.Held.Has(own.slot) && c.engine.cluster.Owner(own.slot) == "" {
			return errors.New("Script attempted to access a slot not served")
		}
		return errors.New("Script attempted to access a non local key in a cluster node")
	case all.several:
		return errors.New("Script attempted to access keys that do not hash to the same slot")
	case own.allKeys && !c.service.HeldSince.IsZero():
		return errors.New("Script attempted to access all keys while slots are moving")
	}
	s.slots = all
	return nil
}

// SlotsGone tells clients that track or watch keys that the group has stopped serving some slots.
func (e *Engine) SlotsGone(set *slots.Set) {
	e.watches.ChangedWhere(func(key string) bool { return set.Has(slots.Of([]byte(key))) })
	e.tracker.Flushed() // keys that are absent are cached too, and no deletion would tell of them
	e.tracker.Deliver()
}

// A misconfiguredHost is a Host that may hold data which its settings do not let it serve. It counts as loading then.
type misconfiguredHost interface{ Misconfigured() error }

func (e *Engine) whyLoading() error {
	if host, ok := e.host.(misconfiguredHost); ok && host.Misconfigured() != nil {
		return host.Misconfigured()
	}
	return errLoading
}
