package integration

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// laterTypes are the values that makeEveryLayout lacks.
const laterTypes = `SAMPLE.ADD @sample a b b
CMS.INITBYDIM @cms-window 20 2 WINDOW 864000
CMS.INCRBY @cms-window a 3
TOPK.RESERVE @topk-window 2 WINDOW 864000
TOPK.ADD @topk-window a a b
BF.INSERT @large CAPACITY 1500000 ITEMS a b c
PEXPIREAT @large 99999999999123`

// describeKeys returns the type, deadline and content of each key.
func describeKeys(t *testing.T, rdb redis.UniversalClient, keys []string) map[string]string {
	t.Helper()
	described := map[string]string{}
	for _, key := range keys {
		ctx := t.Context()
		content, err := rdb.Dump(ctx, key).Result()
		if err != nil && !strings.Contains(err.Error(), "not fully loaded") {
			t.Fatal(err)
		}
		described[key] = fmt.Sprint(resultOf(t, rdb.Type(ctx, key)), resultOf(t, rdb.PExpireTime(ctx, key)), content)
	}
	return described
}

func TestAClusterGrowsFromAServerWithDataAndShrinksWithEveryValueWhole(t *testing.T) {
	heavy(t)
	first := startShard(t, 1, "--cluster-enabled", "no")
	makeEveryLayout(first.Lone.Dial(2), "k:")
	runFormatScript(first.Lone.Dial(2), laterTypes, "k:")
	for db := 1; db < 16; db++ {
		resultOf(t, first.Lone.Client(2, func(o *redis.Options) { o.DB = db }).FlushDB(t.Context()))
	}
	keys := resultOf(t, first.Lone.Client(2).Keys(t.Context(), "*"))
	want := describeKeys(t, first.Lone.Client(2), keys)
	first.Lone.Restart("--cluster-enabled", "yes")
	first.Lone.Dial(2).Expect(`-"CLUSTERDOWN Hash slot not served"`, "EXISTS", "k:large")

	c := createCluster(t, startShard(t, 1), first)
	requireWhole := func(when string, slotCounts ...string) {
		t.Helper()
		rdb := c.Client()
		for key, got := range describeKeys(t, rdb, keys) {
			if got != want[key] {
				t.Errorf("%s, %s is %.80q, and was %.80q", when, key, got, want[key])
			}
		}
		if size := resultOf(t, rdb.DBSize(t.Context())); size != int64(len(keys)) {
			t.Errorf("%s, there are %d keys of %d", when, size, len(keys))
		}
		status := c.operate("status", "--url", c.URL()).Stdout
		if got := submatches(`(?m)^\w{16} +\S+ +.*? (\d+) +\d+ `, status); !slices.Equal(slices.Sorted(slices.Values(got)), slotCounts) {
			t.Errorf("%s, the status is\n%s", when, status)
		}
	}
	requireWhole("after create", "8192", "8192")
	group := startShard(t, 3)
	c.Add(group)
	requireWhole("after add", "5461", "5461", "5462")
	c.Remove(first)
	eventually(t, "the drained server to free its memory", func() bool { return first.Status("used-memory") == "0" })
	first.Lone.Stop()
	requireWhole("after remove", "8192", "8192")

	last := c.Shards[0]
	c.Remove(group)
	last.Lone.Kill()
	last.Lone.Restart()
	requireWhole("after a crash of the last group", "16384")
	expectExit(t, 1, []string{"cluster", "remove", last.URL()}, "last group")
	last.Lone.Restart("--cluster-enabled", "no")
	if !maps.Equal(describeKeys(t, last.Lone.Client(2), keys), want) {
		t.Error("without cluster-enabled, the last group has other values")
	}
}

func TestClusterCommandsRefuseWhatWouldLoseOrHideKeys(t *testing.T) {
	t.Parallel()
	plain := startServer(t)
	c, other := startCluster(t, 2, 1), startCluster(t, 1, 1)
	refuses := func(cause string, args ...string) { expectExit(t, 1, append([]string{"cluster"}, args...), cause) }
	refuses("needs the setting cluster-enabled", "add", plain.URL(), "--url", c.URL())
	refuses("is in another cluster", "add", other.URL(), "--url", c.URL())
	refuses("is in another cluster", "create", c.URL(), other.URL())
	refuses("is not in that cluster", "remove", other.URL(), "--url", c.URL())
	refuses("still answers", "remove", c.Shards[1].URL(), "--lost", "--yes", "--url", c.URL())

	plain.Dial(2).Expect(":1", "BF.ADD", "k", "a")
	plain.Restart("--cluster-enabled", "yes")
	refuses("holds keys", "add", plain.URL(), "--url", c.URL())
	refuses("is in no cluster", "status", "--url", plain.URL())

	plain.Restart("--cluster-enabled", "no")
	plain.Dial(2).Expect(":1", "MOVE", "k", "3")
	plain.Stop()
	expectExit(t, 1, []string{"serve", "--port", freePort(t), "--dir", plain.Dir, "--cluster-enabled", "yes"}, "only database 0")
	expectExit(t, 1, []string{"serve", "--port", freePort(t), "--cluster-enabled", "yes", "--appendonly", "no"}, "needs appendonly yes")
	part := c.Shards[1].Lone
	part.Stop()
	expectExit(t, 1, []string{"serve", "--port", freePort(t), "--dir", part.Dir}, "one group's part of a cluster")
}

func TestAMemberWithoutClusterModeAnswersNothingForItsGroupsPart(t *testing.T) {
	t.Parallel()
	c := createCluster(t, startShard(t, 3), startShard(t, 1))
	m := c.Shards[0].Group.Followers()[0]
	m.Restart("--cluster-enabled", "no")
	m.AwaitLog("refusing commands")
	m.Dial(2).Expect(`-"ERR the data is one group's part of a cluster"*`, "BF.EXISTS", "k", "a")
}

func TestATargetWithoutTheMemoryRefusesBeforeAnythingIsSent(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, 1)
	source := c.Shards[0].Lone.Dial(2)
	source.Expect(`[ :1 ]`, "BF.INSERT", "{x}", "CAPACITY", "5000000", "ITEMS", "a") // in the topmost slots, which go first
	small := startShard(t, 1, "--maxmemory", "2mb")
	expectExit(t, 1, []string{"cluster", "add", small.URL(), "--url", c.URL()}, "no room", "maxmemory")
	source.Expect(":1", "BF.EXISTS", "{x}", "a")
	if strings.Contains(small.Lone.Log(), "interrupted") || small.Status("used-memory") != "0" {
		t.Errorf("the move had begun:\n%s", small.Lone.Log())
	}
	small.Lone.Dial(2).Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", "64mb")
	c.Add(small)
	small.Lone.Dial(2).Expect(":1", "BF.EXISTS", "{x}", "a")
}

func TestAnInterruptedAddFinishesWhenItIsRunAgain(t *testing.T) {
	t.Parallel()
	const keys = 2000
	c := startCluster(t, 1, 1)
	c.Shards[0].Lone.Dial(2).forEachKey(keys, "BF.ADD k# a")
	second := startShard(t, 1)
	adding := startProcess(t, winnowCommand(t, "cluster", "add", second.URL(), "--url", c.URL()))
	eventually(t, "a second move to begin", func() bool { return strings.Count(adding.Log(), "Moving slots") >= 2 })
	adding.Kill()
	c.Add(second)
	if status := c.operate("status", "--url", second.URL()).Stdout; strings.Count(status, " 8192 ") != 2 {
		t.Errorf("the status is\n%s", status)
	}
	if again := c.operate("add", second.URL(), "--url", c.URL()); again.Stderr != "" {
		t.Errorf("a third run did something: %s", again.Stderr)
	}
	if size := resultOf(t, c.Client().DBSize(t.Context())); size != keys {
		t.Errorf("there are %d keys of %d", size, keys)
	}
}

func TestALostGroupIsGivenUpOnlyWhenAskedAndServesNothingIfItComesBack(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, 1)
	lost := c.Owner("k")
	lost.Lone.Dial(2).Expect(":1", "BF.ADD", "k", "a")
	lost.Lone.Kill()
	c.Shards = slices.DeleteFunc(c.Shards, func(s *shard) bool { return s == lost })
	expectExit(t, 1, []string{"cluster", "status", "--url", c.URL()}, "none", "cannot reach the leader of "+lost.Lone.Addr)
	expectExit(t, 1, []string{"cluster", "remove", lost.URL(), "--url", c.URL()}, "--lost")
	expectExit(t, 1, []string{"cluster", "remove", lost.URL(), "--url", c.URL(), "--lost"}, "nothing was changed")
	eventually(t, "the group to count as down", func() bool { return strings.Contains(c.Shards[0].ask("CLUSTER", "NODES"), "fail") })
	c.operate("remove", lost.URL(), "--url", c.URL(), "--lost", "--yes")
	c.Owner("k").Lone.Dial(2).Expect(":0", "EXISTS", "k")

	lost.Lone.Restart()
	eventually(t, "the old group to redirect", func() bool { return strings.HasPrefix(lost.ask("EXISTS", "k"), `-"MOVED`) })
}

func TestWatchesAndCachesEndWhenTheirSlotLeaves(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, 1)
	home := c.Owner("k")
	watcher, tracker := home.Lone.Dial(2), home.Lone.Dial(3)
	watcher.Expect(`+"OK"`, "WATCH", "k")
	tracker.Expect(`+"OK"`, "CLIENT", "TRACKING", "ON")
	tracker.Expect("#f", "BF.EXISTS", "k", "a")
	c.Move("k", c.Other(home))
	if push := tracker.Reply(); push != `>[ "invalidate" _ ]` {
		t.Errorf("the tracking client got %s", push)
	}
	c.Move("k", home)
	watcher.Expect(`+"OK"`, "MULTI")
	watcher.Expect(`+"QUEUED"`, "BF.ADD", "k", "a")
	watcher.Expect("*-1", "EXEC")

	watcher.Expect(`+"OK"`, "MULTI")
	watcher.Expect(`+"QUEUED"`, "BF.ADD", "k", "a")
	c.Move("k", c.Other(home))
	watcher.Expect(`-"MOVED 7629 "*`, "EXEC")
	watcher.Expect(`-"ERR EXEC without MULTI"`, "EXEC")
}

func TestAJoiningGroupMakesSketchesThatUniteWithThoseThatMoveToIt(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 1, 1, "--layout", "redis")
	c.Shards[0].Lone.Dial(2).Expect(":1", "PFADD", "{b}old", "x") // in a low slot, which stays
	c.Shards[0].Lone.Restart("--layout", "winnow")
	second := startShard(t, 1)
	c.Add(second)
	second.Lone.Dial(2).Expect(":1", "PFADD", "{a}new", "x")
	if payload := second.ask("DUMP", "{a}new"); !strings.Contains(payload, "HYLL") {
		t.Errorf("the new sketch has not Redis's hash: %s", payload)
	}
}

func TestClusterOverTLSWithAPassword(t *testing.T) {
	t.Parallel()
	later := time.Now().Add(time.Hour)
	authority := newIdentity(t, nil, later)
	own := newIdentity(t, authority, later)
	var urls []string
	for range 2 {
		port := freePort(t)
		startShard(t, 1, "--requirepass", secretWord, "--tls-port", port, "--tls-cert-file", own.certFile, "--tls-key-file", own.keyFile)
		urls = append(urls, "rediss://:"+secretWord+"@127.0.0.1:"+port+"?cacert="+authority.certFile)
	}
	output := expectExit(t, 0, append([]string{"cluster", "create"}, urls...), "8192")
	if strings.Contains(output, secretWord) {
		t.Errorf("the password is shown:\n%s", output)
	}
	expectExit(t, 1, []string{"cluster", "status", "--url", strings.Replace(urls[0], secretWord, "wrong", 1)}, "WRONGPASS")
}

func TestClusterMetricsAreTrueAndDocumented(t *testing.T) {
	t.Parallel()
	const prefix = "winnow_cluster_"
	target := "127.0.0.1:" + freePort(t)
	c := createCluster(t, startShard(t, 1, "--metrics-addr", target), startShard(t, 1))
	page := awaitSamplesOf(t, target, prefix, "groups 2", "groups_down 0", "slots_owned 8192", "slots_unserved 0", "moving 0", `moves_total{outcome="given"} 1`)
	manual, err := os.ReadFile("../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	served := submatches(`(?m)^# TYPE (winnow_cluster_\w+)`, page)
	documented := slices.Compact(slices.Sorted(slices.Values(submatches(`(winnow_cluster_\w+)`, string(manual)))))
	if !slices.Equal(served, documented) {
		t.Errorf("served     %v\ndocumented %v", served, documented)
	}
	requireSurface(t, "cluster-metrics", submatches(`(?m)^# TYPE (winnow_cluster_.*)`, page))
	c.Shards[1].Lone.Kill()
	awaitSamplesOf(t, target, prefix, "groups_down 1")
}

func TestReclaimServesTheSlotsThatARestoredGroupHasLost(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 2, 1)
	restored := c.Other(c.Owner("k"))
	older := t.TempDir()
	restored.Lone.Kill()
	if err := os.CopyFS(older, os.DirFS(restored.Lone.Dir)); err != nil {
		t.Fatal(err)
	}
	restored.Lone.Restart()
	c.Move("k", restored)
	restored.Lone.Kill()
	restored.Lone.Dir = older
	restored.Lone.Restart()
	eventually(t, "the slot to be unserved", func() bool { return strings.HasPrefix(restored.ask("EXISTS", "k"), `-"CLUSTERDOWN`) })

	expectExit(t, 1, []string{"cluster", "status", "--url", c.URL()}, "winnow cluster reclaim")
	expectExit(t, 1, []string{"cluster", "reclaim", "--url", c.URL()}, "nothing was changed")
	c.operate("reclaim", "--url", c.URL(), "--yes")
	restored.Lone.Dial(2).Expect(":1", "BF.ADD", "k", "a")
	expectExit(t, 0, []string{"cluster", "reclaim", "--url", c.URL()}, "Every slot is served")
}
