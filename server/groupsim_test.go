package server

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"winnow/internal/datafile"
	"winnow/internal/replication"
	"winnow/internal/vfs/vfstest"
	"winnow/server/internal/peer"
)

var (
	groupSeeds     = flag.Uint64("group-seeds", 4, "how many schedules of faults the simulation of a group runs")
	groupFirstSeed = flag.Uint64("group-first-seed", 0, "the first of them")
	groupFaults    = flag.Int("group-faults", 16, "how many faults each has")
)

// TestGroupSimulation runs clients on every member through a schedule of faults.
// Their calls must fit one order, the group must then heal by itself, and the
// members must hold the same bits, also once they have loaded their files again.
//
// A seed fixes the settings and the dice, but not the elections or the order of
// goroutines. So a failure prints what happened, and may take several runs to repeat.
func TestGroupSimulation(t *testing.T) {
	for seed := *groupFirstSeed; seed < *groupFirstSeed+*groupSeeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			settings := map[string]string{
				"appendfsync":               []string{"everysec", "always"}[seed%2],
				"group-lease":               []string{"yes", "yes", "no"}[seed%3],
				"auto-aof-rewrite-min-size": "16kb",
				"snapshot-interval":         "7s",
			}
			size := []int{3, 3, 3, 5, 3}[seed%5]
			simulateGroup(t, seed, size, settings, func(g *simGroup) { runSchedule(g, seed) })
		})
	}
}

func runSchedule(g *simGroup, seed uint64) {
	g.addMachine(seed) // a spare, to be added
	for _, m := range g.machines {
		m.start(0)
	}
	history := &callHistory{world: g.simWorld, inUse: map[int]*subject{}}
	ctx, stopClients := context.WithCancel(context.Background())
	defer stopClients()
	var clients sync.WaitGroup
	for i, m := range g.machines {
		dice := func(n int) *rand.Rand { return rand.New(rand.NewPCG(seed, uint64(1000+10*i+n))) }
		clients.Go(func() { history.runClient(ctx, m, dice(0), false) })
		clients.Go(func() { history.runClient(ctx, m, dice(1), true) })
		clients.Go(func() { runEveryCommand(ctx, m, dice(2)) })
	}
	g.running.Go(clients.Wait)

	s := &saboteur{simGroup: g, rng: rand.New(rand.NewPCG(seed, 2)), harmed: map[*simMember]time.Time{}}
	defer s.mendAll()
	for _, m := range g.members {
		s.harmed[m] = time.Now() // until the group is founded, one member may have the only copy
	}
	for range *groupFaults {
		s.pass(s.someTime())
		s.strike()
	}
	s.pass(time.Second)
	s.mendAll()
	g.await("the last change of members", s.finishChange)
	time.Sleep(2 * maxSkew)
	stopClients()
	clients.Wait()

	g.requireEqualContents()
	for _, m := range g.members[1:] {
		m.kill()
		m.start(0)
	}
	g.requireEqualContents()
	history.check(g.members[s.rng.IntN(len(g.members))])
	if history.answered.Load() == int64(len(history.subjects)) {
		g.t.Error("no call was answered before the last reads")
	}
	g.t.Logf("%d calls answered and %d left open in %.0f s", history.answered.Load(), history.open.Load(), time.Since(g.began).Seconds())
}

const maxSkew = 2 * time.Second

// A saboteur causes faults, which overlap, and mends each after a while. It keeps
// within the group's promise: only a minority at a time may lose what it has acknowledged.
type saboteur struct {
	*simGroup
	rng     *rand.Rand
	repairs []repair
	// harmed are the members that may lack what they once had, and the time from which being ready clears them.
	harmed map[*simMember]time.Time
	// changing is a machine whose admission or removal has been asked for, and not confirmed.
	changing *simMember
}

type repair struct {
	due  time.Time
	mend func()
}

func (s *saboteur) upTo(limit time.Duration) time.Duration {
	return time.Duration(s.rng.Int64N(limit.Milliseconds())) * time.Millisecond
}

// someTime may be too short for anyone to notice, or outlast an election.
func (s *saboteur) someTime() time.Duration {
	return s.upTo([]time.Duration{300 * time.Millisecond, 2 * time.Second, 4 * time.Second}[s.rng.IntN(3)])
}

// mendLater returns when the fault will end.
func (s *saboteur) mendLater(mend func()) time.Time {
	lasts := s.someTime()
	s.note("  for %v", lasts)
	s.repairs = append(s.repairs, repair{time.Now().Add(lasts), mend})
	return time.Now().Add(lasts)
}

func (s *saboteur) restartLater(m *simMember) time.Time {
	loadTime := s.someTime() * time.Duration(s.rng.IntN(2))
	return s.mendLater(func() { m.start(loadTime) })
}

// pass lets time go by, and makes the repairs that fall due.
func (s *saboteur) pass(d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(25 * time.Millisecond) {
		s.repairs = slices.DeleteFunc(s.repairs, func(r repair) bool {
			if r.due.After(time.Now()) {
				return false
			}
			r.mend()
			return true
		})
	}
	for m, from := range s.harmed {
		if time.Now().After(from) && m.status().Ready {
			delete(s.harmed, m)
		}
	}
}

func (s *saboteur) mendAll() {
	s.note("MEND ALL")
	for _, r := range s.repairs {
		r.mend()
	}
	s.repairs = nil
	for _, m := range s.machines {
		m.skew.Store(0)
	}
}

// victim is the leader half of the time.
func (s *saboteur) victim() *simMember {
	m := s.members[s.rng.IntN(len(s.members))]
	if leader := leaderAmong(s.members); s.rng.IntN(2) == 0 && leader != nil {
		return leader
	}
	return m
}

func (s *saboteur) strike() {
	faults := []func(*simMember){
		s.isolate, s.split, s.cutOneWay, s.barDialling, s.holdLane, s.resetConnections, s.delay, s.freeze, s.skewClock,
		s.kill, s.killAtDiskStep, s.restart, s.snapshot, s.handOver, s.handOver, s.changeMembers, s.cutPowerOfMany,
	}
	m := s.victim()
	if _, again := s.harmed[m]; s.changing == nil && (again && len(s.harmed) == 1 || 2*(len(s.harmed)+1) < len(s.members)) {
		faults = append(faults, s.cutPower, s.cutPower, s.cutPowerAtDiskStep, s.wipe, s.wipe, s.failDisk, s.failDisk)
	}
	faults[s.rng.IntN(len(faults))](m)
}

func (s *saboteur) isolate(m *simMember) { s.mendLater(m.isolate()) }

// split cuts the member and one other off from the rest, or only from each other.
func (s *saboteur) split(m *simMember) {
	others := s.others(m)
	other := others[s.rng.IntN(len(others))]
	inPair := func(address string) bool { return address == m.address || address == other.address }
	holds := func(f flow) bool { return f.joinsMembers() && inPair(f.from) != inPair(f.to) }
	what := "SPLIT OFF"
	if s.rng.IntN(2) == 0 {
		holds = func(f flow) bool { return f.touches(m) && f.touches(other) }
		what = "CUT BETWEEN"
	}
	s.note("%s %s and %s", what, m.address, other.address)
	s.mendLater(s.net.cut(holds))
}

func (s *saboteur) cutOneWay(m *simMember) {
	outward := s.rng.IntN(2) == 0
	s.note("CUT ONE WAY %s, outward: %v", m.address, outward)
	s.mendLater(s.net.cut(func(f flow) bool { return f.joinsMembers() && f.touches(m) && (f.from == m.address) == outward }))
}

// barDialling is a firewall that lets connections be made in only one direction.
func (s *saboteur) barDialling(m *simMember) {
	outward := s.rng.IntN(2) == 0
	s.note("BAR DIALLING %s, outward: %v", m.address, outward)
	s.mendLater(s.net.cut(func(f flow) bool { return f.joinsMembers() && f.touches(m) && (f.dialer == m.address) == outward }))
}

// holdLane holds back one kind of connection, so that its messages are overtaken by the others'.
func (s *saboteur) holdLane(m *simMember) {
	purpose := []peer.Purpose{peer.Control, peer.Entries, peer.Snapshot, peer.Client}[s.rng.IntN(4)]
	s.note("HOLD %s of %s", purpose, m.address)
	s.mendLater(s.net.cut(func(f flow) bool { return f.purpose == purpose && f.touches(m) }))
}

func (s *saboteur) resetConnections(m *simMember) {
	s.note("RESET CONNECTIONS %s", m.address)
	for range 10 {
		s.net.reset(func(f flow) bool { return f.joinsMembers() && f.touches(m) && s.rng.IntN(4) == 0 })
		s.pass(s.upTo(100 * time.Millisecond))
	}
}

func (s *saboteur) delay(*simMember) {
	limit := 10*time.Millisecond + s.upTo(200*time.Millisecond)
	s.note("DELAY up to %v", limit)
	s.net.change(func() { s.net.maxDelay = limit })
	s.mendLater(func() { s.net.change(func() { s.net.maxDelay = time.Millisecond }) })
}

// freeze stops the member's Raft loop at its next write, so that a leader cannot
// learn that it has been replaced. Its clients are still served, which is the harder case.
func (s *saboteur) freeze(m *simMember) {
	s.note("FREEZE %s", m.address)
	resume := m.stallWrites("")
	heal := m.isolate()
	s.mendLater(func() {
		resume()
		heal()
	})
}

func (s *saboteur) skewClock(m *simMember) {
	skew := s.upTo(2*maxSkew) - maxSkew
	s.note("SKEW %s by %v", m.address, skew)
	m.skew.Store(skew.Milliseconds())
}

func (s *saboteur) kill(m *simMember) {
	m.kill()
	s.restartLater(m)
}

func (s *saboteur) cutPower(m *simMember) {
	m.cutPower()
	s.harm(m, s.restartLater(m))
}

func (s *saboteur) wipe(m *simMember) {
	m.wipe()
	s.harm(m, s.restartLater(m))
}

func (s *saboteur) harm(m *simMember, until time.Time) {
	if until = until.Add(time.Second); until.After(s.harmed[m]) {
		s.harmed[m] = until
	}
}

// atDiskStep has a snapshot begin, and runs f at one of the member's next steps that are no plain writes.
func (s *saboteur) atDiskStep(m *simMember, f func() error) (until time.Time) {
	var left atomic.Int64
	left.Store(1 + s.rng.Int64N(12))
	undo := m.onDisk(func(step vfstest.Step) error {
		if step.Op == "write" || left.Add(-1) != 0 {
			return nil
		}
		s.note("AT %s %s", step.Op, step.Name)
		return f()
	})
	if p := m.current(); p != nil {
		p.files.BackgroundSave()
	}
	return s.mendLater(func() {
		undo()
		m.start(0)
	})
}

func (s *saboteur) killAtDiskStep(m *simMember) {
	s.crashAtDiskStep(m, m.kill)
}

func (s *saboteur) cutPowerAtDiskStep(m *simMember) {
	s.harm(m, s.crashAtDiskStep(m, m.cutPower))
}

func (s *saboteur) crashAtDiskStep(m *simMember, crash func()) (until time.Time) {
	return s.atDiskStep(m, func() error {
		crash()
		return nil
	})
}

// failDisk fails one step, or every step of one kind, or every step.
func (s *saboteur) failDisk(m *simMember) {
	op := []string{"one", "one", "all", "write", "sync", "syncdir", "create", "rename", "remove"}[s.rng.IntN(9)]
	s.note("FAIL DISK %s: %s", m.address, op)
	if op == "one" {
		s.harm(m, s.atDiskStep(m, func() error { return syscall.EIO }))
		return
	}
	s.harm(m, s.mendLater(m.onDisk(func(step vfstest.Step) error {
		if op == "all" || op == step.Op {
			return syscall.EIO
		}
		return nil
	})))
	if p := m.current(); p != nil {
		p.files.BackgroundSave()
	}
}

// cutPowerOfMany takes all the members, or most. Under everysec that loses the last
// second by design, so there the members are first kept from committing for a second.
func (s *saboteur) cutPowerOfMany(spared *simMember) {
	if s.settings["appendfsync"] != "always" {
		s.mendAll()
		defer s.net.cut(flow.joinsMembers)()
		time.Sleep(1100 * time.Millisecond)
	}
	victims := s.members
	if s.rng.IntN(2) == 0 {
		victims = s.others(spared)
	}
	for _, m := range victims {
		s.cutPower(m)
	}
	s.harm(spared, time.Now().Add(5*time.Second))
}

func (s *saboteur) restart(m *simMember) {
	s.mendAll() // a stop waits for the disk
	m.shutDown()
	s.restartLater(m)
}

// snapshot is slow, so that later faults and many changes fall within it.
func (s *saboteur) snapshot(m *simMember) {
	s.note("SLOW SNAPSHOT %s", m.address)
	s.mendLater(m.stallWrites(datafile.SnapshotName))
	if p := m.current(); p != nil {
		p.files.BackgroundSave()
	}
}

func (s *saboteur) handOver(*simMember) {
	leader := leaderAmong(s.members)
	if leader == nil {
		return
	}
	if p := leader.current(); p != nil {
		s.note("HAND OVER %s", leader.address)
		s.running.Go(func() { s.note("  handing over: %v", p.member.HandOver("")) })
	}
}

// changeMembers adds the machine that is outside the group, or else removes m. A removed process runs on.
func (s *saboteur) changeMembers(m *simMember) {
	if s.changing == nil && len(s.harmed) == 0 {
		outside := slices.IndexFunc(s.machines, func(m *simMember) bool { return !slices.Contains(s.members, m) })
		if outside < 0 {
			s.changing = m
			s.members = s.others(m)
		} else {
			s.changing = s.machines[outside]
			s.members = append(s.members, s.changing)
		}
	}
	done := make(chan struct{})
	var confirmed bool
	go func() {
		defer close(done)
		confirmed = s.changing != nil && s.tryChange()
	}()
	for waiting := true; waiting; { // the change may wait for a repair
		select {
		case <-done:
			waiting = false
		default:
			s.pass(time.Millisecond)
		}
	}
	if confirmed {
		s.noteChanged()
	}
}

func (s *saboteur) noteChanged() {
	delete(s.harmed, s.changing)
	if slices.Contains(s.members, s.changing) {
		s.harm(s.changing, time.Now())
	}
	s.changing = nil
}

// finishChange reports whether no change of members is left to make.
func (s *saboteur) finishChange() bool { return s.changing == nil || s.tryChange() }

// tryChange asks once for the change that is due, and reports whether it has been made.
func (s *saboteur) tryChange() bool {
	leader := leaderAmong(s.machines)
	if leader == nil {
		return false
	}
	p := leader.current()
	if p == nil {
		return false
	}
	address := s.changing.address
	isListed := slices.ContainsFunc(p.member.GroupStatus().Members, func(m replication.Member) bool { return m.Address == address })
	var err error
	switch {
	case slices.Contains(s.members, s.changing):
		err = p.member.AddMember(address)
		s.note("ADD %s: %v", address, err)
	case leader == s.changing:
		s.note("HAND OVER %s, to be removed: %v", address, p.member.HandOver(""))
		return false
	case isListed:
		err = p.member.RemoveMember(address)
		s.note("REMOVE %s: %v", address, err)
	}
	return err == nil
}
