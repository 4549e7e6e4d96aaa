package commands

import (
	"bytes"

	"winnow/internal/filter"
	"winnow/internal/resp"
	"winnow/internal/value"
)

// This file runs the commands of a pipeline or of a transaction together.
//
// A batch is consecutive quick commands of one key each, whatever their names and
// keys. They run in order, as one transaction of the store. So they share one hold
// of each lock, one reading of each clock and one append to the journal, and their
// cache misses overlap (store.Tx.EachKey). No quick command changes the session, so
// it does no harm that all are parsed, admitted and routed before the first runs.
//
// A batch is made of steps. A step is one command, except that consecutive commands
// "name key item" with one name and key make one step, "name key item item ...".
// Its handler looks the key up once, probes for the items together and logs one record.

const (
	// maxSteps is how many keys are looked up together.
	maxSteps = 64
	// maxBatchArgs ends a batch, which bounds how long it holds its locks.
	maxBatchArgs = 2048
	// maxItemsAhead is the most items of a step that are prefetched with its key.
	// A filter overlaps the cache misses of more than that by itself.
	maxItemsAhead = 4
)

// A step is a part of a batch.
type step struct {
	cmd      *command
	from, to int // its arguments in Runner.args
	end      int // where its last command ends in the input
}

// calls returns how many commands the step stands for.
func (s *step) calls() int {
	if s.cmd.each != nil {
		return s.to - s.from - 2
	}
	return 1
}

func (c *Runner) argsOf(s *step) [][]byte { return c.args[s.from:s.to:s.to] }

// fitsBatch reports whether a command with that many arguments may be part of a batch.
func (cmd *command) fitsBatch(args int) bool {
	return cmd.is(quick) && (cmd.keys == oneKey || args == 2)
}

// gather fills c.steps. The first command is in c.args, and is in[:size].
// Each further one must be admitted, and must run here, unless it is part of EXEC.
func (c *Runner) gather(cmd *command, in []byte, size int) {
	c.steps = append(c.steps[:0], step{cmd: cmd, to: len(c.args), end: size})
	if !cmd.fitsBatch(len(c.args)) || in[0] != '*' {
		return
	}
	if c.session.caching && c.session.multi == nil {
		return // CLIENT CACHING is for the first command alone
	}
	for size < len(in) && len(c.steps) < maxSteps && len(c.args) < maxBatchArgs {
		from := len(c.args)
		all, length := resp.AppendShort(c.args, in[size:])
		if length == 0 {
			return
		}
		args := all[from:]
		cmd := c.names.find(c.engine.catalog, args[0])
		if cmd == nil || !cmd.accepts(len(args)) || !cmd.fitsBatch(len(args)) || !c.inExec && !c.mayJoin(cmd, args) {
			return
		}
		last := &c.steps[len(c.steps)-1]
		if cmd == last.cmd && cmd.each != nil && bytes.Equal(args[1], all[last.from+1]) {
			head := in[size : size+length-resp.ShortBulkSize(args[2])]
			all[from] = args[2] // only the item is kept
			c.args = all[:from+1]
			size = c.gatherItems(in, size+length, head)
			last.to = len(c.args)
			last.end = size
			continue
		}
		c.args = all
		size += length
		c.steps = append(c.steps, step{cmd: cmd, from: from, to: len(all), end: size})
	}
}

// gatherItems appends the items of the commands from in[size] on that begin with
// head, which runs to the end of the key. It returns where they end. Finding
// them costs a comparison of bytes, not a parse and a lookup.
func (c *Runner) gatherItems(in []byte, size int, head []byte) int {
	args := c.args
	for len(args) < maxBatchArgs && bytes.HasPrefix(in[size:], head) {
		item, next := resp.ShortBulk(in, size+len(head))
		if next == 0 {
			break
		}
		args = append(args, item)
		size = next
	}
	c.args = args
	return size
}

// executeSteps runs what gather has found, and returns its size in the input.
// Outside EXEC it stops early if enough replies have gathered, or the slots have changed.
func (c *Runner) executeSteps() (size int) {
	if len(c.steps) == 1 {
		if !c.executeAlone(c.steps[0]) {
			c.endsRun = true
			return 0
		}
		c.count(c.steps)
		return c.steps[0].end
	}
	c.keys = c.keys[:0]
	write := false
	for i := range c.steps {
		s := &c.steps[i]
		c.keys = append(c.keys, c.args[s.from+1])
		write = write || s.cmd.is(writes)
	}
	c.wrote = c.wrote || write // what a writing transaction has read is covered only by its position
	done := 0
	c.tx.EachKey(c.session.db, c.keys, write, c.prefetchItems, func(i int) {
		if i == done && (c.inExec || len(c.out.Buf) < enoughReplies && !c.slotsChanged()) {
			c.call(&c.steps[i])
			done++
		}
	})
	clear(c.keys)
	if done == 0 {
		c.endsRun = true
		return 0
	}
	c.count(c.steps[:done])
	return c.steps[done-1].end
}

// executeAlone runs a step of any command, with the locks that it needs, and reports as call does.
func (c *Runner) executeAlone(s step) (ran bool) {
	if c.inExec || !c.lock(s.cmd, c.argsOf(&s)) {
		return c.call(&s)
	}
	if !c.slotsChanged() {
		ran = c.call(&s)
	}
	c.tx.Unlock()
	return ran
}

// prefetchItems starts to load what step i will read of v, which is probably its key's value.
func (c *Runner) prefetchItems(i int, v value.Value) {
	s := &c.steps[i]
	items := c.args[s.from+2 : s.to]
	if !s.cmd.is(probes) || len(items) > maxItemsAhead {
		return
	}
	if f, ok := v.(filter.Prefetcher); ok {
		for _, item := range items {
			f.Prefetch(item)
		}
	}
}
