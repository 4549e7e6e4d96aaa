package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"winnow/internal/slots"
)

var toolRounds = flag.Int("tool-rounds", 1, "how often the tests of subcommands on a cluster repeat them while slots move")

// A slotMover passes ranges of slots among lone shards, as fast as they go, while it has moves left.
type slotMover struct {
	t          *testing.T
	left, made atomic.Int64
}

// startSlotMover returns one with no moves left. With a key, each range holds the key's slot.
func startSlotMover(t *testing.T, c *testCluster, key string) *slotMover {
	const width = 1024
	m := &slotMover{t: t}
	var clients []*redis.Client
	var ids []string
	for _, s := range c.Shards {
		clients = append(clients, s.Head().Client(2))
		ids = append(ids, s.Status("group-id"))
	}
	var running sync.WaitGroup
	running.Go(func() {
		random := rand.New(rand.NewPCG(1, 2))
		for ; t.Context().Err() == nil; time.Sleep(2 * time.Millisecond) {
			first := random.IntN(slots.Count/width) * width
			if key != "" {
				first = int(slots.Of([]byte(key))) / width * width
			}
			source, target := clients[random.IntN(len(clients))], ids[random.IntN(len(ids))]
			// A shard refuses if it does not own the range, or is still busy.
			if m.left.Load() > 0 && source.Do(t.Context(), "CLUSTER", "GIVE", target, first, first+width-1).Err() == nil {
				m.made.Add(1)
				m.left.Add(-1)
			}
		}
	})
	t.Cleanup(func() {
		running.Wait()
		t.Logf("slots moved %d times", m.made.Load())
	})
	return m
}

// during runs winnow just after the first of so many moves has begun.
func (m *slotMover) during(moves int64, args ...string) outcome {
	m.t.Helper()
	before := m.made.Load()
	m.left.Store(moves)
	defer m.left.Store(0)
	eventually(m.t, "slots to move", func() bool { return m.made.Load() > before })
	return runWinnow(m.t, args...)
}

// fillCluster makes keys of every type, and small filters in all parts of a cluster.
func fillCluster(t *testing.T, rdb redis.UniversalClient) (questions [][]any, summary string) {
	t.Helper()
	const small = 300
	questions = fillEveryType(t, rdb, "")
	pipe := rdb.Pipeline()
	for i := range small {
		pipe.Do(t.Context(), "BF.ADD", fmt.Sprint("small:", i), i)
	}
	if _, err := pipe.Exec(t.Context()); err != nil {
		t.Fatal(err)
	}
	return append(questions, []any{"BF.MEXISTS", "small:7", 7, 8}), fmt.Sprintf("%d filters and 5 sketches", 3+small)
}

func TestMigrateAndBackupMissNoKeyThatMoves(t *testing.T) {
	heavy(t)
	c, lone := startCluster(t, 3, 1), startServer(t)
	questions, all := fillCluster(t, lone.Client(2))
	const moves = 50
	m := startSlotMover(t, c, "")
	for range *toolRounds {
		requireMigration(t, m.during(moves, "migrate", "--from", lone.URL(), "--to", c.URL(), "--replace"), 0, "Copied "+all)
		out := startServer(t)
		requireMigration(t, m.during(moves, "migrate", "--from", c.Shards[1].URL(), "--to", out.URL()), 0, "Copied "+all)
		requireSameAnswers(t, lone.Client(2), out.Client(2), questions)
		out.Kill()

		dir := filepath.Join(t.TempDir(), "backup")
		requireMigration(t, m.during(moves, "backup", dir, "--url", c.Shards[2].URL()), 0, "verified")
		r := runMigration(t, dir, lone.URL())
		r.succeeds(t, "Copied 0 filters (0 B).\nAlready there, and the same: "+all+".\n")
	}
}

// The moves come at the worst moments, which a relay in front of the first group waits for.
func TestMigrateAndBackupFindAKeyThatEvadesThem(t *testing.T) {
	t.Parallel()
	c, lone := startCluster(t, 2, 1), startServer(t)
	c.Client().Do(t.Context(), "BF.ADD", "k", "x")
	first := c.Owner("k")
	second := c.Other(first)
	stepped := func(steps map[string]*shard, args ...string) outcome {
		var mu sync.Mutex
		var begun bool // with SCAN or SNAPSHOT
		relay := migrationRelay(t, first.Lone, func(command string) string {
			mu.Lock()
			defer mu.Unlock()
			begun = begun || strings.HasPrefix(command, "SCAN ") || strings.HasPrefix(command, "SNAPSHOT ")
			for start, to := range steps {
				if begun && strings.HasPrefix(command, start) {
					delete(steps, start)
					c.Move("k", to)
				}
			}
			return ""
		})
		r := runWinnow(t, append(args, relay)...)
		mu.Lock()
		defer mu.Unlock()
		if len(steps) > 0 {
			t.Fatalf("these commands never came: %v", steps)
		}
		return r
	}
	// The key is away only while its group is listed.
	r := stepped(map[string]*shard{"SCAN 0": second, "CLUSTER INFO": first}, "migrate", "--dry-run", "--to", lone.URL(), "--from")
	requireMigration(t, r, 0, "Would copy 1 filter ")

	// It arrives just after its group's snapshot, and before that of the group which it has left.
	c.Move("k", second)
	dir := t.TempDir()
	requireMigration(t, stepped(map[string]*shard{"SNAPSHOT READ": first}, "backup", dir, "--url"), 0, "verified")
	requireEntries(t, dir, "part-1", "part-2")
	requireMigration(t, runMigration(t, dir, lone.URL()), 0, "Copied 1 filter ")
}

func TestMigrateAndBackupOutlastAFailover(t *testing.T) {
	heavy(t)
	c, lone, out := createCluster(t, launchShard(t, 1), launchShard(t, 3)), startServer(t), startServer(t)
	questions, all := fillCluster(t, lone.Client(2))
	requireMigration(t, runMigration(t, lone.URL(), c.URL(), "--match", "small:*"), 0, "Copied 300 filters")
	c.Shards[1].Head().Kill()
	dir := t.TempDir()
	backup := startProcess(t, winnowCommand(t, "backup", dir, "--url", c.URL()))
	reading := startProcess(t, winnowCommand(t, "migrate", "--from", c.URL(), "--to", out.URL(), "--match", "small:*"))
	requireMigration(t, runMigration(t, lone.URL(), c.URL(), "--replace"), 0, "Copied "+all)
	requireMigration(t, reading.Wait(), 0, "Copied 300 filters")
	requireMigration(t, backup.Wait(), 0, "verified")
	requireMigration(t, runMigration(t, dir, out.URL(), "--match", "small:*"), 0, "the same: 300 filters")
	requireMigration(t, runMigration(t, c.URL(), out.URL()), 0, "Copied "+everyType)
	requireSameAnswers(t, lone.Client(2), out.Client(2), questions)
}

func TestMigrateAndBackupRefuseAClusterThatIsNotCreated(t *testing.T) {
	t.Parallel()
	from, to := startShard(t, 1), startServer(t)
	requireMigration(t, runMigration(t, from.URL(), to.URL()), 1, "has not been created")
	requireMigration(t, runWinnow(t, "backup", t.TempDir(), "--url", from.URL()), 1, "has not been created")
}

func TestAClustersBackupRestoresIntoAnotherShape(t *testing.T) {
	heavy(t)
	from, to := createCluster(t, launchShard(t, 3), launchShard(t, 1)), startCluster(t, 3, 1)
	questions, all := fillCluster(t, from.Client())
	follower := from.Shards[0].Group.Followers()[0].URL()
	dir := t.TempDir()
	requireMigration(t, runWinnow(t, "backup", dir, "--url", follower), 0, "308 keys")
	requireEntries(t, dir, "part-1", "part-2")
	requireMigration(t, runMigration(t, dir, to.URL()), 0, "Copied "+all)
	requireSameAnswers(t, from.Client(), to.Client(), questions)
	requireMigration(t, runMigration(t, follower, to.URL()), 0, "the same: "+all)
	requireMigration(t, runMigration(t, follower, from.Shards[1].URL()), 1, "the same server")
	requireMigration(t, runMigration(t, filepath.Join(dir, "part-1"), to.URL(), "--quiet"), 0, "only one group's part", "8192 of its 16384")

	// Where two snapshots own a slot, that of its later owner counts, whatever the parts are called.
	from.Move("bf", from.Other(from.Owner("bf")))
	from.Client().Do(t.Context(), "BF.ADD", "bf", "b")
	later := t.TempDir()
	requireMigration(t, runWinnow(t, "backup", later, "--url", follower), 0, "verified")
	for old, name := range map[string]string{"part-1": "part-0", "part-2": "part-9"} {
		if err := os.Rename(filepath.Join(dir, old), filepath.Join(later, name)); err != nil {
			t.Fatal(err)
		}
	}
	requireMigration(t, runMigration(t, later, to.URL(), "--match", "bf", "--replace"), 0, "Copied 1 filter ")
	requireSameAnswers(t, from.Client(), to.Client(), [][]any{{"BF.EXISTS", "bf", "b"}})

	if err := os.Rename(filepath.Join(later, "part-1"), filepath.Join(dir, "part-1")); err != nil {
		t.Fatal(err)
	}
	requireMigration(t, runMigration(t, dir, to.URL()), 1, "is not a whole backup")

	from.Shards[1].Lone.Kill()
	unfinished := t.TempDir()
	backup := startProcess(t, winnowCommand(t, "backup", unfinished, "--url", follower))
	eventually(t, "backup to miss a group", func() bool { return strings.Contains(backup.stderr.String(), "trying again") })
	backup.Signal(os.Interrupt)
	requireMigration(t, backup.Wait(), 1, "there is no backup")
	requireEntries(t, unfinished)
}

func TestSubcommandsFollowAMovingKey(t *testing.T) {
	heavy(t)
	c := startCluster(t, 2, 1)
	const moves = 6
	m := startSlotMover(t, c, "{k}")
	url, client := c.URL(), c.Client()
	const count = 100_000
	lines := filepath.Join(t.TempDir(), "lines")
	if err := os.WriteFile(lines, []byte(numberedLines(count)), 0o600); err != nil {
		t.Fatal(err)
	}
	dedup := startDedup(t, url, "{k}seen")
	dedup.passes("first")
	for round := range *toolRounds {
		counts, exported := fmt.Sprint("{k}counts", round), filepath.Join(t.TempDir(), "exported")
		requireMigration(t, m.during(moves, "load", counts, lines, "--counting", "--capacity", "1M", "--url", url), 0, "100000 read, 100000 new")
		if info := client.CFInfo(t.Context(), counts); info.Val().NumItemsInserted != count {
			t.Fatalf("each line should count once: %v", info)
		}
		requireMigration(t, m.during(moves, "load", "{k}list", lines, "--replace", "--capacity", "5M", "--url", url), 0, "100000 read")
		m.during(moves, "query", "--key", "{k}list", lines, "--absent", "--url", url).succeeds(t, "")
		requireMigration(t, m.during(moves, "export", "{k}list", "-o", exported, "--url", url), 0, "exported")
		requireMigration(t, m.during(moves, "import", "{k}copy", exported, "--replace", "--url", url), 0, "imported")
		m.during(moves, "query", "--key", "{k}copy", lines, "--absent", "--url", url).succeeds(t, "")
		dedup.passes(fmt.Sprint("round", round), "first")
		client.Del(t.Context(), counts)
	}
	for _, s := range c.Shards {
		s.AwaitRest()
	}
	requireMigration(t, runWinnow(t, "bench", "--only", "bf-mexists-urls", "--capacity", "10000", "--time", "20ms", "--rounds", "1", "--url", url), 0, "bf-mexists-urls")
	if keys := client.DBSize(t.Context()); keys.Val() != 3 {
		t.Errorf("a temporary key is left: %v", keys)
	}
}
