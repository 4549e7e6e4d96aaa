package integration

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"net"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
)

// This file has what the tests of REPLICAOF share: a real Redis, a cable to it that
// can be cut, random writes, and a comparison of two servers' keys.

var redisBloomPath = flag.String("redisbloom", "", "also follow a Redis that has RedisBloom loaded from this `path`")

// A primary is a running redis-server.
type primary struct {
	*process
	Addr, Port string
}

func startPrimary(t *testing.T, flags ...string) *primary {
	t.Helper()
	port := lastingPort(t)
	flags = append([]string{"--bind", "127.0.0.1", "--port", port, "--dir", t.TempDir(), "--save", "", "--repl-diskless-sync-delay", "0", "--hz", "100"}, flags...)
	p := &primary{startProcess(t, exec.Command(needProgram(t, "redis-server"), flags...)), "127.0.0.1:" + port, port}
	eventually(t, "Redis to start", func() bool { return !p.Running() || strings.Contains(p.stdout.String(), "Ready to accept") })
	if !p.Running() {
		t.Fatalf("Redis did not start:\n%s", p.stdout.String())
	}
	return p
}

func startBloomPrimary(t *testing.T, flags ...string) *primary {
	t.Helper()
	if *redisBloomPath == "" {
		t.Skip("needs -redisbloom")
	}
	return startPrimary(t, append([]string{"--loadmodule", *redisBloomPath}, flags...)...)
}

func (p *primary) Dial() *rawConn { return dialRaw(p.t, "tcp", p.Addr) }

// startReplica returns a server that is told by its settings to follow the primary at a local port.
func startReplica(t *testing.T, port string, flags ...string) *instance {
	t.Helper()
	return launch{Flags: append(flags, "--replicaof", "127.0.0.1 "+port), Loading: true}.start(t)
}

// awaitLink waits until a field of INFO matches a pattern as a whole.
func (c *rawConn) awaitLink(field, pattern string) {
	c.t.Helper()
	line := regexp.MustCompile(`\\n` + field + `:` + pattern + `\\r`)
	eventually(c.t, field+" to be "+pattern, func() bool { return line.MatchString(c.Do("INFO", "replication")) })
}

// catchUpWith waits until a replica has all that its primary has been sent.
func (c *rawConn) catchUpWith(source *rawConn) {
	c.t.Helper()
	eventually(c.t, "the replica to catch up", func() bool {
		return c.infoText("master_link_status") == "up" && c.infoText("slave_repl_offset") == source.infoText("master_repl_offset")
	})
}

// A cable carries connections to a primary.
type cable struct {
	Port string

	mu    sync.Mutex
	conns []net.Conn
	cut   bool
	quota int64 // of bytes from the primary on each new connection
}

func newCable(t *testing.T, target string) *cable {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	c := &cable{quota: math.MaxInt64}
	_, c.Port, _ = net.SplitHostPort(listener.Addr().String())
	t.Cleanup(func() {
		_ = listener.Close()
		c.Cut()
	})
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go c.carry(near, target)
		}
	}()
	return c
}

func (c *cable) carry(near net.Conn, target string) {
	defer near.Close()
	c.mu.Lock()
	c.conns = append(c.conns, near)
	cut, quota := c.cut, c.quota
	c.mu.Unlock()
	if cut {
		return
	}
	far, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer far.Close()
	go func() {
		_, _ = io.Copy(far, near)
		_ = far.Close()
	}()
	_, _ = io.CopyN(near, far, quota)
}

// Cut closes the connections, and each new one until Mend.
func (c *cable) Cut() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cut = true
	for _, nc := range c.conns {
		_ = nc.Close()
	}
	c.conns = nil
}

func (c *cable) Mend() { c.MendFor(math.MaxInt64) }

// MendFor lets each new connection carry that many bytes from the primary.
func (c *cable) MendFor(bytes int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cut = false
	c.quota = bytes
}

// A writeMix makes random commands for a primary. A key's name begins with its usual type.
type writeMix struct {
	*rand.Rand
	kinds       []string
	keys, items int  // of each kind
	keepsKeys   bool // it deletes and replaces no key, so that large ones last
}

var (
	plainKinds = []string{"hll", "hll", "text"}
	bloomKinds = []string{"bf", "cf", "cms", "topk", "td", "hll", "text"}
)

const mixDatabases = 3

func newWriteMix(seed uint64, kinds []string) *writeMix {
	return &writeMix{Rand: rand.New(rand.NewPCG(seed, 0)), kinds: kinds, keys: 4, items: 2000}
}

// writesOfKind are patterns in which K and J are keys, I an item, H one that is often the same, and N a number.
var writesOfKind = map[string][]string{
	"bf": {"BF.ADD K I", "bf.madd K I I I I I I", "BF.INSERT K CAPACITY 50 ITEMS I I", "BF.RESERVE K 0.001 30 NONSCALING", "BF.RESERVE K 0.02 20 EXPANSION 3"},
	"cf": {"CF.ADD K I", "CF.ADDNX K I", "CF.INSERT K ITEMS I I I I I I", "CF.INSERTNX K CAPACITY 64 ITEMS I I", "CF.DEL K I", "CF.COMPACT K",
		"CF.RESERVE K 16 BUCKETSIZE 4 EXPANSION 2"},
	"cms":  {"CMS.INITBYDIM K 100 3", "CMS.INCRBY K H N I N", "CMS.INCRBY K I 1", "CMS.MERGE K 1 J WEIGHTS 1"},
	"topk": {"TOPK.RESERVE K 5 200 4 0.9", "TOPK.ADD K H H H I", "TOPK.INCRBY K H N"},
	"td":   {"TDIGEST.CREATE K", "TDIGEST.ADD K N N N N", "TDIGEST.ADD K N N"},
	"hll":  {"PFADD K I I I", "pfadd K I", "PFADD K I I I I I I I I", "PFMERGE K J", "PFCOUNT K"},
	"text": {"SET K I", "APPEND K I", "HSET K:hash I N", "SADD K:set I", "XADD K:stream * I N", "PUBLISH K I"},
}

// writesOfAnyKind are rarer. In them T is a key of a type that winnow lacks, D a database and F a time far ahead.
var writesOfAnyKind = []string{
	"DEL K", "UNLINK K J", "RENAME K J", "RENAMENX K J", "COPY K J REPLACE", "COPY K J DB D", "MOVE K D", "PEXPIREAT K F", "PERSIST K",
	"BF.INSERT K CAP 50 ITEMS I I", "SET K I", "RENAME T K", "COPY T K REPLACE", "SUNIONSTORE K T:set", "SWAPDB D D", "SELECT D", "SELECT D", "SELECT D",
}

var mixPlaceholder = regexp.MustCompile(`^[KJTIHNDF]\b`)

func (m *writeMix) command() []string {
	kind := m.kinds[m.IntN(len(m.kinds))]
	patterns := writesOfKind[kind]
	if m.IntN(25) == 0 && !m.keepsKeys {
		patterns = writesOfAnyKind
	}
	words := strings.Fields(patterns[m.IntN(len(patterns))])
	for i, word := range words {
		if mixPlaceholder.MatchString(word) {
			words[i] = m.fill(word[0], kind) + word[1:]
		}
	}
	return words
}

func (m *writeMix) fill(placeholder byte, kind string) string {
	switch placeholder {
	case 'K', 'J':
		return fmt.Sprint(kind, m.IntN(m.keys))
	case 'T':
		return fmt.Sprint("text", m.IntN(m.keys))
	case 'I':
		return fmt.Sprint("item", m.IntN(m.items))
	case 'H':
		return fmt.Sprint("item", int(m.ExpFloat64()))
	case 'N':
		return fmt.Sprint(1 + m.IntN(100))
	case 'D':
		return fmt.Sprint(m.IntN(mixDatabases))
	}
	return fmt.Sprint(4e12 + m.Int64N(1e9))
}

// send sends about n commands, some of them in transactions. Redis may refuse any.
func (m *writeMix) send(c *rawConn, n int) {
	c.t.Helper()
	var text strings.Builder
	sent := 0
	for sent < n {
		commands := [][]string{m.command()}
		if m.IntN(10) == 0 {
			commands = [][]string{{"MULTI"}, m.command(), m.command(), m.command(), {"EXEC"}}
		}
		for _, command := range commands {
			text.WriteString(encodeCommand(command...))
		}
		sent += len(commands)
	}
	c.Send(text.String())
	for range sent {
		c.Reply()
	}
}

// keyContents are what two servers must agree on about a key.
type keyContents struct {
	Exact string
	// Near is for top-k lists and t-digests, which drift apart between two Redis servers too.
	Near float64 `json:",omitempty"`
}

// contentsOf reads every key of the types that winnow has.
func contentsOf(t *testing.T, addr string) map[string]keyContents {
	t.Helper()
	all := map[string]keyContents{}
	for db := range mixDatabases {
		r := contentsReader{t, redis.NewClient(&redis.Options{Addr: addr, DB: db, Protocol: 2, ReadTimeout: patience})}
		for _, key := range r.ask("KEYS", "*").([]any) {
			if contents := r.read(key.(string)); contents.Exact != "" {
				contents.Exact += fmt.Sprint(" until ", r.ask("PEXPIRETIME", key))
				all[fmt.Sprint(db, " ", key)] = contents
			}
		}
		_ = r.Close()
	}
	return all
}

type contentsReader struct {
	t *testing.T
	*redis.Client
}

func (r contentsReader) ask(args ...any) any {
	r.t.Helper()
	reply, err := r.Do(r.t.Context(), args...).Result()
	if err != nil {
		r.t.Fatalf("%.100v: %v", args, err)
	}
	return reply
}

// read returns nothing for a key of another type.
func (r contentsReader) read(key string) keyContents {
	r.t.Helper()
	switch r.ask("TYPE", key) {
	case "MBbloom--":
		return keyContents{Exact: "Bloom " + r.hashDump("BF.SCANDUMP", key)}
	case "MBbloomCF":
		if info := r.CFInfo(r.t.Context(), key).Val(); info.NumItemsInserted == 0 { // RedisBloom gives no dump of it
			return keyContents{Exact: fmt.Sprint("empty cuckoo ", info.NumBuckets, info.NumFilters, info.NumItemsDeleted)}
		}
		return keyContents{Exact: "cuckoo " + r.hashDump("CF.SCANDUMP", key)}
	case "CMSk-TYPE":
		query := []any{"CMS.QUERY", key}
		for i := range 500 {
			query = append(query, fmt.Sprint("item", i))
		}
		return keyContents{Exact: fmt.Sprintf("Count-Min %v %.8x", r.ask("CMS.INFO", key), sha256.Sum256(fmt.Append(nil, r.ask(query...))))}
	case "TopK-TYPE":
		return keyContents{Exact: fmt.Sprint("top-k ", r.ask("TOPK.INFO", key).([]any)[:6]), Near: float64(r.ask("TOPK.COUNT", key, "item0").([]any)[0].(int64))}
	case "TDIS-TYPE":
		info := r.TDigestInfo(r.t.Context(), key).Val()
		contents := keyContents{Exact: fmt.Sprint("t-digest ", info.Observations, r.ask("TDIGEST.MIN", key), r.ask("TDIGEST.MAX", key))}
		if info.Observations > 0 {
			contents.Near = r.TDigestTrimmedMean(r.t.Context(), key, 0, 1).Val()
		}
		return contents
	case "string":
		if count, err := r.PFCount(r.t.Context(), key).Result(); err == nil {
			return keyContents{Exact: fmt.Sprint("HyperLogLog ", count)}
		}
	}
	return keyContents{}
}

// hashDump covers every bit of a filter, wherever its chunks are cut.
func (r contentsReader) hashDump(command, key string) string {
	hash := sha256.New()
	for iterator := int64(0); ; {
		step := r.ask(command, key, iterator).([]any)
		if iterator = step[0].(int64); iterator == 0 {
			return fmt.Sprintf("%.8x", hash.Sum(nil))
		}
		_, _ = io.WriteString(hash, step[1].(string))
	}
}

func requireContents(t *testing.T, got, want map[string]keyContents) {
	t.Helper()
	if len(want) == 0 {
		t.Fatal("there is no key to compare")
	}
	gotKeys, wantKeys := slices.Sorted(maps.Keys(got)), slices.Sorted(maps.Keys(want))
	if !slices.Equal(gotKeys, wantKeys) {
		t.Fatalf("the keys are\n%.2000s\nwanted\n%.2000s", fmt.Sprintf("%q", gotKeys), fmt.Sprintf("%q", wantKeys))
	}
	for key, w := range want {
		if g := got[key]; g.Exact != w.Exact || !(math.Abs(g.Near-w.Near) <= 0.02*w.Near) {
			t.Errorf("%s is %+v, wanted %+v", key, g, w)
		}
	}
}
