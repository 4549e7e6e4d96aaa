package server

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"winnow/internal/config"
	"winnow/internal/replication"
	"winnow/internal/vfs"
	"winnow/internal/vfs/vfstest"
)

const (
	simSecret = "the simulated group's secret"
	// clientsAddress is where every simulated client is.
	clientsAddress = "clients:1"
	// healingTime is how long a group may take to become whole once nothing is wrong.
	healingTime = 40 * time.Second
)

// A simWorld is a simulated network and the story of what happens on it, in a synctest bubble.
type simWorld struct {
	t       *testing.T
	net     *simNet
	clients *simHost
	groups  []*simGroup
	running sync.WaitGroup
	began   time.Time

	logMu sync.Mutex
	log   bytes.Buffer // the faults and every member's log, in order
}

// A simGroup is whole servers on simulated disks.
type simGroup struct {
	*simWorld
	name     string // begins its members' addresses
	settings map[string]string
	members  []*simMember // that should be in the group; only the test's own goroutine uses this
	machines []*simMember // those, and any others
}

// A simMember is a machine, on which one process after another runs.
type simMember struct {
	group   *simGroup
	address string
	skew    atomic.Int64 // of its wall clock, in milliseconds
	// beforeStep, if set, runs ahead of each change to the disk. It may wait only in a
	// "write", since a bubble's time stands still while anyone waits for a mutex.
	beforeStep atomic.Pointer[func(vfstest.Step) error]

	mu      sync.Mutex
	disk    *vfstest.Disk
	process *simProcess // nil while it is down
	fate    *rand.Rand  // decides what a power cut keeps
}

type simProcess struct {
	*Server
	host   *simHost
	served chan struct{} // closed once it has loaded its files
	dead   atomic.Bool
}

// simulate runs a script in an empty world. It shows the logs if the test fails.
func simulate(t *testing.T, seed uint64, script func(*simWorld)) {
	synctest.Test(t, func(t *testing.T) {
		w := &simWorld{t: t, net: newSimNet(rand.New(rand.NewPCG(seed, 1))), began: time.Now()}
		w.clients = w.net.listen(clientsAddress)
		defer w.close()
		script(w)
	})
}

// addGroup returns machines that have not been started.
func (w *simWorld) addGroup(name string, seed uint64, size int, settings map[string]string) *simGroup {
	g := &simGroup{simWorld: w, name: name}
	for range size {
		g.members = append(g.members, g.addMachine(seed))
	}
	g.settings = map[string]string{
		"group-members": strings.Join(addressesOf(g.members), ","), "group-secret": simSecret, "maxmemory": "0", "snapshot-interval": "0",
	}
	maps.Copy(g.settings, settings)
	w.groups = append(w.groups, g)
	return g
}

func (w *simWorld) allMachines() (machines []*simMember) {
	for _, g := range w.groups {
		machines = append(machines, g.machines...)
	}
	return machines
}

// simulateGroup is simulate for a world of one group.
func simulateGroup(t *testing.T, seed uint64, size int, settings map[string]string, script func(*simGroup)) {
	simulate(t, seed, func(w *simWorld) { script(w.addGroup("m", seed, size, settings)) })
}

// withThreeMembers runs a script on a group that has been founded.
func withThreeMembers(t *testing.T, settings map[string]string, script func(g *simGroup, leader, second, third *simMember)) {
	simulateGroup(t, 1, 3, settings, func(g *simGroup) {
		g.startAll()
		leader := g.awaitWhole()
		followers := g.others(leader)
		script(g, leader, followers[0], followers[1])
	})
}

func (g *simGroup) addMachine(seed uint64) *simMember {
	number := len(g.machines) + 1
	m := &simMember{group: g, address: fmt.Sprintf("%s%d:6379", g.name, number), disk: vfstest.New(), fate: rand.New(rand.NewPCG(seed, uint64(100+number)))}
	g.machines = append(g.machines, m)
	return m
}

func addressesOf(members []*simMember) (addresses []string) {
	for _, m := range members {
		addresses = append(addresses, m.address)
	}
	slices.Sort(addresses)
	return addresses
}

func (g *simGroup) others(m *simMember) []*simMember {
	return slices.DeleteFunc(slices.Clone(g.members), func(other *simMember) bool { return other == m })
}

func (g *simGroup) startAll() {
	for _, m := range g.members {
		m.start(0)
	}
}

// close leaves no goroutine behind, or the bubble reports it.
func (w *simWorld) close() {
	if w.t.Failed() {
		w.logMu.Lock()
		w.t.Logf("the faults and the members' logs:\n%s", w.log.String())
		w.logMu.Unlock()
	}
	for _, m := range w.allMachines() {
		m.kill()
	}
	w.net.reset(func(flow) bool { return true })
	w.running.Wait()
	time.Sleep(2 * linger)
}

func (w *simWorld) note(format string, args ...any) {
	w.logMu.Lock()
	defer w.logMu.Unlock()
	fmt.Fprintf(&w.log, "%8.3f %s\n", time.Since(w.began).Seconds(), fmt.Sprintf(format, args...))
}

// A processLog is the io.Writer of one process's log. It drops what is said after the process's death.
type processLog struct {
	member  *simMember
	process *simProcess
}

func (l processLog) Write(line []byte) (int, error) {
	if !l.process.dead.Load() {
		l.member.group.note("  %s %s", l.member.address, bytes.TrimSpace(line))
	}
	return len(line), nil
}

// A slowDir takes time over its first listing, as a start on large files does.
type slowDir struct {
	*vfstest.Disk
	delay *atomic.Int64
}

func (d slowDir) List() ([]string, error) {
	time.Sleep(time.Duration(d.delay.Swap(0)))
	return d.Disk.List()
}

// start runs a process, unless there is one. It takes loadTime to read its files.
func (m *simMember) start(loadTime time.Duration) {
	g := m.group
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.process != nil {
		return
	}
	settings := maps.Clone(g.settings)
	settings["announce"] = m.address
	cfg, err := config.Parse(settings)
	if err != nil {
		g.t.Fatal(err)
	}
	g.note("START %s", m.address)
	p := &simProcess{host: g.net.listen(m.address), served: make(chan struct{})}
	m.disk.Before = func(step vfstest.Step) error {
		if before := m.beforeStep.Load(); before != nil && !p.dead.Load() {
			return (*before)(step)
		}
		return nil
	}
	dir := slowDir{m.disk, new(atomic.Int64)}
	dir.delay.Store(int64(loadTime))
	p.Server = newServer(cfg, processLog{m, p}, environment{
		now:     func() int64 { return time.Now().UnixMilli() + m.skew.Load() },
		openDir: func(string) (vfs.Dir, error) { return dir, nil },
		dial:    p.host.dial,
		noLoops: true,
	})
	p.listeners = []listener{{Listener: p.host}}
	if err := p.openData(); err != nil {
		g.t.Fatal(err)
	}
	m.process = p
	g.running.Go(func() {
		defer close(p.served)
		if err := p.serve(); err != nil {
			g.t.Errorf("%s did not start: %v", m.address, err)
		}
	})
}

// crash ends the process at once, and leaves the disk that remains returns. The
// network goes first, so the disk holds all that the process had written when it last spoke.
func (m *simMember) crash(what string, systemLives bool, remains func(*vfstest.Disk) *vfstest.Disk) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.group.note("%s %s", what, m.address)
	p := m.process
	m.process = nil
	if p != nil {
		p.host.sever(systemLives)
	}
	m.disk = remains(m.disk)
	if p != nil {
		p.dead.Store(true)
		m.group.running.Go(func() {
			<-p.served
			_ = p.stop(false) // only to end its goroutines: nobody sees its disk or its network
		})
	}
}

func (m *simMember) kill() { m.crash("KILL", true, (*vfstest.Disk).Killed) }

func (m *simMember) cutPower() {
	m.crash("POWER CUT", false, func(d *vfstest.Disk) *vfstest.Disk { return d.PowerCut(m.fate) })
}

func (m *simMember) wipe() {
	m.crash("WIPE", true, func(*vfstest.Disk) *vfstest.Disk { return vfstest.New() })
}

// shutDown stops the process as a signal does.
func (m *simMember) shutDown() {
	if p := m.current(); p != nil {
		m.group.note("STOP %s", m.address)
		<-p.served
		_ = p.Close() // the disk may be failing
		m.crash("STOPPED", true, (*vfstest.Disk).Killed)
	}
}

func (m *simMember) current() *simProcess {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.process
}

// onDisk sets beforeStep until the function that it returns is called.
func (m *simMember) onDisk(before func(vfstest.Step) error) (undo func()) {
	m.beforeStep.Store(&before)
	return func() { m.beforeStep.CompareAndSwap(&before, nil) }
}

// stallWrites makes writes wait, to the files whose names have a prefix, until resume is called.
func (m *simMember) stallWrites(prefix string) (resume func()) {
	resumed := make(chan struct{})
	undo := m.onDisk(func(step vfstest.Step) error {
		if step.Op == "write" && strings.HasPrefix(step.Name, prefix) {
			<-resumed
		}
		return nil
	})
	return sync.OnceFunc(func() {
		undo()
		close(resumed)
	})
}

// isolate cuts the member off from the others, but not from clients.
func (m *simMember) isolate() (heal func()) {
	m.group.note("ISOLATE %s", m.address)
	return m.group.net.cut(func(f flow) bool { return f.joinsMembers() && f.touches(m) })
}

func (f flow) joinsMembers() bool        { return f.dialer != clientsAddress && f.from != f.to }
func (f flow) touches(m *simMember) bool { return f.from == m.address || f.to == m.address }

// status is zero while the member is down, and for a lone server.
func (m *simMember) status() replication.Status {
	if p := m.current(); p != nil && p.member != nil {
		return p.member.GroupStatus()
	}
	return replication.Status{}
}

// leaderAmong returns the one that leads in the highest term, or nil.
func leaderAmong(members []*simMember) (leader *simMember) {
	var term uint64
	for _, m := range members {
		if st := m.status(); st.State == replication.Leader && st.Term > term {
			leader = m
			term = st.Term
		}
	}
	return leader
}

// await fails the test unless done soon reports true. It asks only while every other goroutine waits.
func (w *simWorld) await(what string, done func() bool) {
	w.t.Helper()
	for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
		synctest.Wait()
		if done() {
			return
		}
		if time.Since(start) > healingTime {
			for _, m := range w.allMachines() {
				w.note("STATUS %s %+v", m.address, m.status())
			}
			w.t.Fatalf("waited in vain for %s", what)
		}
	}
}

func (g *simGroup) awaitLeader(members ...*simMember) (leader *simMember) {
	g.t.Helper()
	g.await("a leader", func() bool {
		leader = leaderAmong(members)
		return leader != nil
	})
	return leader
}

// awaitWhole returns the leader, once every member votes and has applied its whole log.
func (g *simGroup) awaitWhole() (leader *simMember) {
	g.t.Helper()
	g.await("the group to be whole", func() bool {
		leader = leaderAmong(g.members)
		if leader == nil {
			return false
		}
		want := leader.status()
		return len(want.Members) == len(g.members) && !slices.ContainsFunc(g.members, func(m *simMember) bool {
			st := m.status()
			return !st.Ready || st.Leader != leader.address || st.Applied != want.Last
		})
	})
	return leader
}

// handOverTo makes a member of a whole group its leader.
func (g *simGroup) handOverTo(m *simMember) {
	g.t.Helper()
	if leader := g.awaitWhole(); leader != m {
		if err := leader.current().member.HandOver(m.address); err != nil {
			g.t.Fatal(err)
		}
	}
	g.awaitLeader(m)
}

// requireEqualContents compares the members bit for bit, at one index. Their clocks must agree.
func (g *simGroup) requireEqualContents() {
	g.t.Helper()
	leader := g.awaitWhole()
	contents := func(m *simMember) string { return (&simServer{Server: m.current().Server}).contents() }
	want := contents(leader)
	for _, m := range g.others(leader) {
		if got := contents(m); got != want {
			g.t.Fatalf("at entry %d, only the leader %s holds\n%s\nand only %s holds\n%s",
				leader.status().Applied, leader.address, linesNotIn(want, got), m.address, linesNotIn(got, want))
		}
	}
}

func linesNotIn(text, other string) string {
	return strings.Join(slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool { return strings.Contains(other, line) }), "\n")
}
