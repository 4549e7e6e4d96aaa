package server

import (
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"winnow/internal/slots"
	"winnow/internal/vfs/vfstest"
)

// In these tests a lone server is given older files, which is what recovering a group from a member that lagged comes to.

func (m *simMember) copyFiles() *vfstest.Disk {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.disk.Killed()
}

func (m *simMember) restore(files *vfstest.Disk) {
	m.crash("RESTORE", true, func(*vfstest.Disk) *vfstest.Disk { return files })
	m.start(0)
}

// withKeyToMove runs a script on two lone servers, the first of which has an item in the filter stepTag.
func withKeyToMove(t *testing.T, script func(c *simCluster, source, target *simMember)) {
	simulateCluster(t, 1, 1, nil, func(c *simCluster) {
		source, target := c.groups[0].head(), c.groups[1].head()
		source.expect("BF.ADD "+stepTag+" item", ":1")
		script(c, source, target)
	})
}

// moveUntil starts a move, and calls f once, at the first of a machine's steps at which reached reports true.
func (c *simCluster) moveUntil(m *simMember, reached func() bool, f func()) {
	var done atomic.Bool
	atMessage := func(sender string) {
		if sender == m.address && reached() && !done.Swap(true) {
			f()
		}
	}
	c.net.atMoveMessage.Store(&atMessage)
	defer c.net.atMoveMessage.Store(nil)
	c.running.Go(func() { c.give(stepTag) })
	c.await("the move to get that far", done.Load)
}

func (m *simMember) isReady() bool { return m.state().InGap().Len() > 0 }

func TestATargetThatHasForgottenItsClaimServesTheKeysAgain(t *testing.T) {
	withKeyToMove(t, func(c *simCluster, _, target *simMember) {
		var files *vfstest.Disk
		c.moveUntil(target, target.isReady, func() { files = target.copyFiles() })
		c.awaitRest()
		target.restore(files)
		c.awaitRest()
		target.expect("BF.EXISTS "+stepTag+" item", ":1")
	})
}

func TestATargetStopsWaitingForASourceThatHasForgottenTheMove(t *testing.T) {
	withKeyToMove(t, func(c *simCluster, source, target *simMember) {
		files := source.copyFiles()
		c.moveUntil(target, target.isReady, source.kill)
		source.restore(files)
		c.awaitRest()
		source.expect("BF.EXISTS "+stepTag+" item", ":1")
		if answer := c.give(stepTag); answer != "+OK" {
			t.Errorf("the next move got %s", answer)
		}
		c.awaitRest()
		target.expect("BF.EXISTS "+stepTag+" item", ":1")
	})
}

func TestAGroupServesForgottenSlotsOnlyWhenItIsToldTo(t *testing.T) {
	withKeyToMove(t, func(c *simCluster, _, target *simMember) {
		files := target.copyFiles()
		c.give(stepTag)
		c.awaitRest()
		target.restore(files)
		time.Sleep(5 * time.Second)
		if answer := target.ask("BF.EXISTS " + stepTag + " item"); !strings.HasPrefix(answer, "-CLUSTERDOWN") {
			t.Errorf("a lookup in a forgotten slot got %s", answer)
		}
		target.expect("CLUSTER TAKEOVER "+c.ids[target.group], "+OK")
		c.awaitRest()
		target.expect("BF.ADD "+stepTag+" item", ":1")
	})
}

func TestASourceThatFellSilentInMidMoveCanBeGivenUp(t *testing.T) {
	withKeyToMove(t, func(c *simCluster, source, target *simMember) {
		c.moveUntil(target, func() bool { return target.state().Incoming != nil }, source.cutPower)
		time.Sleep(3 * time.Second)
		target.expect("CLUSTER TAKEOVER "+c.ids[source.group], "+OK")
		if state := target.state(); state.Owned().Len() != slots.Count || state.Incoming != nil {
			t.Errorf("the target owns %d slots, and is in the move %v", state.Owned().Len(), state.Incoming)
		}
	})
}
