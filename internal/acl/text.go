package acl

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// This file has the two texts of a set of users. That of an aclfile is Redis's:
//
//	user ann on #<hash> ~app:* +@bloom
//
// That in a group's log starts with a line for the revision, and has each user's id before such a line:
//
//	7
//	8146310934 user ann on #<hash> ~app:* +@bloom

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

func splitWords(line string) []string {
	return strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(separators, r) })
}

// Parse reads the text of an aclfile. Its errors name the line, and quote nothing that may be a password.
// If the text has no default user, that one may do anything, as in Redis.
func Parse(catalog *Catalog, text string) (*Users, error) {
	us := newUsers(catalog)
	lineOf := map[string]int{}
	size := 0
	for i, line := range strings.Split(lineEnds.Replace(text), "\n") {
		words := splitWords(strings.TrimPrefix(line, "\ufeff")) // files that were joined have the mark on any line
		if len(words) == 0 || words[0][0] == '#' {
			continue
		}
		u, err := editor{catalog: catalog}.readUser(words)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		if first := lineOf[u.name]; first > 0 {
			return nil, fmt.Errorf("line %d: the user %q is already on line %d", i+1, u.name, first)
		}
		size += len(u.line)
		if size > MaxText {
			return nil, ErrTooLarge
		}
		lineOf[u.name] = i + 1
		us.byName[u.name] = u
	}
	if err := us.checkSize(); err != nil {
		return nil, err
	}
	return us, nil
}

func (e editor) readUser(words []string) (*User, error) {
	if len(words) < 2 || lowerASCII(words[0]) != "user" {
		return nil, errors.New("a line must start with the word user and a name")
	}
	name := words[1]
	if err := checkName(name); err != nil {
		return nil, err
	}
	rules := words[2:]
	if comment := slices.Index(rules, "#"); comment >= 0 {
		rules = rules[:comment]
	}
	for i, rule := range rules {
		if rule[0] == '#' || rule[0] == '!' {
			rules[i] = lowerASCII(rule) // some tools print hashes in capitals
		}
	}
	u, err := e.edit(&User{name: name}, rules)
	if refused, ok := errors.AsType[*ruleError](err); ok {
		return nil, fmt.Errorf("%s: %w", refused.safeName(), refused.cause)
	}
	return u, err
}

// safeName quotes the rule only if it has the form of a right. Any other word may be a password, or a part of one.
func (e *ruleError) safeName() string {
	place := "word " + strconv.Itoa(e.index+3)
	if strings.ContainsRune("+-~%&(", rune(e.rule[0])) {
		return fmt.Sprintf("%s, %.128q", place, e.rule)
	}
	return place
}

// Lines returns the users as ACL LIST shows them and an aclfile holds them.
func (us *Users) Lines(requirePass string) (lines []string) {
	for _, name := range us.Names() {
		lines = append(lines, us.Get(name, requirePass).line)
	}
	return lines
}

// encode returns the text for a group's log.
func (us *Users) encode() string {
	var text strings.Builder
	fmt.Fprintln(&text, us.revision)
	for _, name := range us.Names() {
		u := us.byName[name]
		fmt.Fprintln(&text, u.id, u.line)
	}
	return text.String()
}

// decode reads the text from a group's log. A user that has not changed is taken from old, which saves the work.
func decode(old *Users, text string) (*Users, error) {
	head, lines, _ := strings.Cut(text, "\n")
	revision, err := strconv.ParseUint(head, 10, 64)
	if err != nil {
		return nil, errors.New("the revision is malformed")
	}
	us := &Users{catalog: old.catalog, byName: map[string]*User{}, revision: revision}
	for line := range strings.Lines(lines) {
		u, err := decodeUser(old, strings.TrimSuffix(line, "\n"))
		if err != nil {
			return nil, err
		}
		us.byName[u.name] = u
	}
	if u := us.byName[DefaultName]; u == nil || u.id != Default.id {
		return nil, errors.New("the default user is missing")
	}
	return us, nil
}

func decodeUser(old *Users, text string) (*User, error) {
	number, line, _ := strings.Cut(text, " ")
	id, err := strconv.ParseUint(number, 10, 64)
	if err != nil {
		return nil, errors.New("a user's id is malformed")
	}
	name, _, _ := strings.Cut(strings.TrimPrefix(line, "user "), " ")
	if same := old.byName[name]; same != nil && same.id == id && same.line == line {
		return same, nil
	}
	// The copy keeps a user that outlives many changes from holding on to the text of all.
	u, err := editor{catalog: old.catalog, anyName: true}.readUser(splitWords(strings.Clone(line)))
	if err != nil {
		return nil, err
	}
	u.id = id
	return u, nil
}
