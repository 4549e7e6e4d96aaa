package integration

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/tidwall/redcon"
)

func requireMigration(t *testing.T, r outcome, code int, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if r.Code != code || !strings.Contains(r.Stdout+r.Stderr, phrase) {
			t.Fatalf("want exit status %d and %q, got %d and\n%s%s", code, phrase, r.Code, r.Stdout, r.Stderr)
		}
	}
}

func runMigration(t *testing.T, from, to string, flags ...string) outcome {
	t.Helper()
	return runWinnow(t, append([]string{"migrate", "--from", from, "--to", to}, flags...)...)
}

func (k dumpKey) on(rdb *redis.Client) dumpKey {
	k.rdb = rdb
	return k
}

func TestMigrateCopiesEveryFilterAndDeadline(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t)
	source, destination := from.Client(3), to.Client(3)
	var own []dumpKey
	for kind := range ownKinds {
		k := reserveOwnKind(t, source, kind, 1000)
		own = append(own, k, reserveOwnKind(t, source, kind, 100_000))
		if k.add(0, 900) != nil {
			t.Fatal("could not add")
		}
	}
	for _, name := range redisBloomDumps(t) {
		k, file := readDumpFile(t, source, name)
		k.load(file.Chunks...)
	}
	c := from.Dial(2)
	c.Expect(`:1`, "PEXPIREAT", "bf-default", "99999999999123")
	c.Expect(`:1`, "PFADD", "visitors", "a")
	c.Expect(`+"OK"`, "SELECT", "5")
	c.Expect(`:1`, "BF.ADD", "odd \xff\n\x1b name", "x")

	filters := len(own) + len(redisBloomDumps(t)) + 1
	all := fmt.Sprintf("%d filters and 1 sketch", filters)
	requireMigration(t, runMigration(t, from.URL(), to.URL(), "--dry-run"), 0, "Would copy "+all)
	to.Dial(2).Expect(`:0`, "DBSIZE")
	r := runMigration(t, from.URL(), to.URL())
	requireMigration(t, r, 0, "Copied "+all)
	if r.Stderr != "" || strings.Count(r.Stdout, "\n") != 1 {
		t.Errorf("one line should tell of it all, not\n%s%s", r.Stdout, r.Stderr)
	}
	for _, k := range own {
		k.on(destination).requireSameAs(k)
	}
	for _, name := range redisBloomDumps(t) {
		k, file := readDumpFile(t, destination, name)
		k.requireDump(file.Chunks)
	}
	c = to.Dial(2)
	c.Expect(fmt.Sprintf(":%d", filters), "DBSIZE")
	c.Expect(`:1`, "PFCOUNT", "visitors")
	c.Expect(`:99999999999123`, "PEXPIRETIME", "bf-default")
	c.Expect(`:-1`, "PTTL", "cf-plain")
	c.Expect(`+"OK"`, "SELECT", "5")
	c.Expect(`:1`, "BF.EXISTS", "odd \xff\n\x1b name", "x")
	requireMigration(t, runMigration(t, from.URL(), to.URL()), 0, "Copied 0 filters", "the same: "+all)
	runMigration(t, from.URL(), to.URL(), "--quiet").succeeds(t, "")
	c.Expect(`:1`, "BF.ADD", "odd \xff\n\x1b name", "y")
	for _, flag := range []string{"--quiet", "--dry-run"} {
		requireMigration(t, runMigration(t, from.URL(), to.URL(), flag), 1, `"odd \xff\n\x1b name" (database 5): the destination holds`)
	}
}

func TestMigrateChoosesKeys(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t)
	c, d := from.Dial(2), to.Dial(2)
	c.Expect(`:1`, "BF.ADD", "seen:0", "x")
	c.Expect(`+"OK"`, "SELECT", "2")
	for _, key := range []string{"seen:a", "seen:b", "seen:c", "other"} {
		c.Expect(`:1`, "BF.ADD", key, "new")
	}
	d.Expect(`+"OK"`, "SELECT", "7")
	d.Expect(`[ :1 ]`, "BF.INSERT", "seen:a", "EX", "1000", "ITEMS", "old")
	d.Expect(`:1`, "CF.ADD", "seen:b", "old")

	requireMigration(t, runMigration(t, from.URL(), to.URL()+"/7"), 1, "name one in both")
	requireMigration(t, runMigration(t, from.URL()+"/2", to.URL()+"/7", "--match", "seen:*"), 1,
		"Copied 1 filter ", `"seen:a" (database 2), "seen:b" (database 2): the destination holds`, "2 of 3 keys did not arrive")
	d.Expect(`[ :1 :0 ]`, "BF.MEXISTS", "seen:a", "old", "new")
	requireMigration(t, runMigration(t, from.URL()+"/2", to.URL()+"/7", "--match", "seen:*", "--replace"), 0, "Copied 3 filters")
	d.Expect(`[ :0 :1 ]`, "BF.MEXISTS", "seen:a", "old", "new")
	d.Expect(`:-1`, "TTL", "seen:a")
	d.Expect(`:3`, "DBSIZE")
	requireMigration(t, runMigration(t, from.URL()+"/2", from.URL()+"/3"), 0, "Copied 4 filters")
}

func TestMigrateRefusals(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t, "--requirepass", "s3cret", "--maxmemory", "8mb")
	c, url := from.Dial(2), "redis://:s3cret@"+to.Addr
	c.Expect(`+"OK"`, "BF.RESERVE", "big", "0.01", "20000000")
	c.Expect(`:1`, "BF.ADD", "small", "x")
	half, file := readDumpFile(t, from.Client(3), "cf-plain")
	half.load(file.Chunks[0])
	for phrase, r := range map[string]outcome{
		"needs --to":        runWinnow(t, "migrate", "--from", url),
		"not a URL":         runMigration(t, "http://:s3cret@"+to.Addr, url),
		"WRONGPASS":         runMigration(t, from.URL(), "redis://:s3cret2@"+to.Addr),
		"--match is empty":  runMigration(t, from.URL(), url, "--match", ""),
		"same server":       runMigration(t, url, url, "--replace"),
		"and database":      runMigration(t, from.URL()+"/0", migrationRelay(t, from, nil)+"/0"),
		"OOM":               runMigration(t, from.URL(), url, "--match", "big"),
		"not fully loaded":  runMigration(t, from.URL(), url, "--match", "cf-*"),
		"2 of 3 keys did n": runMigration(t, from.URL(), url),
	} {
		requireMigration(t, r, 1, phrase)
		if strings.Contains(r.Stdout+r.Stderr, "s3cret") {
			t.Errorf("%s: the password was printed", phrase)
		}
	}
	d := to.Dial(2)
	d.Expect(`+"OK"`, "AUTH", "s3cret")
	d.Expect(`[ "small" ]`, "KEYS", "*")
}

// A relayHook sees each command, in upper case, and may answer it in the server's place.
type relayHook func(command string) (reply string)

// migrationRelay returns the URL of a relay to a server. With a hook, it also hides that the server is winnow,
// and has no DUMP or RESTORE, so that small filters go in chunks too.
func migrationRelay(t *testing.T, s *instance, hook relayHook) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relayCommands(client, s.Addr, hook)
		}
	}()
	return "redis://" + listener.Addr().String()
}

func relayCommands(client net.Conn, addr string, hook relayHook) {
	defer client.Close()
	nc, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	defer nc.Close()
	var raw bytes.Buffer
	server, commands := newRawConn(nil, nc), redcon.NewReader(client)
	server.in.Reset(io.TeeReader(nc, &raw))
	for command, err := commands.ReadCommand(); err == nil; command, err = commands.ReadCommand() {
		raw.Reset()
		if hook != nil {
			raw.WriteString(hook(strings.ToUpper(string(bytes.Join(command.Args, []byte(" "))))))
			if raw.Len() == 0 && slices.Contains([]string{"BF.STATS", "DUMP", "RESTORE"}, string(command.Args[0])) {
				raw.WriteString("-ERR unknown command\r\n")
			}
		}
		if raw.Len() == 0 {
			_ = server.write(string(command.Raw)) // if it fails, so does the read
			if _, err := server.TryRead(); err != nil {
				return
			}
		}
		_, _ = client.Write(raw.Bytes())
	}
}

func TestAnInterruptedMigrationLeavesNoPartialFilter(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t)
	k, file := readDumpFile(t, from.Client(3), "bf-grown-expansion-2")
	k.load(file.Chunks...)
	destination := to.Client(3)
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		var reached atomic.Bool
		stalling := migrationRelay(t, from, func(command string) string {
			if strings.HasSuffix(command, " 457") {
				reached.Store(true)
				<-t.Context().Done()
			}
			return ""
		})
		p := startProcess(t, winnowCommand(t, "migrate", "--from", stalling, "--to", to.URL()))
		eventually(t, "the third layer", reached.Load)
		p.Signal(signal)
		r, keys := p.Wait(), destination.Keys(t.Context(), "*").Val()
		if signal == syscall.SIGINT {
			requireMigration(t, r, 1, "interrupted", "1 key or more to go")
			if len(keys) > 0 {
				t.Fatalf("%q is left", keys)
			}
		} else if len(keys) != 1 || !strings.HasPrefix(keys[0], k.name+"~winnow-migrate~") || destination.TTL(t.Context(), keys[0]).Val() < time.Minute {
			t.Fatalf("%q is left, and should be one temporary key with a deadline", keys)
		}
	}
	requireMigration(t, runMigration(t, to.URL(), from.URL()), 0, "Copied 0 filters")
	requireMigration(t, runMigration(t, from.URL(), to.URL()), 0, "Copied 1 filter ")
	k.on(destination).requireDump(file.Chunks)
	to.Dial(2).Expect(`:1`, "DBSIZE")
}

func TestMigrateStopsWhenAServerIsLost(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t)
	from.Dial(2).Expect(`:1`, "BF.ADD", "k", "x")
	dying := migrationRelay(t, from, func(command string) string {
		if strings.HasPrefix(command, "PEXPIRETIME") {
			from.Kill()
		}
		return ""
	})
	requireMigration(t, runMigration(t, dying, to.URL()), 1, "Copied 0 filters", "closed the connection")
	to.Dial(2).Expect(`:0`, "DBSIZE")
}

// The relay answers as RedisBloom on Redis 6 does where that differs from winnow.
func TestMigrateFromRedisBloom(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t)
	source, destination := from.Client(3), to.Client(3)
	var busy []dumpKey
	for _, name := range []string{"cf-plain", "cf-bucketsize-1", "cf-bucketsize-4", "bf-default"} {
		k, file := readDumpFile(t, source, name)
		busy = append(busy, k.load(file.Chunks...))
	}
	empty, once, always, grown := busy[0], busy[1], busy[2], busy[3]
	empty.do("CLEAR")
	source.Expire(t.Context(), empty.name, time.Hour)
	addOnce := sync.OnceFunc(func() { _ = once.add(5000, 5001) })
	redisBloom := migrationRelay(t, from, func(command string) string {
		switch command {
		case "CF.SCANDUMP CF-PLAIN 0":
			return "*2\r\n:0\r\n$-1\r\n"
		case "PEXPIRETIME CF-PLAIN":
			return "-ERR unknown command 'PEXPIRETIME'\r\n"
		case "CF.SCANDUMP CF-BUCKETSIZE-1 1":
			addOnce()
		case "CF.SCANDUMP CF-BUCKETSIZE-4 1":
			_ = always.add(0, 1)
		case "BF.SCANDUMP BF-DEFAULT 145":
			return "*2\r\n:153\r\n$8\r\nnewlayer\r\n"
		}
		return ""
	})
	requireMigration(t, runMigration(t, redisBloom, to.URL()), 1, "Copied 3 filters", `"cf-bucketsize-4": it kept changing`)
	for _, k := range []dumpKey{empty, once, grown} {
		k.on(destination).requireDump(k.dump())
	}
	_, recorded := readDumpFile(t, nil, "cf-empty")
	empty.on(destination).requireAnswers(recorded)
	c := to.Dial(2)
	c.Expect(`:3500..3600`, "TTL", empty.name)
	c.Expect(`:3`, "DBSIZE")
}

func TestMigrateSaysWhatRedisBloomCannotRead(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t)
	imported, file := readDumpFile(t, from.Client(3), "bf-default")
	imported.load(file.Chunks...).named("own").do("ADD", "x")
	redisBloom := migrationRelay(t, to, func(string) string { return "" })
	cuckoo, file := readDumpFile(t, from.Client(3), "cf-plain")
	cuckoo.load(file.Chunks...)
	requireMigration(t, runMigration(t, from.URL(), redisBloom, "--dry-run"), 1, "Would copy 2 filters", `"own": it was created in winnow`)
	requireMigration(t, runMigration(t, from.URL(), redisBloom), 1, "Copied 2 filters", `"own": it was created in winnow`, "Run BGREWRITEAOF")
	to.Dial(2).Expect(`:1`, "DEL", "cf-plain")
	if keys := to.Client(3).Keys(t.Context(), "*").Val(); !slices.Equal(keys, []string{"bf-default"}) {
		t.Errorf("the destination holds %q", keys)
	}
}

func TestMigrateNamesWhatOtherModulesLack(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t)
	k, file := readDumpFile(t, from.Client(3), "cf-plain")
	k.load(file.Chunks...)
	valkey := migrationRelay(t, from, func(command string) string {
		return map[string]string{"TYPE CF-PLAIN": "+bloomfltr\r\n"}[command]
	})
	requireMigration(t, runMigration(t, valkey, to.URL()), 1, `"cf-plain": it is a filter of valkey-bloom's`)
	old := migrationRelay(t, from, func(command string) string {
		return map[string]string{"HELLO 2": "*2\r\n+modules\r\n*1\r\n*4\r\n+name\r\n+bf\r\n+ver\r\n:20209\r\n"}[command]
	})
	requireMigration(t, runMigration(t, old, to.URL()), 1, "has RedisBloom 2.2.9, and releases before 2.2.11")
	to.Dial(2).Expect(`:0`, "DBSIZE")
}

// fillEveryType makes a small and a large key of each of winnow's own types under a prefix, and returns the
// commands whose answers describe them.
func fillEveryType(t *testing.T, rdb redis.UniversalClient, prefix string) (questions [][]any) {
	t.Helper()
	for _, step := range []struct{ make, ask string }{
		{"BF.ADD bf a", "BF.MEXISTS bf a b"},
		{"BF.INSERT bf-large CAPACITY 5000000 ITEMS a", "BF.MEXISTS bf-large a b"},
		{"CF.INSERT cf-large CAPACITY 5000000 ITEMS a a", "CF.COUNT cf-large a"},
		{"CMS.INITBYDIM cms 100 4", "CMS.INFO cms"},
		{"CMS.INITBYDIM cms-large 400000 4", "CMS.INFO cms-large"},
		{"CMS.INCRBY cms-large a 7", "CMS.QUERY cms-large a b"},
		{"TOPK.RESERVE topk 3", "TOPK.INFO topk"},
		{"TOPK.ADD topk a b a", "TOPK.LIST topk WITHCOUNT"},
		{"TDIGEST.CREATE digest", "TDIGEST.MIN digest"},
		{"TDIGEST.ADD digest 1 2 3", "TDIGEST.QUANTILE digest 0.5"},
		{"PFADD hll a b c", "PFCOUNT hll"},
		{"PEXPIREAT cms-large 99999999999123", "PEXPIRETIME cms-large"},
	} {
		if err := rdb.Do(t.Context(), withKeyPrefix(prefix, step.make)...).Err(); err != nil {
			t.Fatalf("%s: %v", step.make, err)
		}
		questions = append(questions, withKeyPrefix(prefix, step.ask))
	}
	return questions
}

const everyType = "3 filters and 5 sketches"

func withKeyPrefix(prefix, command string) (args []any) {
	for i, word := range strings.Fields(command) {
		if i == 1 {
			word = prefix + word
		}
		args = append(args, word)
	}
	return args
}

func requireSameAnswers(t *testing.T, source, destination redis.UniversalClient, questions [][]any) {
	t.Helper()
	for _, question := range questions {
		want, err := source.Do(t.Context(), question...).Result()
		got, gotErr := destination.Do(t.Context(), question...).Result()
		if err != nil || gotErr != nil || fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("%v gives %v, %v, and at the source %v, %v", question, got, gotErr, want, err)
		}
	}
}

func TestMigrateKeepsWithinItsUsersRights(t *testing.T) {
	t.Parallel()
	from, to := startServer(t), startServer(t)
	questions := fillEveryType(t, from.Client(2), "app:")
	c, d := from.Dial(2), to.Dial(2)
	c.Expect(`+"OK"`, "ACL", "SETUSER", "reader", "on", "nopass", "%R~app:*", "+@read")
	d.Expect(`+"OK"`, "ACL", "SETUSER", "writer", "on", ">pw", "~app:*", "+@all", "-@dangerous")
	reader, writer := "redis://reader:@"+from.Addr, "redis://writer:pw@"+to.Addr
	c.Expect(`+"OK"`, "ACL", "SETUSER", "default", ">secret")

	requireMigration(t, runMigration(t, "redis://reader@"+from.Addr, writer), 1, "redis://USER:@")
	requireMigration(t, runMigration(t, reader, writer, "--quiet"), 0, "Copied "+everyType, "Only database 0 was read")
	requireMigration(t, runMigration(t, reader+"/0", writer), 0, "the same: "+everyType)
	c.Expect(`+"OK"`, "ACL", "SETUSER", "default", "nopass")
	requireSameAnswers(t, from.Client(2), to.Client(2), questions)

	c.Expect(`+"OK"`, "ACL", "SETUSER", "reader", "+info")
	c.Expect(`:1`, "MOVE", "app:bf", "3")
	requireMigration(t, runMigration(t, reader, writer), 1, "database 3 has keys, and the user may not SELECT it")
}
