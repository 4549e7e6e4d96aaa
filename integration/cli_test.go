package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

// succeeds requires exit status 0 and exactly that standard output.
func (o outcome) succeeds(t *testing.T, stdout string) {
	t.Helper()
	if o.Code != 0 || o.Stdout != stdout {
		t.Errorf("got %+v, want the output %q", o, stdout)
	}
}

// failsWith requires exit status 1, and one line on standard error that holds cause.
func (o outcome) failsWith(t *testing.T, cause string) {
	t.Helper()
	if o.Code != 1 || !strings.HasPrefix(o.Stderr, "winnow: ") || strings.Count(o.Stderr, "\n") != 1 || !strings.Contains(o.Stderr, cause) {
		t.Errorf("got %+v, want one line with %q", o, cause)
	}
}

func pipeToWinnow(t *testing.T, stdin string, args ...string) outcome {
	t.Helper()
	cmd := winnowCommand(t, args...)
	cmd.Stdin = strings.NewReader(stdin)
	return runCommand(t, cmd)
}

func numberedLines(n int) string {
	var lines strings.Builder
	for i := range n {
		fmt.Fprintf(&lines, "item %d\n", i)
	}
	return lines.String()
}

func fileHolding(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestCLIManualExamples(t *testing.T) {
	heavy(t)
	runConsoleBlocks(t, "../docs/cli.md")
}

// runConsoleBlocks runs the examples of a page in one directory and on one server, with the programs beside winnowBinary.
// In a console block, "$ " starts a command and the lines below are what it
// prints. Spaces may differ, and "..." stands for the rest of a line.
func runConsoleBlocks(t *testing.T, path string) {
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	examples := regexp.MustCompile("(?m)^\\$ (.*)\n((?:[^$`].*\n)*)").FindAllStringSubmatch(string(page), -1)
	if len(examples) == 0 {
		t.Fatalf("%s has no examples", path)
	}
	s, like := startServer(t), winnowCommand(t)
	for _, example := range examples {
		shell := exec.Command("sh", "-c", "exec 2>&1; "+example[1])
		shell.Dir = like.Dir
		shell.Env = append(like.Environ(), "WINNOW_URL="+s.URL(), "PATH="+filepath.Dir(winnowBinary)+":"+os.Getenv("PATH"))
		want := regexp.MustCompile(" +").ReplaceAllString(regexp.QuoteMeta(example[2]), " +")
		want = "^" + strings.ReplaceAll(want, `\.\.\.`, ".*") + "$"
		if got := runCommand(t, shell); got.Code != 0 || !regexp.MustCompile(want).MatchString(got.Stdout) {
			t.Errorf("$ %s\nexit status %d, and printed\n%swant\n%s", example[1], got.Code, got.Stdout, example[2])
		}
	}
}

func TestCLIHelpVersionAndCompletion(t *testing.T) {
	t.Parallel()
	for _, command := range strings.Fields("serve check plan load dedup pack query bench migrate ping version") {
		if got := runWinnow(t, command, "--help"); got.Code != 0 || !strings.Contains(got.Stdout, "Examples:\n  winnow "+command) {
			t.Errorf("%s --help gave %+v", command, got)
		}
	}
	if got := runWinnow(t, "__complete", "load", "--col"); !strings.HasPrefix(got.Stdout, "--column\t") {
		t.Errorf("completion gave %+v", got)
	}
	version, ok := strings.CutPrefix(runWinnow(t, "version").Stdout, "winnow ")
	if info := startServer(t).Dial(2).Do("INFO", "server"); !ok || !strings.Contains(info, ":"+strings.TrimSpace(version)+`\r`) {
		t.Errorf("the version %q is not in %s", version, info)
	}
}

func TestCLIMistakesGetOneLine(t *testing.T) {
	t.Parallel()
	nobody := " --url redis://:secret@127.0.0.1:" + freePort(t)
	for line, cause := range map[string]string{
		"lod":                                "did you mean load?",
		"redis://:secret@host":               "takes flags only",
		"ping --colour":                      "unknown flag: --colour (see winnow ping --help)",
		"ping --url redis://:secret/1@host":  "--url: not a URL",
		"ping" + nobody:                      "connection refused",
		"plan --items 1M":                    "exactly two of",
		"plan --items 1,5M --error 1%":       "must be a whole number",
		"plan --items 1M --error NaN":        "must be a rate",
		"load":                               "needs the KEY",
		"load k none.txt" + nobody:           "none.txt: no such file",
		"load k --exact --column a" + nobody: "cannot go with --column",
		"dedup --capacity 9e18 --error 1e-9": "cannot make a filter",
		"dedup" + nobody:                     "--url needs --key",
		"dedup .":                            "is a directory",
		"bench --only nothing" + nobody:      "--only matches none",
		"bench --rounds 0" + nobody:          "--rounds must be",
		"check":                              "needs one DIR",
		"check nowhere":                      "nowhere",
	} {
		got := runWinnow(t, strings.Fields(line)...)
		got.failsWith(t, cause)
		if got.Stdout != "" || strings.Contains(got.Stderr, "secret") {
			t.Errorf("%s gave %+v", line, got)
		}
	}
}

func TestCLIPingWithAPassword(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--requirepass", "se/cret")
	runWinnow(t, "ping", "--url", "redis://:se%2Fcret@"+s.Addr).succeeds(t, "PONG\n")
	runWinnow(t, "ping", "--url", s.URL()).failsWith(t, "NOAUTH")
	runWinnow(t, "ping", "--url", "redis://:other@"+s.Addr).failsWith(t, "WRONGPASS")
	if got := runWinnow(t, "ping", "--alive", "--url", s.URL()); got.Code != 0 || !strings.HasPrefix(got.Stdout, "NOAUTH") {
		t.Errorf("got %+v", got)
	}
	local := winnowCommand(t, "ping")
	local.Env = append(local.Env, "WINNOW_PORT="+s.Port, "WINNOW_REQUIREPASS_FILE="+fileHolding(t, "password", "se/cret\n"))
	runCommand(t, local).succeeds(t, "PONG\n")
}

func TestCLIOverTLS(t *testing.T) {
	t.Parallel()
	cert, key := writeSelfSigned(t)
	port := freePort(t)
	startServer(t, "--tls-port", port, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	url := "rediss://127.0.0.1:" + port
	runWinnow(t, "ping", "--url", url).failsWith(t, "?cacert=FILE")
	runWinnow(t, "ping", "--url", url+"?cacert="+cert).failsWith(t, "127.0.0.1:"+port)
	pipeToWinnow(t, "a\nb\n", "load", "k", "--url", url+"?cacert="+cert+"&cert="+cert+"&key="+key).
		succeeds(t, "2 read, 2 new, 0 refused\n")
}

func TestCLIPingGivesUpOnASilentServer(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	runWinnow(t, "ping", "--alive", "--timeout", "50ms", "--url", silent.Addr().String()).failsWith(t, "no answer in time")
}

func TestCLIPlanTellsWhatTheServerTakes(t *testing.T) {
	t.Parallel()
	var answer struct {
		Filters []struct {
			Command string
			Bytes   int64
		}
	}
	got := runWinnow(t, "plan", "--memory", "2MB", "--error", "0.1%", "--json")
	if err := json.Unmarshal([]byte(got.Stdout), &answer); err != nil || len(answer.Filters) != 5 {
		t.Fatalf("got %+v, %v", got, err)
	}
	c := startServer(t).Dial(2)
	for _, f := range answer.Filters {
		c.Expect(`+"OK"`, strings.Fields(f.Command)...)
		c.Expect(fmt.Sprintf(":%d..%d", f.Bytes, f.Bytes+8192), "MEMORY", "USAGE", "key")
		c.Expect(":1", "DEL", "key")
		if f.Bytes > 2e6 || f.Bytes < 1.95e6 {
			t.Errorf("%s takes %d bytes of 2MB", f.Command, f.Bytes)
		}
	}
}

func TestCLILoadLosesNoLine(t *testing.T) {
	t.Parallel()
	s := startServer(t, "--requirepass", "pw")
	lines := numberedLines(30_000)
	file := fileHolding(t, "windows.txt", "\ufeff"+strings.ReplaceAll(lines, "\n", "\r\n"))
	pipeToWinnow(t, "item 7\nlast", "load", "k", file, "-", "--capacity", "40k", "--error", "1e-9", "--url", "redis://:pw@"+s.Addr+"/3").
		succeeds(t, "30002 read, 30001 new, 0 refused\n")
	c := s.Dial(2)
	c.Expect(`+"OK"`, "AUTH", "pw")
	c.Expect(`+"OK"`, "SELECT", "3")
	c.Expect("[ :40000 ]", "BF.INFO", "k", "CAPACITY")
	if found := c.Do(append([]string{"BF.MEXISTS", "k"}, strings.Split(lines+"last", "\n")...)...); strings.Count(found, ":1") != 30_001 {
		t.Errorf("found %d of the lines", strings.Count(found, ":1"))
	}
}

func TestCLILoadKindsAndRefusals(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	c := s.Dial(2)
	load := func(stdin string, args ...string) outcome {
		return pipeToWinnow(t, stdin, append([]string{"load", "--url", s.URL()}, args...)...)
	}
	load("a\nb\na\n", "counts", "--counting", "--error", "0.01%").succeeds(t, "3 read, 3 new, 0 refused\n")
	c.Expect(":2", "CF.COUNT", "counts", "a")
	load("a\n", "counts").failsWith(t, "is a counting filter")

	load("", "empty", "--capacity", "5k").succeeds(t, "0 read, 0 new, 0 refused\n")
	c.Expect("[ :5000 ]", "BF.INFO", "empty", "CAPACITY")

	c.Expect(`+"OK"`, "BF.RESERVE", "small", "1e-9", "10", "NONSCALING")
	full := load(numberedLines(10_000), "small")
	full.failsWith(t, "filter is full")
	if full.Stdout != "10000 read, 10 new, 9990 refused\n" {
		t.Errorf("got %+v", full)
	}

	table := fileHolding(t, "t.csv", "id,name\n1,ann\n")
	load("", "table", table).failsWith(t, "choose a --column")
	load("", "table", table, "--column", "email").failsWith(t, `t.csv: no column is named "email"`)
	c.Expect(":0", "EXISTS", "table")
}

func TestCLIDedupOutlastsARestart(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	cmd := winnowCommand(t, "dedup", "--key", "seen", "--capacity", "1k", "--url", s.URL())
	stdin, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	dedup := startProcess(t, cmd)
	_, _ = io.WriteString(stdin, "a\na\r\n\na\n")
	eventually(t, "the first lines", func() bool { return dedup.stdout.String() != "" })
	s.Restart()
	_, _ = io.WriteString(stdin, "\n\xff\na")
	_ = stdin.Close()
	dedup.Wait().succeeds(t, "a\na\r\n\n\xff\n")
}

func TestCLIBenchLeavesOnlyTheUsersKeys(t *testing.T) {
	heavy(t)
	first, second := startServer(t), startServer(t, "--requirepass", "pw")
	c := first.Dial(2)
	c.Expect(":1", "BF.ADD", "bench:mine", "x")
	got := runWinnow(t, "bench", "--url", first.URL(), "--url", "redis://:pw@"+second.Addr+"/2",
		"--only", "single|pipelined|transaction|bf-madd|bf-mexists", "--capacity", "20k", "--rounds", "1", "--time", "1ms")
	rows := regexp.MustCompile(`(?m)^[bc]f-\S+ +127\.0\.0\.1:\S+ +[1-9][\d,]* +\d+\.\d\d +0% +\d+\.\d\d$`).FindAllString(got.Stdout, -1)
	if got.Code != 0 || len(rows) != 2*12 {
		t.Errorf("got %d rows in %+v", len(rows), got)
	}
	c.Expect(`[ "bench:mine" ]`, "KEYS", "*")

	bench := startProcess(t, winnowCommand(t, "bench", "--url", first.URL(), "--only", "many-keys", "--time", "1m"))
	eventually(t, "the benchmark's keys", func() bool { return c.Do("DBSIZE") != ":1" })
	bench.Signal(syscall.SIGINT)
	bench.Wait().failsWith(t, "interrupted")
	c.Expect(`[ "bench:mine" ]`, "KEYS", "*")

	c.Expect(`+"OK"`, "CONFIG", "SET", "maxmemory", "10mb")
	runWinnow(t, "bench", "--url", first.URL(), "--only", "bf-madd").failsWith(t, "OOM")
	c.Expect(`[ "bench:mine" ]`, "KEYS", "*")
}
