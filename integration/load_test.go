package integration

import (
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/creack/pty"
)

func loadInto(t *testing.T, s *instance, stdin string, args ...string) outcome {
	t.Helper()
	return pipeToWinnow(t, stdin, append([]string{"load", "--url", s.URL()}, args...)...)
}

// startReplacing starts load --replace on the key k, and waits until the first item is in the temporary key.
func startReplacing(t *testing.T, s *instance) (load *process, stdin io.WriteCloser, temporary string) {
	t.Helper()
	cmd := winnowCommand(t, "load", "k", "--replace", "--url", s.URL())
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	load = startProcess(t, cmd)
	_, _ = io.WriteString(stdin, "first\n")
	client := s.Client(2)
	eventually(t, "a temporary key with a deadline", func() bool {
		temporary = strings.Join(client.Keys(t.Context(), "k?*").Val(), "")
		return client.TTL(t.Context(), temporary).Val() > 0
	})
	return load, stdin, temporary
}

func expectOnlyTheOldFilter(c *rawConn) {
	c.t.Helper()
	c.Expect(`[ "k" ]`, "KEYS", "*")
	c.Expect("[ :1 :0 ]", "BF.MEXISTS", "k", "old", "first")
}

func TestLoadReplaceSwapsInAWholeFilter(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--config", fileHolding(t, "c.yaml", "templates: [{prefix: 'day:', capacity: 7k, expire: 24h}]"))
	c := s.Dial(2)
	c.Expect("[ :1 ]", "BF.INSERT", "k", "EX", "1000", "ITEMS", "old")
	load, stdin, _ := startReplacing(t, s)
	c.Expect("[ :1 :0 ]", "BF.MEXISTS", "k", "old", "first")
	_, _ = io.WriteString(stdin, "last\n")
	_ = stdin.Close()
	load.Wait().succeeds(t, "2 read, 2 new, 0 refused\n")
	c.Expect("[ :0 :1 :1 ]", "BF.MEXISTS", "k", "old", "first", "last")
	c.Expect(":-1", "TTL", "k")
	c.Expect(`[ "k" ]`, "KEYS", "*")
	if !strings.Contains(load.Log(), "not the old filter's") {
		t.Errorf("nothing was said of the settings: %q", load.Log())
	}

	loadInto(t, s, numberedLines(10_000), "day:1", "--replace", "--error", "1e-9").succeeds(t, "10000 read, 10000 new, 0 refused\n")
	c.Expect(":86000..86400", "TTL", "day:1")
	for range 2 {
		loadInto(t, s, "a\na\n", "counts", "--replace", "--counting", "--ttl", "1h").succeeds(t, "2 read, 2 new, 0 refused\n")
		c.Expect(":2", "CF.COUNT", "counts", "a")
		c.Expect(":3500..3600", "TTL", "counts")
	}
}

func TestLoadReplaceLeavesTheOldFilterOnFailure(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--bf-expansion-factor", "0")
	c := s.Dial(2)
	c.Expect(":1", "BF.ADD", "k", "old")
	loadInto(t, s, "\r\n \n", "k", "--replace", "--capacity", "1k").failsWith(t, `"k" is left as it was: the input has no items`)
	loadInto(t, s, "\xff\n", "k", "--replace", fileHolding(t, "a.txt", "first\n"), "-").failsWith(t, "is not UTF-8")
	loadInto(t, s, "first\n"+numberedLines(9000), "k", "--replace").failsWith(t, "filter is full")
	loadInto(t, s, "first\n", "k", "--replace", "--counting").failsWith(t, "is a standard filter")
	expectOnlyTheOldFilter(c)

	load, _, _ := startReplacing(t, s)
	load.Signal(os.Interrupt)
	load.Wait().failsWith(t, "left as it was: interrupted")
	expectOnlyTheOldFilter(c)

	load, stdin, temporary := startReplacing(t, s)
	c.Expect(":1", "DEL", temporary)
	_, _ = io.WriteString(stdin, "last\n")
	_ = stdin.Close()
	load.Wait().failsWith(t, "not found")
	expectOnlyTheOldFilter(c)

	load, stdin, _ = startReplacing(t, s)
	s.Restart()
	_ = stdin.Close()
	load.Wait().failsWith(t, "left as it was")
	c = s.Dial(2)
	expectOnlyTheOldFilter(c)

	c.Expect(":1", "PFADD", "sketch", "x")
	loadInto(t, s, "a\n", "sketch", "--replace").failsWith(t, "is not a filter")
	c.Expect(":1", "PFCOUNT", "sketch")
}

func TestLoadGivesANewFilterItsWindowAndDeadline(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	for key, stdin := range map[string]string{"filled": "a\n", "empty": ""} {
		if got := loadInto(t, s, stdin, key, "--capacity", "1k", "--window", "90m", "--ttl", "2d"); got.Code != 0 {
			t.Fatalf("got %+v", got)
		}
		c.Expect(":172000..172800", "TTL", key)
		if stats := c.Do("BF.STATS", key); !strings.Contains(stats, `+"window" :5400`) {
			t.Errorf("%s has %s", key, stats)
		}
	}
	if got := loadInto(t, s, "b\n", "filled", "--ttl", "5"); !strings.Contains(got.Stderr, "keeps its own") {
		t.Errorf("got %+v", got)
	}
	c.Expect(":172000..172800", "TTL", "filled")
	loadInto(t, s, "", "k", "--window", "1500ms").failsWith(t, "whole number of seconds")
	loadInto(t, s, "", "k", "--window", "1h", "--counting").failsWith(t, "cannot go with --counting")
	loadInto(t, s, "", "k", "--ttl", "0").failsWith(t, "must be a duration")
}

func TestLoadSaysWhenItCutsTheTextThatItQuotes(t *testing.T) {
	t.Parallel()
	hash := strings.Repeat("5baa61e4", 5)
	got := loadInto(t, startServer(t), hash+":10\n", "k", "--column", "1")
	if want := `the first item is "` + hash + `"... (43 bytes)`; !strings.Contains(got.Stderr, want) {
		t.Errorf("got %+v, want %s", got, want)
	}
}

func TestLoadAndDedupSayThatTheyWaitOnATerminal(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	load := winnowCommand(t, "load", "data.csv", "--url", s.URL())
	if err := os.WriteFile(filepath.Join(load.Dir, "data.csv"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for cmd, stdout := range map[*exec.Cmd]string{
		load: "1 read, 1 new, 0 refused\n",
		winnowCommand(t, "dedup", "--capacity", "1k"): "",
	} {
		keyboard, terminal, err := pty.Open()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _, _ = keyboard.Close(), terminal.Close() })
		cmd.Stdin = terminal
		p := startProcess(t, cmd)
		eventually(t, "the hint", func() bool { return strings.Contains(p.Log(), "from the terminal, until Ctrl-D") })
		if cmd == load {
			_, _ = keyboard.WriteString("typed\n")
		}
		_, _ = keyboard.WriteString("\x04") // One Ctrl-D must do, also with no input before it.
		p.Wait().succeeds(t, stdout)
		if cmd == load && !strings.Contains(p.Log(), `"data.csv" is taken as the KEY`) {
			t.Errorf("nothing was said of the key: %q", p.Log())
		}
	}
}
