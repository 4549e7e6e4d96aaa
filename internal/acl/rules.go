package acl

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"winnow/internal/glob"
)

// Limits, which keep the work for one change and for one key small.
const (
	// MaxRules is the most rules that one ACL SETUSER or one line may have, and that a user may need.
	MaxRules = 4096
	// MaxWord is the most bytes of a user's name or of a rule.
	MaxWord = 16 << 10
)

// separators end a word in a file, so no name or pattern may have one.
const separators = " \t\r\n\v\f\x00"

// Why a rule or a name is refused. Clients see these, so they are in Redis's words where it has any.
var (
	errSyntax       = errors.New("Syntax error")
	errUnknownName  = errors.New("Unknown command or category name in ACL")
	errBadHash      = errors.New("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")
	errNoPassword   = errors.New("The password you are trying to remove from the user does not exist")
	errAfterAllKeys = errors.New("Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. " +
		"Try 'resetkeys' to start with an empty list of patterns")
	errAfterAllChannels = errors.New("Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. " +
		"Try 'resetchannels' to start with an empty list of channels")
	errSelector     = errors.New("Selectors are not supported: give each set of rights a user of its own")
	errLongWord     = errors.New("A name or a rule may be at most 16 KiB")
	errTooManyRules = errors.New("A user may have at most 4096 rules")
	errBadName      = errors.New("Usernames can't contain spaces or null characters")
	errEmptyName    = errors.New("Usernames can't be empty")
)

// A ruleError says which rule was refused.
type ruleError struct {
	index int
	rule  string
	cause error
}

func (e *ruleError) Error() string {
	return fmt.Sprintf("Error in ACL SETUSER modifier '%.128s': %v", e.rule, e.cause)
}

func checkName(name string) error {
	switch {
	case name == "":
		return errEmptyName
	case len(name) > MaxWord:
		return errLongWord
	case strings.ContainsAny(name, separators):
		return errBadName
	}
	return nil
}

// An editor applies rules to users.
type editor struct {
	catalog *Catalog
	// anyName accepts commands that are not known. A leader of a later release may have more of them.
	anyName bool
}

// edit returns a user changed by all of the rules.
func (e editor) edit(old *User, rules []string) (*User, error) {
	if len(rules) > MaxRules {
		return nil, errTooManyRules
	}
	u := old.draft()
	for i, rule := range rules {
		if err := e.apply(u, rule); err != nil {
			return nil, &ruleError{i, rule, err}
		}
	}
	u.finish(e.catalog)
	if strings.Count(u.line, " ")-1 > MaxRules { // or its own line could not be read back
		return nil, errTooManyRules
	}
	return u, nil
}

func (e editor) apply(u *User, rule string) error {
	if rule == "" {
		return nil
	}
	if len(rule) > MaxWord {
		return errLongWord
	}
	rest := rule[1:]
	switch rule[0] {
	case '>':
		return u.addHash(Hash([]byte(rest)))
	case '<':
		return u.removeHash(Hash([]byte(rest)))
	case '#':
		return u.addHash(rest)
	case '!':
		return u.removeHash(rest)
	case '(':
		return errSelector
	}
	if strings.ContainsAny(rule, separators) {
		return errSyntax
	}
	switch rule[0] {
	case '~':
		return u.addKeys(rest, Read|Write)
	case '%':
		return u.addKeysWithAccess(rest)
	case '&':
		return u.addChannels(rule)
	case '+', '-':
		return e.addCommandRule(u, lowerASCII(rule))
	}
	return e.applyKeyword(u, lowerASCII(rule))
}

// lowerASCII leaves other bytes alone, whether or not they are UTF-8.
func lowerASCII(text string) string {
	lower := []byte(text)
	for i, c := range lower {
		if 'A' <= c && c <= 'Z' {
			lower[i] = c + 'a' - 'A'
		}
	}
	return string(lower)
}

func (e editor) applyKeyword(u *User, keyword string) error {
	switch keyword {
	case "on", "off":
		u.enabled = keyword == "on"
	case "nopass", "resetpass":
		u.noPassword = keyword == "nopass"
		u.hashes = nil
	case "sanitize-payload", "skip-sanitize-payload":
		u.skipSanitize = keyword == "skip-sanitize-payload"
	case "allkeys", "resetkeys":
		u.allKeys = keyword == "allkeys"
		u.keys = nil
	case "allchannels", "resetchannels":
		u.allChannels = keyword == "allchannels"
		u.channels = nil
	case "allcommands":
		return e.addCommandRule(u, "+@all")
	case "nocommands":
		return e.addCommandRule(u, "-@all")
	case "reset":
		*u = User{name: u.name, id: u.id}
	case "clearselectors": // there are none
	default:
		return errSyntax
	}
	return nil
}

func isHash(text string) bool {
	return len(text) == 64 && strings.Trim(text, "0123456789abcdef") == ""
}

func (u *User) addHash(hash string) error {
	if !isHash(hash) {
		return errBadHash
	}
	if !slices.Contains(u.hashes, hash) {
		u.hashes = append(u.hashes, hash)
	}
	u.noPassword = false
	return nil
}

func (u *User) removeHash(hash string) error {
	if !isHash(hash) {
		return errBadHash
	}
	i := slices.Index(u.hashes, hash)
	if i < 0 {
		return errNoPassword
	}
	u.hashes = slices.Delete(u.hashes, i, i+1)
	return nil
}

// addKeysWithAccess takes a rule like %RW~pattern, without its first character.
func (u *User) addKeysWithAccess(rule string) error {
	letters, pattern, found := strings.Cut(rule, "~")
	access := map[string]Access{"r": Read, "w": Write, "rw": Read | Write, "wr": Read | Write}[lowerASCII(letters)]
	if !found || access == 0 {
		return errSyntax
	}
	return u.addKeys(pattern, access)
}

func (u *User) addKeys(pattern string, access Access) error {
	i := slices.IndexFunc(u.keys, func(p keyPattern) bool { return p.text == pattern })
	if i >= 0 {
		access |= u.keys[i].access
	}
	switch {
	case pattern == "*" && access == Read|Write:
		u.allKeys = true
		u.keys = nil
	case u.allKeys:
		return errAfterAllKeys
	case i >= 0:
		u.keys[i].access = access
	default:
		p, err := compileKeyPattern(pattern, access)
		if err != nil {
			return err
		}
		u.keys = append(u.keys, p)
	}
	return nil
}

func compileKeyPattern(text string, access Access) (keyPattern, error) {
	prefix, endsInStar := strings.CutSuffix(text, "*")
	if endsInStar && !strings.ContainsAny(prefix, `*?[\`) {
		return keyPattern{text: text, access: access, prefix: prefix}, nil
	}
	matcher, err := glob.Compile(text)
	return keyPattern{text: text, access: access, matcher: &matcher}, err
}

func (u *User) addChannels(rule string) error {
	switch {
	case rule == "&*":
		u.allChannels = true
		u.channels = nil
	case u.allChannels:
		return errAfterAllChannels
	case !slices.Contains(u.channels, rule):
		u.channels = append(u.channels, rule)
	}
	return nil
}

// addCommandRule drops the earlier rules that the new one overrides by name, so that the list stays short.
func (e editor) addCommandRule(u *User, rule string) error {
	allows := rule[0] == '+'
	name := rule[1:]
	if name == "@all" {
		u.startsWithAll = allows
		u.commandRules = nil
		return nil
	}
	_, _, isFirstArgument := e.catalog.splitFirstArgument(name)
	known := e.anyName || e.catalog.knows(name) || allows && isFirstArgument
	if !known {
		return errUnknownName
	}
	asParent := name + "|"
	u.commandRules = slices.DeleteFunc(u.commandRules, func(earlier string) bool {
		return earlier[1:] == name || strings.HasPrefix(earlier[1:], asParent)
	})
	u.commandRules = append(u.commandRules, rule)
	return nil
}
