package integration

// The harness for clusters. A shard is a group of real processes, or a lone server if its size is 1:
//
//	c := startCluster(t, 2, 3, flags...)     two groups of three, which share the slots
//	s := startShard(t, 1, flags...)          a server with cluster-enabled that is in no cluster yet
//	c.Shards  c.URL()  c.Add(s)  c.Remove(s)  c.Client()  c.Owner(key)
//	c.Move(key, to)                          moves the key's slot, and waits for the end
//	s.Head()  s.URL()  s.Servers()  s.Status("group-id")  s.Give(to, first, last)  s.AwaitRest()

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"winnow/internal/slots"
)

// A shard is one group of a cluster. Exactly one of Group and Lone is set.
type shard struct {
	t     testing.TB
	Group *memberGroup
	Lone  *instance
}

type testCluster struct {
	t      testing.TB
	Shards []*shard
}

func launchShard(t testing.TB, size int, flags ...string) *shard {
	t.Helper()
	flags = append([]string{"--cluster-enabled", "yes"}, flags...)
	if size == 1 {
		lone := &instance{launch: launch{Dir: t.TempDir(), Flags: flags}, Port: lastingPort(t)}
		lone.boot(t)
		return &shard{t: t, Lone: lone}
	}
	g := planGroup(t, size, flags...)
	g.Start()
	return &shard{t: t, Group: g}
}

func startShard(t testing.TB, size int, flags ...string) *shard {
	t.Helper()
	s := launchShard(t, size, flags...)
	s.Head()
	return s
}

func startCluster(t testing.TB, groups, size int, flags ...string) *testCluster {
	t.Helper()
	var shards []*shard
	for range groups {
		shards = append(shards, launchShard(t, size, flags...))
	}
	return createCluster(t, shards...)
}

func createCluster(t testing.TB, shards ...*shard) *testCluster {
	t.Helper()
	c := &testCluster{t: t, Shards: shards}
	args := []string{"create"}
	for _, s := range shards {
		args = append(args, s.URL())
	}
	c.operate(args...)
	return c
}

// operate runs a subcommand of winnow cluster, which must succeed.
func (c *testCluster) operate(args ...string) outcome {
	c.t.Helper()
	r := runWinnow(c.t, append([]string{"cluster"}, args...)...)
	if r.Code != 0 {
		c.t.Fatalf("winnow cluster %v: %+v", args, r)
	}
	return r
}

func (c *testCluster) URL() string { return c.Shards[0].URL() }

func (c *testCluster) Add(s *shard) {
	c.t.Helper()
	c.operate("add", s.URL(), "--url", c.URL())
	c.Shards = append(c.Shards, s)
}

func (c *testCluster) Remove(s *shard) {
	c.t.Helper()
	c.operate("remove", s.URL(), "--url", c.URL())
	c.Shards = slices.DeleteFunc(slices.Clone(c.Shards), func(other *shard) bool { return other == s })
}

// Addresses returns those of all the servers.
func (c *testCluster) Addresses() (addresses []string) {
	for _, s := range c.Shards {
		for _, server := range s.Servers() {
			addresses = append(addresses, server.Addr)
		}
	}
	return addresses
}

// Client returns go-redis's client for clusters, with its defaults but for a longer wait.
func (c *testCluster) Client() *redis.ClusterClient {
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: c.Addresses(), ReadTimeout: patience, WriteTimeout: patience})
	c.t.Cleanup(func() { _ = client.Close() })
	return client
}

// Owner returns the shard that serves a key.
func (c *testCluster) Owner(key string) (owner *shard) {
	c.t.Helper()
	eventually(c.t, "a shard to serve "+key, func() bool {
		i := slices.IndexFunc(c.Shards, func(s *shard) bool { return strings.HasPrefix(s.ask("EXISTS", key), ":") })
		owner = c.Shards[max(i, 0)]
		return i >= 0
	})
	return owner
}

// Other returns the first shard that is not s.
func (c *testCluster) Other(s *shard) *shard {
	return c.Shards[slices.IndexFunc(c.Shards, func(other *shard) bool { return other != s })]
}

// Move takes a key's slot to another shard.
func (c *testCluster) Move(key string, to *shard) {
	c.t.Helper()
	slot := int(slots.Of([]byte(key)))
	from := c.Owner(key)
	if reply := from.Give(to, slot, slot); reply != `+"OK"` {
		c.t.Fatalf("CLUSTER GIVE: %s", reply)
	}
	from.AwaitRest()
	if c.Owner(key) != to {
		c.t.Fatalf("the move failed: %s", from.Status("last-failure"))
	}
}

// Head returns the leader, once every member that is up follows it.
func (s *shard) Head() *instance {
	s.t.Helper()
	if s.Lone != nil {
		return s.Lone
	}
	return s.Group.Settle().instance
}

func (s *shard) URL() string { return s.Head().URL() }

func (s *shard) Servers() (servers []*instance) {
	if s.Lone != nil {
		return []*instance{s.Lone}
	}
	for _, m := range s.Group.Members {
		servers = append(servers, m.instance)
	}
	return servers
}

// ask sends the leader one command. It returns "" if there is no reply.
func (s *shard) ask(args ...string) string {
	return (&member{instance: s.Head(), group: &memberGroup{t: s.t}}).ask(args...)
}

// Status returns a field of the leader's CLUSTER STATUS.
func (s *shard) Status(field string) string {
	match := regexp.MustCompile(`"` + field + `" (?::(\d+)|"((?:[^"\\]|\\.)*)")`).FindStringSubmatch(s.ask("CLUSTER", "STATUS"))
	if match == nil {
		return ""
	}
	return match[1] + match[2]
}

// Give starts a move, and returns the reply.
func (s *shard) Give(to *shard, first, last int) string {
	return s.ask("CLUSTER", "GIVE", to.Status("group-id"), strconv.Itoa(first), strconv.Itoa(last))
}

// AwaitRest waits until the shard is in no move.
func (s *shard) AwaitRest() {
	s.t.Helper()
	eventually(s.t, "a move to end", func() bool { return strings.Contains(s.ask("CLUSTER", "STATUS"), `"move" $-1`) })
}
