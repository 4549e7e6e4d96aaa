package commands

import "winnow/internal/vfs"

// This file decides whether a command may run. It is the only place that does,
// and every way of running a command comes through it before any lock is taken:
//
//   - A single command is checked by admit.
//   - A batch, or a run of repeats, has one name and one key. What admit says
//     of its first command therefore holds for the rest.
//   - A spread batch has one name and many keys. Its first command is checked by
//     admit, and each further key by admitKey. The batch ends before a key that
//     is refused, so that the command comes to admit by itself and is answered in turn.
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
	case cmd.is(writes):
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
	var previous *command
	for _, cmd := range t.commands {
		if cmd == previous {
			continue
		}
		if err := c.admitCommand(cmd); err != nil {
			return err
		}
		previous = cmd
	}
	if c.engine.keyRules == nil {
		return nil // there is no need to parse the queue twice
	}
	for i, args := range t.queue.All() {
		if err := c.admitKeys(t.commands[i], args); err != nil {
			return err
		}
	}
	return nil
}
