package commands

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"winnow/internal/acl"
	"winnow/internal/config"
	"winnow/internal/replication"
)

// This file has the commands that change the users. In a group they run on the leader.

var errNoACLFile = errors.New("This Redis instance is not configured to use an ACL file. Set aclfile, and restart the server.")

const errLeaderChanging replyError = "TRYAGAIN the group's leader is changing, so the users were not changed"

func aclSetUser(c *Runner, args [][]byte) error {
	words := args[3:min(len(args), 3+acl.MaxRules+1)] // one too many is enough to be refused
	size := 0
	for _, word := range words {
		size += len(clipName(word))
	}
	if size > acl.MaxText {
		return acl.ErrTooLarge
	}
	var rules []string
	for _, word := range words {
		rules = append(rules, string(clipName(word)))
	}
	name := string(clipName(args[2]))
	password := c.engine.host.Config().Password
	c.session.changingUsers.Store(true)
	changes, err := c.engine.users.Change(func(old *acl.Users) (*acl.Users, error) { return old.Set(name, rules, password) })
	return c.endUsersChange(changes, err, c.out.OK)
}

func aclDelUser(c *Runner, args [][]byte) error {
	c.session.changingUsers.Store(true)
	changes, err := c.engine.users.Change(func(old *acl.Users) (*acl.Users, error) { return old.Delete(args[2:]) })
	return c.endUsersChange(changes, err, func() { c.out.Int(int64(len(changes.Deleted))) })
}

func aclLoad(c *Runner, _ [][]byte) error {
	path := c.engine.host.Config().ACLFile
	if path == "" {
		return errNoACLFile
	}
	loaded, err := c.engine.users.Read(path)
	if err != nil {
		return fmt.Errorf("%w. The users were not changed", err)
	}
	c.session.changingUsers.Store(true)
	changes, err := c.engine.users.Load(loaded)
	return c.endUsersChange(changes, err, c.out.OK)
}

// endUsersChange follows an attempt to change the users, and calls reply if it has succeeded.
func (c *Runner) endUsersChange(changes acl.Changes, err error, reply func()) error {
	c.followUsers()
	switch {
	case errors.Is(err, replication.ErrOutcomeUnknown):
		c.hangUp = true // an error would say that nothing has changed
		return nil
	case errors.Is(err, replication.ErrNotLeader):
		return errLeaderChanging
	case err != nil:
		return err
	}
	if described := changes.String(); described != "" {
		c.audit("a client changed the users").Str("command", c.cmd.name).Str("changes", described)
	}
	if c.session.fromMember {
		c.out.Insert(len(c.out.Buf), replication.UsersMark(c.session.users.Revision()))
	}
	reply()
	return nil
}

func aclSave(c *Runner, _ [][]byte) error {
	cfg := c.engine.host.Config()
	if cfg.ACLFile == "" {
		return errNoACLFile
	}
	if err := c.engine.users.Save(cfg.ACLFile, cfg.Password); err != nil {
		return fmt.Errorf("There was an error trying to save the ACLs: %w", err)
	}
	c.audit("a client saved the users").Str("file", cfg.ACLFile)
	c.out.OK()
	return nil
}

// configure changes settings. As in Redis, a new requirepass replaces all the default user's passwords.
func (c *Runner) configure(pairs []config.Pair) error {
	var names []string
	for _, p := range pairs {
		names = append(names, strings.ToLower(p.Name))
	}
	replacesPasswords := slices.Contains(names, "requirepass") && c.engine.users.Latest().OverrideRequirePass()
	if replacesPasswords && c.engine.group != nil {
		// The setting is this member's alone, so the others would be left with no password.
		return errors.New("CONFIG SET failed (possibly related to argument 'requirepass') - " +
			"the group's default user has passwords of its own: change them with ACL SETUSER")
	}
	if err := c.engine.host.Configure(pairs, !c.inExec); err != nil {
		return err
	}
	c.audit("a client changed settings").Strs("settings", names)
	if !replacesPasswords {
		return nil
	}
	_, err := c.engine.users.Change(func(old *acl.Users) (*acl.Users, error) { return old.FollowRequirePass(), nil })
	return err
}

// routeUsersChange sends a change of users to the leader. There it runs outside the
// reign, like other commands for operators: it waits for the log, and so for any handover.
func (c *Runner) routeUsersChange(cmd *command, request []byte) disposal {
	if status := c.engine.group.GroupStatus(); status.Leader == status.Address {
		return c.routeLocal(cmd)
	}
	if c.ask(true, false) != forwarded {
		return endsRun
	}
	c.session.changingUsers.Store(true)
	c.forward(request, true)
	c.endsRun = true // what follows must be admitted under the new users
	return forwarded
}
