package commands

import (
	"fmt"

	"winnow/internal/acl"
)

// This file has the part of admit that concerns the rights of users.

// A denial is a refusal for lack of a right.
type denial struct {
	user   string
	reason string // command or key, as ACL LOG has it
	object string // its name
}

// Unwrap returns the reply.
func (d *denial) Unwrap() error { return replyError("NOPERM " + d.summary()) }

// summary is what the refused client is told. As in Redis, that does not name a key.
func (d *denial) summary() string {
	if d.reason == "key" {
		return "No permissions to access a key"
	}
	return d.explain()
}

func (d *denial) Error() string { return d.Unwrap().Error() }

func (d *denial) explain() string {
	if d.reason == "key" {
		return fmt.Sprintf("User %s has no permissions to access the '%s' key", d.user, d.object)
	}
	return fmt.Sprintf("User %s has no permissions to run the '%s' command", d.user, d.object)
}

// commandDenial returns nil if the user may run the command. Anyone may run those that sign in and out.
func commandDenial(user *acl.User, cmd *command, args [][]byte) *denial {
	if user.MayRun(cmd.index, args) || cmd.is(beforeAuth) {
		return nil
	}
	return &denial{user: user.Name(), reason: "command", object: cmd.name}
}

func keyDenial(user *acl.User, key []byte) *denial {
	return &denial{user: user.Name(), reason: "key", object: string(clip(key))}
}

// denialFor returns the first right that a user lacks for a command, or nil.
func denialFor(user *acl.User, cmd *command, args [][]byte) *denial {
	first := commandDenial(user, cmd, args)
	cmd.eachKeyUse(args, func(key []byte, use *keyUse) {
		if first == nil && !user.MayUse(key, use.need) {
			first = keyDenial(user, key)
		}
	})
	return first
}

// A keyRule returns why a session may not have that access to a key, or nil.
type keyRule func(s *Session, key []byte, need acl.Access) error

// checkKeyRights is the keyRule of a user who has key patterns.
func checkKeyRights(s *Session, key []byte, need acl.Access) error {
	if s.user.MayUse(key, need) {
		return nil
	}
	return keyDenial(s.user, key)
}

// admitRights returns why a restricted session may not run a command with these arguments, or nil.
func (s *Session) admitRights(cmd *command, args [][]byte) error {
	if s.user == nil || !s.user.MayRun(cmd.index, args) {
		return s.refuseCommand(cmd, args)
	}
	switch {
	case s.keyRule == nil:
		return nil
	case cmd.keys == oneKey:
		return s.keyRule(s, args[1], cmd.uses.first.need)
	}
	var refusal error
	cmd.eachKeyUse(args, func(key []byte, use *keyUse) {
		if refusal == nil {
			refusal = s.keyRule(s, key, use.need)
		}
	})
	return refusal
}

// refuseCommand returns the refusal of a command that is not among the user's, or nil if it needs no right.
func (s *Session) refuseCommand(cmd *command, args [][]byte) error {
	switch {
	case cmd.is(beforeAuth), s.isPreparedByMember(cmd), s.fromMember && cmd.name == "multi":
		// The replies to what a member sends for itself are dropped. Were its MULTI refused, the commands after it would run one by one.
		return nil
	case s.user == nil:
		return errNoAuth
	}
	return commandDenial(s.user, cmd, args)
}

// isPreparedByMember reports whether another member sends a command only to give
// the leader its client's settings. It has checked the client's right to choose them.
func (s *Session) isPreparedByMember(cmd *command) bool {
	if !s.fromMember || s.multi != nil {
		return false
	}
	switch cmd.name {
	case "hello", "unwatch", "client|tracking", "client|caching":
		return true
	case "select":
		// The member's own follows its HELLO. Any other, such as a script's, is the client's.
		return s.last != nil && (s.last.name == "hello" || s.last == cmd)
	}
	return false
}
