package integration

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
)

// addAndSpin never ends by itself. It adds to a key that it has not declared.
const addAndSpin = "redis.call('BF.ADD', ARGV[1], 'kept') while true do end"

// killScript waits until a script has written, and kills it.
func killScript(t *testing.T, leader *instance, operator *rawConn) {
	t.Helper()
	watcher := leader.Dial(2)
	eventually(t, "the script's write", func() bool { return strings.Contains(watcher.Do("INFO", "keyspace"), "db9:keys=1") })
	operator.Expect(`+"OK"`, "SCRIPT", "KILL")
}

func expectReply(t *testing.T, c *rawConn, want string) {
	t.Helper()
	if got := c.Reply(); !replyMatches(want, got) {
		t.Errorf("wanted %s, got %s", want, got)
	}
}

func TestLuaThroughAFollower(t *testing.T) {
	t.Parallel()
	g := startGroup(t, 3, "--script-time-limit", "1h")
	follower := g.Followers()[0]
	for _, protocol := range []int{2, 3} {
		c := follower.Dial(protocol)
		c.Expect(`+"OK"`, "FLUSHALL")
		for _, step := range readTranscript(t, "testdata/transcripts/scripts.txt") {
			if protocol == 3 && step.want3 != "" {
				step.want = step.want3
			}
			c.Expect(step.want, step.args...)
		}
	}

	spinner := follower.Dial(2)
	spinner.Expect(`+"OK"`, "SELECT", "9")
	spinner.Send(encodeCommand("EVAL", addAndSpin, "0", "k"))
	killScript(t, g.Leader().instance, follower.Dial(2))
	expectReply(t, spinner, `-"ERR Script killed"*`)

	// The next leader has the script's writes, and a client's helper loads the script there again.
	client := follower.Client(3)
	exists := redis.NewScript("redis.call('SELECT', 9) return redis.call('BF.EXISTS', KEYS[1], 'kept')")
	found := func() bool { return exists.Run(t.Context(), client, []string{"k"}).Val() == int64(1) }
	if !found() {
		t.Error("a killed script lost its write")
	}
	g.Leader().Kill()
	eventually(t, "the write on the next leader", found)
}

func TestLuaHoldsUpOnlyItsOwnShards(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--script-time-limit", "1h")
	spinner, other := s.Dial(2), s.Dial(2)
	spinner.Expect(`+"OK"`, "SELECT", "9")
	spinner.Send(encodeCommand("EVAL", addAndSpin, "0", "k"))
	eventually(t, "the script's write", func() bool { return strings.Contains(other.Do("INFO", "keyspace"), "db9:keys=1") })
	other.Expect(`+"Background saving started"`, "BGSAVE")
	other.Expect(`""*`, "SCRIPT", "LOAD", "return 1")

	// Any one key may share the script's shard, so it is enough that one of several is served.
	served := make(chan error, 4)
	for i := range cap(served) {
		c := s.Dial(2)
		go func() {
			_, err := c.Try("BF.ADD", strconv.Itoa(i), "a")
			served <- err
		}()
	}
	if err := <-served; err != nil {
		t.Fatal(err)
	}
	killScript(t, s, other)
	expectReply(t, spinner, `-"ERR Script killed"*`)

	other.Expect(`+"OK"`, "CONFIG", "SET", "script-time-limit", "200ms")
	other.Expect(`-"ERR"*`, "CONFIG", "SET", "script-time-limit", "0")
	eventually(t, "a script that writes before it is stopped", func() bool {
		spinner.Expect(`-"ERR Script stopped: it ran for longer than script-time-limit (200ms)."*`, "EVAL", addAndSpin, "0", "late")
		return spinner.Do("EXISTS", "late") == ":1"
	})
	other.Expect(`+"OK"`, "CONFIG", "SET", "script-time-limit", "1h")
	spinner.Expect(`:1`, "EVAL", "redis.log(redis.LOG_WARNING, 'two\\nlines', 7) return 1", "0")
	eventually(t, "the script's message", func() bool { return strings.Contains(s.Log(), `two\nlines 7`) })

	s.Kill()
	s.Restart()
	c := s.Dial(2)
	c.Expect(`+"OK"`, "SELECT", "9")
	c.Expect(`:2`, "EXISTS", "k", "late")
}

// Scripts and transactions count up the same keys in different orders, while snapshots are taken.
func TestLuaIsAtomicOnKeysThatItDidNotDeclare(t *testing.T) {
	t.Parallel()
	const rounds = 60
	s := startServer(t)
	client := s.Client(2)
	ctx := t.Context()
	keys := []string{"a", "b", "c", "d", "e", "f"}
	for _, key := range keys {
		client.CMSInitByDim(ctx, key, 8, 1)
	}
	const count = "for _, key in ipairs(ARGV) do redis.call('CMS.INCRBY', key, 'n', 1) end return #redis.call('KEYS', '*')"
	const read = "local r = {} for i, key in ipairs(ARGV) do r[i] = redis.call('CMS.QUERY', key, 'n')[1] end return r"
	var clients sync.WaitGroup
	for _, step := range []func() error{
		func() error { return client.Eval(ctx, count, nil, "a", "b", "c", "d", "e", "f").Err() },
		func() error {
			_, err := client.TxPipelined(ctx, func(p redis.Pipeliner) error {
				p.CMSIncrBy(ctx, "f", "n", 1)
				return p.Eval(ctx, count, []string{"c"}, "e", "d", "c", "b", "a").Err()
			})
			return err
		},
		func() error {
			_, err := client.TxPipelined(ctx, func(p redis.Pipeliner) error {
				for _, key := range keys {
					p.CMSIncrBy(ctx, key, "n", 1)
				}
				return nil
			})
			return err
		},
		func() error {
			n, err := client.EvalRO(ctx, read, nil, "d", "a", "f", "b", "e", "c").Int64Slice()
			for i := range n {
				if n[i] != n[0] {
					return fmt.Errorf("a script saw the counts %v", n)
				}
			}
			return err
		},
		func() error { return client.Do(ctx, "BGSAVE", "SCHEDULE").Err() },
	} {
		clients.Go(func() {
			for range rounds {
				if err := step(); err != nil && !strings.Contains(err.Error(), "in progress") {
					t.Error(err)
					return
				}
			}
		})
	}
	clients.Wait()
	s.Kill()
	s.Restart()
	s.Dial(2).Expect("[ "+strings.Repeat(fmt.Sprintf(":%d ", 3*rounds), len(keys))+"]", append([]string{"EVAL_RO", read, "0"}, keys...)...)
}

func TestLuaIsSeenByTrackingAndWatch(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	reader, writer := s.Dial(3), s.Dial(2)
	reader.Expect(`+"OK"`, "CLIENT", "TRACKING", "ON")
	reader.Expect(`:0`, "EVAL", "return redis.call('BF.EXISTS', 'k', 'a')", "0")
	reader.Expect(`+"OK"`, "WATCH", "k")
	writer.Expect(`:1`, "EVAL", "return redis.call('BF.ADD', 'k', 'a')", "0")
	expectReply(t, reader, `>[ "invalidate" [ "k" ] ]`)
	reader.Expect(`+"OK"`, "MULTI")
	reader.Expect(`_`, "EXEC")

	// The reply may hold what the script's own write has made stale, so it comes first.
	reader.Expect(`:0`, "EVAL", "local old = redis.call('BF.EXISTS', 'k', 'b') redis.call('BF.ADD', 'k', 'b') return old", "0")
	expectReply(t, reader, `>[ "invalidate" [ "k" ] ]`)
}

func TestLuaHelpersOfGoRedis(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	ctx := t.Context()
	add := redis.NewScript("return redis.call('BF.MADD', KEYS[1], unpack(ARGV))")
	exists := redis.NewScript("return redis.call('BF.EXISTS', KEYS[1], ARGV[1])")
	for _, protocol := range []int{2, 3} {
		client := s.Client(protocol)
		client.FlushAll(ctx)
		client.ScriptFlush(ctx)
		keys := []string{"k"}
		got := fmt.Sprint(add.Exists(ctx, client).Val(), add.Run(ctx, client, keys, "a", 7, "a").Val(), add.Exists(ctx, client).Val(),
			exists.RunRO(ctx, client, keys, 7).Val(), exists.Load(ctx, client).Val() == exists.Hash())
		if want := "[false] [1 1 0] [true] 1 true"; got != want {
			t.Errorf("RESP%d: wanted %s, got %s", protocol, want, got)
		}
	}
}
