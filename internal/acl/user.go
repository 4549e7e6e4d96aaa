package acl

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"slices"
	"strings"

	"winnow/internal/glob"
)

// DefaultName names the user that a connection starts as. It cannot be deleted.
const DefaultName = "default"

// Access is what a command does with a key, or what a pattern allows. A command
// that only learns of a key's existence, type or size needs none, and so any pattern that matches.
type Access uint8

// The kinds of access.
const (
	Read Access = 1 << iota
	Write
)

// A User is a name with its passwords and rights.
type User struct {
	name string
	// id tells the user from an earlier one of the same name, whose connections must not pass to it.
	id uint64

	enabled      bool
	noPassword   bool // any password will do; hashes is then empty
	skipSanitize bool // is only shown: winnow checks every payload
	hashes       []string

	allKeys bool // keys is then empty
	keys    []keyPattern

	allChannels bool     // channels is then empty
	channels    []string // are only shown: clients cannot publish

	// A user starts with every command or with none. commandRules follow in order, each like +name or -@category.
	startsWithAll bool
	commandRules  []string

	// finish works these out from the rest.
	allowed        []bool           // by index in the catalog
	firstArguments map[int][]string // with which a command that is not allowed may run all the same
	line           string
}

type keyPattern struct {
	text   string
	access Access
	// Most patterns are a prefix and a star. Those are compared as bytes, and have no matcher.
	prefix  string
	matcher *glob.Pattern
}

func (p *keyPattern) matches(key []byte) bool {
	if p.matcher != nil {
		return p.matcher.MatchBytes(key)
	}
	return len(key) >= len(p.prefix) && string(key[:len(p.prefix)]) == p.prefix
}

// Hash returns a password's SHA-256, as rules show it.
func Hash(password []byte) string {
	sum := sha256.Sum256(password)
	return hex.EncodeToString(sum[:])
}

// Name returns the user's name.
func (u *User) Name() string { return u.name }

// accepts reports whether a password with that hash signs the user in. The time that it takes tells nothing of the hashes.
func (u *User) accepts(hash string) bool {
	matches := 0
	for _, own := range u.hashes {
		matches |= subtle.ConstantTimeCompare([]byte(own), []byte(hash))
	}
	return u.enabled && (u.noPassword || matches == 1)
}

// MayRunAll reports whether MayRun is true of every command.
func (u *User) MayRunAll() bool { return !slices.Contains(u.allowed, false) }

// MayRun reports whether the user may run the command at an index in the catalog. args start with its name.
func (u *User) MayRun(index int, args [][]byte) bool {
	return u.allowed[index] || u.allowsFirstArgument(index, args)
}

func (u *User) allowsFirstArgument(index int, args [][]byte) bool {
	for _, allowed := range u.firstArguments[index] {
		if len(args) > 1 && len(args[1]) == len(allowed) && strings.EqualFold(allowed, string(args[1])) {
			return true
		}
	}
	return false
}

// MayUseAllKeys reports whether MayUse is true whatever it is asked.
func (u *User) MayUseAllKeys() bool { return u.allKeys }

// MayReadAllKeys reports whether the user has ~* or %R~*.
func (u *User) MayReadAllKeys() bool {
	return u.allKeys || slices.ContainsFunc(u.keys, func(p keyPattern) bool { return p.text == "*" && p.access&Read != 0 })
}

// MayUse reports whether one pattern gives all the access that is needed to a key.
func (u *User) MayUse(key []byte, need Access) bool {
	for i := range u.keys {
		if p := &u.keys[i]; p.access&need == need && p.matches(key) {
			return true
		}
	}
	return u.allKeys
}

// Flags returns the flags that ACL GETUSER shows.
func (u *User) Flags() []string {
	flags := []string{"off"}
	if u.enabled {
		flags[0] = "on"
	}
	if u.noPassword {
		flags = append(flags, "nopass")
	}
	if u.skipSanitize {
		return append(flags, "skip-sanitize-payload")
	}
	return append(flags, "sanitize-payload")
}

// Hashes returns the hashes of the passwords, which the caller must not change.
func (u *User) Hashes() []string { return u.hashes }

// CommandRules returns the rules that give the user's commands.
func (u *User) CommandRules() string {
	first := "-@all"
	if u.startsWithAll {
		first = "+@all"
	}
	return strings.Join(append([]string{first}, u.commandRules...), " ")
}

// KeyRules returns the rules that give the user's keys.
func (u *User) KeyRules() string {
	if u.allKeys {
		return "~*"
	}
	marks := map[Access]string{Read: "%R~", Write: "%W~", Read | Write: "~"}
	var rules []string
	for _, p := range u.keys {
		rules = append(rules, marks[p.access]+p.text)
	}
	return strings.Join(rules, " ")
}

// ChannelRules returns the rules that give the user's channels.
func (u *User) ChannelRules() string {
	if u.allChannels {
		return "&*"
	}
	return strings.Join(u.channels, " ")
}

// Line returns the user as ACL LIST and a file show it.
func (u *User) Line() string { return u.line }

func (u *User) describe() string {
	words := append([]string{"user", u.name}, u.Flags()...)
	for _, hash := range u.hashes {
		words = append(words, "#"+hash)
	}
	words = append(words, u.KeyRules())
	if !u.allChannels {
		words = append(words, "resetchannels")
	}
	words = append(words, u.ChannelRules(), u.CommandRules())
	return strings.Join(slices.DeleteFunc(words, func(word string) bool { return word == "" }), " ")
}

// draft returns a copy that rules may change. finish must follow.
func (u *User) draft() *User {
	next := *u
	next.hashes = slices.Clone(u.hashes)
	next.keys = slices.Clone(u.keys)
	next.channels = slices.Clone(u.channels)
	next.commandRules = slices.Clone(u.commandRules)
	return &next
}

// finish makes a draft ready for use.
func (u *User) finish(catalog *Catalog) {
	u.allowed = slices.Repeat([]bool{u.startsWithAll}, len(catalog.commands))
	u.firstArguments = map[int][]string{}
	for _, rule := range u.commandRules {
		allows := rule[0] == '+'
		for _, index := range catalog.members[rule[1:]] {
			u.allowed[index] = allows
			delete(u.firstArguments, index)
		}
		index, argument, ok := catalog.splitFirstArgument(rule[1:])
		if ok && allows {
			u.firstArguments[index] = append(u.firstArguments[index], argument)
		}
	}
	u.line = u.describe()
}

// withRequirePass returns the user as clients meet it. The setting requirepass is the
// password of a default user that has none, so no rule and no file can leave that one open.
func (u *User) withRequirePass(password string) *User {
	if u.name != DefaultName || !u.noPassword || password == "" {
		return u
	}
	guarded := *u
	guarded.noPassword = false
	guarded.hashes = []string{Hash([]byte(password))}
	guarded.line = guarded.describe()
	return &guarded
}
