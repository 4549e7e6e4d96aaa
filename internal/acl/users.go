package acl

import (
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
)

// MaxText bounds the lines of all users together, and so their memory.
const MaxText = 1 << 20

// ErrTooLarge refuses what would pass MaxText.
var ErrTooLarge = errors.New("The rules of all users may take at most 1 MiB together")

var (
	errDeleteDefault = errors.New("The 'default' user cannot be removed")
	errRequirePass   = errors.New("The default user cannot be nopass while requirepass is set: clear that setting first")
)

// Users is a set of users, which always has the default one.
type Users struct {
	catalog *Catalog
	byName  map[string]*User
	// revision counts the changes that a group has made.
	revision uint64
	// provisional says that this member is not level with its group, whose users may be others by now.
	provisional bool
}

// newUsers returns a set of only the default user, who may do anything.
func newUsers(catalog *Catalog) *Users {
	u := &User{name: DefaultName, enabled: true, noPassword: true, allKeys: true, allChannels: true, startsWithAll: true}
	u.finish(catalog)
	return &Users{catalog: catalog, byName: map[string]*User{DefaultName: u}}
}

func (us *Users) clone() *Users {
	next := *us
	next.byName = maps.Clone(us.byName)
	return &next
}

// Revision returns how many changes the group had made, as of these users. It is 0 on a lone server.
func (us *Users) Revision() uint64 { return us.revision }

// Names returns the users' names, in order.
func (us *Users) Names() []string { return slices.Sorted(maps.Keys(us.byName)) }

// Get returns a user as clients meet it under the setting requirepass, or nil.
func (us *Users) Get(name, requirePass string) *User {
	u := us.byName[name]
	if u == nil {
		return nil
	}
	return u.withRequirePass(requirePass)
}

// AreOpen reports whether a client is the default user without giving a password.
func (us *Users) AreOpen(requirePass string) bool {
	u := us.byName[DefaultName]
	return requirePass == "" && u.enabled && u.noPassword
}

// Set returns the users with one made or changed by rules, as ACL SETUSER does.
func (us *Users) Set(name string, rules []string, requirePass string) (*Users, error) {
	if err := checkName(name); err != nil {
		return nil, err
	}
	stored := us.byName[name]
	if stored == nil {
		stored = &User{name: name, id: rand.Uint64()}
	}
	shown := stored.withRequirePass(requirePass)
	u, err := editor{catalog: us.catalog}.edit(shown, rules)
	if err != nil {
		return nil, err
	}
	if u.enabled && u.withRequirePass(requirePass) != u {
		return nil, errRequirePass
	}
	if shown != stored && slices.Equal(u.hashes, shown.hashes) {
		u = u.withoutOwnPassword() // the rules left the password alone, so it goes on following the setting
	}
	next := us.clone()
	next.byName[name] = u
	return next, next.checkSize()
}

func (u *User) withoutOwnPassword() *User {
	next := *u
	next.noPassword = true
	next.hashes = nil
	next.line = next.describe()
	return &next
}

// OverrideRequirePass reports whether the default user has passwords of its own, so that the setting has no effect.
func (us *Users) OverrideRequirePass() bool { return !us.byName[DefaultName].noPassword }

// FollowRequirePass returns the users with the default one's own passwords dropped, so that the setting counts again.
func (us *Users) FollowRequirePass() *Users {
	next := us.clone()
	next.byName[DefaultName] = us.byName[DefaultName].withoutOwnPassword()
	return next
}

// Delete returns the users without those named, as ACL DELUSER does.
func (us *Users) Delete(names [][]byte) (*Users, error) {
	next := us.clone()
	for _, name := range names {
		if string(name) == DefaultName {
			return nil, errDeleteDefault
		}
		delete(next.byName, string(name))
	}
	return next, nil
}

// Replace returns the users of a file in place of us. A user that is in both keeps its connections.
func (us *Users) Replace(loaded *Users) *Users {
	next := us.clone()
	clear(next.byName)
	for name, fromFile := range loaded.byName {
		u := *fromFile
		u.id = rand.Uint64()
		if old := us.byName[name]; old != nil {
			u.id = old.id
		}
		next.byName[name] = &u
	}
	return next
}

func (us *Users) checkSize() error {
	size := 0
	for _, u := range us.byName {
		size += len(u.line) + 1
	}
	if size > MaxText {
		return ErrTooLarge
	}
	return nil
}

// Changes are the names of the users in which two sets differ, in order.
type Changes struct{ Added, Changed, Deleted []string }

// ChangesSince compares the users with older ones.
func (us *Users) ChangesSince(old *Users) (c Changes) {
	for _, name := range us.Names() {
		switch before := old.byName[name]; {
		case before == nil:
			c.Added = append(c.Added, name)
		case before.line != us.byName[name].line:
			c.Changed = append(c.Changed, name)
		}
	}
	for _, name := range old.Names() {
		if us.byName[name] == nil {
			c.Deleted = append(c.Deleted, name)
		}
	}
	return c
}

// String is like "added ann, bob; deleted eve". It is empty if nothing has changed.
func (c Changes) String() string {
	var parts []string
	describe := func(verb string, names []string) {
		if len(names) > 0 {
			parts = append(parts, verb+" "+strings.Join(names, ", "))
		}
	}
	describe("added", c.Added)
	describe("changed", c.Changed)
	describe("deleted", c.Deleted)
	return strings.Join(parts, "; ")
}
