package integration

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"winnow/internal/raftlog"
	"winnow/internal/vfs"
)

// A groupCounter is a key that tells whether an acknowledged write was lost or made twice.
type groupCounter struct {
	g     *memberGroup
	count int
}

func newGroupCounter(g *memberGroup) *groupCounter {
	g.Leader().Dial(2).Expect(`+"OK"`, "CMS.INITBYDIM", "counter", "2", "1")
	return &groupCounter{g: g}
}

// step waits for the members that are up, and counts once through each.
func (k *groupCounter) step() {
	k.g.t.Helper()
	k.g.AwaitLevel()
	for _, m := range k.g.up() {
		k.count++
		m.Dial(2).Expect(fmt.Sprintf("[ :%d ]", k.count), "CMS.INCRBY", "counter", "x", "1")
	}
}

// lead makes a member the leader, so that clients are shown its own store.
func (m *member) lead() {
	m.group.t.Helper()
	eventually(m.group.t, m.Announce+" to lead", func() bool {
		leader := m.group.AwaitLevel()
		return leader == m || leader.ask("GROUP", "HANDOVER", m.Announce) == `+"OK"` && m.Status("state") == "leader"
	})
}

func (m *member) expectNotLogged(text string) {
	m.group.t.Helper()
	if strings.Contains(m.Log(), text) {
		m.group.t.Errorf("%s has logged %q", m.Announce, text)
	}
}

func (m *member) damage(name string) {
	data := dataFiles(m.group.t, m.Dir)[name]
	if err := os.WriteFile(filepath.Join(m.Dir, name), []byte(flipByte(data, len(data)/2)), 0o600); err != nil {
		m.group.t.Fatal(err)
	}
}

// losePower kills the member, and makes its files look as if the machine had started again since.
func (m *member) losePower() {
	m.Kill()
	dir, err := vfs.Open(m.Dir)
	if err != nil {
		m.group.t.Fatal(err)
	}
	defer dir.Close()
	identity, err := raftlog.ReadIdentity(dir)
	if err == nil {
		identity.Boot++
		err = raftlog.WriteIdentity(dir, identity)
	}
	if err != nil {
		m.group.t.Fatal(err)
	}
}

func TestGroupMemberCatchesUp(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	counter := newGroupCounter(g)
	const rejoins = "joined the group"
	for _, c := range []struct {
		name      string
		meanwhile func(*member)
		rejoins   bool
	}{
		{"by log", func(*member) {}, false},
		{"with an empty directory", (*member).Wipe, true},
		{"with a damaged snapshot", func(m *member) { m.damage(snapshotFile) }, true},
		{"with a damaged identity", func(m *member) { m.damage(raftlog.IdentityName) }, true},
	} {
		t.Log(c.name)
		m := g.Followers()[0]
		m.Dial(2).Expect(`+"OK"`, "SAVE")
		m.Kill()
		c.meanwhile(m)
		counter.step()
		m.Start()
		if c.rejoins {
			m.AwaitLog(rejoins)
		}
		m.lead()
		counter.step()
		if !c.rejoins {
			m.expectNotLogged(rejoins)
		}
	}
	g.requireEqualData(t)
}

func TestGroupSendsASnapshotWithinTheMemoryBound(t *testing.T) {
	heavy(t)
	const limit = 140 * mebibyte
	g := startGroup(t, 3, "--maxmemory", fmt.Sprint(limit), "--maxmemory-clients", fmt.Sprint(clientsLimit))
	leader := g.Leader()
	c := leader.Dial(2)
	c.Expect(`+"OK"`, "BF.RESERVE", "big", "0.01", "100000000")
	c.Do(itemCommand("BF.MADD big", 0, 100_000)...) // enough to touch nearly every page
	if used := c.infoNumber("used_memory"); used < limit*85/100 {
		t.Fatalf("the data takes only %d bytes, so a second copy might fit the bound", used)
	}
	leader = g.AwaitLevel()

	// A follower keeps its old keys while it falls behind. The other follower then drops its log, and leads.
	behind, next := g.Followers()[0], g.Followers()[1]
	logged := len(leader.Log())
	behind.Freeze()
	eventually(t, "the leader to give up its connections", func() bool { return strings.Contains(leader.Log()[logged:], "cannot reach a member") })
	c.Do(itemCommand("BF.MADD big", 100_000, 101_000)...)
	g.AwaitLevel()
	next.Dial(2).Expect(`+"OK"`, "SAVE")
	next.lead()
	behind.Thaw()
	sent := regexp.MustCompile("sent a snapshot.*" + behind.Announce)
	eventually(t, "a snapshot to be sent", func() bool {
		return slices.ContainsFunc(g.Members, func(m *member) bool { return sent.MatchString(m.Log()) })
	})
	behind.lead()
	behind.Dial(2).expectFound("BF", "big", 101_000)
	for _, m := range g.Members {
		requireWithinMaxMemory(m.instance)
	}
}

func TestGroupIsFoundedAnewWhenEveryMemberLosesPower(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	counter := newGroupCounter(g)
	counter.step()
	behind := g.Followers()[0]
	behind.losePower()
	counter.step()
	for _, m := range g.up() {
		m.losePower()
	}

	// Two of the three could be a majority that lacks a write, so they wait.
	behind.Start()
	absent := g.Members[(slices.Index(g.Members, behind)+1)%3]
	g.Members[(slices.Index(g.Members, behind)+2)%3].Start()
	behind.AwaitLog("waiting for " + absent.Announce)
	absent.Start()
	counter.step()
	const warning = "founded the group anew"
	behind.expectNotLogged(warning)
	if logs := g.Members[0].Log() + g.Members[1].Log() + g.Members[2].Log(); strings.Count(logs, warning) != 1 {
		t.Errorf("wanted one warning that the group was %s", warning)
	}
}

func TestGroupSurvivorOfAPowerCutKnowsItsUsersAndRecovers(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	survivor := g.Leader()
	c := survivor.Dial(2)
	c.Expect(":1", "BF.ADD", "k", "a")
	c.Expect(`+"OK"`, "ACL", "SETUSER", "operator", "on", ">pass", "+@all", "~*")
	c.Expect(`+"OK"`, "ACL", "SETUSER", "default", "-@admin")
	for _, m := range g.Members {
		m.losePower()
	}
	survivor.Start()
	c = survivor.Dial(2)
	c.Expect(`-"NOPERM"*`, "GROUP", "RECOVER")
	c.Expect(`+"OK"`, "AUTH", "operator", "pass")
	if reply := c.Do("GROUP", "RECOVER"); strings.HasPrefix(reply, "-") {
		t.Fatal(reply)
	}
	c.Expect(":1", "BF.EXISTS", "k", "a")
}

func TestGroupCanSpareAnotherMemberOnceAWipedOneIsReady(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	counter := newGroupCounter(g)
	followers := g.Followers()
	followers[0].Wipe()
	followers[0].Start()
	eventually(t, "the wiped member to be ready", func() bool { return followers[0].Status("ready") == "1" })
	followers[1].Kill()
	counter.step()
}

func TestGroupThatAlwaysSyncsOutlivesAPowerCutWithAMajority(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3, "--appendfsync", "always")
	counter := newGroupCounter(g)
	counter.step()
	for _, m := range g.Members {
		m.losePower()
	}
	g.Members[1].Start()
	g.Members[2].Start()
	counter.step()
}

func TestGroupRollingRestartLosesNothing(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	counter := newGroupCounter(g)
	for _, m := range g.Members {
		m.lead()
		// A client of another member sees no error, and keeps its connection.
		c := g.Followers()[0].Dial(2)
		m.Signal(os.Interrupt)
		for m.Running() {
			counter.count++
			c.Expect(fmt.Sprintf("[ :%d ]", counter.count), "CMS.INCRBY", "counter", "x", "1")
		}
		m.AwaitLog("handing over")
		m.Start()
		counter.step()
		m.expectNotLogged("joined the group")
	}
}

func readiness(address string) int {
	response, err := http.Get("http://" + address + "/readyz")
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	return response.StatusCode
}

func TestGroupMemberWithoutAMajorityRefusesAndCanBeRecovered(t *testing.T) {
	t.Parallel()
	g := planGroup(t, 3)
	survivor, monitor := g.Members[0], "127.0.0.1:"+lastingPort(t)
	survivor.Flags = append(survivor.Flags, "--metrics-addr", monitor)
	awaitReadiness := func(code int) {
		t.Helper()
		eventually(t, fmt.Sprint("/readyz to answer ", code), func() bool { return readiness(monitor) == code })
	}
	survivor.Start()
	awaitReadiness(http.StatusServiceUnavailable)
	g.Start()
	counter := newGroupCounter(g)
	counter.step()
	awaitReadiness(http.StatusOK)
	expectExit(t, 1, []string{"group", "recover", "--yes", "--url", survivor.URL()}, "nothing to recover from")

	g.AwaitLevel()
	g.Members[1].Kill()
	g.Members[2].Wipe()
	awaitReadiness(http.StatusServiceUnavailable)
	c := survivor.Dial(2)
	c.Expect(`-"MASTERDOWN"*`, "BF.EXISTS", "nosuch", "x")
	c.ExpectClosed()

	expectExit(t, 0, []string{"group", "recover", "--yes", "--url", survivor.URL()}, "are lost", "founded the group anew")
	counter.step()
	awaitReadiness(http.StatusOK)
	for _, m := range g.Members[1:] { // one still has its old files
		m.Start()
		m.AwaitLog("winnow group add")
		expectExit(t, 0, []string{"group", "add", m.Announce, "--url", survivor.URL()}, "votes")
	}
	g.Members[1].lead()
	counter.step()
}

func TestGroupMembersFiles(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3)
	leader, m := g.Leader(), g.Followers()[0]
	m.Dial(2).Expect(":1", "BF.ADD", "saved", "a")
	g.AwaitLevel()
	c := m.Dial(2)
	c.Expect(`+"OK"`, "SAVE")
	backup := dataDirWith(t, map[string]string{snapshotFile: dataFiles(t, m.Dir)[snapshotFile]})
	c.Expect(":1", "BF.ADD", "logged", "a")
	g.AwaitLevel()

	// CONFIG and SHUTDOWN stay on the follower.
	c.Expect(`+"OK"`, "CONFIG", "SET", "slowlog-max-len", "7")
	expectSetting(c, "slowlog-max-len", "7")
	expectSetting(leader.Dial(2), "slowlog-max-len", "128")
	c.Expect(`-"ERR"*`, "CONFIG", "SET", "appendonly", "no")
	c.Send("SHUTDOWN NOSAVE\r\n")
	m.Wait()
	leader.Dial(2).Expect(":2", "DBSIZE")

	expectCheck(t, 0, []string{m.Dir}, "OK: 2 keys", m.Announce)
	expectExit(t, 1, []string{"serve", "--port", m.Port, "--dir", m.Dir}, "belongs to a member of a group")
	m.damage(snapshotFile)
	expectCheck(t, 1, []string{m.Dir}, "a member needs no repair")
	expectCheck(t, 1, []string{"--repair", m.Dir}, "a member needs no repair")

	expectCheck(t, 0, []string{backup}, "OK: ")
	launch{Dir: backup}.start(t).Dial(2).Expect(`[ "saved" ]`, "KEYS", "*")

	m.Flags = append(m.Flags, "--appendonly", "no")
	m.Launch()
	m.Wait().failsWith(t, "needs appendonly yes")
}
