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
//
// A rule about commands belongs in admitCommand, and one about keys is a keyRule.
// A command may be checked more than once, so a rule must change nothing. No
// lock is held, so what a rule has seen may change before the command runs.

// A keyRule returns why a session may not use a key in a command, or nil.
type keyRule func(s *Session, cmd *command, key []byte) error

// admit returns why a command may not run now with these arguments, or nil.
func (c *Runner) admit(cmd *command, args [][]byte) error {
	if err := c.admitCommand(cmd); err != nil {
		return err
	}
	if c.engine.keyRules == nil {
		return nil
	}
	return c.admitKeys(cmd, args)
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
		return errLoading
	case c.session.multi != nil && cmd.is(notInMulti):
		return errNoMulti
	case c.session.subscriber != nil && !c.session.v3:
		return admitWhileSubscribed(cmd)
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

// admitKeys returns the first refusal of any key in args.
func (c *Runner) admitKeys(cmd *command, args [][]byte) error {
	var refusal error
	cmd.keys.each(args, func(key []byte) {
		if refusal == nil {
			refusal = c.admitKey(cmd, key)
		}
	})
	return refusal
}

// admitKey applies the engine's key rules to one key of a command.
func (c *Runner) admitKey(cmd *command, key []byte) error {
	for _, rule := range c.engine.keyRules {
		if err := rule(c.session, cmd, key); err != nil {
			return err
		}
	}
	return nil
}

// admitTransaction returns why one of the queued commands may no longer run, or nil.
func (c *Runner) admitTransaction(t *transaction) error {
	for _, cmd := range t.kinds {
		if err := c.admitCommand(cmd); err != nil {
			return err
		}
	}
	if c.engine.keyRules == nil {
		return nil // there is no need to parse the queue twice
	}
	for args := range t.queue.All() {
		if err := c.admitKeys(c.resolveQueued(args), args); err != nil {
			return err
		}
	}
	return nil
}
