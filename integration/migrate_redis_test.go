package integration

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// A redisNode is a real redis-server. Without RedisBloom, HyperLogLogs are the only keys of its that migrate copies.
type redisNode struct {
	*process
	addr, port, busPort, dir string
	c                        *rawConn
}

func startRedisNode(t *testing.T, flags ...string) *redisNode {
	t.Helper()
	n := &redisNode{port: freePort(t), busPort: freePort(t), dir: t.TempDir()}
	n.addr = "127.0.0.1:" + n.port
	args := []string{"--bind", "127.0.0.1", "--port", n.port, "--cluster-port", n.busPort, "--dir", n.dir, "--save", "", "--repl-diskless-sync-delay", "0"}
	if *redisBloomPath != "" {
		args = append(args, "--loadmodule", *redisBloomPath)
	}
	n.process = startProcess(t, exec.Command(needProgram(t, "redis-server"), append(args, flags...)...))
	eventually(t, "Redis to listen", func() bool {
		conn, err := net.Dial("tcp", n.addr)
		if err == nil {
			_ = conn.Close()
		}
		return err == nil
	})
	n.c = dialRaw(t, "tcp", n.addr)
	return n
}

func (n *redisNode) url() string { return "redis://" + n.addr }
func (n *redisNode) id() string  { return strings.Trim(n.c.Do("CLUSTER", "MYID"), `"`) }

func (n *redisNode) awaitReply(part string, command ...string) {
	n.t.Helper()
	eventually(n.t, fmt.Sprint(part, " in ", command), func() bool { return strings.Contains(n.c.Do(command...), part) })
}

func (n *redisNode) client() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: n.addr, Protocol: 2, ReadTimeout: patience})
	n.t.Cleanup(func() { _ = client.Close() })
	return client
}

func slotFollowingClient(t *testing.T, addr string) *redis.ClusterClient {
	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{addr}, Protocol: 2, ReadTimeout: patience})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// startRedisNodes returns a Redis Cluster of three primaries. The first two have half of the slots each, and the third has none.
func startRedisNodes(t *testing.T) (nodes []*redisNode) {
	t.Helper()
	for i := range 3 {
		n := startRedisNode(t, "--cluster-enabled", "yes")
		n.c.Expect(`+"OK"`, "CLUSTER", "SET-CONFIG-EPOCH", fmt.Sprint(i+1))
		if i < 2 {
			n.c.Expect(`+"OK"`, "CLUSTER", "ADDSLOTSRANGE", fmt.Sprint(i*8192), fmt.Sprint(i*8192+8191))
		}
		for _, other := range nodes {
			n.c.Expect(`+"OK"`, "CLUSTER", "MEET", "127.0.0.1", other.port, other.busPort)
		}
		nodes = append(nodes, n)
	}
	for _, n := range nodes {
		n.awaitReply("cluster_state:ok", "CLUSTER", "INFO")
		for _, other := range nodes {
			n.awaitReply(other.id(), "CLUSTER", "NODES")
		}
	}
	return nodes
}

// slotOfK is the slot of the keys with the tag {k}, which the first of startRedisNodes has.
const slotOfK = "7629"

// beginSlotMove leaves the slot of {k} half moved, with those keys at the target.
func beginSlotMove(source, target *redisNode, keys ...string) {
	target.c.Expect(`+"OK"`, "CLUSTER", "SETSLOT", slotOfK, "IMPORTING", source.id())
	source.c.Expect(`+"OK"`, "CLUSTER", "SETSLOT", slotOfK, "MIGRATING", target.id())
	for _, key := range keys {
		source.c.Expect(`+"OK"`, "MIGRATE", "127.0.0.1", target.port, key, "0", "10000")
	}
}

func TestMigrateFollowsARedisCluster(t *testing.T) {
	heavy(t)
	nodes, lone := startRedisNodes(t), startServer(t)
	cluster := slotFollowingClient(t, nodes[0].addr)
	questions := [][]any{{"PFCOUNT", "{k}stays"}, {"PFCOUNT", "{k}goes"}}
	for i := range 40 {
		questions = append(questions, []any{"PFCOUNT", fmt.Sprint("visitors:", i)})
	}
	for i, question := range questions {
		cluster.PFAdd(t.Context(), question[1].(string), dumpItems("item-", 0, 1+i*i*3)...)
	}
	cluster.Set(t.Context(), "text", "HYLL is how they start", 0)
	beginSlotMove(nodes[0], nodes[2], "{k}goes")
	for _, n := range nodes {
		n.c.Expect(`+"OK"`, "ACL", "SETUSER", "reader", "on", "nopass", "~*", "+@read", "+asking")
	}

	const all = "0 filters and 42 sketches"
	requireMigration(t, runMigration(t, nodes[1].url(), lone.URL()), 0, "Copied "+all, `1 key of type string: "text"`)
	requireSameAnswers(t, cluster, lone.Client(2), questions)
	requireMigration(t, runMigration(t, "redis://reader:@"+nodes[1].addr, lone.URL()), 0, "the same: "+all)
	requireMigration(t, runMigration(t, nodes[0].url(), nodes[1].url()), 1, "the same server")

	sharded := startCluster(t, 2, 1)
	requireMigration(t, runMigration(t, nodes[1].url(), sharded.URL()), 0, "Copied "+all)
	requireSameAnswers(t, cluster, sharded.Client(), questions)

	// What was migrated unites with what is made afterwards.
	c := lone.Dial(2)
	c.Expect(`:1`, "PFADD", "later", "item-0", "item-1", "item-2", "item-3", "new")
	c.Expect(`:5`, "PFCOUNT", "later", "{k}goes")

	for _, n := range nodes {
		n.c.Expect(`+"OK"`, "FLUSHALL")
	}
	requireMigration(t, runMigration(t, lone.URL(), nodes[1].url()), 0, "Copied 0 filters and 43 sketches")
	requireSameAnswers(t, lone.Client(2), cluster, questions)
	nodes[2].c.Expect(`:2`, "DBSIZE")
}

func TestMigrateRefusesAReplicaThatMayLackKeys(t *testing.T) {
	t.Parallel()
	primary, to := startRedisNode(t, "--requirepass", "pw"), startServer(t)
	replica := startRedisNode(t, "--replicaof", "127.0.0.1", primary.port)
	primary.c.Expect(`+"OK"`, "AUTH", "pw")
	primary.c.Expect(`:1`, "PFADD", "visitors", "a")
	replica.c.Expect(`+"OK"`, "ACL", "SETUSER", "reader", "on", "nopass", "~*", "+@read")
	requireMigration(t, runMigration(t, replica.url(), to.URL()), 1, "link to its primary is down")
	requireMigration(t, runMigration(t, "redis://reader:@"+replica.addr, to.URL()), 1, "is a replica, and without INFO")
	replica.c.Expect(`+"OK"`, "CONFIG", "SET", "masterauth", "pw")
	replica.awaitReply("master_link_status:up", "INFO", "replication")
	requireMigration(t, runMigration(t, replica.url(), to.URL()), 0, "1 sketch ")
}

func TestMigrateReadsARedisThatCannotSave(t *testing.T) {
	t.Parallel()
	from, to := startRedisNode(t, "--save", "3600 1"), startServer(t)
	from.c.Expect(`:1`, "PFADD", "app:visitors", "a")
	from.c.Expect(`:1`, "PFADD", "secret", "a")
	from.c.Expect(`+"OK"`, "ACL", "SETUSER", "reader", "on", "nopass", "~app:*", "+@read")
	if err := os.Mkdir(filepath.Join(from.dir, "dump.rdb"), 0o700); err != nil {
		t.Fatal(err)
	}
	from.c.Do("BGSAVE")
	from.awaitReply("MISCONF", "PING")
	requireMigration(t, runMigration(t, "redis://reader:@"+from.addr, to.URL()), 1, "1 sketch ", `"secret": `+from.addr+": NOPERM")
	requireMigration(t, runMigration(t, from.url(), to.URL()), 0, "Copied 0 filters and 1 sketch ", "the same: 0 filters and 1 sketch")
}

func needMigrateModule(t *testing.T) {
	t.Helper()
	if *redisBloomPath == "" {
		t.Skip("needs -redisbloom")
	}
}

func TestMigrateEveryTypeFromRedisBloomAndBack(t *testing.T) {
	needMigrateModule(t)
	t.Parallel()
	nodes, lone, back := startRedisNodes(t), startServer(t), startRedisNode(t)
	replica := startRedisNode(t, "--replicaof", "127.0.0.1", back.port)
	replica.awaitReply("master_link_status:up", "INFO", "replication")
	cluster := slotFollowingClient(t, nodes[0].addr)
	questions := fillEveryType(t, cluster, "app:")
	cluster.Do(t.Context(), "CF.RESERVE", "app:empty", 1000)
	// These two are beyond what winnow's DUMP and RESTORE take.
	cluster.Do(t.Context(), "CMS.INITBYDIM", "app:cms-huge", 20_000_000, 4)
	cluster.Do(t.Context(), "CMS.INCRBY", "app:cms-huge", "a", 3)
	cluster.Do(t.Context(), "CF.INSERT", "app:cf-huge", "CAPACITY", 250_000_000, "ITEMS", "a")
	questions = append(questions, []any{"CF.EXISTS", "app:empty", "a"}, []any{"CMS.QUERY", "app:cms-huge", "a"}, []any{"CF.EXISTS", "app:cf-huge", "a"})
	for _, n := range nodes {
		n.c.Expect(`+"OK"`, "ACL", "SETUSER", "reader", "on", "nopass", "~app:*", "+@read")
	}

	const all = "5 filters and 6 sketches"
	reader := "redis://reader:@" + nodes[0].addr
	requireMigration(t, runMigration(t, reader, lone.URL(), "--match", "app:*"), 0, "Copied "+all)
	requireMigration(t, runMigration(t, reader, lone.URL(), "--match", "app:*"), 0, "the same: "+all)
	requireSameAnswers(t, cluster, lone.Client(2), questions)
	c := lone.Dial(2)
	c.Expect(`+"OK"`, "CMS.INITBYDIM", "later", "400000", "4")
	c.Expect(`[ :1 ]`, "CMS.INCRBY", "later", "a", "1")
	c.Expect(`+"OK"`, "CMS.MERGE", "later", "2", "later", "app:cms-large")
	c.Expect(`[ :8 ]`, "CMS.QUERY", "later", "a")

	runMigration(t, lone.URL(), back.url(), "--match", "app:*", "--quiet").succeeds(t, "")
	requireMigration(t, runMigration(t, lone.URL(), back.url(), "--match", "app:*"), 0, "the same: "+all)
	requireSameAnswers(t, cluster, back.client(), questions)
	back.c.Expect(`:1`, "PFADD", "last", "a")
	replica.awaitReply(":1", "EXISTS", "last")
	requireSameAnswers(t, cluster, replica.client(), questions)

	for _, n := range nodes {
		n.c.Expect(`+"OK"`, "FLUSHALL")
	}
	requireMigration(t, runMigration(t, back.url(), nodes[2].url(), "--match", "app:*"), 0, "Copied "+all)
	requireSameAnswers(t, back.client(), cluster, questions)
}

func TestLoadAndDedupFollowAMoveInRedisBloom(t *testing.T) {
	needMigrateModule(t)
	t.Parallel()
	nodes := startRedisNodes(t)
	url := nodes[1].url()
	dedup := startDedup(t, url, "{k}seen")
	dedup.passes("a")
	beginSlotMove(nodes[0], nodes[2], "{k}seen")
	dedup.passes("b", "a")

	// The temporary key is made at the target, and its renaming waits for the end of the move.
	cmd := winnowCommand(t, "load", "{k}list", "--replace", "--url", url)
	cmd.Stdin = strings.NewReader(numberedLines(10_000))
	load := startProcess(t, cmd)
	nodes[2].awaitReply("TRYAGAIN", "INFO", "errorstats")
	for _, n := range slices.Backward(nodes) {
		n.c.Expect(`+"OK"`, "CLUSTER", "SETSLOT", slotOfK, "NODE", nodes[2].id())
	}
	requireMigration(t, load.Wait(), 0, "10000 read")
	nodes[2].c.Expect(`:-1`, "TTL", "{k}list")
	dedup.passes("c", "a", "b")

	heir := startRedisNode(t, "--cluster-enabled", "yes")
	heir.c.Expect(`+"OK"`, "CLUSTER", "MEET", "127.0.0.1", nodes[2].port, nodes[2].busPort)
	heir.awaitReply("OK", "CLUSTER", "REPLICATE", nodes[2].id())
	heir.awaitReply("master_link_status:up", "INFO", "replication")
	nodes[1].awaitReply(heir.id(), "CLUSTER", "NODES")
	nodes[0].awaitReply(heir.id(), "CLUSTER", "NODES")
	nodes[2].Kill()
	heir.c.Expect(`+"OK"`, "CLUSTER", "FAILOVER", "TAKEOVER")
	dedup.passes("d", "a", "b", "c")
}

// A runningDedup is winnow dedup on a pipe.
type runningDedup struct {
	*process
	input   *os.File
	printed string
}

func startDedup(t *testing.T, url, key string) *runningDedup {
	t.Helper()
	stdin, input, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = stdin.Close(), input.Close() })
	cmd := winnowCommand(t, "dedup", "--key", key, "--capacity", "1000", "--url", url)
	cmd.Stdin = stdin
	return &runningDedup{process: startProcess(t, cmd), input: input}
}

// passes requires that a new line is printed, and that old ones before it are not.
func (d *runningDedup) passes(line string, old ...string) {
	d.t.Helper()
	time.Sleep(5 * time.Millisecond) // After such a pause, dedup checks its connection before it writes.
	if _, err := d.input.WriteString(strings.Join(append(old, line), "\n") + "\n"); err != nil {
		d.t.Fatal(err)
	}
	d.printed += line + "\n"
	eventually(d.t, "dedup to print "+line, func() bool { return !d.Running() || len(d.stdout.String()) >= len(d.printed) })
	if got := d.stdout.String(); got != d.printed {
		d.t.Fatalf("dedup printed %q, want %q", got, d.printed)
	}
}
