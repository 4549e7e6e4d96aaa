package server

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"winnow/internal/slots"
	"winnow/internal/vfs/vfstest"
)

// A stepFault strikes a group in the middle of a move, and returns what mends it.
type stepFault struct {
	strike func(c *simCluster, leader *simMember) (mend func())
	// losesLastSecond keeps the writers from running, since what they were told may then be lost by design.
	losesLastSecond bool
}

var stepFaults = map[string]stepFault{
	"kill": {strike: func(_ *simCluster, leader *simMember) func() {
		leader.kill()
		return func() { leader.start(0) }
	}},
	"cut": {strike: func(c *simCluster, leader *simMember) func() {
		if len(leader.group.machines) > 1 {
			return leader.isolate()
		}
		return c.part(leader.group, false)
	}},
	"power cut of all": {losesLastSecond: true, strike: func(_ *simCluster, leader *simMember) func() {
		for _, m := range leader.group.machines {
			m.cutPower()
		}
		return leader.group.startAll
	}},
}

// TestAMoveSurvivesAFaultAtEveryStep makes move after move, each with its fault one step later than the last.
// The steps of a leader are the moments before and after each message of the move, each write that
// carries a change of the cluster's state, and each sync. Under the race detector it takes only some.
func TestAMoveSurvivesAFaultAtEveryStep(t *testing.T) {
	for name, fault := range stepFaults {
		for _, size := range []int{1, 3} {
			for _, side := range []string{"source", "target"} {
				t.Run(fmt.Sprintf("%s of the %s of %d", name, side, size), func(t *testing.T) {
					t.Parallel()
					simulateCluster(t, 1, size, nil, func(c *simCluster) { faultEveryStep(c, fault, side == "source") })
				})
			}
		}
	}
}

const stepTag = "{moving}"

func faultEveryStep(c *simCluster, fault stepFault, atSource bool) {
	history := &callHistory{world: c.simWorld, tags: []string{stepTag}, inUse: map[int]*subject{}}
	rng := rand.New(rand.NewPCG(1, 1))
	c.whileWriting(history, rng, func() { time.Sleep(200 * time.Millisecond) })
	stride := int64(1)
	if builtWithRace() {
		stride = 9
	}
	outcomes := map[bool]int{} // by whether the slots moved
	for step, struck := int64(1), true; struck; step += stride {
		if fault.losesLastSecond {
			time.Sleep(1100 * time.Millisecond)
		}
		source, target := c.sides(slots.Of([]byte(stepTag)))
		victim := target.head()
		if atSource {
			victim = source.head()
		}
		c.note("A MOVE WITH A FAULT AT STEP %d of %s", step, victim.address)
		var mended <-chan struct{}
		move := func() { mended = c.moveWithFault(victim, step, fault) }
		if fault.losesLastSecond {
			move()
		} else {
			c.whileWriting(history, rng, move)
		}
		struck = mended != nil
		if struck {
			<-mended
		}
		c.awaitRest()
		for _, g := range c.groups {
			if len(g.members) > 1 {
				g.requireEqualContents()
			}
		}
		owner, _ := c.sides(slots.Of([]byte(stepTag)))
		outcomes[owner == target]++
	}
	c.checkHistory(history)
	c.t.Logf("%d moves went through and %d were abandoned; %d calls were answered", outcomes[true], outcomes[false], history.answered.Load())
	if outcomes[true] == 0 || outcomes[false] == 0 && stride == 1 {
		c.t.Error("the faults did not fall on both sides of the decision")
	}
}

// whileWriting has two clients at work while f runs.
func (c *simCluster) whileWriting(h *callHistory, rng *rand.Rand, f func()) {
	ctx, stop := context.WithCancel(context.Background())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for range 2 {
		dice := rand.New(rand.NewPCG(rng.Uint64(), 0))
		clients.Go(func() { c.runRoutedClient(ctx, h, dice, 6*time.Millisecond) })
	}
	f()
}

// moveWithFault returns soon after the fault, with a channel that is closed once that is mended; or nil if the move had fewer steps.
func (c *simCluster) moveWithFault(victim *simMember, step int64, fault stepFault) <-chan struct{} {
	var left atomic.Int64
	left.Store(step)
	over := make(chan struct{})
	atStep := func() {
		if left.Add(-1) != 0 {
			return
		}
		mend := fault.strike(c, victim)
		c.running.Go(func() {
			defer close(over)
			time.Sleep([]time.Duration{50 * time.Millisecond, 2500 * time.Millisecond}[step%2])
			mend()
		})
	}
	undo := c.atStepsOf(victim, atStep)
	c.running.Go(func() { c.note("  CLUSTER GIVE: %s", c.give(stepTag)) })
	time.Sleep(100 * time.Millisecond)
	undo()
	if left.Swap(-1) > 0 {
		return nil
	}
	return over
}

// atStepsOf calls f at each step of a leader, until undo is called.
func (c *simCluster) atStepsOf(leader *simMember, f func()) (undo func()) {
	atMessage := func(sender string) {
		if sender == leader.address {
			f()
		}
	}
	c.net.atMoveMessage.Store(&atMessage)
	store := leader.current().store
	var written atomic.Pointer[[]byte]
	written.Store(new(store.Note(slots.NoteName)))
	undoDisk := leader.onDisk(func(step vfstest.Step) error {
		state := store.Note(slots.NoteName)
		before := *written.Swap(&state)
		if !bytes.Equal(before, state) || step.Op == "sync" {
			f()
		}
		return nil
	})
	return func() {
		undoDisk()
		c.net.atMoveMessage.Store(nil)
	}
}
