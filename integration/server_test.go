package integration

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

func (c *rawConn) infoText(field string) string {
	c.t.Helper()
	info := c.Do("INFO", "everything")
	m := regexp.MustCompile(`\\n` + regexp.QuoteMeta(field) + `:(.*?)\\r`).FindStringSubmatch(info)
	if m == nil {
		c.t.Fatalf("INFO has no %s: %s", field, info)
	}
	return m[1]
}

func (c *rawConn) infoNumber(field string) int64 {
	c.t.Helper()
	n, err := strconv.ParseInt(c.infoText(field), 10, 64)
	if err != nil {
		c.t.Fatal(err)
	}
	return n
}

// expectInfo takes fields and the patterns that their whole values must match.
func (c *rawConn) expectInfo(want map[string]string) {
	c.t.Helper()
	for field, pattern := range want {
		if got := c.infoText(field); !regexp.MustCompile("^" + pattern + "$").MatchString(got) {
			c.t.Errorf("%s is %s, wanted %s", field, got, pattern)
		}
	}
}

// runAll sends inline commands, and requires only that each is answered.
func (c *rawConn) runAll(commands ...string) {
	c.t.Helper()
	c.Send(strings.Join(commands, "\r\n") + "\r\n")
	for range commands {
		c.Reply()
	}
}

func TestInfoSections(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	const usual = "Server Clients Memory Persistence Stats Replication CPU Modules Errorstats Cluster Keyspace"
	for asked, want := range map[string]string{
		"": usual, "default": usual, "ALL": strings.Replace(usual, "Errorstats", "Commandstats Errorstats", 1),
		"keyspace MEMORY memory": "Memory Keyspace", "nosuch": "",
	} {
		var titles []string
		for _, m := range regexp.MustCompile(`# (\w+)\\r\\n`).FindAllStringSubmatch(c.Do(strings.Fields("INFO "+asked)...), -1) {
			titles = append(titles, m[1])
		}
		if got := strings.Join(titles, " "); got != want {
			t.Errorf("INFO %s has %s", asked, got)
		}
	}
}

func TestInfoFollowsTheServer(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--maxmemory", "64mb")
	c := s.Dial(2)
	c.runAll("BF.ADD gone x", "PEXPIRE gone 1", "BF.ADD a x", "CF.ADD b x", "EXPIRE b 1000", "WATCH a b", "SELECT 9", "BF.ADD a x")
	c.awaitInfo("expired_keys", 1, 1)
	c.awaitInfo("connected_clients", 1, 1)
	c.expectInfo(map[string]string{
		"redis_version": `8\.8\.0`, "redis_mode": "standalone", "winnow_version": `\S+`, "role": "master", "cluster_enabled": "0",
		"process_id": fmt.Sprint(s.PID()), "tcp_port": s.Port, "run_id": "[0-9a-f]{40}", "uptime_in_days": "0", "total_watched_keys": "2",
		"maxmemory": "67108864", "maxmemory_human": `64\.00M`, "maxmemory_policy": "noeviction", "used_cpu_user": `\d+\.\d{6}`,
		"loading": "0", "aof_enabled": "1", "aof_last_write_status": "ok", "rdb_saves": "0", "rdb_changes_since_last_save": `[1-9]\d*`,
		"db0": "keys=2,expires=1,avg_ttl=0,subexpiry=0", "db9": "keys=1,expires=0,.*",
	})
	c.Expect(`+"OK"`, "SAVE")
	c.expectInfo(map[string]string{"rdb_saves": "1", "rdb_changes_since_last_save": "0", "rdb_last_save_time": c.Do("LASTSAVE")[1:]})
}

func TestInfoCountsCommandsAndErrors(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	c.runAll("NOSUCH", "PING", "CONFIG RESETSTAT")
	for _, batch := range []struct {
		name, key string
		n         int
	}{{"BF.ADD", "k", 50}, {"BF.EXISTS", "k", 20}, {"BF.EXISTS", "absent", 7}, {"CF.ADD", "k", 3}} {
		c.Send(strings.Repeat(encodeCommand(batch.name, batch.key, "x"), batch.n))
		c.expectReplies(slices.Repeat([]string{"*"}, batch.n)...)
	}
	c.runAll("BF.ADD k", "MULTI", "BF.ADD k y", "CLIENT ID", "EXEC")
	const took = `,usec=\d+,usec_per_call=\d+\.\d\d,`
	c.expectInfo(map[string]string{
		"cmdstat_bf.add":    "calls=51" + took + "rejected_calls=1,failed_calls=0",
		"cmdstat_cf.add":    "calls=3" + took + "rejected_calls=0,failed_calls=3",
		"cmdstat_client|id": "calls=1,.*", "cmdstat_exec": "calls=1,.*",
		"errorstat_WRONGTYPE": "count=3", "errorstat_ERR": "count=1", "total_error_replies": "4",
		"keyspace_hits": "20", "keyspace_misses": "7",
	})
}

func TestGoRedisReadsCommand(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	for _, protocol := range []int{2, 3} {
		rdb := s.Client(protocol)
		all, err := rdb.Command(t.Context()).Result()
		names, listErr := rdb.CommandList(t.Context(), nil).Result()
		slices.Sort(names)
		if err != nil || listErr != nil || !slices.Equal(names, slices.Sorted(maps.Keys(all))) {
			t.Fatalf("COMMAND gives %d commands and COMMAND LIST %d; errors %v, %v", len(all), len(names), err, listErr)
		}
		top := slices.DeleteFunc(names, func(name string) bool { return strings.Contains(name, "|") })
		s.Dial(protocol).Expect(fmt.Sprintf(":%d", len(top)), "COMMAND", "COUNT")
		for name, want := range map[string]string{
			"bf.add": "3 1 1 1 false", "bf.mexists": "-3 1 1 1 true", "del": "-2 1 -1 1 false", "copy": "-3 1 2 1 false",
			"ping": "-1 0 0 0 false", "memory|usage": "-3 2 2 1 true",
		} {
			if c := all[name]; fmt.Sprint(c.Arity, c.FirstKeyPos, c.LastKeyPos, c.StepCount, c.ReadOnly) != want {
				t.Errorf("%s is %+v, wanted %s", name, c, want)
			}
		}
		keys, err := rdb.CommandGetKeys(t.Context(), "CMS.MERGE", "d", 2, "a", "b", "WEIGHTS", 1, 1).Result()
		if !slices.Equal(keys, []string{"d", "a", "b"}) {
			t.Errorf("COMMAND GETKEYS: %q, error %v", keys, err)
		}
	}
}

func TestConfigSetIsAllOrNothingAndEndsWithTheRun(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	c.Expect(`-"ERR CONFIG SET failed (possibly related to argument 'maxclients')"*`, "CONFIG", "SET", "bf-initial-size", "7", "maxclients", "0")
	c.Expect(`[ "bf-initial-size" "100" ]`, "CONFIG", "GET", "bf-init*")
	c.Expect(`+"OK"`, "CONFIG", "SET", "BF-Initial-Size", "7", "maxmemory", "1gb")
	c.Expect(":1", "BF.ADD", "k", "x")
	c.Expect("[ :7 ]", "BF.INFO", "k", "CAPACITY")
	if got, err := s.Client(3).ConfigGet(t.Context(), "maxmemory").Result(); got["maxmemory"] != "1073741824" {
		t.Errorf("CONFIG GET: %v, error %v", got, err)
	}
	s.Restart()
	s.Dial(2).Expect(`[ "bf-initial-size" "100" ]`, "CONFIG", "GET", "bf-initial-size")
}

func TestClientListDescribesOthers(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	other := s.Dial(3)
	id := other.Do("CLIENT", "ID")[1:]
	other.runAll("CLIENT SETNAME crawler", "CLIENT SETINFO LIB-NAME lib", "CLIENT SETINFO LIB-VER 1.2", "SELECT 4", "WATCH a b", "MULTI", "BF.ADD k x")
	line := s.Dial(2).Do("CLIENT", "LIST", "ID", id, "999999")
	for _, field := range []string{
		`"id=` + id + " ", " addr=" + other.LocalAddr().String() + " ", " laddr=" + s.Addr + " ", " name=crawler ", " flags=x ", " db=4 ",
		" multi=1 ", " watch=2 ", " cmd=bf.add ", " resp=3 ", ` lib-name=lib lib-ver=1.2\n"`,
	} {
		if strings.Count(line, field) != 1 {
			t.Errorf("wanted %q once in %s", field, line)
		}
	}
	info, err := s.Client(3, func(o *redis.Options) { o.ClientName, o.DB = "me", 2 }).ClientInfo(t.Context()).Result()
	if err != nil || info.Name != "me" || info.DB != 2 || info.LastCmd != "client|info" || info.LAddr != s.Addr || info.Multi != -1 {
		t.Errorf("CLIENT INFO: %+v, error %v", info, err)
	}
}

func TestClientKill(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	for filter, want := range map[string]string{
		"{addr}": `+"OK"`, "ID {id}": ":1", "ADDR {addr} TYPE normal": ":1", "LADDR " + s.Addr: ":1", "USER default SKIPME yes": ":1",
	} {
		c.awaitInfo("connected_clients", 1, 1)
		victim := s.Dial(2)
		id := victim.Do("CLIENT", "ID")[1:]
		c.Expect(":0", "CLIENT", "KILL", "ID", id, "MAXAGE", "1000")
		filter = strings.NewReplacer("{addr}", victim.LocalAddr().String(), "{id}", id).Replace(filter)
		c.Send("CLIENT KILL " + filter + "\r\nCLIENT KILL ID " + id + "\r\nCLIENT LIST ID " + id + "\r\n")
		c.expectReplies(want, ":0", `""`)
		victim.ExpectClosed()
	}
	c.Send("CLIENT KILL TYPE normal SKIPME no\r\nPING\r\n")
	c.expectReplies(":1")
	c.ExpectClosed()
}

func TestSlowlog(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--slowlog-log-slower-than", "-1", "--slowlog-max-len", "2")
	c := s.Dial(2)
	c.Expect(":0", "SLOWLOG", "LEN")
	c.runAll("CLIENT SETNAME slow", "CONFIG SET slowlog-log-slower-than 0", "PING")
	c.Do(itemCommand("BF.MADD "+strings.Repeat("k", 130), 0, 40)...)
	c.runAll("CONFIG SET slowlog-log-slower-than -1")
	entries, err := s.Client(3).SlowLogGet(t.Context(), -1).Result()
	if err != nil || len(entries) != 2 {
		t.Fatalf("%+v, error %v", entries, err)
	}
	e := entries[0]
	if e.ID != entries[1].ID+1 || e.ClientName != "slow" || e.ClientAddr != c.LocalAddr().String() || time.Since(e.Time).Abs() > time.Hour ||
		len(e.Args) != 32 || e.Args[1] != strings.Repeat("k", 128)+"... (2 more bytes)" || e.Args[31] != "... (11 more arguments)" {
		t.Errorf("the newest entry is %+v", e)
	}
	c.Expect(`[ [ :* :* :* * * "slow" ] ]`, "SLOWLOG", "GET", "1")
	c.Expect(`+"OK"`, "SLOWLOG", "RESET")
	c.Expect("[ ]", "SLOWLOG", "GET")
}

func TestMemoryUsageAddsUpToUsedMemory(t *testing.T) {
	t.Parallel()
	c := startServer(t).Dial(2)
	c.runAll("BF.RESERVE a 0.01 100000", "BF.RESERVE b 0.01 10 WINDOW 1000", "CF.RESERVE c 8", "CF.RESERVE d 1000 KIND BLOOM", "BF.ADD e x")
	for _, command := range []string{"BF.MADD b", "CF.INSERT c ITEMS", "CF.INSERT c ITEMS", "CF.INSERT c ITEMS", "BF.MADD e"} {
		c.Do(itemCommand(command, 0, 500)...)
	}
	c.runAll("RENAME e renamed", "COPY c copied", "CF.COMPACT c", "EXPIRE d 1000")
	c.Expect(":130000..140000", "MEMORY", "USAGE", "a")
	var sum int64
	for _, key := range []string{"a", "b", "c", "d", "renamed", "copied"} {
		n, _ := strconv.ParseInt(c.Do("MEMORY", "USAGE", key, "SAMPLES", "0")[1:], 10, 64)
		sum += n
	}
	c.expectInfo(map[string]string{"used_memory": fmt.Sprint(sum)})
}

func TestWatchSeesOtherClients(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c, other := s.Dial(2), s.Dial(2)
	for change, breaks := range map[string]bool{
		"BF.ADD k new": true, "DEL k": true, "EXPIRE k 1000": true, "RENAME k z": true, "RENAME j k": true, "COPY j k REPLACE": true,
		"BF.CLEAR k": true, "BF.MERGE k j": true, "FLUSHALL": true, "CF.ADD absent x": true, "SELECT 1;BF.ADD j x;COPY j k DB 0 REPLACE": true,
		"BF.EXISTS k x": false, "BF.ADD j new": false, "COPY k z": false, "BF.MERGE j k": false, "CF.ADD k x": false, "BF.ADD k x": false,
		"SELECT 1;BF.ADD k new;FLUSHDB": false,
	} {
		c.runAll("FLUSHALL", "BF.ADD k x", "BF.ADD j y", "WATCH k absent", "MULTI", "PING")
		other.runAll(strings.Split("SELECT 0;"+change, ";")...)
		if got := c.Do("EXEC"); (got == "*-1") != breaks {
			t.Errorf("after %s, EXEC answers %s", change, got)
		}
	}
}

func TestWatchSeesExpiry(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c, other := s.Dial(3), s.Dial(2)
	eventually(t, "a watch to begin before the deadline", func() bool {
		c.runAll("UNWATCH", "BF.INSERT k PX 200 ITEMS x", "WATCH k")
		return c.Do("EXISTS", "k") == ":1"
	})
	eventually(t, "the key to expire", func() bool { return other.Do("EXISTS", "k") == ":0" })
	c.runAll("MULTI", "PING")
	c.Expect("_", "EXEC")
}

func TestWatchLetsOneOfManyClientsWin(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	var winners sync.Map
	inParallel(s, 4, func(c *rawConn, _ int) error {
		for won := 0; won < 40; {
			replies, err := c.tryAll("WATCH k", "CF.COUNT k x", "MULTI", "CF.ADD k x", "EXEC")
			if err != nil {
				return err
			}
			if replies[4] == "*-1" {
				continue
			}
			won++
			if _, twice := winners.LoadOrStore(replies[1], true); twice {
				return fmt.Errorf("two transactions both followed a count of %s", replies[1])
			}
		}
		return nil
	})
	s.Dial(2).Expect(":160", "CF.COUNT", "k", "x")
}

// tryAll sends inline commands in one write, and suits any goroutine.
func (c *rawConn) tryAll(commands ...string) ([]string, error) {
	replies, err := make([]string, len(commands)), c.write(strings.Join(commands, "\r\n")+"\r\n")
	for i := 0; i < len(replies) && err == nil; i++ {
		replies[i], err = c.TryRead()
	}
	return replies, err
}

func TestScanFindsLastingKeysOnceWhileOthersChange(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--bf-initial-size", "1")
	c, rdb := s.Dial(2), s.Client(2)
	fill := func(prefix string, n int) {
		var commands []string
		for i := range n {
			commands = append(commands, fmt.Sprintf("BF.ADD %s%d x", prefix, i))
		}
		c.runAll(commands...)
	}
	fill("lasting", 1000)
	seen, steps := map[string]int{}, 0
	for cursor := uint64(0); cursor != 0 || steps == 0; steps++ {
		keys, next, err := rdb.Scan(t.Context(), cursor, "lasting*", 150).Result()
		if err != nil {
			t.Fatal(err)
		}
		for _, key := range keys {
			seen[key]++
		}
		cursor = next
		if steps%2 == 0 { // the tables grow, and shrink again
			fill("", 2000)
		} else {
			c.Do(itemCommand("DEL", 0, 2000)...)
		}
	}
	for i := range 1000 {
		if n := seen[fmt.Sprint("lasting", i)]; n != 1 || steps < 4 {
			t.Fatalf("in %d steps, key %d was seen %d times", steps, i, n)
		}
	}
}

// Each of these takes several locks, or the server's own: a wrong order would hang.
func TestCommandsThatLockMuchDoNotDeadlock(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	scripts := []string{
		"BF.ADD a x;RENAME a b;RENAME b a;COPY a c REPLACE;BF.MERGE b a c;DEL c b a",
		"MULTI;BF.ADD b x;INFO;KEYS *;DBSIZE;BGSAVE SCHEDULE;CONFIG SET timeout 0;CLIENT LIST;LASTSAVE;EXEC",
		"WATCH a b;MULTI;RANDOMKEY;SCAN 0;EXEC;FLUSHDB;BF.INSERT c PX 1 ITEMS x",
		"SAVE;CONFIG SET appendonly no;CONFIG SET appendonly yes",
	}
	var rounds atomic.Int32
	inParallel(s, len(scripts), func(c *rawConn, worker int) (err error) {
		for rounds.Load() < 5 && err == nil {
			_, err = c.tryAll(strings.Split(scripts[worker], ";")...)
			if worker == len(scripts)-1 {
				rounds.Add(1)
			}
		}
		return err
	})
	s.Stop()
}

// inParallel runs n workers, each on a connection of its own, and waits for them.
func inParallel(s *instance, n int, work func(c *rawConn, worker int) error) {
	var workers sync.WaitGroup
	for i := range n {
		c := s.Dial(2)
		workers.Go(func() {
			if err := work(c, i); err != nil {
				s.t.Errorf("worker %d: %v", i, err)
			}
		})
	}
	workers.Wait()
}
