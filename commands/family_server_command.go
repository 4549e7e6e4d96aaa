package commands

import (
	"errors"
	"slices"

	"winnow/commands/internal/syntax"
	"winnow/internal/resp"
)

func commandCommand() command {
	cmd := container("command", "Describes every command.", []command{
		{name: "count", arity: 2, run: commandCount, summary: "Counts the commands."},
		{name: "list", arity: 2, run: commandList, summary: "Names the commands."},
		{name: "info", arity: -2, run: commandInfo, syntax: "[name [name ...]]", summary: "Tells the arity, flags and keys of commands."},
		{name: "docs", arity: -2, run: commandDocs, syntax: "[name [name ...]]", summary: "Tells the summary and arguments of commands."},
		{name: "getkeys", arity: -3, run: commandGetKeys, syntax: "command [argument [argument ...]]", summary: "Picks the keys out of a command."},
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

func commandList(c *Runner, _ [][]byte) error {
	c.out.Array(len(c.engine.catalog.all))
	for _, cmd := range c.engine.catalog.all {
		c.out.String(cmd.name)
	}
	return nil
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
	writeStatusSet(w, setNames(named{"@write", cmd.is(writes)}, named{"@read", cmd.is(reads)}, named{"@admin", cmd.is(admin)}))
	w.Set(0) // tips for clusters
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
	w.Set(min(k.first, 1) + min(k.countAt, 1))
	if k.first > 0 {
		writeKeySpec(w, cmd.is(writes), k.first, "range", specField{"lastkey", max(k.last-k.first, -1)}, specField{"keystep", 1}, specField{"limit", 0})
	}
	if k.countAt > 0 {
		writeKeySpec(w, cmd.is(runsScript) && cmd.is(writes), k.countAt, "keynum", specField{"keynumidx", 0}, specField{"firstkey", 1}, specField{"keystep", 1})
	}
}

func writeKeySpec(w *resp.Writer, writes bool, index int, kind string, fields ...specField) {
	w.Map(3)
	w.String("flags")
	writeStatusSet(w, setNames(named{"RW", writes}, named{"RO", !writes}))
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
	cmd, err := c.engine.catalog.resolve(args[2:])
	switch {
	case cmd == nil:
		return errors.New("Invalid command specified")
	case cmd.keys == keySpec{}:
		return errors.New("The command has no key arguments")
	case err != nil:
		return errors.New("Invalid number of arguments specified for command")
	}
	count := 0
	cmd.keys.each(args[2:], func([]byte) { count++ })
	c.out.Array(count)
	cmd.keys.each(args[2:], c.out.Bulk)
	return nil
}
