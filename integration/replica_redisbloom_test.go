package integration

import (
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// These tests follow a live RedisBloom, and run only with -redisbloom.

var followedMegabytes = flag.Int("follow-mb", 12, "how large the data of TestMoveFromRedisBloomAndBack is")

// cuckooChunks returns the iterators and the chunks of a filter's dump.
func cuckooChunks(t *testing.T, p *primary, key string) (chunks [][2]string) {
	rdb := redis.NewClient(&redis.Options{Addr: p.Addr})
	defer rdb.Close()
	for iterator := int64(0); ; {
		step := contentsReader{t, rdb}.ask("CF.SCANDUMP", key, iterator).([]any)
		if iterator = step[0].(int64); iterator == 0 {
			return chunks
		}
		chunks = append(chunks, [2]string{fmt.Sprint(iterator), step[1].(string)})
	}
}

func TestRandomWritesToRedisBloomArriveBitForBit(t *testing.T) {
	t.Parallel()
	p := startBloomPrimary(t, recordedSizeFlags()...)
	s := startReplica(t, p.Port)
	source, c := p.Dial(), s.Dial(2)
	for seed := range uint64(20) {
		newWriteMix(seed, bloomKinds).send(source, 3000)
		c.catchUpWith(source)
		requireContents(t, contentsOf(t, s.Addr), contentsOf(t, p.Addr))
	}
	source.expectInfo(map[string]string{"sync_full": "1"})
}

func TestAFilterLoadedIntoRedisBloomArrivesWhole(t *testing.T) {
	t.Parallel()
	p := startBloomPrimary(t)
	s := startReplica(t, p.Port)
	source, c := p.Dial(), s.Dial(2)
	source.Do(itemCommand("CF.INSERT original ITEMS", 0, 5000)...)
	c.catchUpWith(source)
	for _, chunk := range cuckooChunks(t, p, "original") {
		source.Expect(`+"OK"`, "CF.LOADCHUNK", "moved", chunk[0], chunk[1])
	}
	c.awaitLink("replica_full_syncs", "2")
	c.catchUpWith(source)
	requireContents(t, contentsOf(t, s.Addr), contentsOf(t, p.Addr))
}

// fillPrimary gives each of the six types about a sixth of that many megabytes, under the names that a writeMix uses or others.
func fillPrimary(c *rawConn, megabytes int) {
	for i := range megabytes / 6 {
		c.runAll(fmt.Sprint("BF.RESERVE bf", i, " 0.001 550000"), fmt.Sprint("CF.RESERVE cf", i, " 1000000"),
			fmt.Sprint("CMS.INITBYDIM cms", i, " 50000 5"), fmt.Sprint("TOPK.RESERVE topk", i, " 20 25000 5 0.9"))
		first := i * 1_000_000
		c.Do(itemCommand(fmt.Sprint("BF.MADD bf", i), first, 100_000)...)
		c.Do(itemCommand(fmt.Sprint("CF.INSERT cf", i, " ITEMS"), first, 200_000)...)
		c.Do(itemCommand(fmt.Sprint("TOPK.ADD topk", i), first, 50_000)...)
		counts := []string{"CMS.INCRBY", fmt.Sprint("cms", i)}
		for n := range 50_000 {
			counts = append(counts, fmt.Sprint("item", n), fmt.Sprint(1+n))
		}
		c.Do(counts...)
		for j := range 70 {
			c.Do(itemCommand(fmt.Sprint("PFADD hll", i*70+j), first+j*3000, 3000)...)
		}
		var values strings.Builder
		for n := range 2000 {
			fmt.Fprint(&values, " ", 1+(n*37+i)%100)
		}
		for j := range 10 {
			c.runAll(fmt.Sprint("TDIGEST.CREATE td", i*10+j, " COMPRESSION 1000"), fmt.Sprint("TDIGEST.ADD td", i*10+j, values.String()))
		}
	}
}

// The whole move: follow under writes, through a short break, a long one and a crash; take over; take writes; go back.
func TestMoveFromRedisBloomAndBack(t *testing.T) {
	p := startBloomPrimary(t, "--repl-backlog-size", "8mb")
	source, wire, s := p.Dial(), newCable(t, p.Addr), startServer(t, "--layout", "redis")
	fillPrimary(source, *followedMegabytes)
	t.Logf("Redis uses %s", source.infoText("used_memory_human"))
	mix := newWriteMix(1, bloomKinds)
	mix.keys, mix.items, mix.keepsKeys = *followedMegabytes/6, 1_000_000, true
	writes := 0
	writeUntil := func(what string, done func() bool) {
		start := time.Now()
		eventually(t, what, func() bool {
			mix.send(source, 2000)
			writes += 2000
			return done()
		})
		t.Logf("%s after %v", what, time.Since(start).Round(time.Millisecond))
	}
	isUp := func() bool { return s.Dial(2).infoText("master_link_status") == "up" }
	writeBytes := func(n int64) {
		end := source.infoNumber("master_repl_offset") + n
		writeUntil(fmt.Sprint(n, " bytes of writes"), func() bool { return source.infoNumber("master_repl_offset") > end })
	}

	s.Dial(2).Expect(`+"OK"`, "REPLICAOF", "127.0.0.1", wire.Port)
	writeUntil("the first sync", isUp)
	for _, away := range []int64{1 << 20, 10 << 20} {
		writeBytes(2 << 20)
		s.Dial(2).catchUpWith(source)
		wire.Cut()
		writeBytes(away)
		wire.Mend()
		writeUntil("the link mended", isUp)
	}
	writeBytes(2 << 20)
	s.Dial(2).catchUpWith(source)
	mix.send(source, 2000)
	s.Kill()
	s.Restart()
	writeUntil("the restart", isUp)
	c := s.Dial(2)
	c.catchUpWith(source)
	source.expectInfo(map[string]string{"sync_full": "2", "sync_partial_ok": "2"})
	c.Expect(`+"OK"`, "REPLICAOF", "NO", "ONE")
	want := contentsOf(t, p.Addr)
	requireContents(t, contentsOf(t, s.Addr), want)
	t.Logf("%d keys are alike after %d commands; winnow uses %s", len(want), writes, c.infoText("used_memory_human"))

	for _, server := range []*rawConn{source, c} {
		later := newWriteMix(2, bloomKinds[:6])
		later.keys, later.keepsKeys = mix.keys, true
		server.runAll("SELECT 0")
		later.send(server, 20_000)
	}
	back := startBloomPrimary(t)
	if r := runWinnow(t, "migrate", "--from", s.URL(), "--to", "redis://"+back.Addr, "--quiet"); r.Code != 0 {
		t.Fatalf("going back: %+v", r)
	}
	requireContents(t, contentsOf(t, back.Addr), contentsOf(t, p.Addr))
}
