package commands

import (
	"errors"
	"fmt"
	"math"

	"winnow/internal/resp"
)

// A timeUnit is how a command of the EXPIRE and TTL families tells time.
type timeUnit struct {
	ms       int64
	absolute bool
}

var (
	inSeconds = timeUnit{ms: 1000}
	inMillis  = timeUnit{ms: 1}
	atSeconds = timeUnit{ms: 1000, absolute: true}
	atMillis  = timeUnit{ms: 1, absolute: true}
)

func (u timeUnit) origin(c *Runner) int64 {
	if u.absolute {
		return 0
	}
	return c.tx.Now()
}

func (u timeUnit) expire(c *Runner, args [][]byte) error {
	cond, err := parseCondition(args[3:])
	if err != nil {
		return err
	}
	n, ok := resp.ParseInt(args[2])
	if !ok {
		return errInteger
	}
	if n > (math.MaxInt64-u.origin(c))/u.ms || n < math.MinInt64/u.ms {
		return fmt.Errorf("invalid expire time in '%s' command", c.cmd.name)
	}
	deadline := u.origin(c) + n*u.ms
	e := c.get(args[1])
	applies := e != nil && cond.allows(e.Deadline(), deadline)
	if applies && deadline <= c.tx.Now() {
		c.tx.Delete(e)
	} else if applies {
		c.tx.SetDeadline(e, deadline)
	}
	c.out.Bit(applies)
	return nil
}

type condition struct{ nx, xx, gt, lt bool }

func parseCondition(args [][]byte) (cond condition, _ error) {
	for _, arg := range args {
		switch {
		case is(arg, "NX"):
			cond.nx = true
		case is(arg, "XX"):
			cond.xx = true
		case is(arg, "GT"):
			cond.gt = true
		case is(arg, "LT"):
			cond.lt = true
		default:
			return cond, fmt.Errorf("Unsupported option %s", clip(arg))
		}
	}
	if cond.nx && (cond.xx || cond.gt || cond.lt) {
		return cond, errors.New("NX and XX, GT or LT options at the same time are not compatible")
	}
	if cond.gt && cond.lt {
		return cond, errors.New("GT and LT options at the same time are not compatible")
	}
	return cond, nil
}

// allows counts no deadline as an infinitely late one.
func (cond condition) allows(current, next int64) bool {
	if current == 0 {
		return !cond.xx && !cond.gt
	}
	return !cond.nx && (!cond.gt || next > current) && (!cond.lt || next < current)
}

func (u timeUnit) ttl(c *Runner, args [][]byte) error {
	switch e := c.get(args[1]); {
	case e == nil:
		c.out.Int(-2)
	case e.Deadline() == 0:
		c.out.Int(-1)
	default:
		c.out.Uint((uint64(e.Deadline()-u.origin(c)) + uint64(u.ms/2)) / uint64(u.ms))
	}
	return nil
}

func persist(c *Runner, args [][]byte) error {
	e := c.get(args[1])
	had := e != nil && e.Deadline() != 0
	if had {
		c.tx.SetDeadline(e, 0)
	}
	c.out.Bit(had)
	return nil
}
