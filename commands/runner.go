package commands

import (
	"errors"
	"slices"
	"time"

	"winnow/commands/internal/stats"
	"winnow/internal/replication"
	"winnow/internal/resp"
	"winnow/internal/value"
	"winnow/store"
)

// enoughReplies is how many bytes of replies end a run, so that they get sent.
const enoughReplies = 128 << 10

// A Runner runs the commands of any session, one session at a time. It owns all
// the scratch space, so that nothing is allocated per command and an idle session holds none.
type Runner struct {
	engine *Engine
	tx     *store.Tx
	counts stats.Pending

	// These describe the run in progress.
	session *Session
	out     resp.Writer
	now     time.Duration // when the last command ended, as Engine.uptime
	wrote   bool          // a command that may write has run
	hangUp  bool
	careful bool // there may be a pause, or replies may be off: see nextCarefully

	// These describe the run too, on a member of a group: see route.go.
	lastRoute    replication.Route // 0 until one is asked for
	hasForwarded bool
	endsRun      bool // the rest of the input is left for another run
	scratchPaid  int  // bytes of scratch space that need no further charge

	slotView // with cluster-enabled: see admit_slots.go

	// These are for the end of the run, when no lock is held: see tellOthers.
	hasShown     bool // a command to the monitors
	auditLines   []auditLine
	omittedLines int

	// These describe the command that is running.
	cmd         *command
	inExec      bool
	freeRecords int    // during EXEC, as transaction.freeRecords
	failed      bool   // it has been counted as failed
	batched     uint64 // how many more commands share its lookup

	// These are scratch space.
	args  [][]byte // of the command that was parsed last, and of the rest of its batch
	steps []step   // the batch
	keys  [][]byte // one for each step
	flags []bool
	spare spareScratch
	names nameCache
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

// Run runs the whole commands at the start of in, and returns their replies.
//
// Each command goes through these steps:
//
//  1. It is parsed and found in the catalog. Its arguments point into in, so
//     whatever outlives the command must copy them.
//  2. It is admitted or refused (admit.go). Inside MULTI it is then queued, and
//     takes the remaining steps when EXEC arrives. On a member of a group it may
//     be forwarded to the leader instead (route.go).
//  3. The commands after it that can share its locks are gathered (batch.go).
//     Each of them takes the first two steps too.
//  4. The locks of its keys are taken, in the store's order, and its handler runs.
//     The handler appends its reply to the runner's buffer. The store tells
//     watches and the tracker of each change, still under the locks.
//  5. The locks are released. Just before that, the store hands the records of
//     the changes to the journal, which orders them but may not have written them.
//
// The run ends when the input holds no further whole command, when enough
// replies have gathered (Outcome.More), or when the connection must close. By
// then no lock is held, and the invalidations that the run caused are on their way.
//
// The caller must then do three things in this order: commit Outcome.Position,
// send Outcome.Replies, and keep the input after Outcome.Consumed for the next
// run. So a writer never hears of a change that the log lacks, even a change
// that another client made first. A run that only reads has no position, and
// may show a change that is not yet in the log.
//
// A session may move from runner to runner between runs, but only one may work
// on it at a time. Other goroutines see only the copy of its state that the end
// of each run publishes. Run may block, on a lock or in a command such as SAVE.
func (c *Runner) Run(s *Session, in []byte) Outcome {
	c.begin(s)
	var o Outcome
	for o.Consumed < len(in) && !c.hangUp && !c.out.Overflowed && !o.More {
		var size int
		if c.careful {
			size = c.nextCarefully(in[o.Consumed:])
		} else {
			size = c.next(in[o.Consumed:])
		}
		o.Consumed += size
		o.More = c.endsRun || len(c.out.Buf) >= enoughReplies
		if size == 0 {
			break
		}
	}
	c.engine.tracker.Deliver()
	c.tellOthers()
	if c.wrote {
		o.Position = c.tx.Position
	}
	if s.router != nil {
		c.endRoutedRun(o.Position)
	}
	o.Replies = c.out.Buf
	o.HangUp = c.hangUp
	o.Overflowed = c.out.Overflowed
	c.end()
	return o
}

func (c *Runner) begin(s *Session) {
	c.session = s
	c.tx.Origin = s.id
	c.now = c.engine.uptime()
	c.takeScratch()
	c.out = resp.Writer{Buf: c.out.Buf[:0], V3: s.v3, Afford: s.afford}
	c.wrote = false
	c.hangUp = false
	c.lastRoute = 0
	c.hasForwarded = false
	c.endsRun = false
	if s.router != nil {
		c.beginRoutedRun()
	}
	if c.engine.cluster != nil {
		c.viewSlots()
	}
	c.scratchPaid = freeScratch
	c.followUsers()
	c.enterRun()
}

// end publishes what the run has done.
func (c *Runner) end() {
	c.counts.Flush(&c.engine.totals)
	c.leaveRun()
	c.session.publish(c.now)
	c.session = nil
	c.putScratch()
}

// next runs the first command of in, and any that can go with it. It returns
// their size, which is 0 if the command is incomplete, malformed or left for another run.
func (c *Runner) next(in []byte) (size int) {
	s := c.session
	s.parser.Guest = s.guest()
	args, size, err := s.parser.Next(in, c.args)
	c.args = args
	if err != nil && c.hasForwarded {
		c.endsRun = true
	} else if err != nil {
		c.writeError(err)
		c.hangUp = true
	}
	if size == 0 || len(args) == 0 {
		return size
	}
	cmd, err := c.resolve(args)
	if err == nil {
		if !c.affordScratch(cmd.scratchFor(args)) {
			return size
		}
		err = c.admit(cmd, args)
	}
	c.cmd = cmd
	s.last = cmd
	if s.router != nil {
		switch c.route(cmd, args, in[:size], err) {
		case forwarded:
			return size
		case endsRun:
			c.endsRun = true
			return 0
		}
	}
	if err != nil {
		if errors.Is(err, errHeld) {
			c.hold()
			return 0
		}
		c.reject(args, err)
		return size
	}
	c.gather(cmd, in, size)
	if s.multi != nil && !cmd.is(neverQueued) {
		return c.enqueueSteps(in)
	}
	return c.executeSteps()
}

// resolve returns the command that args call for, as catalog.resolve does.
func (c *Runner) resolve(args [][]byte) (*command, error) {
	cmd := c.names.find(c.engine.catalog, args[0])
	if cmd != nil && cmd.accepts(len(args)) {
		return cmd, nil
	}
	return c.engine.catalog.resolve(args)
}

// reject answers a command that will not run. Inside MULTI, it makes EXEC fail too.
func (c *Runner) reject(args [][]byte, err error) {
	if c.cmd == nil && (is(args[0], "POST") || is(args[0], "Host:")) {
		c.hangUp = true // a web page is being used to reach the server: its body must not run
		return
	}
	if c.cmd != nil {
		c.cmd.stats.CountRejection()
		c.noteDenial(err, c.session.context())
	}
	if c.cmd != nil && c.cmd.name == "exec" {
		c.session.endTransaction()
		if !isAboutSlots(err) {
			err = errExecAbort(err, c.cmd)
		}
	} else if c.session.multi != nil {
		c.session.multi.refused = true
	}
	c.writeError(err)
	c.session.useUpCaching(c.cmd)
}

// count records that steps have run together since the last command ended.
// They share the time equally, and the slow log names the first of them.
func (c *Runner) count(steps []step) {
	now := c.engine.uptime()
	took := now - c.now
	c.now = now
	calls := 0
	for i := range steps {
		calls += steps[i].calls()
	}
	each := took / time.Duration(calls)
	for i := range steps {
		c.counts.CountCalls(steps[i].cmd.stats, steps[i].calls(), each)
	}
	if !c.inExec {
		c.session.last = steps[len(steps)-1].cmd
	}
	threshold := c.engine.host.Config().SlowlogThreshold
	if threshold >= 0 && took >= threshold {
		args := c.argsOf(&steps[0])
		c.logSlow(steps[0].cmd, args[:len(args)-steps[0].calls()+1], took)
	}
}

// lock takes the locks that a command needs, and reports whether it needed any.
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

// cover adds the locks that a command needs to locks.
func (c *Runner) cover(locks *store.Locks, cmd *command, args [][]byte) {
	if cmd.is(locksAll | scans) {
		*locks = store.AllLocks()
	}
	cmd.keys.each(args, func(key []byte) { c.engine.store.Cover(locks, key) })
}

// call runs a step whose locks are held. It reports false if the step has done nothing, and is left for another run.
func (c *Runner) call(s *step) (ran bool) {
	cmd := s.cmd
	args := c.argsOf(s)
	start := len(c.out.Buf)
	c.cmd = cmd
	c.failed = false
	c.wrote = c.wrote || cmd.is(writes)
	watched := c.engine.monitors.Watched()
	if watched && cmd.is(runsScript) {
		c.show(cmd, args) // before the commands that it calls
	}
	var err error
	if c.inExec && cmd.is(grows) {
		err = c.tx.ChargeRecords(c.freeRecords)
	}
	switch {
	case err != nil:
	case c.inExec && c.out.Overflowed && cmd.is(reads):
		// Nobody will see the reply. Writes still run, so that the transaction is whole.
	case cmd.each != nil:
		c.batched = uint64(s.calls() - 1)
		err = cmd.each(c, args[1], args[2:])
		c.batched = 0
	default:
		err = cmd.run(c, args)
	}
	if err != nil {
		if errors.Is(err, errRunAgain) {
			return false
		}
		for range s.calls() {
			c.fail(err)
		}
	}
	if watched && !cmd.is(runsScript) {
		c.show(cmd, args)
	}
	if c.session.tracking != nil {
		c.afterTrackedCall(cmd, args, start)
	}
	return true
}

// afterTrackedCall follows a step of a tracking client, whose replies begin at c.out.Buf[start].
func (c *Runner) afterTrackedCall(cmd *command, args [][]byte, start int) {
	if cmd.is(reads) {
		c.track(cmd, args)
	}
	if !c.inExec {
		c.writeOwnInvalidations(cmd, start)
		c.session.useUpCaching(cmd)
	}
}

// fail writes an error as a reply, or as one element of a reply. A command
// counts as failed once, however many of its elements are errors.
func (c *Runner) fail(err error) {
	if !c.failed || c.cmd.each != nil { // in a step, each item is a command of its own
		c.cmd.stats.CountFailure()
	}
	c.failed = true
	c.writeError(err)
}

func (c *Runner) writeError(err error) {
	text := errorText(err, c.cmd)
	c.engine.totals.CountError(text)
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
		c.counts.CountLookups(e != nil, 1+c.batched)
	}
	return e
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
