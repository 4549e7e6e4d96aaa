package commands

import "winnow/internal/vfs"

// This file decides whether a command may run. It is the only place that does,
// and every way of running a command comes through it before any lock is taken:
//
//   - A single command, or the first of a batch, is checked by admit.
//   - Each further command of a batch is checked by mayJoin, which asks admit. The
//     batch ends before one that is refused, so that it comes to admit again by
//     itself and is answered in turn.
//   - Only commands that repeat the name and the key of the one before, and differ
//     in an item, are not checked again. So no rule may depend on an item.
//   - A queued command is checked by admit when it is queued, and by
//     admitTransaction when EXEC arrives, since the answer may have changed.
//   - A command that a script calls is checked by admitAnywhere and admitScriptSlots. It is the one case in which locks are held.
//
// A rule about the server's or the session's state belongs in admitCommand. The user's
// rights are checked by admitRights, and only for a session that lacks some. A command
// may be checked more than once, so a rule must leave no trace: whoever answers with a
// refusal notes it. What a rule has seen may change before the command runs.

// admit returns why a command may not run now with these arguments, or nil.
func (c *Runner) admit(cmd *command, args [][]byte) error {
	err := c.admitAnywhere(cmd, args)
	if err != nil || c.service == nil {
		return err
	}
	return c.admitSlots(cmd, args)
}

// admitAnywhere applies all the rules but those about a cluster's slots.
func (c *Runner) admitAnywhere(cmd *command, args [][]byte) error {
	if err := c.admitCommand(cmd); err != nil {
		return err
	}
	if !c.session.restricted {
		return nil
	}
	return c.session.admitRights(cmd, args)
}

// mayJoin reports whether a command may join the batch that is being gathered.
func (c *Runner) mayJoin(cmd *command, args [][]byte) bool {
	if c.admit(cmd, args) != nil {
		return false
	}
	if c.session.router == nil {
		return true
	}
	// The batch's first command runs here, so none of this run is forwarded.
	if c.route(cmd, args, nil, nil) != runsHere {
		c.endsRun = true
		return false
	}
	return true
}

// admitCommand applies the rules that do not depend on the arguments.
func (c *Runner) admitCommand(cmd *command) error {
	host := c.engine.host
	switch {
	case c.session.parser.Guest && !cmd.is(beforeAuth):
		return errNoAuth
	case host.Loading() && !cmd.is(duringLoad):
		return c.engine.whyLoading()
	case cmd.is(admin) && c.lacksGroupsUsers(cmd):
		return errLoading
	case c.session.multi != nil && (cmd.is(notInMulti) || cmd.is(changesUsers) && c.engine.group != nil):
		return errNoMulti
	case c.session.subscriber != nil && !c.session.v3:
		return admitWhileSubscribed(cmd)
	case c.session.monitoring && cmd.is(reads|writes):
		return errMonitorUsesKeys
	case c.engine.follows():
		return c.admitOnReplica(cmd)
	case cmd.is(writes) && !cmd.is(runsScript): // a script is refused only the writes that it calls
		if err := host.WriteError(); err != nil {
			return refuseWrite(cmd, err)
		}
	}
	return nil
}

// refuseWrite returns the refusal for a log that cannot be written. It lets deletes
// through on a full disk, which could otherwise never be made to hold the data again.
func refuseWrite(cmd *command, cause error) error {
	if cmd.is(onlyDeletes) && vfs.IsFull(cause) {
		return nil
	}
	return errMisconf(cause)
}

// lacksGroupsUsers reports whether a command for operators must wait until this member has
// loaded its group's users, which may forbid it. No leader checks such a command again.
func (c *Runner) lacksGroupsUsers(cmd *command) bool {
	if c.engine.group == nil || cmd.name == "group|status" { // which is how one follows the loading
		return false
	}
	known := c.engine.users.AwaitKnown()
	c.followUsers()
	return !known
}

// admitTransaction returns why one of the queued commands may no longer run, or nil.
func (c *Runner) admitTransaction(t *transaction) error {
	for _, cmd := range t.kinds {
		if err := c.admitCommand(cmd); err != nil {
			return err
		}
	}
	s := c.session
	if !s.restricted || !s.queueNeedsCheck {
		return nil // there is no need to parse the queue twice
	}
	for args := range t.queue.All() {
		if err := s.admitRights(c.resolveQueued(args), args); err != nil {
			c.noteDenial(err, "multi")
			return err
		}
	}
	s.queueNeedsCheck = false
	return nil
}
