package commands

import (
	"bytes"
	"errors"
	"slices"

	"winnow/commands/internal/syntax"
	"winnow/internal/resp"
)

func commandCommand() command {
	cmd := container("command", "Describes every command.", []command{
		{name: "count", arity: 2, run: commandCount, summary: "Counts the commands."},
		{name: "list", arity: -2, run: commandList, syntax: "[FILTERBY <MODULE name|ACLCAT category|PATTERN pattern>]", summary: "Names the commands."},
		{name: "info", arity: -2, run: commandInfo, syntax: "[name [name ...]]", summary: "Tells the arity, flags, categories and keys of commands."},
		{name: "docs", arity: -2, run: commandDocs, syntax: "[name [name ...]]", summary: "Tells the summary and arguments of commands."},
		{name: "getkeys", arity: -3, run: commandGetKeys, syntax: "command [argument [argument ...]]", summary: "Picks the keys out of a command."},
		{name: "getkeysandflags", arity: -3, run: commandGetKeysAndFlags, syntax: "command [argument [argument ...]]",
			summary: "Picks the keys out of a command, and tells what it does with each."},
	})
	// Unlike the other containers, COMMAND also runs with no subcommand.
	cmd.arity = -1
	cmd.flags = duringLoad
	cmd.run = commandInfo
	return cmd
}

func commandCount(c *Runner, _ [][]byte) error {
	c.out.Int(int64(len(c.engine.catalog.top)))
	return nil
}

func commandList(c *Runner, args [][]byte) error {
	if len(args) == 2 {
		c.writeCommandNames(func(*command) bool { return true })
		return nil
	}
	switch {
	case len(args) != 5 || !is(args[2], "FILTERBY"):
		return errSyntax
	case is(args[3], "MODULE"):
		c.writeCommandNames(func(cmd *command) bool { return cmd.group == "module" && string(args[4]) == "bf" })
	case is(args[3], "ACLCAT"):
		c.writeCommandNames(inCategory(args[4]))
	case is(args[3], "PATTERN"):
		pattern, err := c.compilePattern(bytes.ToLower(args[4]))
		if err != nil {
			return err
		}
		c.writeCommandNames(func(cmd *command) bool { return pattern.Match(cmd.name) })
	default:
		return errSyntax
	}
	return nil
}

// writeCommandNames lists the commands and subcommands that fit.
func (c *Runner) writeCommandNames(fits func(*command) bool) {
	var names []string
	for _, cmd := range c.engine.catalog.all {
		if fits(cmd) {
			names = append(names, cmd.name)
		}
	}
	writeStrings(&c.out, names)
}

// maxNamedCommands bounds a reply that is a hundred times as long as its request.
const maxNamedCommands = 1024

// named returns the commands that args[2:] name, with nil for an unknown one, or else all.
func (t *catalog) named(args [][]byte) (commands []*command, _ error) {
	if len(args) <= 2 {
		return slices.Clone(t.top), nil
	}
	if len(args) > maxNamedCommands+2 {
		return nil, errors.New("at most 1024 commands can be described at once")
	}
	for _, name := range args[2:] {
		commands = append(commands, t.find("", name))
	}
	return commands, nil
}

func commandInfo(c *Runner, args [][]byte) error {
	commands, err := c.engine.catalog.named(args)
	if err != nil {
		return err
	}
	c.out.Array(len(commands))
	for _, cmd := range commands {
		if cmd == nil {
			c.out.Null()
		} else {
			cmd.writeInfo(&c.out)
		}
	}
	return nil
}

func (cmd *command) writeInfo(w *resp.Writer) {
	w.Array(10)
	w.String(cmd.name)
	w.Int(int64(cmd.arity))
	writeStatusSet(w, setNames(
		named{"write", cmd.is(writes) && !cmd.is(runsScript)}, named{"readonly", cmd.is(reads)}, named{"denyoom", cmd.is(grows)},
		named{"module", cmd.group == "module"}, named{"admin", cmd.is(admin)}, named{"loading", cmd.is(duringLoad)},
		named{"no_auth", cmd.is(beforeAuth)}, named{"no_multi", cmd.is(notInMulti)}, named{"movablekeys", cmd.keys.countAt > 0}))
	w.Int(int64(cmd.keys.first))
	w.Int(int64(cmd.keys.last))
	w.Int(int64(min(cmd.keys.first, 1)))
	categories := cmd.categories()
	w.Set(len(categories))
	for _, name := range categories {
		w.Status("@" + name)
	}
	w.Set(len(commandTips[cmd.name]))
	for _, tip := range commandTips[cmd.name] {
		w.String(tip)
	}
	cmd.writeKeySpecs(w)
	w.Set(len(cmd.subcommands))
	for i := range cmd.subcommands {
		cmd.subcommands[i].writeInfo(w)
	}
}

func writeStatusSet(w *resp.Writer, names []string) {
	w.Set(len(names))
	for _, name := range names {
		w.Status(name)
	}
}

// A specField is a number in a key specification.
type specField struct {
	name  string
	value int
}

func (cmd *command) writeKeySpecs(w *resp.Writer) {
	k := cmd.keys
	// A range whose first key is used in another way than the rest, as by COPY, takes two specifications.
	isSplit := k.first > 0 && k.last != k.first && !slices.Equal(cmd.uses.first.flags, cmd.uses.rest.flags)
	count := min(k.first, 1) + min(k.countAt, 1)
	switch {
	case isSplit:
		w.Set(count + 1)
		writeKeyRange(w, cmd.uses.first, k.first, k.first)
		writeKeyRange(w, cmd.uses.rest, k.first+1, k.last)
	case k.first > 0:
		w.Set(count)
		writeKeyRange(w, cmd.uses.first, k.first, k.last)
	default:
		w.Set(count)
	}
	if k.countAt > 0 {
		writeKeySpec(w, cmd.uses.rest, k.countAt, "keynum", specField{"keynumidx", 0}, specField{"firstkey", 1}, specField{"keystep", 1})
	}
}

func writeKeyRange(w *resp.Writer, use keyUse, first, last int) {
	writeKeySpec(w, use, first, "range", specField{"lastkey", max(last-first, -1)}, specField{"keystep", 1}, specField{"limit", 0})
}

func writeKeySpec(w *resp.Writer, use keyUse, index int, kind string, fields ...specField) {
	w.Map(3)
	w.String("flags")
	writeStatusSet(w, use.flags)
	w.String("begin_search")
	writeSearch(w, "index", specField{"index", index})
	w.String("find_keys")
	writeSearch(w, kind, fields...)
}

func writeSearch(w *resp.Writer, kind string, fields ...specField) {
	w.Map(2)
	w.String("type")
	w.String(kind)
	w.String("spec")
	w.Map(len(fields))
	for _, f := range fields {
		w.String(f.name)
		w.Int(int64(f.value))
	}
}

func commandDocs(c *Runner, args [][]byte) error {
	commands, err := c.engine.catalog.named(args)
	if err == nil {
		writeDocs(&c.out, slices.DeleteFunc(commands, func(cmd *command) bool { return cmd == nil }))
	}
	return err
}

func writeDocs(w *resp.Writer, commands []*command) {
	w.Map(len(commands))
	for _, cmd := range commands {
		w.String(cmd.name)
		cmd.writeDoc(w)
	}
}

func (cmd *command) writeDoc(w *resp.Writer) {
	texts := []string{"summary", cmd.summary, "since", "1.0.0", "group", cmd.group}
	if cmd.group == "module" {
		texts = append(texts, "module", "bf")
	}
	args := syntax.Parse(cmd.syntax)
	w.Map(len(texts)/2 + min(len(args), 1) + min(len(cmd.subcommands), 1))
	for _, text := range texts {
		w.String(text)
	}
	writeArguments(w, args)
	if cmd.subcommands != nil {
		var subcommands []*command
		for i := range cmd.subcommands {
			subcommands = append(subcommands, &cmd.subcommands[i])
		}
		w.String("subcommands")
		writeDocs(w, subcommands)
	}
}

// writeArguments writes one pair of a map, or none if there are no arguments.
func writeArguments(w *resp.Writer, args []syntax.Argument) {
	if len(args) == 0 {
		return
	}
	w.String("arguments")
	w.Array(len(args))
	for _, a := range args {
		texts := []string{"name", a.Name, "type", a.Type}
		if a.Token != "" {
			texts = append(texts, "token", a.Token)
		}
		flags := setNames(named{"optional", a.Optional}, named{"multiple", a.Multiple}, named{"multiple_token", a.MultipleToken})
		w.Map(len(texts)/2 + min(len(flags), 1) + min(len(a.Arguments), 1))
		for _, text := range texts {
			w.String(text)
		}
		if len(flags) > 0 {
			w.String("flags")
			writeStatusSet(w, flags)
		}
		writeArguments(w, a.Arguments)
	}
}

func commandGetKeys(c *Runner, args [][]byte) error {
	return c.writeKeysOf(args[2:], func(key []byte, _ *keyUse) { c.out.Bulk(key) })
}

func commandGetKeysAndFlags(c *Runner, args [][]byte) error {
	return c.writeKeysOf(args[2:], func(key []byte, use *keyUse) {
		c.out.Array(2)
		c.out.Bulk(key)
		writeStatusSet(&c.out, use.flags)
	})
}

// writeKeysOf writes an array with a reply for each key of the command in args.
func (c *Runner) writeKeysOf(args [][]byte, write func(key []byte, use *keyUse)) error {
	cmd, err := c.engine.catalog.resolve(args)
	switch {
	case cmd == nil:
		return errors.New("Invalid command specified")
	case cmd.keys == keySpec{}:
		return errors.New("The command has no key arguments")
	case err != nil:
		return errors.New("Invalid number of arguments specified for command")
	}
	count := 0
	cmd.keys.each(args, func([]byte) { count++ })
	c.out.Array(count)
	cmd.eachKeyUse(args, write)
	return nil
}
