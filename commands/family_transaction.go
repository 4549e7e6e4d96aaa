package commands

import (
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
	queue    resp.Queue
	commands []*command
	locks    store.Locks
	scratch  int // bytes that the most demanding command needs while it runs
	writes   bool
	refused  bool // one of the commands was refused, so EXEC will be too
}

func (t *transaction) bytes() int64 { return int64(t.queue.Len() + 8*len(t.commands)) }

func (s *Session) endTransaction() {
	s.multi = nil
	s.releaseWatches()
}

func multi(c *Runner, _ [][]byte) error {
	if c.session.multi != nil {
		return replyError("ERR MULTI calls can not be nested")
	}
	c.session.multi = new(transaction)
	c.out.OK()
	return nil
}

// enqueue copies a command, whose request had size bytes, into the transaction.
func (c *Runner) enqueue(cmd *command, args [][]byte, size int) {
	t := c.session.multi
	if !t.refused {
		if !c.affordScratch(size) {
			return
		}
		t.scratch = max(t.scratch, cmd.scratchFor(args))
		t.queue.Add(args)
		t.commands = append(t.commands, cmd)
		t.writes = t.writes || cmd.is(writes)
		c.cover(&t.locks, cmd, args)
	}
	if t.queue.Len() > resp.MaxCommand {
		*t = transaction{}
		c.reject(args, errLongTransaction)
		return
	}
	c.out.Status("QUEUED")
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
	defer s.endTransaction()
	if t.refused {
		return replyError("EXECABORT Transaction discarded because of previous errors.")
	}
	if err := c.admitTransaction(t); err != nil {
		return errExecAbort(err, c.cmd)
	}
	if !c.affordScratch(t.scratch + t.recordsScratch()) {
		return nil
	}
	s.watch.Cover(c.engine.store, &t.locks)
	c.tx.Lock(t.locks, t.writes)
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

// runQueued runs a transaction's commands. The caller holds all their locks.
func (c *Runner) runQueued(t *transaction) {
	c.inExec = true
	c.out.Array(len(t.commands))
	var args [][]byte
	for _, cmd := range t.commands {
		args = t.queue.Next(args)
		if cmd.each != nil {
			c.items = append(c.items[:0], args[2])
		}
		if c.out.Overflowed && cmd.is(reads) {
			continue // nobody will see the reply; writes still run, so that the transaction is whole
		}
		if cmd.is(grows) {
			if err := c.tx.ChargeRecords(t.freeRecords()); err != nil {
				c.cmd = cmd
				c.failed = false
				c.fail(err)
				continue
			}
		}
		calls := c.call(cmd, args)
		c.count(cmd, args, calls)
	}
	clear(c.items) // so that the queue's bytes can go
	c.inExec = false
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
	c.out.OK()
	return nil
}

func unwatch(c *Runner, _ [][]byte) error {
	c.session.releaseWatches()
	c.out.OK()
	return nil
}
