package commands

const errNoFrequency replyError = "ERR An LFU maxmemory policy is not selected, access frequency not tracked. winnow evicts no keys."

// objectCommand gives the answers that Redis gives for a module's value. winnow
// evicts nothing, so it notes no use of a key, and no key is ever idle.
func objectCommand() command {
	sub := func(name, summary string, answer func(*Runner) error) command {
		run := func(c *Runner, args [][]byte) error {
			if c.get(args[2]) != nil {
				return answer(c)
			}
			c.out.Null()
			return nil
		}
		return command{name: name, arity: 3, flags: reads, keys: keySpec{first: 2, last: 2}, run: run, syntax: "key", summary: summary}
	}
	return container("object", "Commands about how a key is held.", []command{
		sub("encoding", "Answers raw for any key.", func(c *Runner) error {
			c.out.String("raw")
			return nil
		}),
		sub("refcount", "Answers 1 for any key.", func(c *Runner) error {
			c.out.Int(1)
			return nil
		}),
		sub("idletime", "Answers 0 for any key: winnow notes no use of keys.", func(c *Runner) error {
			c.out.Int(0)
			return nil
		}),
		sub("freq", "Is refused, as by a Redis that evicts no keys.", func(*Runner) error { return errNoFrequency }),
	})
}
