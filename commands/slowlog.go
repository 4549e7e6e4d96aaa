package commands

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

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

type slowlog struct {
	mu      sync.Mutex
	nextID  int64
	entries []slowEntry // oldest first
}

type slowEntry struct {
	id            int64
	at            time.Time
	took          time.Duration
	args          []string
	address, name string
}

func (c *Runner) logSlow(cmd *command, args [][]byte, took time.Duration) {
	entry := slowEntry{at: time.Now(), took: took, args: slowArgs(cmd, args), name: c.session.name}
	entry.address, _ = c.session.conn.Addrs()
	l := &c.engine.slowlog
	l.mu.Lock()
	defer l.mu.Unlock()
	entry.id = l.nextID
	l.nextID++
	l.entries = append(l.entries, entry)
	l.entries = l.entries[max(len(l.entries)-c.engine.host.Config().SlowlogMaxLen, 0):]
}

func slowArgs(cmd *command, args [][]byte) (kept []string) {
	for i, arg := range args {
		switch {
		case cmd.is(secret) && i > 0 && (i > 1 || cmd.name != "config|set"):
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

func (l *slowlog) read() []slowEntry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.entries)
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
	entries := c.engine.slowlog.read()
	if count >= 0 {
		entries = entries[max(int64(len(entries))-count, 0):]
	}
	c.out.Array(len(entries))
	for _, e := range slices.Backward(entries) {
		c.out.Array(6)
		c.out.Int(e.id)
		c.out.Int(e.at.Unix())
		c.out.Int(e.took.Microseconds())
		writeStrings(&c.out, e.args)
		c.out.String(e.address)
		c.out.String(e.name)
	}
	return nil
}

func slowlogLen(c *Runner, _ [][]byte) error {
	c.out.Int(int64(len(c.engine.slowlog.read())))
	return nil
}

func slowlogReset(c *Runner, _ [][]byte) error {
	l := &c.engine.slowlog
	l.mu.Lock()
	l.entries = nil
	l.mu.Unlock()
	c.out.OK()
	return nil
}
