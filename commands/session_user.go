package commands

import (
	"sync/atomic"

	"winnow/internal/acl"
)

// This file ties a session to its user.
//
// A session holds a login, and a copy of what that gives under the engine's present
// users. At the start of each run it compares one pointer, and renews the copy if the
// users have been replaced. So a user who may do anything costs a command two tests of a flag.
//
// Whoever replaces the users also looks at every session, so that an idle one is closed
// when its user goes. Both sides call confirmLogin, which is why the login is atomic.

// identity is the part of a session that says who the client is.
type identity struct {
	// login is acl.Anonymous until the client has signed in.
	login atomic.Pointer[acl.Login]
	// changingUsers says that the client awaits the reply to a change of users. If that
	// deletes its own, it is left to hang up by itself, after the reply.
	changingUsers atomic.Bool

	// The rest belong to the runner.
	users *acl.Users // what the fields below were worked out from
	user  *acl.User  // nil if the login does not hold
	// restricted says that admit must check the client's rights, and keyRule is nil if it may use any key.
	restricted bool
	keyRule    keyRule
	// queueNeedsCheck says that the rights have changed since MULTI.
	queueNeedsCheck bool

	// fromMember says that another member forwards a client's commands on this connection. forwardedFor is that client's address.
	fromMember   bool
	forwardedFor string
}

// guest reports whether the client has yet to give a password that is required.
func (s *Session) guest() bool {
	return s.login.Load() == acl.Anonymous && !s.users.AreOpen(s.engine.host.Config().Password)
}

// userName may be called on any goroutine.
func (s *Session) userName() string { return s.login.Load().Name() }

// address returns where the client is, even if it has come through another member.
func (s *Session) address() string {
	if s.forwardedFor != "" {
		return s.forwardedFor
	}
	remote, _ := s.conn.Addrs()
	return remote
}

// signOut gives the session the login of a new connection.
func (s *Session) signOut() {
	users := s.engine.users.ForSignIn()
	switch {
	case s.fromMember:
		s.setLogin(acl.Default, users) // the member names the user before its first command
	case users.AreOpen(s.engine.host.Config().Password):
		s.setLogin(users.Confirm(acl.Unchallenged), users)
	default:
		s.setLogin(acl.Anonymous, users)
	}
}

func (s *Session) setLogin(login *acl.Login, users *acl.Users) {
	old := s.login.Swap(login)
	if s.tracking != nil && s.tracking.Options().Broadcast && old.Name() != login.Name() {
		s.engine.tracker.InvalidateAll(s.id) // it will not hear of the keys that only the old user may read
	}
	s.adopt(users)
}

// adopt works out the session's rights under users.
func (s *Session) adopt(users *acl.Users) {
	login := s.login.Load()
	s.users = users
	s.user = users.Find(login)
	if s.user == nil || s.user.MayUseAllKeys() {
		s.setKeyRule(nil)
	} else {
		s.setKeyRule(checkKeyRights)
	}
	if s.router != nil {
		s.settings.Login = login.String()
		s.settings.Address = s.address()
	}
}

func (s *Session) setKeyRule(rule keyRule) {
	s.keyRule = rule
	s.restricted = rule != nil || s.user == nil || !s.user.MayRunAll()
	s.queueNeedsCheck = s.multi != nil
}

// confirmLogin reports false if the client has signed in, and its login does not hold under users.
func (s *Session) confirmLogin(users *acl.Users) bool {
	login := s.login.Load()
	if login == acl.Anonymous {
		return true
	}
	confirmed := users.Confirm(login)
	if confirmed == nil && login == acl.Unchallenged {
		confirmed = acl.Anonymous // it came before this member knew to ask for a password, and may yet give one
	}
	if confirmed != nil {
		s.login.CompareAndSwap(login, confirmed) // unless the client has signed in anew
	}
	return confirmed != nil
}

// followUsers brings the session's rights up to date. It hangs up if the session's user is gone.
func (c *Runner) followUsers() {
	s := c.session
	if s.changingUsers.Load() {
		s.changingUsers.Store(false) // first, so that a change which skipped the session is seen below
	}
	users := c.engine.users.Latest()
	if users == s.users {
		return
	}
	if !s.confirmLogin(users) && !s.fromMember { // a member's commands are refused, and it closes its client itself
		c.hangUp = true
	}
	s.adopt(users)
}

// usersChanged acts on the sessions when the users have been replaced. It may run under the store's locks.
func (e *Engine) usersChanged(old, users *acl.Users) {
	monitor := e.catalog.byName["monitor"]
	for _, s := range e.clients() {
		before := old.Find(s.login.Load())
		holds := s.confirmLogin(users)
		user := users.Find(s.login.Load())
		losesMonitor := e.monitors.Has(s.id) && (user == nil || !user.MayRun(monitor.index, nil))
		switch {
		case !holds && !s.changingUsers.Load(), losesMonitor:
			s.unlist()
			s.conn.Kill()
		case before != user && (before == nil || user == nil || before.KeyRules() != user.KeyRules()):
			e.tracker.InvalidateAll(s.id) // it may have cached keys that it will no longer hear of
		}
	}
}

// mayHearOf reports whether a broadcast may name a key to the client. Any goroutine may call it.
func (s *Session) mayHearOf(key string) bool {
	user := s.engine.users.Current().Find(s.login.Load())
	return user != nil && (user.MayUseAllKeys() || user.MayUse([]byte(key), acl.Read))
}
