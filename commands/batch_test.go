package commands

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"winnow/internal/value"
	"winnow/store"
)

// randomCommands returns commands that are mostly quick, on few keys, and often like the one before.
func randomCommands(r *rand.Rand, n int) (commands [][]byte) {
	lines := []string{
		"BF.ADD # *", "bf.add # *", "BF.EXISTS # *", "BF.MADD # * * *", "BF.MEXISTS # * *", "CF.ADD # *", "CF.DEL # *", "CF.COUNT # *",
		"PFADD # *", "PFCOUNT #", "EXPIRE # 100", "EXPIRE # 50", "EXPIRE # -1", "EXPIRE # x", "TTL #", "PERSIST #", "DEL #", "DEL # #",
		"EXISTS #", "TYPE #", "RENAME # #", "BF.RESERVE # 0.1 2 NONSCALING", "SELECT 1", "SELECT 0", "PING",
	}
	line, key := lines[0], "k"
	for range n {
		if r.IntN(2) == 0 {
			line = lines[r.IntN(len(lines))]
		}
		args := strings.Fields(line)
		for i, arg := range args {
			if arg == "#" && r.IntN(3) == 0 {
				key = fmt.Sprint("k", r.IntN(12))
			}
			switch arg {
			case "#":
				args[i] = key
			case "*":
				args[i] = strings.Repeat("$", []int{0, 1, 2, 9, 10, 99, 100, 1000}[r.IntN(8)])
				if r.IntN(100) == 0 {
					args[i] = strings.Repeat("x", 10_000)
				}
			}
		}
		commands = append(commands, frame(nil, args...))
	}
	return commands
}

// feed sends input in pieces of random sizes, and returns all the replies.
func (b *bench) feed(r *rand.Rand, in []byte) string {
	var replies, kept []byte
	for more := false; more || len(in) > 0; {
		n := min(len(in), 1+r.IntN(1<<r.IntN(18)))
		kept = append(kept, in[:n]...)
		in = in[n:]
		o := b.runner.Run(b.session, kept)
		replies = append(replies, o.Replies...)
		kept = bytes.Clone(kept[o.Consumed:])
		more = o.More
	}
	return string(replies)
}

// replayed describes the keys that the bench's records rebuild.
func (b *bench) replayed(t *testing.T) map[string]string {
	t.Helper()
	s := store.New(Types(), func() int64 { return b.nowMs })
	defer s.Close()
	loader := s.NewLoader()
	err := loader.Apply(b.records)
	loader.Close()
	if err != nil {
		t.Fatal(err)
	}
	keys := map[string]string{}
	for db := range 2 {
		s.NewTx(0).Scan(db, 0, 1000, func(e *store.Entry) {
			state := e.Value().AppendHeader(nil)
			for _, table := range value.Tables(e.Value()) {
				state = append(state, table.Bytes()...)
			}
			keys[fmt.Sprint(db, e.Key())] = fmt.Sprint(e.Deadline(), string(state))
		})
	}
	return keys
}

func (b *bench) callCounts() (counts []string) {
	for _, cmd := range b.Stats().Commands {
		if cmd.Name != "multi" && cmd.Name != "exec" {
			counts = append(counts, fmt.Sprint(cmd.Name, cmd.Calls, cmd.Failed))
		}
	}
	hits, misses := b.totals.Lookups()
	return append(counts, fmt.Sprint(hits, misses))
}

func TestBatchesDoWhatCommandsDoOneByOne(t *testing.T) {
	for seed := range uint64(6) {
		r := rand.New(rand.NewPCG(seed, 0))
		commands := randomCommands(r, 400)
		alone := newBench(t, nil)
		alone.keep = true
		var want string
		for _, command := range commands {
			want += string(alone.run(command).Replies)
		}
		all := string(bytes.Join(commands, nil))
		queued := "+OK\r\n" + strings.Repeat("+QUEUED\r\n", len(commands)) + fmt.Sprintf("*%d\r\n", len(commands))
		for _, c := range []struct{ way, in, want string }{
			{"pipeline", all, want},
			{"transaction", "MULTI\r\n" + all + "EXEC\r\n", queued + want},
		} {
			b := newBench(t, nil)
			b.keep = true
			if got := b.feed(r, []byte(c.in)); got != c.want {
				t.Fatalf("seed %d: a %s answered\n%q, want\n%q", seed, c.way, got, c.want)
			}
			if !maps.Equal(b.replayed(t), alone.replayed(t)) {
				t.Errorf("seed %d: the records of a %s rebuild other keys", seed, c.way)
			}
			if got, want := b.callCounts(), alone.callCounts(); !slices.Equal(got, want) {
				t.Errorf("seed %d: a %s counted %v, want %v", seed, c.way, got, want)
			}
		}
	}
}

func TestABatchEndsOnceEnoughRepliesHaveGathered(t *testing.T) {
	b := newBench(t, nil)
	b.do("TOPK.RESERVE", "top", "1")
	var in []byte
	for i := range 40 {
		// Each pushes the one before out of the list, and is answered with it.
		in = frame(in, "TOPK.INCRBY", "top", fmt.Sprintf("%09000d", i), fmt.Sprint(1000*(i+1)))
	}
	o := b.runner.Run(b.session, in)
	answered := bytes.Count(o.Replies, []byte("*1\r\n"))
	if !o.More || len(o.Replies) > enoughReplies+10_000 || answered != bytes.Count(in[:o.Consumed], []byte("TOPK")) {
		t.Errorf("%d commands in %d bytes were answered with %d bytes; more: %v", answered, o.Consumed, len(o.Replies), o.More)
	}
}
