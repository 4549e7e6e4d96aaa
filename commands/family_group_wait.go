package commands

import (
	"errors"
	"math"
	"time"

	"winnow/internal/replication"
	"winnow/internal/resp"
)

// parseWait returns how many other members WAIT asks for, and how long it may take.
func parseWait(args [][]byte) (copies int, limit time.Duration, _ error) {
	wanted, ok := resp.ParseInt(args[1])
	if !ok {
		return 0, 0, errInteger
	}
	ms, ok := resp.ParseInt(args[2])
	switch {
	case !ok:
		return 0, 0, errors.New("timeout is not an integer or out of range")
	case ms < 0:
		return 0, 0, errors.New("timeout is negative")
	case ms > math.MaxInt64-time.Now().UnixMilli():
		return 0, 0, errors.New("timeout is out of range")
	case ms == 0:
		ms = math.MaxInt64
	}
	return int(min(max(wanted, 0), math.MaxInt32)), milliseconds(ms), nil
}

// routeWait has the leader answer WAIT, since only it knows what each member has.
// The waiting is done between two runs, so that it holds up neither an event loop nor a handover.
func (c *Runner) routeWait(args [][]byte, request []byte) disposal {
	copies, limit, err := parseWait(args)
	waiter, canWait := c.session.router.(replication.Waiter)
	switch {
	case c.hasForwarded || c.lastRoute != 0:
		return endsRun // the writes before it must commit first
	case err != nil || !canWait:
		return runsHere
	}
	d := c.ask(false, false)
	if d == forwarded {
		c.forward(request, true)
		waiter.ExpectLongWait()
	}
	if d != runsHere {
		return d
	}
	count, waited := waiter.AwaitCopies(copies, limit)
	if !waited {
		return endsRun
	}
	c.session.copies = count
	return runsHere
}

func waitForCopies(c *Runner, args [][]byte) error {
	copies, limit, err := parseWait(args)
	switch {
	case err != nil:
		return err
	case c.engine.follows():
		return errors.New("WAIT cannot be used with replica instances")
	case c.engine.group == nil:
		// As Redis does without replicas, a lone server waits out the timeout.
		c.block(limit, func() bool { return copies == 0 || c.inExec })
		c.out.Int(0)
	case c.inExec:
		// A transaction cannot wait, so it tells the least that is sure: every acknowledged write is on a majority.
		c.out.Int(int64(c.engine.group.GroupStatus().Voters() / 2))
	default:
		c.out.Int(int64(c.session.copies))
	}
	return nil
}
