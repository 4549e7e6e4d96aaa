package commands

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"sync/atomic"
	"time"

	"winnow/internal/replication"
	"winnow/internal/resp"
)

// A failoverState is how far a FAILOVER has come. The command moves it from
// noFailover to awaitingSuccessor, to handingOver and back. FAILOVER ABORT, from
// another client, can only move it from awaitingSuccessor to abortingFailover. Each
// move but the last is a compare-and-swap, so either the abort or the handover happens.
type failoverState struct{ atomic.Int32 }

const (
	noFailover int32 = iota
	awaitingSuccessor
	abortingFailover
	handingOver
)

// String returns the state in the words of Redis's INFO.
func (s *failoverState) String() string {
	switch s.Load() {
	case awaitingSuccessor:
		return "waiting-for-sync"
	case handingOver:
		return "failover-in-progress"
	}
	return "no-failover"
}

// A failoverRequest is what FAILOVER asks for.
type failoverRequest struct {
	to      string // empty for the best placed member
	timeout time.Duration
}

func (r *failoverRequest) parse(args [][]byte) error {
	for len(args) > 0 {
		switch {
		case is(args[0], "TO") && len(args) > 2 && r.to == "":
			if _, ok := resp.ParseInt(args[2]); !ok {
				return errInteger
			}
			address, err := parseAddress(net.JoinHostPort(string(args[1]), string(args[2])))
			if err != nil {
				return err
			}
			r.to = address
			args = args[3:]
		case is(args[0], "TIMEOUT") && len(args) > 1 && r.timeout == 0:
			ms, ok := resp.ParseInt(args[1])
			if !ok {
				return errInteger
			}
			if ms <= 0 {
				return errors.New("FAILOVER timeout must be greater than 0")
			}
			r.timeout = milliseconds(ms)
			args = args[2:]
		case is(args[0], "FORCE"):
			return errors.New("FAILOVER cannot be forced: only a member that has every write can lead")
		default:
			return errSyntax
		}
	}
	return nil
}

// milliseconds returns a duration that is not negative, cutting it to about a century.
func milliseconds(ms int64) time.Duration {
	return time.Duration(min(ms, math.MaxInt64/3/int64(time.Millisecond))) * time.Millisecond
}

// failover answers once the handover is done, where Redis answers when it has begun.
func failover(c *Runner, args [][]byte) error {
	if len(args) == 2 && is(args[1], "ABORT") {
		return abortFailover(c)
	}
	var request failoverRequest
	if err := request.parse(args[1:]); err != nil {
		return err
	}
	if c.engine.group == nil {
		return fmt.Errorf("FAILOVER requires connected replicas, and %w", errNoGroup)
	}
	state := &c.engine.failover
	if !state.CompareAndSwap(noFailover, awaitingSuccessor) {
		return errors.New("FAILOVER already in progress.")
	}
	defer state.Store(noFailover)
	stayed := c.awaitSuccessor(request)
	if !stayed || !state.CompareAndSwap(awaitingSuccessor, handingOver) {
		return errors.New("FAILOVER was aborted, so this member still leads")
	}
	return c.answerChange(c.engine.group.HandOver(request.to))
}

// awaitSuccessor returns when a handover is worth trying, or the time is up, or
// the failover is aborted. It reports false if the client has gone.
func (c *Runner) awaitSuccessor(r failoverRequest) bool {
	if r.timeout == 0 {
		return true
	}
	target := c.engine.group.GroupStatus().Commit
	canLead := func(m replication.Member) bool {
		return (r.to == "" || r.to == m.Address) && !m.Down && m.State == replication.Follower && m.Applied >= target
	}
	return c.block(r.timeout, func() bool {
		st := c.engine.group.GroupStatus()
		_, isMember := st.Find(r.to)
		isRefused := !st.Leads() || r.to == st.Address || r.to != "" && !isMember
		return isRefused || slices.ContainsFunc(st.Members, canLead) || c.engine.failover.Load() == abortingFailover
	})
}

func abortFailover(c *Runner) error {
	state := &c.engine.failover
	if state.CompareAndSwap(awaitingSuccessor, abortingFailover) {
		c.out.OK()
		return nil
	}
	if state.Load() == handingOver {
		return errors.New("The handover has begun, and can no longer be aborted.")
	}
	return errors.New("No failover in progress.")
}
