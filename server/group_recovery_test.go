package server

import (
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"winnow/internal/replication"
	"winnow/internal/vfs/vfstest"
	"winnow/server/internal/peer"
)

// A member accepts connections while it still reads its files, and must not pass for an empty one meanwhile.
func TestMembersThatAreSlowToStartKeepTheirData(t *testing.T) {
	for name, harm := range map[string]func(*simMember){"wiped": (*simMember).wipe, "behind": (*simMember).cutPower} {
		t.Run("while the first is "+name, func(t *testing.T) {
			withThreeMembers(t, nil, func(g *simGroup, _, _, _ *simMember) {
				first, rest := g.members[0], g.members[1:]
				harm(first)
				g.awaitLeader(rest...).expect("BF.ADD filter x", ":1")
				for _, m := range rest {
					m.kill()
				}
				first.start(0)
				for _, m := range rest {
					m.start(5 * time.Second)
				}
				g.requireEqualContents()
				first.expect("BF.EXISTS filter x", ":1")
			})
		})
	}
}

// A segment whose name could not be synced may still be there after a restart, and is then read after those that the log went on with.
func TestLogDoesNotGoOnBehindASegmentThatMayExist(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, leader, follower, lagging *simMember) {
		follower.expect("SAVE", "+OK")
		var failed atomic.Bool
		follower.onDisk(func(step vfstest.Step) error {
			if step.Op == "syncdir" && !failed.Swap(true) {
				return syscall.EIO
			}
			return nil
		})
		if answer := follower.ask("SAVE"); !strings.HasPrefix(answer, "-") {
			g.t.Fatalf("SAVE on a failing disk was answered %q", answer)
		}
		time.Sleep(3 * time.Second)
		lagging.kill()
		leader.expect("BF.ADD filter x", ":1")
		leader.kill()
		follower.kill()
		follower.start(0)
		lagging.start(0)
		g.awaitLeader(follower, lagging).expect("BF.EXISTS filter x", ":1")
	})
}

// A learner never stands for election, so it has to notice in another way that its leader has gone.
func TestGroupIsFoundedAnewThoughALearnerKnewTheOldLeader(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, leader, _, wiped *simMember) {
		leader.expect("BF.ADD filter x", ":1")
		time.Sleep(2 * time.Second)
		heal := g.net.cut(func(f flow) bool { return f.purpose == peer.Snapshot })
		wiped.wipe()
		wiped.start(0)
		g.await("the newcomer to follow", func() bool { return wiped.status().Leader != "" })
		leader.cutPower()
		heal()
		leader.start(0)
		g.requireEqualContents()
		wiped.expect("BF.EXISTS filter x", ":1")
	})
}

// A process that restarts before it has joined has another ID than the one under which it was added.
func TestNewcomerThatRestartsIsStillAdmitted(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, leader, _, _ *simMember) {
		newcomer := g.addMachine(1)
		newcomer.start(0)
		time.Sleep(time.Second)
		heal := g.net.cut(func(f flow) bool { return f.to == newcomer.address && f.purpose != "" && f.purpose != peer.Probe })
		if err := leader.current().member.AddMember(newcomer.address); err != nil {
			g.t.Fatal(err)
		}
		newcomer.kill()
		heal()
		newcomer.start(0)
		g.members = append(g.members, newcomer)
		g.requireEqualContents()
	})
}

// The keys that a member has in memory are the group's, and no reason to keep it out.
func TestMemberWhoseDirectoryIsEmptiedWhileItRunsJoinsAgain(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, leader, follower, _ *simMember) {
		leader.expect("BF.ADD filter x", ":1")
		g.awaitWhole()
		mend := follower.onDisk(func(step vfstest.Step) error {
			if step.Op == "write" {
				return syscall.EIO
			}
			return nil
		})
		leader.expect("BF.ADD filter y", ":1")
		g.await("the follower to fail", func() bool { return follower.status().State == replication.Failed })
		for name := range follower.disk.Files() {
			if err := follower.disk.Remove(name); err != nil {
				g.t.Fatal(err)
			}
		}
		mend()
		g.requireEqualContents()
	})
}

// The founder is for a while the only member of the new founding that has the data.
func TestDataOutlivesTheLossOfItsNewFounder(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, leader, _, _ *simMember) {
		leader.expect("BF.ADD filter x", ":1")
		time.Sleep(2 * time.Second)
		heal := g.net.cut(func(f flow) bool { return f.purpose == peer.Snapshot })
		for _, m := range g.members {
			m.cutPower()
		}
		g.startAll()
		var founder *simMember
		g.await("the others to follow a founder", func() bool {
			address := g.members[0].status().Leader + g.members[1].status().Leader
			for _, m := range g.members {
				if strings.Contains(address, m.address) {
					founder = m
				}
			}
			return founder != nil
		})
		time.Sleep(500 * time.Millisecond)
		founder.wipe()
		g.net.reset(flow.joinsMembers)
		heal()
		founder.start(0)
		g.requireEqualContents()
		founder.expect("BF.EXISTS filter x", ":1")
	})
}

// By its own roster the member that is behind could be elected, but the leader's log is later. By the leader's, no majority is intact.
func TestGroupIsFoundedAnewWhenItsMembersKnowDifferentRosters(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, leader, behind, lost *simMember) {
		newcomer := g.addMachine(1)
		newcomer.start(0)
		behind.kill()
		g.admit(leader, newcomer)
		leader.expect("BF.ADD filter x", ":1")
		for _, m := range []*simMember{leader, lost, newcomer} {
			m.kill()
		}
		lost.wipe()
		newcomer.wipe()
		g.startAll()
		g.requireEqualContents()
		behind.expect("BF.EXISTS filter x", ":1")
	})
}

// The member with the latest log has not heard that the last change in it was committed.
func TestFoundingAnewDoesNotWaitForARemovedMember(t *testing.T) {
	simulateGroup(t, 1, 4, nil, func(g *simGroup) {
		g.startAll()
		leader := g.members[1]
		g.handOverTo(leader)
		leader.expect("BF.ADD filter x", ":1")
		removed := g.members[3]
		removed.kill()
		g.members = g.others(removed)

		// Its answer to the change is on its way when it is cut off. Of equal logs, its is the first.
		unaware := g.members[0]
		last := leader.status().Last
		delay := g.net.cut(func(f flow) bool { return f.from == unaware.address && f.joinsMembers() })
		removal := make(chan error, 1)
		g.running.Go(func() { removal <- leader.current().member.RemoveMember(removed.address) })
		g.await("the change to arrive", func() bool { return unaware.status().Last > last })
		heal := g.net.cut(func(f flow) bool { return f.to == unaware.address })
		delay()
		if err := <-removal; err != nil {
			g.t.Fatal(err)
		}
		time.Sleep(time.Second)
		for _, m := range g.members {
			m.cutPower()
		}
		heal()
		g.startAll()
		g.requireEqualContents()
		unaware.expect("BF.EXISTS filter x", ":1")
	})
}

// admit returns once the newcomer votes.
func (g *simGroup) admit(leader, newcomer *simMember) {
	g.await("the newcomer to be added", func() bool { return leader.current().member.AddMember(newcomer.address) == nil })
	g.await("the newcomer to vote", func() bool { return newcomer.status().Ready })
	g.members = append(g.members, newcomer)
}
