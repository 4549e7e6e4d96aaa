package integration

import (
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"
)

// connectClusterDrivers gives each library one server's address, and leaves all
// its options alone. The drivers take "BF.ADD key item" and "BF.EXISTS key item".
func connectClusterDrivers(t *testing.T, seed *instance) drivers {
	node, python := needInterpreters(t)
	return drivers{
		"go-redis":   goRedisClusterDriver(t, seed.Addr),
		"rueidis":    rueidisClusterDriver(t, seed.Addr),
		"redis-py":   startDriverScript(t, python, "testdata/python/cluster.py", seed.Addr),
		"ioredis":    startDriverScript(t, node, "testdata/node/cluster.js", "ioredis", seed.Addr),
		"node-redis": startDriverScript(t, node, "testdata/node/cluster.js", "node-redis", seed.Addr),
	}
}

func goRedisClusterDriver(t *testing.T, seed string) driver {
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{seed}})
	t.Cleanup(func() { _ = client.Close() })
	return func(command string) (string, error) {
		words := strings.Fields(command)
		send := client.BFExists
		if words[0] == "BF.ADD" {
			send = client.BFAdd
		}
		reply, err := send(t.Context(), words[1], words[2]).Result()
		return fmt.Sprint(reply), err
	}
}

func connectRueidisToCluster(t *testing.T, seed string) rueidis.Client {
	client, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{seed}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	if client.Mode() != rueidis.ClientModeCluster {
		t.Fatalf("rueidis takes the server for %s", client.Mode())
	}
	return client
}

func rueidisClusterDriver(t *testing.T, seed string) driver {
	client := connectRueidisToCluster(t, seed)
	return func(command string) (string, error) {
		words := strings.Fields(command)
		var request rueidis.Completed
		if words[0] == "BF.ADD" {
			request = client.B().BfAdd().Key(words[1]).Item(words[2]).Build()
		} else {
			request = client.B().BfExists().Key(words[1]).Item(words[2]).Build()
		}
		reply, err := client.Do(t.Context(), request).AsBool()
		return fmt.Sprint(reply), err
	}
}

// redisCLIClusterDriver runs redis-cli -c once for each command, as a shell script would.
func redisCLIClusterDriver(t *testing.T, seed *instance) driver {
	program := needProgram(t, "redis-cli")
	return func(command string) (string, error) {
		args := append([]string{"-c", "-p", seed.Port}, strings.Fields(command)...)
		output, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput()
		reply := strings.TrimSpace(string(output))
		if err != nil || reply != "0" && reply != "1" {
			return "", errors.Join(errors.New(reply), err)
		}
		return reply, nil
	}
}

// A clientWriter has one client add new items to some keys in turn, and look each up at once.
type clientWriter struct {
	name string
	do   driver
	keys []string

	mu       sync.Mutex          // guards the rest
	added    map[string][]string // by key, the items whose adds were acknowledged
	missed   []string            // those of them that were then not found
	failures []error
	longest  time.Duration // that a round has taken
	rounds   int           // in which every command succeeded
}

func (w *clientWriter) run(stop <-chan struct{}) {
	last := time.Now()
	for i := 0; ; i++ {
		select {
		case <-stop:
			return
		case <-time.After(120 * time.Millisecond):
		}
		var err error
		for _, key := range w.keys {
			err = errors.Join(err, w.addAndFind(key, fmt.Sprint(w.name, "/", i)))
		}
		w.mu.Lock()
		if err == nil {
			w.rounds++
			w.longest = max(w.longest, time.Since(last))
			last = time.Now()
		} else {
			w.failures = append(w.failures, err)
		}
		w.mu.Unlock()
	}
}

func (w *clientWriter) addAndFind(key, item string) error {
	if _, err := w.do("BF.ADD " + key + " " + item); err != nil {
		return err
	}
	found, err := w.do("BF.EXISTS " + key + " " + item)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.added[key] = append(w.added[key], item)
	if err == nil && found != "1" && found != "true" {
		w.missed = append(w.missed, item)
	}
	return err
}

func (w *clientWriter) roundsDone() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.rounds
}

// endStage waits for a round that began after roundsDone gave before. It returns the errors since the last stage, and the longest round.
func (w *clientWriter) endStage(t *testing.T, stage string, before int) (failures []error, longest time.Duration) {
	t.Helper()
	eventually(t, w.name+" to work after "+stage, func() bool { return w.roundsDone() >= before+2 })
	w.mu.Lock()
	defer w.mu.Unlock()
	failures, longest = w.failures, w.longest
	w.failures, w.longest = nil, 0
	return failures, longest
}

// startClientWriters returns a function that stops them, after which their fields may be read.
func startClientWriters(t *testing.T, all drivers, keys ...string) (writers []*clientWriter, stop func()) {
	stopping := make(chan struct{})
	var running sync.WaitGroup
	for name, do := range all {
		w := &clientWriter{name: name, do: do, keys: keys, added: map[string][]string{}}
		writers = append(writers, w)
		running.Go(func() { w.run(stopping) })
	}
	stop = sync.OnceFunc(func() {
		close(stopping)
		running.Wait()
	})
	t.Cleanup(stop)
	return writers, stop
}

// expectContentCheck allows for the moment that news takes to reach every server.
func expectContentCheck(t *testing.T, s *instance) {
	t.Helper()
	var last outcome
	defer func() {
		if t.Failed() {
			t.Logf("the last check: %+v", last)
		}
	}()
	eventually(t, "redis-cli --cluster check to be content", func() bool {
		last = runCommand(t, redisCLI(t, s, "--cluster", "check", s.Addr))
		return last.Code == 0 && last.Stderr == "" && strings.Contains(last.Stdout, "[OK] All 16384 slots covered") &&
			strings.Contains(last.Stdout, "[OK] 2 keys in 2 masters") && strings.Count(last.Stdout, "replicates ") == 4
	})
}

// With -v, this prints the errors and pauses of which docs/group-clients.md tells.
func TestClusterClientsFollowMovesAndFailovers(t *testing.T) {
	heavy(t)
	const moving, staying = "b", "c"
	c := startCluster(t, 2, 3)
	home := c.Owner(moving)
	away := c.Other(home)
	for _, key := range []string{moving, staying} {
		home.Head().Dial(2).Expect(`+"OK"`, "BF.RESERVE", key, "1e-9", "100000")
	}
	steady := home.Group.Followers()[0].instance
	// The libraries lose the only server that they were told of, since it is the one that is killed.
	doomed := away.Group.Followers()[0]
	all := connectClusterDrivers(t, doomed.instance)
	all["redis-cli"] = redisCLIClusterDriver(t, steady)
	caches := map[string]rueidis.Client{"cluster": connectRueidisToCluster(t, steady.Addr)}
	writers, stop := startClientWriters(t, all, moving, staying)

	stage := func(name string, change func(), mayFail ...string) {
		t.Helper()
		change()
		before := map[*clientWriter]int{}
		for _, w := range writers {
			before[w] = w.roundsDone()
		}
		for _, w := range writers {
			failures, longest := w.endStage(t, name, before[w])
			t.Logf("%s, %s: %d rounds failed, and the longest took %v %.200q", name, w.name, len(failures), longest.Round(time.Millisecond), failures[:min(len(failures), 1)])
			if len(failures) > 0 && !slices.Contains(mayFail, w.name) {
				t.Errorf("%s, %s: %v", name, w.name, errors.Join(failures...))
			}
		}
	}
	stage("the start", func() { expectContentCheck(t, steady) })
	stage("a move", func() { c.Move(moving, away) })
	// A member that stops leading closes the connections that track keys, as those of rueidis do.
	stage("a handover", func() {
		host, port, _ := strings.Cut(doomed.Announce, ":")
		away.Head().Dial(2).Expect(`+"OK"`, "FAILOVER", "TO", host, port, "TIMEOUT", "60000")
	}, "rueidis")
	stage("a kill", doomed.Kill, slices.Collect(maps.Keys(all))...)
	witness := steady.Dial(2)
	eventually(t, "the other group to show the member as failed", func() bool {
		return strings.Contains(witness.Do("CLUSTER", "NODES"), "@"+doomed.Port+" slave,fail ") &&
			!strings.Contains(witness.Do("CLUSTER", "SLOTS"), `"127.0.0.1" :`+doomed.Port)
	})
	stage("a move back", func() {
		doomed.Start()
		c.Move(moving, home)
	})
	expectContentCheck(t, doomed.instance)
	stop()

	owner := home.Head().Dial(2)
	for _, w := range writers {
		if len(w.missed) > 0 {
			t.Errorf("%s did not find %q", w.name, w.missed)
		}
		for key, items := range w.added {
			owner.Expect("[ "+strings.Repeat(":1 ", len(items))+"]", slices.Concat([]string{"BF.MEXISTS", key}, items)...)
		}
		if found, err := w.do("BF.EXISTS " + moving + " never-added"); found != "0" && found != "false" || err != nil {
			t.Errorf("%s says %q (%v) of an item that nobody added", w.name, found, err)
		}
	}

	// The key is absent when its slot moves, so no deletion tells rueidis that its cached no is stale.
	checkCachesSee(t, caches, "move", func() *rawConn {
		to := c.Other(c.Owner("cached"))
		c.Move("cached", to)
		return to.Head().Dial(2)
	})
}
