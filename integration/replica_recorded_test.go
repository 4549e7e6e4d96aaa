package integration

import (
	"bufio"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"winnow/internal/rdb"
	"winnow/internal/redisfile"
)

// These tests follow what a Redis with RedisBloom once sent to a replica, so they need no module.

var recordReplicaStreams = flag.Bool("record-streams", false, "with -redisbloom, record testdata/replica anew")

// recordedSizes are the settings of the recorded primary. None is winnow's default.
var recordedSizes = map[string][]string{
	"bf-*": {"bf-error-rate", "0.02", "bf-initial-size", "40", "bf-expansion-factor", "3"},
	"cf-*": {"cf-initial-size", "32", "cf-bucket-size", "4", "cf-max-iterations", "7", "cf-expansion-factor", "2"},
}

func recordingPath(name string) string { return filepath.Join("testdata", "replica", name) }

func readRecording(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(recordingPath(name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func recordedContents(t *testing.T, name string) (contents map[string]keyContents) {
	t.Helper()
	if err := json.Unmarshal(readRecording(t, name), &contents); err != nil {
		t.Fatal(err)
	}
	return contents
}

// A history is a snapshot, and the stream that follows it from offset 0.
type history struct{ snapshot, stream []byte }

// A playback is a primary that answers each request for a snapshot with its next history, or its last.
type playback struct {
	histories  []history
	hidesSizes bool
	fullSyncs  atomic.Int64
}

func (p *playback) listen(t *testing.T) (addr string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			nc, err := listener.Accept()
			if err != nil {
				return
			}
			go p.serve(nc)
		}
	}()
	return listener.Addr().String()
}

func (p *playback) serve(nc net.Conn) {
	defer nc.Close()
	requests := redisfile.NewCommandReader(bufio.NewReader(nc), rdb.UnknownSize)
	for {
		batch, err := requests.Next()
		if err != nil {
			return
		}
		switch args := batch.Commands[0]; {
		case string(args[0]) == "PSYNC":
			p.play(nc, string(args[1]), string(args[2]))
			_, _ = io.Copy(io.Discard, nc)
		case string(args[0]) != "CONFIG":
			fmt.Fprint(nc, "+OK\r\n")
		case p.hidesSizes:
			fmt.Fprint(nc, "-ERR unknown command 'CONFIG'\r\n")
		default:
			fmt.Fprint(nc, encodeCommand(recordedSizes[string(args[2])]...))
		}
	}
}

// play names each history by its index.
func (p *playback) play(w io.Writer, id, from string) {
	if index, err := strconv.Atoi(id); err == nil {
		offset, _ := strconv.Atoi(from)
		fmt.Fprintf(w, "+CONTINUE %s\r\n%s", id, p.histories[index].stream[offset-1:])
		return
	}
	index := min(int(p.fullSyncs.Add(1)), len(p.histories)) - 1
	h, mark := p.histories[index], strings.Repeat("mark", 10)
	fmt.Fprintf(w, "\n+FULLRESYNC %040d 0\r\n\n$EOF:%s\r\n%s%s%s", index, mark, h.snapshot, mark, h.stream)
}

// The link breaks every few thousand bytes, wherever that falls, and the server is killed on the way.
func TestReplicaFollowsARecordingOfEveryType(t *testing.T) {
	t.Parallel()
	h := history{readRecording(t, "mixed.rdb"), readRecording(t, "mixed.stream")}
	p := &playback{histories: []history{h}}
	wire := newCable(t, p.listen(t))
	wire.MendFor(int64(len(h.snapshot) + 1000))
	s := startReplica(t, wire.Port, "--autocreate", "no")
	s.Dial(2).awaitLink("replica_full_syncs", "1")
	wire.MendFor(int64(len(h.stream) / 11))
	eventually(t, "half of the stream", func() bool { return s.Dial(2).infoNumber("slave_repl_offset") > int64(len(h.stream)/2) })
	s.Kill()
	s.Restart()
	c := s.Dial(2)
	c.awaitLink("slave_repl_offset", fmt.Sprint(len(h.stream)))
	c.Expect(`+"OK"`, "REPLICAOF", "NO", "ONE")
	requireContents(t, contentsOf(t, s.Addr), recordedContents(t, "mixed.json"))
	if n := p.fullSyncs.Load(); n != 1 {
		t.Errorf("it took %d snapshots", n)
	}
}

func TestReplicaSizesFiltersByItsOwnSettingsIfRedisHidesThem(t *testing.T) {
	t.Parallel()
	h := history{readRecording(t, "mixed.rdb"), readRecording(t, "mixed.stream")}
	_, port, _ := net.SplitHostPort((&playback{histories: []history{h}, hidesSizes: true}).listen(t))
	s := startReplica(t, port, recordedSizeFlags()...)
	s.Dial(2).awaitLink("slave_repl_offset", fmt.Sprint(len(h.stream)))
	requireContents(t, contentsOf(t, s.Addr), recordedContents(t, "mixed.json"))
	requireParts(t, s.Log(), "does not show how it sizes")
}

func recordedSizeFlags() (flags []string) {
	for _, pairs := range recordedSizes {
		for i := 0; i < len(pairs); i += 2 {
			flags = append(flags, "--"+pairs[i], pairs[i+1])
		}
	}
	return flags
}

// Of CF.LOADCHUNK, Redis sends only the header. The second snapshot was taken before the other chunks had been loaded.
func TestABareCuckooHeaderForcesANewSync(t *testing.T) {
	t.Parallel()
	p := &playback{histories: []history{
		{readRecording(t, "before.rdb"), readRecording(t, "header.stream")},
		{snapshot: readRecording(t, "hollow.rdb")},
		{snapshot: readRecording(t, "loaded.rdb")},
	}}
	_, port, _ := net.SplitHostPort(p.listen(t))
	s := startReplica(t, port)
	c := s.Dial(2)
	eventually(t, "the whole filter", func() bool {
		reply := c.Do("CF.EXISTS", "moved", "item0")
		if reply == ":0" && p.fullSyncs.Load() > 1 && c.infoText("master_link_status") == "up" && c.Do("CF.EXISTS", "moved", "item0") == ":0" {
			t.Fatal("a hollow filter answers")
		}
		return reply == ":1"
	})
	requireContents(t, contentsOf(t, s.Addr), recordedContents(t, "loaded.json"))
	requireParts(t, s.Log(), "CF.LOADCHUNK")
}

// A Redis that was restarted from its log has such a filter for good.
func TestACuckooFilterThatStaysHollowIsCopiedAsItIs(t *testing.T) {
	t.Parallel()
	p := &playback{histories: []history{{snapshot: readRecording(t, "hollow.rdb")}}}
	_, port, _ := net.SplitHostPort(p.listen(t))
	s := startReplica(t, port)
	s.Dial(2).awaitLink("master_link_status", "up")
	s.Dial(2).Expect(":1", "EXISTS", "moved")
	requireParts(t, s.Log(), "lack items on the primary too")
	if n := p.fullSyncs.Load(); n != 2 {
		t.Errorf("it took %d snapshots", n)
	}
}

func TestReplicaTakesNoDamagedSnapshot(t *testing.T) {
	t.Parallel()
	damaged := readRecording(t, "mixed.rdb")
	damaged[len(damaged)-1]++
	_, port, _ := net.SplitHostPort((&playback{histories: []history{{snapshot: damaged}}}).listen(t))
	s := startReplica(t, port)
	c := s.Dial(2)
	c.awaitLink("master_link_error", ".*checksum.*")
	c.Expect(replyLoading, "DBSIZE")
	c.expectInfo(map[string]string{"used_memory": "0"})
}

func TestReplicaGivesUpOnASilentPrimary(t *testing.T) {
	t.Parallel()
	p := &playback{histories: []history{{snapshot: readRecording(t, "loaded.rdb")}}}
	_, port, _ := net.SplitHostPort(p.listen(t))
	s := startReplica(t, port, "--repl-timeout", "300ms")
	s.Dial(2).awaitLink("replica_partial_syncs", `[1-9]\d*`)
	requireParts(t, s.Log(), "silent for 300ms")
}

// A recorder is a replica that only keeps what it is sent.
type recorder struct {
	*rawConn
	offset int64
}

// recordSnapshot becomes a replica of p, and saves the snapshot under that name.
func recordSnapshot(t *testing.T, p *primary, name string) recorder {
	r := recorder{rawConn: p.Dial()}
	r.Send(encodeCommand("PSYNC", "?", "-1"))
	var size int64
	for size == 0 {
		line, err := r.in.ReadString('\n')
		if err != nil {
			t.Fatal(err)
		}
		_, _ = fmt.Sscanf(line, "+FULLRESYNC %s %d", new(string), &r.offset)
		_, _ = fmt.Sscanf(line, "$%d", &size)
	}
	r.save(name, size)
	return r
}

func (r recorder) save(name string, size int64) {
	data := make([]byte, size)
	_, err := io.ReadFull(r.in, data)
	if err == nil {
		err = os.WriteFile(recordingPath(name), data, 0o644)
	}
	if err != nil {
		r.t.Fatal(err)
	}
}

func recordContents(t *testing.T, p *primary, name string) {
	text, err := json.MarshalIndent(contentsOf(t, p.Addr), "", "\t")
	if err != nil {
		t.Fatal(err)
	}
	putFile(t, recordingPath(name), string(text)+"\n")
}

func TestRecordReplicaStreams(t *testing.T) {
	if !*recordReplicaStreams {
		t.Skip("needs -record-streams")
	}
	p := startBloomPrimary(t, recordedSizeFlags()...)
	source, mix := p.Dial(), newWriteMix(7, bloomKinds)
	mix.keys, mix.items = 3, 300
	mix.send(source, 1000)
	r := recordSnapshot(t, p, "mixed.rdb")
	mix.send(source, 2000)
	r.save("mixed.stream", source.infoNumber("master_repl_offset")-r.offset)
	recordContents(t, p, "mixed.json")

	source.runAll("FLUSHALL", "SELECT 0", "CF.INSERT original ITEMS item0 item1 item2")
	chunks := cuckooChunks(t, p, "original")
	r = recordSnapshot(t, p, "before.rdb")
	source.Expect(`+"OK"`, "CF.LOADCHUNK", "moved", chunks[0][0], chunks[0][1])
	r.save("header.stream", source.infoNumber("master_repl_offset")-r.offset)
	recordSnapshot(t, p, "hollow.rdb")
	for _, chunk := range chunks[1:] {
		source.Expect(`+"OK"`, "CF.LOADCHUNK", "moved", chunk[0], chunk[1])
	}
	recordSnapshot(t, p, "loaded.rdb")
	recordContents(t, p, "loaded.json")
}
