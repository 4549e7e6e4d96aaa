package commands

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"winnow/commands/internal/stats"
	"winnow/internal/resp"
)

func slowlogCommand() command {
	return container("slowlog", "Commands about the log of slow commands.", []command{
		{name: "get", arity: -2, flags: admin, run: slowlogGet, syntax: "[count]", summary: "Lists the latest slow commands."},
		{name: "len", arity: 2, flags: admin, run: slowlogLen, summary: "Counts the slow commands kept."},
		{name: "reset", arity: 2, flags: admin, run: slowlogReset, summary: "Forgets the slow commands."},
	})
}

const maxSlowArgs = 32

func (c *Runner) logSlow(cmd *command, args [][]byte, took time.Duration) {
	entry := &stats.SlowEntry{At: time.Now(), Took: took, Args: slowArgs(cmd, args), Name: c.session.name}
	entry.Address, _ = c.session.conn.Addrs()
	c.engine.slowLog.Add(entry, c.engine.host.Config().SlowlogMaxLen)
}

// slowArgs returns the arguments as the slow log shows them: shortened, and without passwords.
func slowArgs(cmd *command, args [][]byte) (kept []string) {
	for i, arg := range args {
		switch {
		case cmd.is(secret) && i > 0 && (i > 1 || !strings.Contains(cmd.name, "|")):
			return append(kept, "(redacted)")
		case i == maxSlowArgs-1 && len(args) > maxSlowArgs:
			return append(kept, fmt.Sprintf("... (%d more arguments)", len(args)-i))
		case len(arg) > maxQuoted:
			kept = append(kept, fmt.Sprintf("%s... (%d more bytes)", clip(arg), len(arg)-maxQuoted))
		default:
			kept = append(kept, string(arg))
		}
	}
	return kept
}

func slowlogGet(c *Runner, args [][]byte) error {
	count, ok := int64(10), true
	if len(args) > 3 {
		return errArity
	} else if len(args) == 3 {
		count, ok = resp.ParseInt(args[2])
	}
	if !ok || count < -1 {
		return errors.New("count should be greater than or equal to -1")
	}
	entries := c.engine.slowLog.Latest(count)
	c.out.Array(len(entries))
	for _, e := range slices.Backward(entries) {
		c.out.Array(6)
		c.out.Int(e.ID)
		c.out.Int(e.At.Unix())
		c.out.Int(e.Took.Microseconds())
		writeStrings(&c.out, e.Args)
		c.out.String(e.Address)
		c.out.String(e.Name)
	}
	return nil
}

func slowlogLen(c *Runner, _ [][]byte) error {
	c.out.Int(int64(c.engine.slowLog.Len()))
	return nil
}

func slowlogReset(c *Runner, _ [][]byte) error {
	c.engine.slowLog.Reset()
	c.out.OK()
	return nil
}
