package integration

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// These tests follow a real Redis without RedisBloom, so their values are HyperLogLogs.

const (
	replyLoading  = `-"LOADING Redis is loading the dataset in memory"`
	replyReadOnly = `-"READONLY You can't write against a read only replica."`
)

func TestReplicaFollowsAndTakesOver(t *testing.T) {
	t.Parallel()
	for _, diskless := range []string{"yes", "no"} {
		t.Run("diskless "+diskless, func(t *testing.T) {
			t.Parallel()
			p, s := startPrimary(t, "--repl-diskless-sync", diskless), startServer(t)
			source, c := p.Dial(), s.Dial(2)
			source.runAll("PFADD old a b c", "SET text x", "LPUSH list x", "SELECT 2", "PFADD other x", "PEXPIREAT other 4000000000000", "SELECT 0")
			c.Expect(`+"OK"`, "REPLICAOF", "127.0.0.1", p.Port)
			c.Expect(`+"OK Already connected to specified master"`, "SLAVEOF", "127.0.0.1", p.Port)
			c.catchUpWith(source)
			source.runAll("PFADD old d", "PFADD new a", "HSET hash f v")
			source.Expect(":1", "WAIT", "1", "0")
			c.Expect(":4", "PFCOUNT", "old")
			c.catchUpWith(source)
			c.Expect(fmt.Sprintf(`[ "slave" "127.0.0.1" :%s "connected" :1..1000 ]`, p.Port), "ROLE")
			c.Expect(fmt.Sprintf(`[ "replicaof" "127.0.0.1 %s" ]`, p.Port), "CONFIG", "GET", "replicaof")
			c.expectInfo(map[string]string{
				"role": "slave", "master_host": "127.0.0.1", "master_port": p.Port, "master_sync_in_progress": "0", "loading": "0",
				"master_replid": source.infoText("master_replid"), "slave_read_only": "1", "slave_priority": "0",
				"replica_skipped_keys": "3", "replica_full_syncs": "1",
			})
			source.expectInfo(map[string]string{"slave0": "ip=127.0.0.1,port=" + s.Port + ",state=online,.*"})
			requireParts(t, c.Do("HELLO"), `"role" "replica"`)
			requireContents(t, contentsOf(t, s.Addr), contentsOf(t, p.Addr))

			c.Expect(`+"OK"`, "REPLICAOF", "no", "one")
			c.Expect(`[ "master" :0 [ ] ]`, "ROLE")
			c.Expect(`[ "replicaof" "" ]`, "CONFIG", "GET", "replicaof")
			c.Expect(":0", "PFADD", "old", "a", "b", "c", "d")
			c.Expect(":1", "PFADD", "fresh", "d", "e")
			source.awaitLink("connected_slaves", "0")
			s.Kill()
			s.Restart()
			s.Dial(2).Expect(":5", "PFCOUNT", "old", "fresh")
			s.Dial(2).Expect(":1", "DEL", "old")
		})
	}
}

func TestReplicaRefusesEveryWayOfWriting(t *testing.T) {
	t.Parallel()
	p, s := startPrimary(t), startServer(t)
	source, c, early := p.Dial(), s.Dial(2), s.Dial(2)
	source.runAll("PFADD h a")
	early.runAll("MULTI", "BF.ADD k x")
	c.Expect(`+"OK"`, "REPLICAOF", "127.0.0.1", p.Port)
	c.catchUpWith(source)
	early.Expect(`-"EXECABORT Transaction discarded because of: READONLY"*`, "EXEC")
	for _, write := range []string{"BF.ADD k x", "PFADD h b", "DEL h", "EXPIRE h 1", "FLUSHALL", "SWAPDB 0 1"} {
		c.Expect(replyReadOnly, strings.Fields(write)...)
	}
	c.Send(encodeCommand("PFCOUNT", "h") + encodeCommand("PFADD", "h", "b") + encodeCommand("PFCOUNT", "h"))
	c.expectReplies(":1", replyReadOnly, ":1")
	c.Expect(`-"READONLY"*`, "EVAL", "return redis.call('DEL', KEYS[1])", "1", "h")
	c.Expect(":1", "EVAL", "return redis.call('PFCOUNT', KEYS[1])", "1", "h")
	c.Expect(`-"ERR WAIT cannot be used with replica instances"*`, "WAIT", "1", "0")
}

func TestReplicaIsLoadingUntilItHasTheSnapshot(t *testing.T) {
	t.Parallel()
	p := startPrimary(t, "--requirepass", "first secret")
	source := p.Dial()
	source.runAll(`AUTH "first secret"`, "PFADD h a", "ACL SETUSER copier on >hunter2 +ping +replconf +psync", "ACL SETUSER weak on >hunter2 +ping")
	metrics := "127.0.0.1:" + lastingPort(t)
	get := func(path string) string {
		reply, err := http.Get("http://" + metrics + path)
		if err != nil {
			t.Fatal(err)
		}
		defer reply.Body.Close()
		body, _ := io.ReadAll(reply.Body)
		return reply.Status + " " + string(body)
	}
	s := startReplica(t, p.Port, "--metrics-addr", metrics)
	c := s.Dial(2)
	c.awaitLink("master_link_error", ".*NOAUTH.*check masterauth and masteruser")
	for _, command := range []string{"PING", "PFCOUNT h", "BF.EXISTS k x", "BF.ADD k x", "DBSIZE", "SAVE"} {
		c.Expect(replyLoading, strings.Fields(command)...)
	}
	c.Expect(`[ "slave" "127.0.0.1" :* * :-1 ]`, "ROLE")
	c.expectInfo(map[string]string{"loading": "1", "master_link_status": "down", "master_link_down_since_seconds": "-1"})
	requireParts(t, get("/readyz"), "503", "loading")
	requireParts(t, get("/metrics"), "winnow_loading 1", "winnow_replica_link_up 0")

	c.Expect(`+"OK"`, "CONFIG", "SET", "masterauth", "hunter2")
	c.awaitLink("master_link_error", ".*WRONGPASS.*")
	c.Expect(`+"OK"`, "CONFIG", "SET", "masteruser", "weak")
	c.awaitLink("master_link_error", `.*NOPERM.*needs \+ping \+replconf \+psync`)
	c.Expect(`+"OK"`, "CONFIG", "SET", "masteruser", "copier")
	c.catchUpWith(source)
	c.Expect(":1", "PFCOUNT", "h")
	requireParts(t, get("/readyz"), "200")
	requireParts(t, get("/metrics"), "winnow_loading 0", "winnow_replica_link_up 1", "winnow_replica_full_syncs_total 1")
	if shown := c.Do("CONFIG", "GET", "*") + c.Do("INFO", "everything") + s.Log(); strings.Contains(shown, "hunter2") {
		t.Errorf("masterauth is shown: %s", shown)
	}
	s.Restart("--masteruser", "", "--masterauth", "first secret")
	s.Dial(2).catchUpWith(source)
}

func TestReplicaResumesAfterBreaksAndRestarts(t *testing.T) {
	t.Parallel()
	p, s := startPrimary(t), startServer(t)
	wire, source, mix := newCable(t, p.Addr), p.Dial(), newWriteMix(1, plainKinds)
	mix.send(source, 300)
	s.Dial(2).Expect(`+"OK"`, "REPLICAOF", "127.0.0.1", wire.Port)
	s.Dial(2).catchUpWith(source)
	for _, fault := range []func(){wire.Cut, s.Kill, func() { s.Stop() }, func() { s.Dial(2).runAll("SAVE"); s.Kill() }} {
		mix.send(source, 300)
		fault()
		mix.send(source, 300)
		wire.Mend()
		if !s.Running() {
			s.Restart()
		}
		s.Dial(2).catchUpWith(source)
		requireContents(t, contentsOf(t, s.Addr), contentsOf(t, p.Addr))
	}
	source.expectInfo(map[string]string{"sync_full": "1", "sync_partial_ok": "4"})
}

func TestReplicaKeepsItsCopyUntilTheNextHasArrived(t *testing.T) {
	t.Parallel()
	p := startPrimary(t, "--repl-backlog-size", "16kb", "--rdbcompression", "no")
	wire, source := newCable(t, p.Addr), p.Dial()
	source.runAll("PFADD gone a", "PFADD kept a")
	s := startReplica(t, wire.Port)
	c := s.Dial(2)
	c.catchUpWith(source)
	wire.Cut()
	source.awaitLink("connected_slaves", "0")
	source.runAll("DEL gone", "PFADD kept b")
	for i := range 10 {
		source.Expect(`+"OK"`, "SET", fmt.Sprint("filler", i), strings.Repeat("x", 50_000))
	}
	wire.MendFor(200_000)
	c.awaitLink("master_link_error", "receiving the snapshot: .*")
	c.Expect(":1", "PFCOUNT", "gone")
	c.expectInfo(map[string]string{"master_link_status": "down", "loading": "0", "master_link_down_since_seconds": `\d+`})
	wire.Mend()
	c.catchUpWith(source)
	c.expectInfo(map[string]string{"replica_full_syncs": "2", "replica_skipped_keys": "10"})
	s.Kill()
	wire.Cut()
	s.Restart()
	requireContents(t, contentsOf(t, s.Addr), contentsOf(t, p.Addr))
	files, _ := os.ReadDir(s.Dir)
	if slices.ContainsFunc(files, func(f os.DirEntry) bool { return strings.HasSuffix(f.Name(), ".tmp") }) {
		t.Errorf("a temporary file is left among %v", files)
	}
}

func TestOnlyThePrimaryExpiresAReplicasKeys(t *testing.T) {
	t.Parallel()
	p := startPrimary(t)
	wire, source := newCable(t, p.Addr), p.Dial()
	s := startReplica(t, wire.Port)
	c := s.Dial(2)
	c.catchUpWith(source)
	source.runAll("PFADD spared a", "PFADD doomed a", "MULTI", "PEXPIRE spared 1500", "PEXPIRE doomed 1500", "EXEC", "WAIT 1 0")
	wire.Cut()
	source.Expect(":1", "PFADD", "spared", "b")
	if source.Do("PERSIST", "spared") != ":1" {
		t.Skip("the machine stalled for longer than the key lived")
	}
	eventually(t, "the deadline to pass", func() bool { return c.Do("EXISTS", "spared", "doomed") == ":0" })
	s.Restart()
	c = s.Dial(2)
	time.Sleep(150 * time.Millisecond) // for a sweep that must find nothing to do
	wire.Mend()
	c.catchUpWith(source)
	c.Expect(":2", "PFCOUNT", "spared")
	c.Expect(":0", "EXISTS", "doomed")
	c.runAll("REPLICAOF NO ONE", "PEXPIRE spared 1")
	eventually(t, "keys to expire again", func() bool { return c.Do("DBSIZE") == ":0" })
}

func TestRestartHeedsReplicaofOnlyWhenItChanges(t *testing.T) {
	t.Parallel()
	p := startPrimary(t)
	source := p.Dial()
	source.runAll("PFADD h a")
	s := startReplica(t, p.Port, "--appendonly", "no")
	s.Dial(2).catchUpWith(source)
	s.Restart("--replicaof", "")
	s.Dial(2).Expect(":1", "PFADD", "h", "b")
	s.Stop()
	r := runWinnow(t, "serve", "--port", s.Port, "--dir", s.Dir, "--replicaof", "127.0.0.1:"+p.Port)
	if r.Code == 0 || !strings.Contains(r.Stderr, "replicaof: this server has keys") {
		t.Fatalf("with keys of its own: %+v", r)
	}
	s.Restart()
	s.Dial(2).Expect(":2", "PFCOUNT", "h")
	s.Dial(2).runAll("FLUSHALL")

	s.Restart("--replicaof", "127.0.0.1:"+p.Port)
	s.Dial(2).catchUpWith(source)
	s.Dial(2).Expect(`+"OK"`, "REPLICAOF", "NO", "ONE")
	s.Kill()
	s.Restart()
	eventually(t, "the data to load", func() bool { return s.Dial(2).Do("PFCOUNT", "h") == ":1" })
	s.Dial(2).Expect(":1", "PFADD", "h", "b")
	requireParts(t, s.Log(), "replicaof is not used")
}

func TestReplicaFollowsRedisThroughAFailover(t *testing.T) {
	t.Parallel()
	first := startPrimary(t)
	second := startPrimary(t, "--replicaof", "127.0.0.1", first.Port)
	source, heir := first.Dial(), second.Dial()
	heir.catchUpWith(source)
	s := startReplica(t, first.Port)
	c := s.Dial(2)
	c.catchUpWith(source)
	source.runAll("PFADD h a", "WAIT 2 0")
	first.Kill()
	heir.runAll("REPLICAOF NO ONE", "PFADD h b")
	c.Expect(`+"OK"`, "REPLICAOF", "127.0.0.1", second.Port)
	c.catchUpWith(heir)
	c.Expect(":2", "PFCOUNT", "h")
	c.expectInfo(map[string]string{"master_replid": heir.infoText("master_replid")})
}

func TestReplicaOverTLS(t *testing.T) {
	t.Parallel()
	until := time.Now().Add(time.Hour)
	authority, stranger := newIdentity(t, nil, until), newIdentity(t, nil, until)
	theirs, ours, port := newIdentity(t, authority, until), newIdentity(t, authority, until), lastingPort(t)
	p := startPrimary(t, "--tls-port", port, "--tls-cert-file", theirs.certFile, "--tls-key-file", theirs.keyFile, "--tls-ca-cert-file", authority.certFile)
	source := p.Dial()
	source.runAll("PFADD h a")
	s := startReplica(t, port)
	s.Dial(2).awaitLink("master_link_error", ".*set tls-replication.*")
	s.Restart("--tls-replication", "yes", "--tls-ca-cert-file", stranger.certFile, "--tls-cert-file", ours.certFile, "--tls-key-file", ours.keyFile)
	s.Dial(2).awaitLink("master_link_error", "TLS: .*unknown authority.*")
	s.Restart("--tls-ca-cert-file", authority.certFile)
	s.Dial(2).catchUpWith(source)
	s.Dial(2).Expect(":1", "PFCOUNT", "h")
}

func TestReplicaNeverServesACopyThatDidNotFit(t *testing.T) {
	t.Parallel()
	p := startPrimary(t)
	source := p.Dial()
	source.runAll("PFADD small a")
	s := startReplica(t, p.Port, "--maxmemory", "100kb")
	c := s.Dial(2)
	c.catchUpWith(source)
	source.Do(itemCommand("PFADD dense", 0, 5000)...)
	for i := range 20 {
		source.runAll(fmt.Sprint("COPY dense copy", i))
	}
	c.awaitLink("master_link_error", "loading the snapshot: .*maxmemory.*")
	c.Expect(replyLoading, "PFCOUNT", "small")
	c.runAll("CONFIG SET maxmemory 10mb", "REPLICAOF 127.0.0.1 "+p.Port)
	c.catchUpWith(source)
	requireContents(t, contentsOf(t, s.Addr), contentsOf(t, p.Addr))
}

func TestReplicaofRefusals(t *testing.T) {
	t.Parallel()
	s, other := startServer(t), startServer(t)
	c := s.Dial(2)
	c.Expect(`+"OK"`, "REPLICAOF", "NO", "ONE")
	c.Expect(`-"ERR Invalid master port"`, "REPLICAOF", "127.0.0.1", "65536")
	c.Expect(`-"ERR the primary's host must be"*`, "REPLICAOF", "two\r\nlines", "1")
	c.Expect(`-"ERR This Redis command is not allowed from script"*`, "EVAL", "return redis.call('REPLICAOF', 'NO', 'ONE')", "0")
	c.runAll("SELECT 5", "BF.ADD k x")
	c.Expect(`-"ERR this server has keys"*`, "REPLICAOF", "127.0.0.1", other.Port)
	c.Expect(":1", "DEL", "k")
	c.Expect(`+"OK"`, "REPLICAOF", "127.0.0.1", other.Port)
	c.awaitLink("master_link_error", ".*only Redis and Valkey can be followed.*")
	c.Expect(`+"OK"`, "REPLICAOF", "NO", "ONE")
	c.Expect(":1", "BF.ADD", "k", "x")

	c.runAll("FLUSHALL", "REPLICAOF 127.0.0.1 "+other.Port)
	s.Stop()
	for flags, reason := range map[string]string{
		"--cluster-enabled yes --dir " + s.Dir:            "send REPLICAOF NO ONE first",
		"--cluster-enabled yes --replicaof " + other.Addr: "only a lone server can follow",
		"--replicaof " + other.Addr + " --group-secret 0123456789abcdef --group-members " + s.Addr + " --announce " + s.Addr: "only a lone server can follow",
		"--replicaof old": "must be a host and a port",
	} {
		r := runWinnow(t, strings.Fields("serve --port "+lastingPort(t)+" "+flags)...)
		if r.Code == 0 || !strings.Contains(r.Stderr, reason) {
			t.Errorf("with %s: %+v", flags, r)
		}
	}
	startServer(t, "--cluster-enabled", "yes").Dial(2).Expect(`-"ERR REPLICAOF not allowed in cluster mode."`, "REPLICAOF", "127.0.0.1", other.Port)
	startGroup(t, 1).Leader().Dial(2).Expect(`-"ERR REPLICAOF not allowed in a group"*`, "REPLICAOF", "127.0.0.1", other.Port)
}

// The volume of a replica of Redis's has an older copy of the same keys.
func TestAReplicasStartLineAndVolumeCarryOver(t *testing.T) {
	t.Parallel()
	p, dir := startPrimary(t, "--requirepass", "secret"), t.TempDir()
	source := p.Dial()
	source.runAll("AUTH secret", "PFADD h a")
	putFile(t, filepath.Join(dir, "dump.rdb"), string(readRecording(t, "mixed.rdb")))
	s := launch{Dir: dir, Env: []string{"REDIS_ARGS=--slaveof 127.0.0.1 " + p.Port + " --masterauth secret"}}.start(t)
	s.Dial(2).catchUpWith(source)
	s.Dial(2).Expect(`[ "h" ]`, "KEYS", "*")
}
