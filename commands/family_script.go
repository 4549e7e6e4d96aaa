package commands

import (
	"winnow/commands/internal/script"
	"winnow/internal/resp"
)

func scriptFamily() family {
	const arguments = " numkeys [key [key ...]] [arg [arg ...]]"
	return family{title: "Scripts", group: "scripting", commands: []command{
		{name: "eval", arity: -3, flags: writes | runsScript, keys: scriptKeys, run: eval, syntax: "script" + arguments,
			summary: "Runs a Lua script as one step, which a crash keeps whole or not at all."},
		{name: "evalsha", arity: -3, flags: writes | runsScript, keys: scriptKeys, run: evalSHA, syntax: "sha1" + arguments,
			summary: "Runs a script from the cache."},
		{name: "eval_ro", arity: -3, flags: reads | runsScript, keys: scriptKeys, run: eval, syntax: "script" + arguments,
			summary: "Runs a script that may only read."},
		{name: "evalsha_ro", arity: -3, flags: reads | runsScript, keys: scriptKeys, run: evalSHA, syntax: "sha1" + arguments,
			summary: "Runs a script from the cache, and lets it only read."},
		container("script", "Manages scripts.", []command{
			{name: "load", arity: 3, flags: onLeader, run: scriptLoad, syntax: "script", summary: "Puts a script in the cache, and tells its SHA-1."},
			{name: "exists", arity: -3, flags: onLeader, run: scriptExists, syntax: "sha1 [sha1 ...]", summary: "Tells which scripts are in the cache."},
			{name: "flush", arity: -2, flags: onLeader, run: scriptFlush, syntax: "[ASYNC|SYNC]", summary: "Empties the cache."},
			{name: "kill", arity: 2, flags: onLeader, run: scriptKill, summary: "Stops the running script, which keeps its writes."},
		}),
	}}
}

// scriptKeys is "script numkeys [key ...]".
var scriptKeys = keySpec{countAt: 2}

const errNoScript replyError = "NOSCRIPT No matching script. Please use EVAL."

func eval(c *Runner, args [][]byte) error {
	keys, rest, err := splitScriptArgs(args)
	if err != nil {
		return err
	}
	s, cached, err := c.findOrCompile(args[1])
	if err != nil {
		return err
	}
	if !cached {
		c.engine.scripts.cache.Offer(s, c.engine.scriptCacheLimit())
	}
	return c.runScript(s, args, keys, rest)
}

func evalSHA(c *Runner, args [][]byte) error {
	keys, rest, err := splitScriptArgs(args)
	if err != nil {
		return err
	}
	s := c.engine.findScript(args[1])
	if s == nil {
		return errNoScript
	}
	return c.runScript(s, args, keys, rest)
}

// splitScriptArgs returns a script's KEYS and ARGV.
func splitScriptArgs(args [][]byte) (keys, rest [][]byte, _ error) {
	count, ok := resp.ParseInt(args[2])
	rest = args[3:]
	switch {
	case !ok:
		return nil, nil, errInteger
	case count < 0:
		return nil, nil, replyError("ERR Number of keys can't be negative")
	case count > int64(len(rest)):
		return nil, nil, replyError("ERR Number of keys can't be greater than number of args")
	}
	return rest[:count], rest[count:], nil
}

// findScript returns the cached script with that SHA-1, in either case, or nil.
func (e *Engine) findScript(sha []byte) *script.Script {
	var name script.Digest
	if len(sha) != len(name) {
		return nil
	}
	for i, c := range sha {
		name[i] = toLower(c)
	}
	return e.scripts.cache.Find(name)
}

func (c *Runner) findOrCompile(source []byte) (s *script.Script, cached bool, _ error) {
	if len(source) > script.MaxSource {
		return nil, false, replyError(script.ErrTooLarge)
	}
	if s := c.engine.scripts.cache.Find(script.DigestOf(source)); s != nil {
		return s, true, nil
	}
	s, err := script.Compile(source, c.affordScratch)
	if err != nil {
		return nil, false, replyError(err.Error())
	}
	return s, false, nil
}

func scriptLoad(c *Runner, args [][]byte) error {
	s, _, err := c.findOrCompile(args[2])
	if err != nil {
		return err
	}
	if err := c.engine.scripts.cache.Load(s, c.engine.scriptCacheLimit()); err != nil {
		return replyError(err.Error())
	}
	c.out.Bulk(s.SHA[:])
	return nil
}

func scriptExists(c *Runner, args [][]byte) error {
	c.out.Array(len(args) - 2)
	for _, sha := range args[2:] {
		c.out.Bit(c.engine.findScript(sha) != nil)
	}
	return nil
}

func scriptFlush(c *Runner, args [][]byte) error {
	if len(args) > 3 || len(args) == 3 && !is(args[2], "SYNC") && !is(args[2], "ASYNC") {
		return replyError("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
	}
	c.engine.scripts.cache.Flush()
	c.out.OK()
	return nil
}

func scriptKill(c *Runner, _ [][]byte) error {
	wasRunning := c.engine.scripts.machine.Kill()
	if !wasRunning {
		return replyError("NOTBUSY No scripts in execution right now.")
	}
	c.out.OK()
	return nil
}
