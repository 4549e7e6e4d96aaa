package commands

import (
	"errors"
	"slices"
	"strings"

	"winnow/internal/resp"
	"winnow/store"
)

func transactionFamily() family {
	return family{title: "Transactions", group: "transactions", commands: []command{
		{name: "multi", arity: 1, flags: neverQueued | duringLoad, run: multi,
			summary: "Starts to queue commands for EXEC."},
		{name: "exec", arity: 1, flags: neverQueued | duringLoad, run: exec,
			summary: "Runs the queued commands as one step, which a crash keeps whole or not at all."},
		{name: "discard", arity: 1, flags: neverQueued | duringLoad, run: discard,
			summary: "Drops the queued commands."},
		{name: "watch", arity: -2, flags: neverQueued, keys: allKeys, run: watchKeys, syntax: "key [key ...]",
			summary: "Makes the next EXEC fail if one of the keys changes first."},
		{name: "unwatch", arity: 1, flags: duringLoad, run: unwatch,
			summary: "Forgets the watched keys."},
	}}
}

const errLongTransaction replyError = "ERR transaction too large: its commands may be at most 512 MiB together"

// A transaction is the commands queued since MULTI.
type transaction struct {
	queue   resp.Queue
	count   int        // of commands in the queue
	kinds   []*command // each that is in the queue, once
	locks   store.Locks
	slots   slotUse // with cluster-enabled
	scratch int     // bytes that the most demanding command needs while it runs
	writes  bool
	refused bool // one of the commands was refused, so EXEC will be too
}

func (t *transaction) bytes() int64 { return int64(t.queue.Len() + t.queue.Len()/8) } // chunks are rounded up

func (t *transaction) reset() {
	t.queue.Reset()
	*t = transaction{queue: t.queue, kinds: t.kinds[:0]}
}

func (s *Session) endTransaction() {
	if s.multi != nil {
		s.multi.reset()
		s.ended = s.multi
		s.multi = nil
	}
	s.releaseWatches()
}

func multi(c *Runner, _ [][]byte) error {
	s := c.session
	if s.multi != nil {
		return replyError("ERR MULTI calls can not be nested")
	}
	s.multi = s.ended
	s.ended = nil
	if s.multi == nil {
		s.multi = new(transaction)
	}
	c.out.OK()
	return nil
}

// enqueueSteps copies what gather has found at the start of in to the transaction, and returns its size.
func (c *Runner) enqueueSteps(in []byte) (size int) {
	t := c.session.multi
	last := &c.steps[len(c.steps)-1]
	size = last.end
	c.session.last = last.cmd
	if !t.refused {
		if !c.affordScratch(size) {
			return size
		}
		c.addSteps(t, in[:size])
	}
	calls := 0
	for i := range c.steps {
		calls += c.steps[i].calls()
	}
	if t.queue.Len() <= resp.MaxCommand {
		c.out.Queued(calls)
		return size
	}
	t.reset()
	c.out.Queued(calls - 1)
	c.cmd = last.cmd
	c.reject(c.argsOf(last), errLongTransaction)
	return size
}

func (c *Runner) addSteps(t *transaction, requests []byte) {
	if requests[0] == '*' {
		t.queue.AddFrames(requests)
	} else {
		t.queue.Add(c.args) // an inline command, which is alone
	}
	for i := range c.steps {
		s := &c.steps[i]
		t.count += s.calls()
		if !slices.Contains(t.kinds, s.cmd) {
			t.kinds = append(t.kinds, s.cmd)
		}
		t.scratch = max(t.scratch, s.cmd.scratchFor(c.argsOf(s)))
		t.writes = t.writes || s.cmd.is(writes)
		c.cover(&t.locks, s.cmd, c.argsOf(s))
		if c.service != nil {
			t.slots.add(s.cmd, c.argsOf(s))
		}
	}
}

// resolveQueued returns the command of arguments from a queue, which were resolved once before.
func (c *Runner) resolveQueued(args [][]byte) *command {
	cmd, _ := c.resolve(args)
	return cmd
}

func discard(c *Runner, _ [][]byte) error {
	if c.session.multi == nil {
		return replyError("ERR DISCARD without MULTI")
	}
	c.session.endTransaction()
	c.out.OK()
	return nil
}

func errExecAbort(cause error, cmd *command) error {
	return replyError("EXECABORT Transaction discarded because of: " + strings.TrimPrefix(errorText(cause, cmd), "ERR "))
}

func exec(c *Runner, _ [][]byte) error {
	s := c.session
	t := s.multi
	if t == nil {
		return replyError("ERR EXEC without MULTI")
	}
	err := c.runTransaction(t)
	if !errors.Is(err, errRunAgain) {
		s.endTransaction()
	}
	return err
}

func (c *Runner) runTransaction(t *transaction) error {
	s := c.session
	if t.refused {
		return replyError("EXECABORT Transaction discarded because of previous errors.")
	}
	if err := c.admitTransaction(t); err != nil {
		return errExecAbort(err, c.cmd)
	}
	if !c.affordScratch(t.scratch + t.recordsScratch()) {
		return nil
	}
	if t.has(func(cmd *command) bool { return cmd.is(runsScript) }) {
		if err := c.engine.scripts.takeTurn(); err != nil {
			return errExecAbort(err, c.cmd)
		}
		defer c.engine.scripts.endTurn()
	}
	s.watch.Cover(c.engine.store, &t.locks)
	c.tx.Lock(t.locks, t.writes)
	if c.slotsChanged() {
		c.tx.Unlock()
		return errRunAgain
	}
	if s.watch.Broken(c.tx) {
		c.out.NullArray()
	} else {
		c.runQueued(t)
	}
	c.tx.Unlock()
	c.wrote = c.wrote || t.writes
	return nil
}

// freeRecords returns how many bytes of records a transaction may make before they
// count toward maxmemory. Adds log about as much as they were sent, so they work at the limit too.
func (t *transaction) freeRecords() int { return 2<<20 + t.queue.Len() }

// recordsScratch returns what the client pays for those free records, and for their copy in the log's buffer.
func (t *transaction) recordsScratch() int {
	if !t.writes || t.queue.Len() <= 1<<20 {
		return 0
	}
	return 2 * t.queue.Len()
}

// runQueued runs a transaction's commands, in batches as a pipeline's are. The caller holds all their locks.
func (c *Runner) runQueued(t *transaction) {
	// The batches use the scratch space, so EXEC's own step is put back afterwards.
	own := c.steps[0]
	name := c.args[0]
	c.inExec = true
	c.freeRecords = t.freeRecords()
	c.out.Array(t.count)
	for frames := range t.queue.Frames() {
		for len(frames) > 0 {
			var size int
			c.args, size = resp.Split(frames, c.args)
			c.gather(c.resolveQueued(c.args), frames, size)
			frames = frames[c.executeSteps():]
		}
	}
	c.inExec = false
	c.steps = append(c.steps[:0], own)
	c.args = append(c.args[:0], name)
}

func watchKeys(c *Runner, args [][]byte) error {
	s := c.session
	if s.multi != nil {
		return replyError("ERR WATCH inside MULTI is not allowed")
	}
	charged := s.watch.Bytes()
	for _, key := range args[1:] {
		if s.watch.Bytes()-charged > freeScratch {
			charged = s.watch.Bytes()
			if !c.afford(0) { // the session holds the watch, so there is nothing more to charge
				return nil
			}
		}
		if s.watch.Bytes() > resp.MaxCommand {
			s.watch.MarkChanged()
			return replyError("ERR too many watched keys: they may take at most 512 MiB")
		}
		c.tx.LockKey(key, false)
		c.engine.watches.Add(&s.watch, s.db, key, c.get(key) != nil)
		c.tx.Unlock()
	}
	if c.slotsChanged() {
		s.watch.MarkChanged() // the keys may have left before they were watched
	}
	c.out.OK()
	return nil
}

func unwatch(c *Runner, _ [][]byte) error {
	c.session.releaseWatches()
	c.out.OK()
	return nil
}
