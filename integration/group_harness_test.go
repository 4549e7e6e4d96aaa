package integration

// The harness for replicated groups. Each member is a real process, and an instance as in harness_test.go:
//
//	g := startGroup(t, 3, "--appendfsync", "always")   a group that has a leader, whom every member follows
//	g := planGroup(t, 3, flags...)                     the same, not yet started: change a member's fields first
//	g.Members  g.Leader()  g.Followers()  g.Settle()  g.Addresses()
//	m := g.Newcomer()                                  a process that the group does not list, not yet started
//	m.Start()  m.Kill()  m.Stop()  m.Restart(flags...)  m.Wipe()  m.Freeze()  m.Thaw()
//	m.Addr  m.Announce  m.Dial(2)  m.Client(3)  m.Log()  m.AwaitLog("text")
//	m.Status("state")  g.AwaitLevel()                  by GROUP STATUS, so without TLS or a password

import (
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

const groupSecret = "the secret of the test's group"

// A memberGroup is the processes of one group. Its methods belong to the test's goroutine.
type memberGroup struct {
	t       testing.TB
	Members []*member
	flags   []string
	// List is the setting group-members. If it is empty at the first start, it becomes the members' addresses.
	List []string
}

// A member is one process of a group. It keeps its address through restarts.
type member struct {
	*instance
	group *memberGroup
	// Announce is where the other members reach it: Addr, unless the test has changed it before the first start.
	Announce string
	frozen   bool
}

func startGroup(t testing.TB, size int, flags ...string) *memberGroup {
	t.Helper()
	g := planGroup(t, size, flags...)
	g.Start()
	g.Settle()
	return g
}

func planGroup(t testing.TB, size int, flags ...string) *memberGroup {
	g := &memberGroup{t: t, flags: flags}
	for range size {
		g.Members = append(g.Members, g.Newcomer())
	}
	return g
}

// Newcomer prepares a process with the group's settings. Once it is admitted, the test adds it to Members.
func (g *memberGroup) Newcomer() *member {
	port := lastingPort(g.t)
	s := &instance{launch: launch{Dir: g.t.TempDir(), Flags: slices.Clone(g.flags)}, Port: port, Addr: "127.0.0.1:" + port}
	return &member{instance: s, group: g, Announce: s.Addr}
}

// lastingPort returns a free port below those that the system hands out, so that it stays free while its member is down.
func lastingPort(t testing.TB) string {
	t.Helper()
	for range 1000 {
		port := strconv.Itoa(10000 + rand.IntN(22000))
		if _, given := portsGiven.LoadOrStore(port, true); given {
			continue
		}
		if l, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil {
			_ = l.Close()
			return port
		}
	}
	t.Fatal("found no free port")
	return ""
}

// Addresses returns the addresses that the members announce.
func (g *memberGroup) Addresses() (addresses []string) {
	for _, m := range g.Members {
		addresses = append(addresses, m.Announce)
	}
	return addresses
}

// Start starts every member that is not running.
func (g *memberGroup) Start() {
	g.t.Helper()
	for _, m := range g.Members {
		if !m.started() {
			m.Start()
		}
	}
}

// Leader waits until exactly one member that is up leads, and returns it.
func (g *memberGroup) Leader() *member {
	g.t.Helper()
	var leaders []*member
	eventually(g.t, "the group to have one leader", func() bool {
		leaders = slices.DeleteFunc(g.up(), func(m *member) bool { return m.knownLeader() != m.Announce })
		return len(leaders) == 1
	})
	return leaders[0]
}

// Followers returns the members that are up, but for the leader.
func (g *memberGroup) Followers() []*member {
	g.t.Helper()
	leader := g.Leader()
	return slices.DeleteFunc(g.up(), func(m *member) bool { return m == leader })
}

// Settle waits until every member that is up follows the same leader, and returns that.
func (g *memberGroup) Settle() *member {
	g.t.Helper()
	var leader *member
	eventually(g.t, "every member to follow one leader", func() bool {
		leader = g.Leader()
		return !slices.ContainsFunc(g.up(), func(m *member) bool { return m.knownLeader() != leader.Announce })
	})
	return leader
}

func (g *memberGroup) up() []*member {
	return slices.DeleteFunc(slices.Clone(g.Members), func(m *member) bool { return !m.started() || m.frozen })
}

func (m *member) started() bool { return m.process != nil && m.Running() }

var leaderLine = regexp.MustCompile(`(?m)^.*(?:leading the group|following a leader|has no leader).*$`)

// knownLeader returns the address of the leader as this member has last logged it, or "".
func (m *member) knownLeader() string {
	lines := leaderLine.FindAllString(m.Log(), -1)
	if len(lines) == 0 {
		return ""
	}
	last := lines[len(lines)-1]
	if strings.Contains(last, "leading the group") {
		return m.Announce
	}
	for _, other := range m.group.Members {
		if strings.Contains(last, other.Announce) {
			return other.Announce
		}
	}
	return ""
}

// Start starts the process, and waits until it listens and has read its directory. Log starts afresh.
func (m *member) Start() {
	t := m.group.t
	t.Helper()
	m.Launch()
	eventually(t, "a member to start", func() bool { return !m.Running() || strings.Contains(m.Log(), "ready to accept connections") })
	if !m.Running() {
		t.Fatalf("the member did not start:\n%s", m.Log())
	}
}

// Launch is Start without the wait. The member's own flags come last, so they win.
func (m *member) Launch() {
	g := m.group
	g.t.Helper()
	if g.List == nil {
		g.List = g.Addresses()
	}
	cmd := winnowCommand(g.t, slices.Concat([]string{
		"serve", "--port", m.Port, "--dir", m.Dir,
		"--group-members", strings.Join(g.List, ","), "--group-secret", groupSecret, "--announce", m.Announce,
	}, m.Flags)...)
	cmd.Env = append(cmd.Env, m.Env...)
	m.frozen = false
	m.process = startProcess(g.t, cmd)
}

// Restart starts the member again, after a Stop if it is running, with flags added to its earlier ones.
func (m *member) Restart(flags ...string) {
	m.group.t.Helper()
	if m.started() {
		m.Stop()
	}
	m.Flags = slices.Concat(m.Flags, flags)
	m.Start()
}

// Wipe kills the member and empties its directory. Start brings it back.
func (m *member) Wipe() {
	m.group.t.Helper()
	if m.started() {
		m.Kill()
	}
	if err := os.RemoveAll(m.Dir); err != nil {
		m.group.t.Fatal(err)
	}
	if err := os.Mkdir(m.Dir, 0o700); err != nil {
		m.group.t.Fatal(err)
	}
}

// Freeze stops the process with SIGSTOP, which leaves its connections open.
func (m *member) Freeze() {
	m.frozen = true
	m.Signal(syscall.SIGSTOP)
}

func (m *member) Thaw() {
	m.Signal(syscall.SIGCONT)
	m.frozen = false
}

// AwaitLog waits until the running process has logged the text.
func (m *member) AwaitLog(text string) {
	m.group.t.Helper()
	eventually(m.group.t, m.Announce+" to log "+strconv.Quote(text), func() bool { return strings.Contains(m.Log(), text) })
}

// Status returns a field of the member's GROUP STATUS, or "" if it does not answer.
func (m *member) Status(field string) string {
	match := regexp.MustCompile(`"` + field + `" (?::(\d+)|"([^"]*)")`).FindStringSubmatch(m.ask("GROUP", "STATUS"))
	if match == nil {
		return ""
	}
	return match[1] + match[2]
}

// ask sends one command on a connection of its own. It returns "" if there is no reply.
func (m *member) ask(args ...string) string {
	nc, err := net.DialTimeout("tcp", m.Addr, time.Second)
	if err != nil {
		return ""
	}
	defer nc.Close()
	reply, _ := newRawConn(m.group.t, nc).Try(args...) // it is empty after an error
	return reply
}

// AwaitLevel waits until every member that is up votes, and has applied what the leader had committed. It returns the leader.
func (g *memberGroup) AwaitLevel() *member {
	g.t.Helper()
	commit, _ := strconv.Atoi(g.Settle().Status("commit-index"))
	for _, m := range g.up() {
		eventually(g.t, m.Announce+" to be level", func() bool {
			applied, _ := strconv.Atoi(m.Status("applied-index"))
			return applied >= commit && m.Status("ready") == "1"
		})
	}
	return g.Settle()
}
