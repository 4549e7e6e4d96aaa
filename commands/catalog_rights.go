package commands

import (
	"slices"
	"strings"

	"winnow/internal/acl"
)

// This file gives each row of the catalog its categories, and says what it does with its keys. Users'
// rights are checked against both. They follow from a row's flags and family, but for the exceptions here.

// categoryOfGroup has the category that all of a family's commands are in.
var categoryOfGroup = map[string]string{
	"generic": "keyspace", "hyperloglog": "hyperloglog", "connection": "connection", "transactions": "transaction",
	"scripting": "scripting", "pubsub": "pubsub",
}

// categoryOfPrefix is the same for RedisBloom's commands, and those named like them.
var categoryOfPrefix = map[string]string{
	"bf": "bloom", "cf": "cuckoo", "cms": "cms", "topk": "topk", "tdigest": "tdigest", "sample": "sample",
}

// fastCommands are in @fast. Redis has all its others in @slow, and RedisBloom has its others in neither.
var fastCommands = strings.Fields(`
	bf.card bf.info bf.reserve cf.info cf.reserve cms.info cms.initbydim cms.initbyprob topk.info topk.reserve
	tdigest.byrank tdigest.byrevrank tdigest.cdf tdigest.create tdigest.info tdigest.max tdigest.min tdigest.quantile
	tdigest.rank tdigest.reset tdigest.revrank sample.info sample.reserve pfadd strlen
	dbsize exists expire expireat expiretime move persist pexpire pexpireat pexpiretime pttl renamenx swapdb touch ttl type unlink
	auth echo hello ping quit asking readonly readwrite reset select discard multi unwatch watch lastsave publish role time`)

// extraCategories are those that nothing else about a command implies.
var extraCategories = map[string][]string{
	"flushall": {"dangerous"}, "flushdb": {"dangerous"}, "keys": {"dangerous"}, "swapdb": {"dangerous"}, "restore": {"dangerous"}, "info": {"dangerous"},
	"lastsave": {"admin", "dangerous"}, "role": {"admin", "dangerous"}, "module|list": {"admin", "dangerous"},
	"asking": {"connection"}, "readonly": {"connection"}, "readwrite": {"connection"},
	"strlen": {"string"}, "wait": {"blocking", "connection"},
	"subscribe": {"pubsub"}, "psubscribe": {"pubsub"}, "unsubscribe": {"pubsub"}, "punsubscribe": {"pubsub"},
}

// categories returns the command's categories, in the order of ACL CAT.
func (cmd *command) categories() []string {
	prefix, _, _ := strings.Cut(cmd.name, ".")
	fast := slices.Contains(fastCommands, cmd.name)
	usesKeys := !cmd.is(runsScript) // a script reads and writes only through commands, which are checked themselves
	names := setNames(
		named{"read", usesKeys && cmd.is(reads)}, named{"write", usesKeys && cmd.is(writes)},
		named{"admin", cmd.is(admin)}, named{"dangerous", cmd.is(admin)},
		named{"fast", fast}, named{"slow", !fast && cmd.group != "module"},
		named{categoryOfPrefix[prefix], cmd.group == "module"},
		named{categoryOfGroup[cmd.group], cmd.subcommands == nil && cmd.name != "strlen"},
		named{"connection", strings.HasPrefix(cmd.name, "command")})
	names = append(names, extraCategories[cmd.name]...)
	return slices.DeleteFunc(slices.Clone(acl.Categories), func(name string) bool { return !slices.Contains(names, name) })
}

// A keyUse is what a command does with a key.
type keyUse struct {
	flags []string // as COMMAND INFO shows them
	need  acl.Access
}

// usedAs reads Redis's flags of a key. The first tells how the value is touched, and the rest which rights that takes.
func usedAs(flags ...string) keyUse {
	use := keyUse{flags: flags}
	for _, flag := range flags[1:] {
		if flag == "access" {
			use.need |= acl.Read
		} else {
			use.need |= acl.Write
		}
	}
	return use
}

var (
	keyNoticed = usedAs("RO") // only its existence, type or size is told
	keyRead    = usedAs("RO", "access")
	keyWritten = usedAs("RW", "update")
	keyRemoved = usedAs("RM", "delete")
	keyMoved   = usedAs("RW", "access", "delete")
	keyAnyUse  = usedAs("RW", "access", "update")
)

// keyUses are what a command does with its first key, and with each further one.
type keyUses struct{ first, rest keyUse }

var unusualKeyUses = map[string]keyUses{
	"exists": {keyNoticed, keyNoticed}, "touch": {keyNoticed, keyNoticed}, "watch": {keyNoticed, keyNoticed},
	"type": {first: keyNoticed}, "strlen": {first: keyNoticed}, "memory|usage": {first: keyNoticed},
	"del": {keyRemoved, keyRemoved}, "unlink": {keyRemoved, keyRemoved},
	"copy":     {keyRead, usedAs("OW", "update")},
	"rename":   {keyMoved, usedAs("OW", "update")},
	"renamenx": {keyMoved, usedAs("OW", "insert")},
	"move":     {first: keyAnyUse}, "restore": {first: usedAs("OW", "update")},
	"object|encoding": {first: keyNoticed}, "object|refcount": {first: keyNoticed},
	"object|idletime": {first: keyNoticed}, "object|freq": {first: keyNoticed},
	"pfadd":    {first: usedAs("RW", "insert")},
	"pfmerge":  {usedAs("RW", "access", "insert"), keyRead},
	"bf.merge": {keyWritten, keyRead}, "cms.merge": {keyWritten, keyRead}, "tdigest.merge": {keyWritten, keyRead},
	"sample.merge": {keyWritten, keyRead},
}

// keyUses asks for every right where a command that may write has several keys and is not listed.
func (cmd *command) keyUses() keyUses {
	uses, isUnusual := unusualKeyUses[cmd.name]
	switch {
	case isUnusual:
		return uses
	case !cmd.is(writes):
		return keyUses{keyRead, keyRead}
	case cmd.keys == oneKey:
		return keyUses{first: keyWritten}
	}
	return keyUses{keyAnyUse, keyAnyUse}
}

// eachKeyUse visits the keys in args, with what the command does with each.
func (cmd *command) eachKeyUse(args [][]byte, visit func(key []byte, use *keyUse)) {
	use := &cmd.uses.first
	cmd.keys.each(args, func(key []byte) {
		visit(key, use)
		use = &cmd.uses.rest
	})
}

// forRules describes the catalog to the rules of users, which know a command by its index.
func (t *catalog) forRules() *acl.Catalog {
	var commands []acl.Command
	for _, cmd := range t.all {
		commands = append(commands, acl.Command{Name: cmd.name, Categories: cmd.categories(), HasKeys: cmd.onKeys()})
	}
	return acl.NewCatalog(commands)
}
