package commands

import (
	"errors"
	"math"
	"sync/atomic"
	"time"

	"winnow/internal/replication"
	"winnow/internal/resp"
)

// A pause is a CLIENT PAUSE. It never changes: a later one replaces it.
//
// So that it costs others nothing, a run looks for a pause only as it begins. One
// that finds a pause is careful: it takes its commands one at a time, and waits
// before each that is held (see nextCarefully). A run that began earlier knows
// nothing of the pause, so CLIENT PAUSE answers only once those have ended:
//
//   - A run makes its session's count of runs odd, and then loads the pause.
//   - CLIENT PAUSE stores the pause, and then waits until each odd count has moved on.
//
// One of the two must see the other. A run that waits, for a pause or anything else,
// counts as ended meanwhile, and as begun anew afterwards.
type pause struct {
	until time.Duration // as Engine.uptime
	all   bool          // reads are held too
}

// A runCount is odd while a session's run may be running commands.
type runCount struct{ atomic.Uint64 }

// currentPause returns nil unless clients are paused.
func (e *Engine) currentPause() *pause {
	p := e.pause.Load()
	if p != nil && e.uptime() >= p.until {
		e.pause.CompareAndSwap(p, nil)
		return e.currentPause()
	}
	return p
}

// enterRun comes before a run's first command, and after each wait.
func (c *Runner) enterRun() {
	c.session.runs.Add(1)
	c.careful = c.session.replies != repliesOn || c.engine.pause.Load() != nil
}

func (c *Runner) leaveRun() { c.session.runs.Add(1) }

// holds reports whether a command must wait. p may be nil. One that is only queued waits at EXEC.
func (p *pause) holds(cmd *command, queue *transaction) bool {
	switch {
	case p == nil:
		return false
	case p.all:
		return true
	case queue != nil:
		return cmd.name == "exec" && queue.writes
	}
	return cmd.is(writes)
}

// awaitUnpause reports whether a command may run now. If not, the run is over.
func (c *Runner) awaitUnpause(cmd *command) bool {
	s := c.session
	if s.guest() && !cmd.is(beforeAuth) {
		return true // to be refused
	}
	isFree := func() bool {
		// After a handover, the member that forwarded the command must soon be told to take it elsewhere.
		return !c.engine.currentPause().holds(cmd, s.multi) || s.fromMember && c.engine.group.GroupStatus().State != replication.Leader
	}
	_, canWait := s.conn.(presence)
	for canWait && !isFree() {
		if len(c.out.Buf) > 0 || c.wrote || c.lastRoute != 0 {
			c.endsRun = true // what has run must not wait too
			return false
		}
		stayed := c.block(math.MaxInt64, isFree)
		if !stayed {
			c.hangUp = true
			return false
		}
	}
	return true
}

func clientPause(c *Runner, args [][]byte) error {
	if len(args) > 4 {
		return errArity
	}
	all := len(args) == 3 || is(args[3], "ALL")
	if !all && !is(args[3], "WRITE") {
		return errors.New("CLIENT PAUSE mode must be WRITE or ALL")
	}
	ms, ok := resp.ParseInt(args[2])
	switch {
	case !ok:
		return errors.New("timeout is not an integer or out of range")
	case ms < 0:
		return errors.New("timeout is negative")
	case ms > math.MaxInt64-time.Now().UnixMilli():
		return errors.New("timeout is out of range")
	}
	p := c.engine.extendPause(pause{until: c.engine.uptime() + min(milliseconds(ms), math.MaxInt64/2), all: all})
	c.careful = true
	if !c.inExec { // there it holds locks that those runs may be waiting for
		c.awaitEarlierRuns(p)
	}
	c.audit("a client paused the clients").Int("milliseconds", int(ms))
	c.out.OK()
	return nil
}

// extendPause keeps the later end and the stricter mode of this pause and any that is in force.
func (e *Engine) extendPause(wanted pause) *pause {
	for {
		old, next := e.currentPause(), wanted
		if old != nil {
			next = pause{until: max(old.until, wanted.until), all: old.all || wanted.all}
		}
		if e.pause.CompareAndSwap(old, &next) {
			return &next
		}
	}
}

func (c *Runner) awaitEarlierRuns(p *pause) {
	c.leaveRun()
	defer c.enterRun()
	c.engine.awaitRuns(func() bool { return c.engine.uptime() < p.until })
}

// awaitRuns waits for the end of the runs that are in progress, for as long as patient reports true.
func (e *Engine) awaitRuns(patient func() bool) {
	for _, s := range e.clients() {
		count := s.runs.Load()
		for count%2 == 1 && s.runs.Load() == count && patient() {
			time.Sleep(100 * time.Microsecond)
		}
	}
}

func clientUnpause(c *Runner, _ [][]byte) error {
	c.engine.pause.Store(nil)
	c.out.OK()
	return nil
}
