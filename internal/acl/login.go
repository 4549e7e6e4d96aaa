package acl

import (
	"strconv"
	"strings"
)

// A Login says whom a connection has signed in as. It never changes once made.
//
// A login lasts as long as its user exists, whatever becomes of the user's
// passwords. A provisional one is the exception. It was granted by a member that
// was not level with its group, and so perhaps for a password that the group has
// dropped. It keeps the password's hash, and holds only where that still signs the
// user in, until users that are not provisional have confirmed it.
type Login struct {
	name        string
	id          uint64 // of the user, unless provisional
	provisional bool
	hash        string // if provisional; empty if no password was given
}

// Anonymous stands for a client that has not signed in. It holds only while the default user needs no password.
var Anonymous = &Login{name: DefaultName, provisional: true}

// Unchallenged is what Confirm takes to sign in a client that no password was asked of.
var Unchallenged = &Login{name: DefaultName, provisional: true}

// Default is the default user's login, once granted for good.
var Default = &Login{name: DefaultName}

// Name returns the user's name.
func (l *Login) Name() string { return l.name }

// SignIn returns nil if the user is unknown or off, or the password is wrong.
func (us *Users) SignIn(name string, password []byte, requirePass string) *Login {
	hash := Hash(password) // first, so that an unknown name takes as long
	u := us.Get(name, requirePass)
	if u == nil || !u.accepts(hash) {
		return nil
	}
	return us.Confirm(&Login{name: name, provisional: true, hash: hash})
}

// Find returns the user of a login, or nil if the login does not hold.
func (us *Users) Find(l *Login) *User {
	u := us.byName[l.name]
	switch {
	case u == nil:
		return nil
	case l.provisional && u.accepts(l.hash), !l.provisional && u.id == l.id:
		return u
	}
	return nil
}

// Confirm returns the login that takes the place of l under these users, or nil if l does not hold.
func (us *Users) Confirm(l *Login) *Login {
	u := us.Find(l)
	switch {
	case u == nil:
		return nil
	case !l.provisional || us.provisional:
		return l
	case u.name == DefaultName:
		return Default
	}
	return &Login{name: u.name, id: u.id}
}

// String returns the login as a follower tells it to the leader: "name id", or "name #hash" if it is provisional.
func (l *Login) String() string {
	if l.provisional {
		return l.name + " #" + l.hash
	}
	return l.name + " " + strconv.FormatUint(l.id, 10)
}

// ParseLogin reads what String wrote. Other text gives a login that never holds.
func ParseLogin(text string) *Login {
	name, proof, _ := strings.Cut(text, " ")
	if hash, provisional := strings.CutPrefix(proof, "#"); provisional {
		return &Login{name: name, provisional: true, hash: hash}
	}
	id, err := strconv.ParseUint(proof, 10, 64)
	if err != nil {
		return &Login{}
	}
	return &Login{name: name, id: id}
}
