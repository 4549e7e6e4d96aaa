package integration

import (
	"flag"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/rueidis"
)

var freezeLeader = flag.Bool("freeze-leader", false, "also take each client through a frozen leader, which lasts several timeouts")

// resendsWrites says which clients send a write again after its connection broke. docs/group-clients.md has the same table.
var resendsWrites = map[string]bool{
	"go-redis/plain": true, "go-redis/sentinel": true,
	"rueidis/plain": false, "rueidis/sentinel": false,
	"redis-py/plain": true, "redis-py/sentinel": false,
	"ioredis/plain": true, "ioredis/sentinel": true,
	"node-redis/plain": false, "node-redis/sentinel": true,
}

// A clientsTrial is a group, with every client connected to it in both modes.
type clientsTrial struct {
	*memberGroup
	t        *testing.T
	options  driverOptions
	drivers  drivers
	follower *member  // that the plain clients use
	items    []string // whose adds were acknowledged
}

// startClientsTrial lists the leader as the first Sentinel, so that clients lose their Sentinel along with it.
func startClientsTrial(t *testing.T, o driverOptions) *clientsTrial {
	g := planGroup(t, 3)
	var dropped sync.Map
	for _, m := range g.Members {
		m.Announce = startDroppingProxy(t, m.Addr, &dropped)
		if o.Password != "" {
			m.Flags = append(m.Flags, "--requirepass", o.Password)
		}
	}
	g.Start()
	leader := g.Settle()
	followers := g.Followers()
	o.Name = "winnow"
	o.Plain = followers[0].Announce
	o.Sentinels = []string{leader.Announce, followers[0].Announce, followers[1].Announce}
	return &clientsTrial{memberGroup: g, t: t, options: o, drivers: connectDrivers(t, o), follower: followers[0]}
}

func (trial *clientsTrial) dial(m *member) *rawConn {
	c := m.Dial(2)
	if trial.options.Password != "" {
		c.Expect(`-"NOAUTH"*`, "SENTINEL", "MASTERS")
		c.Expect(`-"NOAUTH"*`, "SUBSCRIBE", "+switch-master")
		c.Expect(`+"OK"`, "AUTH", trial.options.Password)
	}
	return c
}

// addAll has each client add an item, trying until it can.
func (trial *clientsTrial) addAll(stage string) {
	trial.t.Helper()
	start := time.Now()
	trial.drivers.each(trial.t, stage, func(name string, do driver) error {
		err := do.until("BF.ADD k "+name+"/"+stage, "")
		if *freezeLeader {
			trial.t.Logf("%s, %s: %v", name, stage, time.Since(start))
		}
		return err
	})
	for name := range trial.drivers {
		trial.items = append(trial.items, name+"/"+stage)
	}
}

// awaitSentinelClientsAt waits until the Sentinel clients, but for those named, talk to a member.
func (trial *clientsTrial) awaitSentinelClientsAt(m *member, except ...string) {
	trial.t.Helper()
	trial.drivers.each(trial.t, "finding the leader", func(name string, do driver) error {
		if strings.HasSuffix(name, "/plain") || slices.Contains(except, name) {
			return nil
		}
		return do.until("CLIENT INFO", m.Addr)
	})
}

func TestClientsFollowAKillAndAHandover(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]driverOptions{"defaults": {}, "password and no resending": {Password: "s3cret", SendsOnce: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			trial := startClientsTrial(t, options)
			caches := connectRueidisToGroup(t, trial.options)
			trial.addAll("start")
			trial.awaitSentinelClientsAt(trial.Leader())

			checkCachesSee(t, caches, "start", func() *rawConn { return trial.dial(trial.Leader()) })
			checkCachesSee(t, caches, "kill", func() *rawConn {
				trial.Leader().Kill()
				trial.addAll("kill")
				return trial.dial(trial.Settle())
			})
			trial.awaitSentinelClientsAt(trial.Leader())

			checkCachesSee(t, caches, "handover", func() *rawConn {
				c := trial.dial(trial.Leader())
				c.Expect(`+"OK"`, "FAILOVER", "TIMEOUT", "60000")
				trial.addAll("handover")
				return c
			})
			// redis-py subscribes to nothing, and the old leader goes on serving it.
			trial.awaitSentinelClientsAt(trial.Settle(), "redis-py/sentinel")

			c := trial.dial(trial.follower)
			c.Expect("[ "+strings.Repeat(":1 ", len(trial.items))+"]", append([]string{"BF.MEXISTS", "k"}, trial.items...)...)
			trial.checkResending(c)
		})
	}
}

// checkCachesSee has rueidis cache a no, and requires that it notices an add on the connection that meanwhile returns.
func checkCachesSee(t *testing.T, clients map[string]rueidis.Client, item string, meanwhile func() *rawConn) {
	t.Helper()
	awaitCached := func(want bool) {
		t.Helper()
		for mode, c := range clients {
			eventually(t, fmt.Sprintf("rueidis/%s to cache %v for %s", mode, want, item), func() bool {
				reply := c.DoCache(t.Context(), c.B().BfExists().Key("cached").Item(item).Cache(), time.Hour)
				found, err := reply.AsBool()
				return err == nil && reply.IsCacheHit() && found == want
			})
		}
	}
	awaitCached(false)
	meanwhile().Expect(":1", "BF.ADD", "cached", item)
	awaitCached(true)
}

// checkResending breaks each client's connection after a CF.ADD has run, and counts how often the add was made.
func (trial *clientsTrial) checkResending(c *rawConn) {
	trial.drivers.each(trial.t, "an unanswered write", func(name string, do driver) error {
		if err := do.until("PING", ""); err != nil {
			return err
		}
		if _, err := do("CF.ADD unanswered:" + name + " a"); (err == nil) != trial.resends(name) {
			return fmt.Errorf("it resends: %v (%w)", err == nil, err)
		}
		return nil
	})
	for name := range trial.drivers {
		c.Expect(map[bool]string{false: ":1", true: ":2"}[trial.resends(name)], "CF.COUNT", "unanswered:"+name, "a")
	}
}

func (trial *clientsTrial) resends(name string) bool {
	return resendsWrites[name] && !trial.options.SendsOnce
}

var unansweredAdd = regexp.MustCompile(`CF\.ADD\r\n\$\d+\r\n(unanswered:\S+)`)

// startDroppingProxy relays connections to a member. It closes one in place of the
// reply to the first CF.ADD on each key that starts with "unanswered:", and notes the key in dropped.
func startDroppingProxy(t *testing.T, target string, dropped *sync.Map) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go relayAndDrop(client, target, dropped)
		}
	}()
	return listener.Addr().String()
}

func relayAndDrop(client net.Conn, target string, dropped *sync.Map) {
	defer client.Close()
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	var dropsReply atomic.Bool
	go func() {
		defer server.Close()
		copyWhile(server, client, func(request []byte) bool {
			if match := unansweredAdd.FindSubmatch(request); match != nil {
				_, isRepeat := dropped.LoadOrStore(string(match[1]), true)
				dropsReply.Store(!isRepeat)
			}
			return true
		})
	}()
	copyWhile(client, server, func([]byte) bool { return !dropsReply.Load() })
}

// copyWhile copies until either side fails, or passes refuses what was read.
func copyWhile(to io.Writer, from io.Reader, passes func([]byte) bool) {
	buf := make([]byte, 16<<10)
	for {
		n, err := from.Read(buf)
		if err != nil || !passes(buf[:n]) {
			return
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

func TestClientsLeaveAFrozenLeader(t *testing.T) {
	if !*freezeLeader {
		t.Skip("needs -freeze-leader")
	}
	t.Parallel()
	trial := startClientsTrial(t, driverOptions{TimeoutMs: 5000, SendsOnce: true})
	trial.addAll("start")
	trial.Leader().Freeze()
	trial.addAll("freeze")
	trial.awaitSentinelClientsAt(trial.Settle())
}

// One group plays all the transcripts in turn, and is emptied between them.
func TestTranscriptsThroughAGroup(t *testing.T) {
	t.Parallel()
	paths, _ := filepath.Glob("testdata/transcripts/*.txt")
	if len(paths) == 0 {
		t.Fatal("no transcripts")
	}
	g := startGroup(t, 3)
	for _, way := range []struct {
		name     string
		member   *member
		protocol int
	}{{"follower/RESP2", g.Followers()[0], 2}, {"follower/RESP3", g.Followers()[1], 3}, {"leader/RESP3", g.Leader(), 3}} {
		for _, path := range paths {
			t.Run(way.name+"/"+filepath.Base(path), func(t *testing.T) {
				c := dialRaw(t, "tcp", way.member.Addr)
				c.Expect(`+"OK"`, "FLUSHALL")
				c.Expect("*", "HELLO", fmt.Sprint(way.protocol))
				for _, step := range readTranscript(t, path) {
					playThroughMember(t, g, c, step, way.protocol)
				}
			})
		}
	}
}

// playThroughMember repeats a CONFIG SET on the leader, since each member has settings of its own.
func playThroughMember(t *testing.T, g *memberGroup, c *rawConn, step transcriptStep, protocol int) {
	if protocol == 3 && step.want3 != "" {
		step.want = step.want3
	}
	if name := step.args[0]; (name == "ROLE" || name == "WAIT" || name == "REPLICAOF") && step.want[0] != '-' {
		return // the recorded server had no replicas
	}
	if step.args[0] == "INFO" {
		g.AwaitLevel() // it tells of the member's own keys, which lag
	}
	got := c.Do(step.args...)
	if !replyMatches(step.want, got) {
		t.Errorf("line %d: %.40q\nwanted %s\ngot    %s", step.line, step.args, step.want, got)
	}
	if got == `+"OK"` && strings.HasPrefix(strings.Join(step.args, " "), "CONFIG SET") {
		dialRaw(t, "tcp", g.Leader().Addr).Expect(got, step.args...)
	}
}
