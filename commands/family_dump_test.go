package commands

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"
	"github.com/tidwall/redcon"

	"winnow/internal/dump"
	"winnow/internal/value"
	"winnow/store"
)

func bulkOf(t testing.TB, reply string) string {
	t.Helper()
	_, r := redcon.ReadNextRESP([]byte(reply))
	if r.Type != redcon.Bulk {
		t.Fatalf("got %.200q, want a bulk string", reply)
	}
	return r.String()
}

// A chunkedDump is a client in the middle of the SCANDUMP loop.
type chunkedDump struct {
	key       string
	iterators []string
	chunks    []string
}

// step returns the refusal, if there is one.
func (d *chunkedDump) step(b *bench) (more bool, refusal string) {
	iterator := "0"
	if len(d.iterators) > 0 {
		iterator = d.iterators[len(d.iterators)-1]
	}
	reply := b.do("SCANDUMP", d.key, iterator)
	if reply[0] == '-' {
		return false, reply
	}
	next, chunk, _ := strings.Cut(strings.TrimPrefix(reply, "*2\r\n:"), "\r\n")
	if next == "0" {
		return false, ""
	}
	_, r := redcon.ReadNextRESP([]byte(chunk))
	d.iterators = append(d.iterators, next)
	d.chunks = append(d.chunks, r.String())
	return true, ""
}

func (d *chunkedDump) finish(b *bench) (refusal string) {
	for more := true; more; {
		more, refusal = d.step(b)
	}
	return refusal
}

func (d *chunkedDump) load(t *testing.T, b *bench, key string) {
	t.Helper()
	for i, chunk := range d.chunks {
		b.expectOK(t, "LOADCHUNK", key, d.iterators[i], chunk)
	}
}

func (b *bench) expectOK(t *testing.T, args ...string) {
	t.Helper()
	if reply := b.do(args...); reply != "+OK\r\n" {
		t.Fatalf("%.40q: %q", args, reply)
	}
}

// wholeKeys returns the keys of database 0 that hold a finished value, and whether some of its tables may show later bits.
func (b *bench) wholeKeys() map[string]bool {
	keys := map[string]bool{}
	b.store.NewTx(0).Scan(0, 0, 1<<30, func(e *store.Entry) {
		if _, isDraft := e.Value().(value.Draft); !isDraft && e.Size() < 256<<10 {
			keys[e.Key()] = value.MonotoneTables(e.Value(), 1) > 0
		}
	})
	return keys
}

// The transcripts make every type and change it in every way, so this needs no list of types.
func TestEveryValueIsDumpedAsItWas(t *testing.T) {
	compared := 0
	for _, script := range wholeTranscripts(t) {
		source := newBench(t, map[string]string{"maxmemory": "16mb", "script-time-limit": "200ms"})
		source.dumps.Limit = func() int64 { return 0 } // so that no value is small enough to be copied
		target := newBench(t, nil)
		target.keep = true
		client := source.Open(source)
		for command := range strings.Lines(script) {
			var d chunkedDump
			var payload string
			var monotone bool
			for key, m := range source.wholeKeys() {
				if strings.Contains(command, " "+key+" ") && key > d.key {
					d.key, monotone = key, m
				}
			}
			if d.key != "" {
				payload = bulkOf(t, source.do("DUMP", d.key))
				d.step(source)
			}
			o := source.runner.Run(client, []byte(" "+command))
			if o.HangUp || strings.Contains(strings.ToUpper(command), "PAUSE") || strings.HasPrefix(strings.ToUpper(command), "ACL") {
				break
			}
			if d.key == "" {
				continue
			}
			if refusal := d.finish(source); refusal != "" {
				if !strings.Contains(refusal, "was renamed") && !strings.Contains(refusal, "no room") {
					t.Fatalf("after %q: %s", command, refusal)
				}
				continue
			}
			target.do("DEL", "loaded")
			d.load(t, target, "loaded")
			target.expectOK(t, "RESTORE", "restored", "0", payload, "REPLACE")
			if bulkOf(t, target.do("DUMP", "restored")) != payload || !monotone && bulkOf(t, target.do("DUMP", "loaded")) != payload {
				t.Fatalf("the dump of %q around %q differs", d.key, command)
			}
			compared++
		}
		target.checkReplay(t)
	}
	if compared < 200 {
		t.Fatalf("only %d dumps were compared", compared)
	}
}

func TestALargeValueIsDumpedAsItWas(t *testing.T) {
	b := newBench(t, nil)
	b.keep = true
	b.expectOK(t, "CMS.INITBYDIM", "counts", "5000000", "2")
	add := func(round int) {
		args := []string{"CMS.INCRBY", "counts"}
		for i := range 2000 {
			args = append(args, fmt.Sprint(round, ":", i), "3")
		}
		b.do(args...)
	}
	add(0)
	want := bulkOf(t, b.do("DUMP", "counts"))
	d := chunkedDump{key: "counts"}
	for more := true; more; {
		var refusal string
		more, refusal = d.step(b)
		if refusal != "" {
			t.Fatal(refusal)
		}
		add(len(d.chunks))
		if len(d.chunks) == 2 {
			b.do("DEL", "counts")
		}
	}
	b.expectOK(t, "LOADCHUNK", "twin", d.iterators[0], d.chunks[0])
	b.expectOK(t, "LOADCHUNK", "twin", d.iterators[1], d.chunks[1])
	for _, args := range [][]string{{"CMS.QUERY", "twin", "a"}, {"DUMP", "twin"}, {"SCANDUMP", "twin", "0"}} {
		if reply := b.do(args...); reply[0] != '-' {
			t.Errorf("%q of a half-loaded value: %.40q", args, reply)
		}
	}
	b.checkReplay(t)
	d.load(t, b, "twin")
	if bulkOf(t, b.do("DUMP", "twin")) != want {
		t.Fatal("the dump shows later writes")
	}
	b.checkReplay(t)
}

// Whatever a payload with a sound checksum holds, it is refused and changes nothing, or
// gives a value on which every command works and which the log rebuilds.
func FuzzRestore(f *testing.F) {
	var commands []string
	seen := map[string]bool{}
	for _, script := range wholeTranscripts(f) {
		b := newBench(f, map[string]string{"maxmemory": "1mb", "script-time-limit": "200ms"})
		for command := range strings.Lines(script) {
			words := strings.Fields(command)
			name := strings.ToUpper(words[0])
			if len(words) < 2 || !strings.Contains(name, ".") && !strings.HasPrefix(name, "PF") {
				continue
			}
			refused := b.do(words...)[0] == '-'
			if !refused && !seen[name] {
				seen[name] = true
				commands = append(commands, name+" k "+strings.Join(words[2:], " ")+"\n")
			}
		}
		for key := range b.wholeKeys() {
			payload := bulkOf(f, b.do("DUMP", key))
			kind := fmt.Sprint(b.do("TYPE", key), len(payload)/100)
			if dump.IsPayload([]byte(payload)) && !seen[kind] && len(payload) < 1000 {
				seen[kind] = true
				f.Add([]byte(payload[:len(payload)-8]))
			}
		}
	}
	f.Fuzz(func(t *testing.T, unsealed []byte) {
		b := newBench(t, map[string]string{"maxmemory": "4mb"})
		b.keep = true
		payload := binary.LittleEndian.AppendUint64(unsealed[:len(unsealed):len(unsealed)], xxhash.Sum64(unsealed))
		reply := b.do("RESTORE", "k", "0", string(payload))
		if reply[0] == '-' {
			if len(b.records) > 0 || b.store.Stats().Used != 0 {
				t.Fatalf("refused with %q, and changed something", reply)
			}
			return
		}
		for _, command := range commands {
			b.nowMs += 300
			b.Sweep()
			checkOneReply(t, command, b.run([]byte(command)))
		}
		b.checkReplay(t)
	})
}
