package commands

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"winnow/internal/value"
	"winnow/store"
)

// transcriptScripts returns the commands of the transcripts, a paragraph at a time.
func transcriptScripts(f *testing.F) []string { return transcriptParts(f, "\n\n") }

// wholeTranscripts returns the commands of each transcript.
func wholeTranscripts(t testing.TB) []string { return transcriptParts(t, "\x00") }

func transcriptParts(f testing.TB, separator string) (scripts []string) {
	paths, err := filepath.Glob("../integration/testdata/transcripts/*.txt")
	if err != nil || len(paths) == 0 {
		f.Fatalf("no transcripts (%v)", err)
	}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		for paragraph := range strings.SplitSeq(string(text), separator) {
			var script strings.Builder
			for line := range strings.Lines(paragraph + "\n") {
				if command, ok := strings.CutPrefix(line, "> "); ok {
					script.WriteString(command)
				}
			}
			scripts = append(scripts, script.String())
		}
	}
	return scripts
}

// keyspace returns all that each key holds, and the bytes that they should be charged.
func keyspace(s *store.Store) (keys map[string]string, size int64) {
	keys = map[string]string{}
	for db := range store.Databases {
		s.NewTx(0).Scan(db, 0, 1<<30, func(e *store.Entry) {
			state := e.Value().AppendHeader(binary.AppendVarint(nil, e.Deadline()))
			for _, table := range value.Tables(e.Value()) {
				state = binary.AppendUvarint(binary.AppendUvarint(state, value.Hash(table.Bytes(), 0)), table.Tally)
			}
			keys[fmt.Sprint(db, e.Key())], size = string(state), size+e.Size()
		})
	}
	return keys, size
}

// skipReply returns what follows the first reply in b, and whether that was well-formed.
func skipReply(b []byte) (rest []byte, ok bool) {
	line, rest, ok := bytes.Cut(b, []byte("\r\n"))
	if !ok || len(line) == 0 || bytes.ContainsAny(line, "\r\n") {
		return nil, false
	}
	n, err := strconv.Atoi(string(line[1:]))
	switch line[0] {
	case '$', '=':
		if n < 0 {
			return rest, true
		}
		return bytes.CutPrefix(rest[min(n, len(rest)):], []byte("\r\n"))
	case '*', '~', '>', '%':
		if line[0] == '%' {
			n *= 2
		}
		for ; n > 0 && ok; n-- {
			rest, ok = skipReply(rest)
		}
		return rest, ok && err == nil
	}
	return rest, bytes.ContainsAny(line[:1], "+-:,#_")
}

// checkOneReply ignores the messages that tracking adds.
func checkOneReply(t *testing.T, command string, o Outcome) {
	t.Helper()
	replies := 0
	for rest := o.Replies; len(rest) > 0; {
		if rest[0] != '>' {
			replies++
		}
		var ok bool
		rest, ok = skipReply(rest)
		if !ok {
			t.Fatalf("%q has a malformed reply: %q", command, o.Replies)
		}
	}
	if replies != 1 && !o.HangUp && strings.TrimSpace(command) != "" {
		t.Fatalf("%q has %d replies: %q", command, replies, o.Replies)
	}
}

// Whatever the commands, each gets one well-formed reply, a refused one records
// nothing, memory is accounted for, and the records rebuild the keyspace.
func FuzzCommands(f *testing.F) {
	for _, script := range transcriptScripts(f) {
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, script string) {
		b := newBench(t, map[string]string{"maxmemory": "4mb", "script-time-limit": "200ms"})
		b.keep = true
		for command := range strings.Lines(script) {
			b.nowMs += 300
			b.Sweep()
			recorded := len(b.records)
			o := b.run([]byte(" " + strings.TrimSuffix(command, "\n") + "\n"))
			if b.session.replies != repliesOn {
				break
			}
			checkOneReply(t, command, o)
			if o.HangUp {
				break
			}
			isScript := strings.Contains(strings.ToUpper(command), "EVAL") // one that fails keeps its writes
			if b.refusedWhole(o) && !isScript && len(b.records) != recorded {
				t.Fatalf("%q was refused with %q, and changed something", command, o.Replies)
			}
		}
		b.checkReplay(t)
	})
}

// refusedWhole leaves out an add that finds a window filter full, which may have rotated it first.
func (b *bench) refusedWhole(o Outcome) bool {
	return bytes.HasPrefix(o.Replies, []byte("-")) && !bytes.Contains(o.Replies, []byte("is full"))
}

func (b *bench) checkReplay(t *testing.T) {
	t.Helper()
	live, size := keyspace(b.store)
	if used := b.store.Stats().Used; used != size {
		t.Errorf("%d bytes are charged for keys that hold %d", used, size)
	}
	replica := store.New(Types(), func() int64 { return b.nowMs })
	defer replica.Close()
	loader := replica.NewLoader()
	err := loader.Apply(b.records)
	loader.Close()
	if replayed, _ := keyspace(replica); err != nil || !maps.Equal(live, replayed) {
		t.Errorf("replay gives other keys (%v):\n%q\n%q", err, live, replayed)
	}
}
