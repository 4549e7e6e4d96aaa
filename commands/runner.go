package commands

import (
	"bytes"
	"slices"
	"time"

	"winnow/internal/resp"
	"winnow/internal/value"
	"winnow/store"
)

const (
	// enoughReplies is how many bytes of replies end a run, so that they get sent.
	enoughReplies = 128 << 10
	// maxIdleArgs and maxIdleReplies bound the scratch space kept between runs.
	maxIdleArgs    = 16 << 10
	maxIdleReplies = 4 * enoughReplies
	// argumentOverhead is the scratch space for one argument: its slice, its answer and its hash in the log.
	argumentOverhead = 24 + 1 + 8
)

// A Runner runs the commands of any session, one session at a time. It owns all
// the scratch space, so that nothing is allocated per command and an idle session holds none.
type Runner struct {
	engine  *Engine
	session *Session
	tx      *store.Tx
	out     resp.Writer

	args        [][]byte
	keys, items [][]byte // of a batch
	flags       []bool
	cmd         *command // that is running
	recent      *command // the last that was looked up by name
	recentName  []byte   // as the client spelt it

	now    time.Duration // when the last command ended
	tally  tally
	inExec bool
	wrote  bool
	hangUp bool
}

// An Outcome is the result of a run.
type Outcome struct {
	// Consumed counts the bytes of input that were used. The rest must start the next run's.
	Consumed int
	// More says that the rest may hold whole commands.
	More bool
	// Replies are good until the next run.
	Replies []byte
	// Position, unless 0, must be committed before the replies are sent.
	Position uint64
	// HangUp asks to close the connection after the replies.
	HangUp bool
	// Overflowed says that a command or its reply was too large to hold. The connection must be closed.
	Overflowed bool
}

// NewRunner returns a Runner, for one goroutine at a time.
func (e *Engine) NewRunner() *Runner { return &Runner{engine: e, tx: e.store.NewTx(0)} }

// Run runs the whole commands at the start of in.
func (c *Runner) Run(s *Session, in []byte) Outcome {
	c.session, c.tx.Origin, c.now = s, s.id, c.engine.uptime()
	c.out = resp.Writer{Buf: c.out.Buf[:0], V3: s.v3, Afford: s.afford}
	c.wrote, c.hangUp = false, false
	var o Outcome
	for o.Consumed < len(in) && !c.hangUp && !c.out.Overflowed && !o.More {
		size := c.next(in[o.Consumed:])
		if size == 0 {
			break
		}
		o.Consumed += size
		o.More = len(c.out.Buf) >= enoughReplies
	}
	if c.wrote {
		o.Position = c.tx.Position
	}
	o.Replies, o.HangUp, o.Overflowed = c.out.Buf, c.hangUp, c.out.Overflowed
	c.tally.flush(c.engine)
	s.publish(c.now)
	c.shed(len(in))
	return o
}

// shed drops scratch space that an unusual run made large, and pointers into a large input.
func (c *Runner) shed(input int) {
	if cap(c.args) > maxIdleArgs || input > maxIdleReplies {
		c.args, c.keys, c.items, c.flags = nil, nil, nil, nil
	}
	if cap(c.out.Buf) > maxIdleReplies {
		c.out.Buf = nil
	}
	c.session = nil
}

// next runs the first command of in, and any that can go with it. It returns their size.
func (c *Runner) next(in []byte) (size int) {
	s := c.session
	s.parser.Guest = s.guest()
	args, size, err := s.parser.Next(in, c.args)
	c.args = args
	if err != nil {
		c.writeError(err)
		c.hangUp = true
	}
	if size == 0 || len(args) == 0 {
		return size
	}
	if len(args) > maxIdleArgs && !s.afford(argumentOverhead*len(args)) {
		c.out.Overflowed = true
		return size
	}
	cmd, err := c.resolve(args)
	if err == nil {
		err = c.admit(cmd)
	}
	c.cmd, s.last = cmd, cmd
	switch {
	case err != nil:
		c.reject(args, err)
	case s.multi != nil && !cmd.is(neverQueued):
		c.enqueue(cmd, args)
	case cmd.each != nil:
		size = c.executeBatch(cmd, in, size)
	case cmd.is(repeats) && (cmd.keys == oneKey || len(args) == 2) && in[0] == '*' && s.tracking == nil:
		size = c.executeRepeats(cmd, in, size)
	default:
		c.execute(cmd, args)
	}
	return size
}

func (c *Runner) resolve(args [][]byte) (*command, error) {
	if c.recent != nil && bytes.Equal(args[0], c.recentName) && c.recent.accepts(len(args)) {
		return c.recent, nil
	}
	cmd, err := c.engine.table.resolve(args)
	if err == nil && cmd.keys.first == 1 {
		c.recent, c.recentName = cmd, append(c.recentName[:0], args[0]...)
	}
	return cmd, err
}

// admit returns why a command may not run now.
func (c *Runner) admit(cmd *command) error {
	switch host := c.engine.host; {
	case c.session.parser.Guest && !cmd.is(beforeAuth):
		return errNoAuth
	case host.Loading() && !cmd.is(duringLoad):
		return errLoading
	case c.session.multi != nil && cmd.is(notInMulti):
		return errNoMulti
	case cmd.is(writes):
		if err := host.WriteError(); err != nil {
			return errMisconf(err)
		}
	}
	return nil
}

func (c *Runner) reject(args [][]byte, err error) {
	if c.cmd == nil && (is(args[0], "POST") || is(args[0], "Host:")) {
		c.hangUp = true // a web page is being used to reach the server: its body must not run
		return
	}
	if c.cmd != nil {
		c.cmd.stats.rejected.Add(1)
	}
	if multi := c.session.multi; c.cmd != nil && c.cmd.name == "exec" {
		c.session.endTransaction()
		err = errExecAbort(err, c.cmd)
	} else if multi != nil {
		multi.doomed = true
	}
	c.writeError(err)
}

// execute takes a command's locks and runs it.
func (c *Runner) execute(cmd *command, args [][]byte) {
	start := len(c.out.Buf)
	locked := c.lock(cmd, args)
	calls := c.call(cmd, args)
	if locked {
		c.tx.Unlock()
	}
	c.finish(cmd, args, start, calls)
}

// finish follows calls commands that ran together, whose replies begin at start.
func (c *Runner) finish(cmd *command, args [][]byte, start, calls int) {
	c.wrote = c.wrote || cmd.is(writes)
	c.afterCommand(cmd, start)
	c.count(cmd, args, calls)
}

func (c *Runner) lock(cmd *command, args [][]byte) (locked bool) {
	switch {
	case cmd.keys == oneKey:
		c.tx.LockKey(args[1], cmd.is(writes))
	case cmd.keys.first > 0 && cmd.is(reads|writes) || cmd.is(locksAll):
		var locks store.Locks
		c.cover(&locks, cmd, args)
		c.tx.Lock(locks, cmd.is(writes))
	default:
		return false
	}
	return true
}

func (c *Runner) cover(locks *store.Locks, cmd *command, args [][]byte) {
	if cmd.is(locksAll | scans) {
		*locks = store.AllLocks()
	}
	cmd.keys.each(args, func(key []byte) { c.engine.store.Cover(locks, key) })
}

// call runs a command whose locks are held, and returns how many commands that stood for.
func (c *Runner) call(cmd *command, args [][]byte) (calls int) {
	c.cmd, calls = cmd, 1
	if cmd.each != nil {
		calls = len(c.items)
		c.callEach(args[1], c.items)
	} else if err := cmd.run(c, args); err != nil {
		c.fail(err)
	}
	if c.session.tracking != nil && cmd.is(reads) {
		c.track(cmd, args)
	}
	return calls
}

// fail writes an error as a reply, or as one element of a reply.
func (c *Runner) fail(err error) {
	c.cmd.stats.failed.Add(1)
	c.writeError(err)
}

func (c *Runner) writeError(err error) {
	text := errorText(err, c.cmd)
	c.engine.totals.countError(text)
	c.out.Error(text)
}

// results returns scratch space for n answers.
func (c *Runner) results(n int) []bool {
	c.flags = slices.Grow(c.flags[:0], n)[:n]
	return c.flags
}

// get returns a key's entry in the selected database, or nil.
func (c *Runner) get(key []byte) *store.Entry {
	e := c.tx.Get(c.session.db, key)
	if c.cmd.is(reads) {
		c.tally.lookedUp(e != nil)
	}
	return e
}

// put sets a key in the selected database. If it fails, it has freed v.
func (c *Runner) put(key []byte, v value.Value, deadline int64) (*store.Entry, error) {
	return c.tx.Put(c.session.db, key, v, deadline)
}

// lookup returns a key's entry and its value as a V. An absent key gives a nil
// entry and the error ifAbsent, which may be nil; another type gives errWrongType.
func lookup[V value.Value](c *Runner, key []byte, ifAbsent error) (e *store.Entry, v V, err error) {
	e = c.get(key)
	if e == nil {
		return nil, v, ifAbsent
	}
	v, ok := e.Value().(V)
	if !ok {
		return e, v, errWrongType
	}
	return e, v, nil
}
