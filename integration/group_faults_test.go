package integration

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

var (
	groupFaultCount = flag.Int("group-faults", len(faultKinds), "how many faults TestGroupHistoriesAreLinearizableUnderFaults makes")
	groupFaultSeed  = flag.Uint64("group-seed", 1, "the seed that chooses those faults")
)

// A faultRun is a group of three that is put through faults. A fourth process is at hand to replace a member.
type faultRun struct {
	*memberGroup
	network *memberNetwork
	spare   *member
	rng     *rand.Rand
}

// faultKinds each make a fault around a victim, and end it.
var faultKinds = map[string]func(r *faultRun, victim *member){
	"kill":     func(r *faultRun, m *member) { m.Kill(); r.hold(); m.Start() },
	"freeze":   func(r *faultRun, m *member) { m.Freeze(); r.hold(); m.Thaw() },
	"isolate":  func(r *faultRun, m *member) { r.network.Isolate(m); r.hold() },
	"restart":  func(_ *faultRun, m *member) { m.Restart() },
	"handover": func(r *faultRun, _ *member) { r.Leader().ask("GROUP", "HANDOVER") }, // it is refused while no follower is level
	"kill all": (*faultRun).killAll,
	"wipe":     (*faultRun).wipe,
	"replace":  (*faultRun).replace,

	"one-way cut": (*faultRun).cutOneWay,
	"two-way cut": (*faultRun).cutOneLink,
}

// hold lets a fault last: mostly long enough for an election, and sometimes not.
func (r *faultRun) hold() {
	length := 1300 + r.rng.IntN(1200)
	if r.rng.IntN(3) == 0 {
		length = r.rng.IntN(1000)
	}
	time.Sleep(time.Duration(length) * time.Millisecond)
}

func (r *faultRun) others(m *member) []*member {
	return slices.DeleteFunc(slices.Clone(r.Members), func(other *member) bool { return other == m })
}

func (r *faultRun) killAll(*member) {
	for _, m := range r.Members {
		m.Kill()
	}
	r.Start()
}

// cutOneWay makes the victim unable to send, or else to receive.
func (r *faultRun) cutOneWay(m *member) {
	sending := r.rng.IntN(2) == 0
	for _, other := range r.others(m) {
		if sending {
			r.network.Cut(m, other)
		} else {
			r.network.Cut(other, m)
		}
	}
	r.hold()
}

// cutOneLink parts two members, which both still reach the third.
func (r *faultRun) cutOneLink(m *member) {
	other := r.others(m)[r.rng.IntN(2)]
	r.network.Cut(m, other)
	r.network.Cut(other, m)
	r.hold()
}

// wipe first waits for the others, since the promise covers the loss of a minority.
// It does not wait afterwards, so the next fault meets a member that is joining.
func (r *faultRun) wipe(m *member) {
	r.AwaitLevel()
	m.Wipe()
	r.hold()
	m.Start()
}

func (r *faultRun) replace(old *member) {
	r.AwaitLevel()
	r.spare.Start()
	r.operate("add", r.spare.Announce)
	r.Members = append(r.Members, r.spare)
	r.operate("remove", old.Announce)
	r.Members = r.others(old)
	old.Wipe()
	r.spare = old
}

// operate runs winnow group as an operator does, who tries again if an election has come between.
func (r *faultRun) operate(verb, address string) {
	for range 5 {
		result := runWinnow(r.t, "group", verb, address, "--url", r.Leader().URL())
		if result.Code == 0 || verb == "remove" && strings.Contains(result.Stderr, "is not a member") {
			return
		}
		r.t.Logf("group %s %s: %s", verb, address, result.Stderr)
	}
	r.t.Fatalf("group %s %s failed five times", verb, address)
}

// makeFaults goes through the kinds of fault again and again, each time in a new order.
func (r *faultRun) makeFaults(h *groupHistory) (made map[string]int) {
	made = map[string]int{}
	kinds := slices.Sorted(maps.Keys(faultKinds))
	for i := 0; i < *groupFaultCount && !r.t.Failed(); i++ {
		if i%len(kinds) == 0 {
			r.rng.Shuffle(len(kinds), func(a, b int) { kinds[a], kinds[b] = kinds[b], kinds[a] })
		}
		h.set.Store(int64(i))
		r.Leader()
		time.Sleep(time.Duration(100+r.rng.IntN(200)) * time.Millisecond) // for the new keys to get a history
		victim := r.Leader()
		if r.rng.IntN(3) == 0 {
			victim = r.others(victim)[r.rng.IntN(2)]
		}
		r.Members[r.rng.IntN(len(r.Members))].ask("BGSAVE")
		kind := kinds[i%len(kinds)]
		r.t.Logf("%v: fault %d, %s of %s", time.Since(h.start).Round(time.Millisecond), i, kind, victim.Announce)
		faultKinds[kind](r, victim)
		r.network.Heal()
		made[kind]++
	}
	return made
}

// ownData returns all that a member's own store holds, by way of its snapshot. Its clients would be shown the leader's.
func (m *member) ownData(t *testing.T) map[string]string {
	m.Dial(2).Expect(`+"OK"`, "SAVE")
	s := launch{Dir: dataDirWith(t, map[string]string{snapshotFile: dataFiles(t, m.Dir)[snapshotFile]})}.start(t)
	defer s.Kill()
	c, rdb := s.Dial(2), s.Client(2)
	data := map[string]string{}
	for _, key := range resultOf(t, rdb.Keys(t.Context(), "*")) {
		switch c.Do("TYPE", key) {
		case `+"MBbloom--"`:
			data[key] = dumpContents(dumpKey{t, rdb, "BF", key}.dump())
		case `+"MBbloomCF"`:
			data[key] = dumpContents(dumpKey{t, rdb, "CF", key}.dump())
		default:
			data[key] = c.Do("CMS.INFO", key) + c.Do("CMS.QUERY", key, "x")
		}
	}
	return data
}

// A chunk of a dump has its content after the dump's random ID, and before a checksum that covers the ID.
const dumpContentStart, dumpChecksumSize = 26, 8

func dumpContents(chunks []dumpChunk) string {
	var text strings.Builder
	for _, c := range chunks {
		fmt.Fprintf(&text, "%x\n", c.Data[dumpContentStart:len(c.Data)-dumpChecksumSize])
	}
	return text.String()
}

// requireEqualData needs a group that no client is changing.
func (g *memberGroup) requireEqualData(t *testing.T) {
	leader := g.AwaitLevel()
	want := leader.ownData(t)
	if keys := leader.ask("DBSIZE"); keys != fmt.Sprint(":", len(want)) {
		t.Errorf("the leader has %s keys, and its snapshot %d", keys, len(want))
	}
	for _, m := range g.Followers() {
		got := m.ownData(t)
		for key := range want {
			if got[key] != want[key] {
				t.Errorf("%s differs at %s:\n%.300s\nand the leader has\n%.300s", key, m.Announce, got[key], want[key])
			}
		}
		if len(got) != len(want) {
			t.Errorf("%s has %d keys, and the leader %d", m.Announce, len(got), len(want))
		}
	}
}

func (h *groupHistory) startClients(processes []*member, rng *rand.Rand) (stopClients func()) {
	stop := make(chan struct{})
	var clients sync.WaitGroup
	stopClients = sync.OnceFunc(func() {
		close(stop)
		clients.Wait()
	})
	for _, m := range processes {
		// The patient writer hears what a member says after a fault. The others call again meanwhile.
		for i, timeout := range []time.Duration{300 * time.Millisecond, 700 * time.Millisecond, 5 * time.Second} {
			c := &onceClient{t: h.t, addr: m.Addr, timeout: timeout}
			dice := rand.New(rand.NewPCG(rng.Uint64(), 0))
			clients.Go(func() { h.work(c, dice, i == 0, stop) })
		}
	}
	return stopClients
}

func TestGroupHistoriesAreLinearizableUnderFaults(t *testing.T) {
	t.Parallel()
	g := planGroup(t, 3, "--auto-aof-rewrite-min-size", "16kb")
	r := &faultRun{memberGroup: g, spare: g.Newcomer(), rng: rand.New(rand.NewPCG(*groupFaultSeed, 0))}
	processes := append(slices.Clone(g.Members), r.spare)
	r.network = behindProxies(t, processes...)
	processes[0].Flags = append(processes[0].Flags, "--appendfsync", "always")
	processes[1].Flags = append(processes[1].Flags, "--group-lease", "no")
	g.Start()
	h := newGroupHistory(t, g.Settle().Dial(2), *groupFaultCount)

	stopClients := h.startClients(processes, r.rng)
	defer stopClients()
	made := r.makeFaults(h)
	stopClients()

	h.readEverything(g.AwaitLevel().Addr)
	h.check()
	g.requireEqualData(t)
	t.Logf("the faults: %v; the last term is %s", made, g.Leader().Status("term"))
	if len(h.added) == 0 {
		t.Error("no add was acknowledged")
	}
}
