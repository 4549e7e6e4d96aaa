// Package acl holds the server's users and their rights, in the notation of Redis's ACL.
//
// A User and a set of Users never change once made, so any goroutine may read
// them with no lock. A Directory holds the present set, and replaces it whole:
//
//	ACL SETUSER, DELUSER ──┐
//	aclfile ──Parse────────┼──▶ Users ──▶ Directory ──▶ each session, at its next run
//	the group's log ───────┘
//
// Passwords are hashed as they arrive, and only their SHA-256 is kept.
package acl

import (
	"slices"
	"strings"
)

// A Command is what the rules need to know of one of the server's commands.
type Command struct {
	Name       string // in lower case; a subcommand's is "parent|own"
	Categories []string
	HasKeys    bool
}

// A Catalog is the server's commands. A command's index in it stands for the command in User.MayRun.
type Catalog struct {
	commands []Command
	// members has the commands that a rule's name covers: a command with its subcommands, or "@" and a category.
	members map[string][]int
}

// NewCatalog returns a Catalog of commands, in which each subcommand follows its parent.
func NewCatalog(commands []Command) *Catalog {
	c := &Catalog{commands: commands, members: map[string][]int{}}
	for i, cmd := range commands {
		names := []string{cmd.Name}
		if parent, _, isSubcommand := strings.Cut(cmd.Name, "|"); isSubcommand {
			names = append(names, parent)
		}
		for _, category := range cmd.Categories {
			names = append(names, "@"+category)
		}
		for _, name := range names {
			c.members[name] = append(c.members[name], i)
		}
	}
	return c
}

// Categories are the names that ACL CAT lists. Some have no command here.
var Categories = []string{
	"keyspace", "read", "write", "set", "sortedset", "list", "hash", "string", "array", "bitmap", "hyperloglog", "geo", "stream",
	"pubsub", "admin", "fast", "slow", "blocking", "dangerous", "connection", "transaction", "scripting",
	"bloom", "cuckoo", "cms", "topk", "tdigest", "sample",
}

// knows reports whether a rule may use a name, though that may cover no command here.
func (c *Catalog) knows(name string) bool {
	if category, isCategory := strings.CutPrefix(name, "@"); isCategory {
		return slices.Contains(Categories, category) || slices.Contains(foreignCategories, category)
	}
	return c.members[name] != nil || isForeignCommand(name)
}

// splitFirstArgument reads a name such as select|0, which allows a command with one first argument only.
// A command on keys takes no such rule: its first argument is a matter for the key patterns.
func (c *Catalog) splitFirstArgument(name string) (index int, argument string, ok bool) {
	parent, argument, _ := strings.Cut(name, "|")
	covered := c.members[parent]
	if argument == "" || strings.HasPrefix(parent, "@") || len(covered) != 1 || c.commands[covered[0]].HasKeys {
		return 0, "", false
	}
	return covered[0], argument, true
}
