package server

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/datafile"
	"winnow/internal/raftlog"
	"winnow/internal/vfs/vfstest"
	"winnow/server/internal/peer"
)

// Each test here fails if the rule in its name is removed: see the package group.

func (g *simGroup) expectAnswer(answer <-chan string, want, why string) {
	g.t.Helper()
	if got := <-answer; got != want {
		g.t.Fatalf("%s: the answer was %q, not %q", why, got, want)
	}
}

// A deposed leader has one batch that it proposed and one that it did not. Neither may come back when it leads again.
func TestTermRule(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, old, second, third *simMember) {
		old.expect("CF.ADD counter x", ":1")
		heal := old.isolate()
		proposed := old.askLater("CF.ADD counter x")
		unproposed := old.askLater("CF.ADD counter x")
		g.awaitLeader(second, third).expect("CF.ADD counter y", ":1")
		heal()
		g.handOverTo(old)
		old.expect("CF.ADD counter z", ":1")

		g.expectAnswer(proposed, unanswered, "the add was lost")
		g.expectAnswer(unproposed, unanswered, "the add was lost")
		old.expect("CF.COUNT counter x", ":1")
		g.requireEqualContents()
	})
}

// The leader keeps its lease, since heartbeats pass, but cannot commit.
func TestReadRuleWaitsForTheChangesShown(t *testing.T) {
	const add = "BF.ADD filter x"
	for _, c := range []struct{ change, read string }{
		{add, "BF.EXISTS filter x"},
		{add, "BF.MEXISTS filter x y"},
		{add, "BF.EXISTS other x;BF.EXISTS filter x;BF.EXISTS another x"},
		{add, add},
		{add, "BF.RESERVE filter 0.01 100"},
		{add, "BF.SCANDUMP filter 0"},
		{add, "MULTI;BF.CARD filter;EXEC"},
		{add, "EXISTS other filter"},
		{add, "TYPE filter"},
		{add, "MEMORY USAGE filter"},
		{add, "DBSIZE"},
		{add, "MULTI;DBSIZE;EXEC"},
		{add, "KEYS *"},
		{add, "SCAN 0 COUNT 1000"},
		{add, "RANDOMKEY"},
		{"DEL old", "BF.EXISTS old x"},
		{"DEL old", "DBSIZE"},
		{"DEL old", "KEYS *"},
		{"DEL old", "SCAN 0"},
		{"DEL old", "RANDOMKEY"},
		{"FLUSHALL", "FLUSHALL"},
		{"FLUSHALL", "PTTL old"},
	} {
		t.Run(c.read+" after "+c.change, func(t *testing.T) {
			withThreeMembers(t, nil, func(g *simGroup, leader, _, _ *simMember) {
				leader.expect("BF.ADD old x", ":1")
				heal := g.net.cut(func(f flow) bool { return f.purpose == peer.Entries })
				leader.askLater(c.change)
				read := leader.askLater(c.read)
				time.Sleep(300 * time.Millisecond)
				if len(read) > 0 {
					g.t.Fatalf("it was answered %q before the change was committed", <-read)
				}
				heal()
				if <-read == unanswered {
					g.t.Fatal("it was not answered once the change was committed")
				}
			})
		})
	}
}

// The old leader's Raft loop waits for its disk, so it does not learn that it has been replaced.
func TestReadRuleWaitsToBeSureOfLeading(t *testing.T) {
	for _, lease := range []string{"yes", "no"} {
		t.Run("group-lease "+lease, func(t *testing.T) {
			withThreeMembers(t, map[string]string{"group-lease": lease}, func(g *simGroup, old, second, third *simMember) {
				resume := old.stallWrites("")
				defer resume()
				old.isolate()
				old.askLater("BF.ADD other x")
				g.awaitLeader(second, third).expect("BF.ADD first x;BF.ADD second x", ":1")
				if leaderAmong([]*simMember{old}) == nil {
					g.t.Fatal("the old leader has stepped down, so the test shows nothing")
				}
				// One of the keys may share its lock with the uncommitted add, and wait for that reason.
				old.expect("BF.EXISTS first x", unanswered)
				old.expect("BF.EXISTS second x", unanswered)
			})
		})
	}
}

// A standIn speaks for a member that is down, so that a test can choose the moment of each message.
type standIn struct {
	group    *simGroup
	host     *simHost
	identity raftlog.Identity
}

func (m *simMember) replaceByStandIn() standIn {
	m.kill()
	return standIn{m.group, &simHost{net: m.group.net, address: m.address}, m.identity()}
}

func (m *simMember) identity() raftlog.Identity {
	identity, err := raftlog.ReadIdentity(m.disk)
	if err != nil {
		m.group.t.Fatal(err)
	}
	return identity
}

// send delivers a message whose log is later than any, and returns the term that the receiver then has.
func (s standIn) send(to *simMember, kind raftpb.MessageType, term uint64) uint64 {
	id := to.identity().ID
	var conn net.Conn
	s.group.await("a connection", func() bool {
		var err error
		conn, err = s.host.dial(context.Background(), to.address)
		if err != nil {
			return false
		}
		card := peer.Card{Format: peer.Format, Address: s.host.address, Name: "winnow", Group: s.identity.Group, ID: s.identity.ID}
		reply, err := peer.Open(conn, simSecret, peer.Hello{Purpose: peer.Control, From: card, To: id})
		return err == nil && reply.Refusal == ""
	})
	defer conn.Close()
	out := peer.NewWriter(conn)
	out.WriteMessage(&raftpb.Message{
		Type: kind.Enum(), From: new(s.identity.ID), To: new(id), Term: new(term), LogTerm: new(term), Index: new(uint64(1000)),
	})
	if err := out.Flush(); err != nil {
		s.group.t.Fatal(err)
	}
	time.Sleep(10 * time.Millisecond)
	return to.status().Term
}

// The Raft library has a rule of its own, which it forgets in these two ways. The leader's lease may still be running.
func TestVoteRule(t *testing.T) {
	for name, forget := range map[string]func(voter *simMember, rival standIn){
		"after a restart": func(voter *simMember, _ standIn) {
			voter.kill()
			voter.start(0)
		},
		"after word of a later term": func(voter *simMember, rival standIn) {
			rival.send(voter, raftpb.MsgAppResp, voter.status().Term+1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			withThreeMembers(t, nil, func(g *simGroup, leader, voter, third *simMember) {
				const term = 100
				rival := third.replaceByStandIn()
				time.Sleep(2 * time.Second)
				leader.isolate()
				forget(voter, rival)
				time.Sleep(450 * time.Millisecond)
				if rival.send(voter, raftpb.MsgVote, term) == term {
					g.t.Fatal("it voted within the leader's lease")
				}
				time.Sleep(400 * time.Millisecond)
				if rival.send(voter, raftpb.MsgVote, term) != term {
					g.t.Fatal("it did not vote after the lease")
				}
			})
		})
	}
}

// The message that starts the successor's election arrives after the leader has given the handover up.
func TestTransferRule(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, old, successor, _ *simMember) {
		time.Sleep(time.Second)
		toSuccessor := func(f flow) bool {
			return f.dialer == old.address && f.to == successor.address && f.purpose == peer.Control
		}
		deliver := g.net.cut(toSuccessor)
		time.Sleep(110 * time.Millisecond) // a heartbeat comes first, so that the successor is a follower when it reads on
		if old.current().member.HandOver(successor.address) == nil {
			g.t.Fatal("the handover succeeded without its message")
		}
		time.Sleep(150 * time.Millisecond)
		old.expect("BF.EXISTS filter x", ":0")

		g.net.cut(func(f flow) bool { return f.joinsMembers() && f.touches(old) && !toSuccessor(f) })
		deliver()
		g.awaitLeader(successor).expect("BF.ADD filter x", ":1")
		old.expect("BF.EXISTS filter x", unanswered)
	})
}

// An add is on the leader and one follower, which then forgets it. Under its old ID it would elect the member that never had it.
func TestIdentityRule(t *testing.T) {
	withThreeMembers(t, map[string]string{"appendfsync": "everysec"}, func(g *simGroup, leader, forgetful, lagging *simMember) {
		leader.expect("BF.ADD filter old", ":1")
		time.Sleep(2 * time.Second)
		lag := g.net.cut(func(f flow) bool { return f.from == leader.address && f.to == lagging.address })
		lastSynced := forgetful.disk.PowerCut(forgetful.fate)
		leader.expect("BF.ADD filter x", ":1")
		forgetful.crash("POWER CUT", false, func(*vfstest.Disk) *vfstest.Disk { return lastSynced })
		heal := leader.isolate()
		forgetful.start(0)

		time.Sleep(10 * time.Second)
		if answer := lagging.ask("BF.EXISTS filter x"); !strings.HasPrefix(answer, "-MASTERDOWN") {
			g.t.Fatalf("without the only member that has the add, the answer was %q", answer)
		}
		lag()
		heal()
		g.requireEqualContents()
		forgetful.expect("BF.EXISTS filter x", ":1")
	})
}

// The leader's snapshot reads bits whose entry never commits. Were it kept, the client's second try would find them, and log nothing.
func TestSnapshotRule(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, old, second, third *simMember) {
		var filling, items strings.Builder
		for i := range 3000 {
			fmt.Fprint(&filling, " ", i)
		}
		for i := range 20 {
			fmt.Fprint(&items, " item", i)
		}
		old.expect("BF.RESERVE filter 0.0001 1000000;BF.MADD filter"+filling.String()+";BF.EXISTS filter 0", ":1")
		g.awaitWhole()

		// The table is read in several pieces, and the snapshot is held up after the first.
		resume := old.stallWrites(datafile.SnapshotName)
		saved := old.askLater("SAVE")
		heal := old.isolate()
		lost := old.askLater("BF.MADD filter" + items.String())
		resume()
		g.expectAnswer(lost, unanswered, "the adds were lost")
		<-saved
		g.awaitLeader(second, third)
		heal()

		g.handOverTo(old)
		if old.ask("BF.MADD filter"+items.String()) == unanswered {
			g.t.Fatal("the second try was not answered")
		}
		g.handOverTo(second)
		second.expect("BF.MEXISTS filter"+items.String(), "*20"+strings.Repeat(" :1", 20))
	})
}

// The key expires between two sweeps, so only a read has seen it go.
func TestHandoverDoesNotBringBackAnExpiredKey(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, old, successor, _ *simMember) {
		old.expect("BF.ADD filter x;PEXPIRE filter 10000", ":1")
		time.Sleep(time.Second)
		time.Sleep(sweepPeriod - time.Since(old.current().started)%sweepPeriod + time.Millisecond)
		old.skew.Store(10000)
		old.expect("EXISTS filter", ":0")
		if err := old.current().member.HandOver(successor.address); err != nil {
			g.t.Fatal(err)
		}
		successor.expect("EXISTS filter", ":0")
	})
}

func TestAForwardedCommandOutlastsASlowHandover(t *testing.T) {
	withThreeMembers(t, nil, func(g *simGroup, old, successor, third *simMember) {
		client := &simClient{member: third}
		defer client.close()
		client.do([]string{"BF.ADD", "filter", "before"})
		letArrive := g.net.cut(func(f flow) bool { return f.purpose == peer.Client })
		term := successor.status().Term
		g.running.Go(func() { _ = old.current().member.HandOver(successor.address) }) // the reply below tells the outcome
		g.running.Go(func() {
			for successor.status().Term == term {
				time.Sleep(20 * time.Microsecond)
			}
			letVotesArrive := g.net.cut(func(f flow) bool { return f.to == successor.address })
			time.Sleep(10 * time.Millisecond)
			letArrive()
			time.Sleep(2 * handoverGrace)
			letVotesArrive()
		})
		if replies, _ := client.do([]string{"BF.ADD", "filter", "during"}); len(replies) != 1 || replies[0].Int() != 1 {
			t.Errorf("the add was answered with %v", replies)
		}
	})
}
