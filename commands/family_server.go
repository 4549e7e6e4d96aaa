package commands

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"winnow/internal/config"
	"winnow/internal/resp"
)

func serverFamily() family {
	configure := container("config", "Commands about settings.", []command{
		{name: "get", arity: -3, flags: admin, run: configGet, syntax: "parameter [parameter ...]", summary: "Tells the settings that match patterns."},
		{name: "set", arity: -4, flags: admin | secret, run: configSet, syntax: "parameter value [parameter value ...]",
			summary: "Changes settings until the server stops: all of them or none."},
		{name: "resetstat", arity: 2, flags: admin, run: configResetStat, summary: "Sets the counts in INFO to zero. Metrics go on counting."},
	})
	return family{title: "Server", group: "server", commands: []command{
		{name: "info", arity: -1, flags: aboutServer | duringLoad, run: info, syntax: "[section [section ...]]", summary: "Describes the server, with Redis's names."},
		{name: "time", arity: 1, flags: duringLoad, run: tellTime, summary: "Tells the server's time."},
		{name: "save", arity: 1, flags: admin | notInMulti, run: save, summary: "Takes a snapshot and waits for it. Other clients go on."},
		{name: "bgsave", arity: -1, flags: admin, run: bgSave, syntax: "[SCHEDULE]", summary: "Starts a snapshot."},
		{name: "bgrewriteaof", arity: 1, flags: admin, run: bgRewrite, summary: "Starts a snapshot, which replaces the log so far."},
		{name: "lastsave", arity: 1, flags: aboutServer | duringLoad, run: lastSave, summary: "Tells the Unix time of the last snapshot."},
		{name: "shutdown", arity: -1, flags: admin | notInMulti, run: shutdown, syntax: "[NOSAVE|SAVE] [NOW] [FORCE]",
			summary: "Takes a snapshot and stops the server."},
		{name: "monitor", arity: 1, flags: admin | notInMulti | duringLoad, run: startMonitor,
			summary: "Shows the commands that run from now on, until RESET."},
		configure,
		container("memory", "Commands about memory.", []command{
			{name: "usage", arity: -3, flags: reads, keys: keySpec{first: 2, last: 2}, run: memoryUsage, syntax: "key [SAMPLES count]",
				summary: "Tells the bytes that a key counts against maxmemory."},
		}),
		container("module", "Commands about modules.", []command{
			{name: "list", arity: 2, run: moduleList, summary: "Names the module bf, which clients look for."},
		}),
		container("latency", "Commands about Redis's latency monitor.", []command{
			{name: "latest", arity: 2, flags: admin, run: noLatencyEvents, summary: "Lists no events, as Redis does with its latency monitor off."},
		}),
		snapshotCommand(),
		slowlogCommand(),
		commandCommand(),
	}}
}

// container returns a command made of subcommands, to which it adds HELP.
func container(name, summary string, subcommands []command) command {
	subcommands = append(subcommands, command{name: "help", arity: 2, run: help, summary: "Lists the subcommands."})
	for i := range subcommands {
		sub := &subcommands[i]
		sub.name = name + "|" + sub.name
		if sub.keys.first == 0 {
			sub.flags |= duringLoad
		}
	}
	return command{name: name, arity: -2, summary: summary, subcommands: subcommands}
}

func help(c *Runner, args [][]byte) error {
	subcommands := c.engine.catalog.find("", args[0]).subcommands
	c.out.Array(2 * len(subcommands))
	for i := range subcommands {
		c.out.Status(subcommands[i].usage())
		c.out.Status("    " + subcommands[i].summary)
	}
	return nil
}

// usage returns a command as one would type it.
func (cmd *command) usage() string {
	return strings.TrimSpace(strings.ToUpper(strings.ReplaceAll(cmd.name, "|", " ")) + " " + cmd.syntax)
}

func tellTime(c *Runner, _ [][]byte) error {
	now := time.Now()
	writeStrings(&c.out, []string{strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond() / 1000)})
	return nil
}

func save(c *Runner, _ [][]byte) error {
	err := c.engine.host.Save()
	if err == nil {
		c.out.OK()
	}
	return err
}

func bgSave(c *Runner, args [][]byte) error {
	if len(args) > 2 || len(args) == 2 && !is(args[1], "SCHEDULE") {
		return errSyntax
	}
	if !c.engine.host.BackgroundSave() && len(args) == 1 {
		return errors.New("Background save already in progress")
	}
	c.out.Status("Background saving started")
	return nil
}

func bgRewrite(c *Runner, _ [][]byte) error {
	c.engine.host.BackgroundSave()
	c.out.Status("Background append only file rewriting started")
	return nil
}

func lastSave(c *Runner, _ [][]byte) error {
	c.out.Int(c.engine.host.LastSave().Unix())
	return nil
}

func shutdown(c *Runner, args [][]byte) error {
	var save, noSave, force bool
	for _, arg := range args[1:] {
		switch {
		case is(arg, "SAVE") && !noSave:
			save = true
		case is(arg, "NOSAVE") && !save:
			noSave = true
		case is(arg, "FORCE"):
			force = true
		case !is(arg, "NOW"):
			return errSyntax
		}
	}
	err := c.engine.host.Shutdown(!noSave)
	if err != nil && force {
		err = c.engine.host.Shutdown(false)
	}
	c.hangUp = err == nil
	return err
}

func configGet(c *Runner, args [][]byte) error {
	all := c.engine.host.Config().All()
	spelling := map[string]string{} // of each setting that is wanted
	for _, arg := range args[2:] {
		pattern, err := c.compilePattern(bytes.ToLower(arg))
		if err != nil {
			return err
		}
		for _, p := range all {
			if is(arg, p.Name) {
				spelling[p.Name] = string(arg)
			} else if pattern.Match(p.Name) {
				spelling[p.Name] = p.Name
			}
		}
	}
	all = slices.DeleteFunc(all, func(p config.Pair) bool { return spelling[p.Name] == "" })
	c.out.Map(len(all))
	for _, p := range all {
		c.out.String(spelling[p.Name])
		c.out.String(p.Value)
	}
	return nil
}

func configSet(c *Runner, args [][]byte) error {
	if len(args)%2 != 0 {
		return errSyntax
	}
	if c.engine.host.Loading() {
		return errLoading
	}
	copies := 0
	for _, arg := range args[2:] {
		copies += perNumber + len(arg)
	}
	if !c.affordScratch(copies) {
		return nil
	}
	var pairs []config.Pair
	for rest := args[2:]; len(rest) > 0; rest = rest[2:] {
		pairs = append(pairs, config.Pair{Name: string(rest[0]), Value: string(rest[1])})
	}
	err := c.configure(pairs)
	if err == nil {
		c.out.OK()
	}
	return err
}

func configResetStat(c *Runner, _ [][]byte) error {
	c.counts.Flush(&c.engine.totals)
	c.engine.resetStats()
	c.out.OK()
	return nil
}

func memoryUsage(c *Runner, args [][]byte) error {
	if len(args) > 3 {
		if len(args) != 5 || !is(args[3], "SAMPLES") {
			return errSyntax
		}
		if n, ok := resp.ParseInt(args[4]); !ok {
			return errInteger
		} else if n < 0 {
			return errSyntax
		}
	}
	if e := c.get(args[2]); e != nil {
		c.out.Int(e.Size())
	} else {
		c.out.Null()
	}
	return nil
}

func moduleList(c *Runner, _ [][]byte) error {
	writeModules(&c.out)
	return nil
}

func noLatencyEvents(c *Runner, _ [][]byte) error {
	c.out.Array(0)
	return nil
}
