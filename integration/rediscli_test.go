package integration

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/creack/pty"
)

func redisCLI(t *testing.T, s *instance, args ...string) *exec.Cmd {
	cmd := exec.Command(needProgram(t, "redis-cli"), append([]string{"-p", s.Port}, args...)...)
	cmd.Env = []string{"TERM=xterm", "HOME=" + t.TempDir()}
	return cmd
}

// expectToolOutput requires a clean exit, silence on standard error, and output that fits every pattern.
func expectToolOutput(t *testing.T, cmd *exec.Cmd, patterns ...string) {
	t.Helper()
	r := runCommand(t, cmd)
	if r.Code != 0 || r.Stderr != "" {
		t.Errorf("%v: exit code %d, standard error %q", cmd.Args, r.Code, r.Stderr)
	}
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(r.Stdout) {
			t.Errorf("%v printed nothing like %s:\n%s", cmd.Args, pattern, r.Stdout)
		}
	}
}

// A terminal is the screen and keyboard of a running program.
type terminal struct {
	t        *testing.T
	keyboard *os.File
	screen   sharedText
}

func startInTerminal(t *testing.T, cmd *exec.Cmd) *terminal {
	outer, inner, err := pty.Open()
	if err == nil {
		err = pty.Setsize(outer, &pty.Winsize{Rows: 50, Cols: 250})
	}
	if err != nil {
		t.Fatal(err)
	}
	defer inner.Close()
	tty := &terminal{t: t, keyboard: outer}
	t.Cleanup(func() {
		_ = outer.Close()
		if t.Failed() {
			t.Logf("the screen: %q", tty.screen.String())
		}
	})
	cmd.Stdin, cmd.Stdout, cmd.Stderr = inner, inner, inner
	startProcess(t, cmd)
	go func() { _, _ = io.Copy(&tty.screen, outer) }()
	return tty
}

func (tty *terminal) typeAndAwait(keys, pattern string) {
	tty.t.Helper()
	if _, err := tty.keyboard.WriteString(keys); err != nil {
		tty.t.Fatal(err)
	}
	want := regexp.MustCompile(pattern)
	eventually(tty.t, pattern+" on the screen", func() bool { return want.MatchString(tty.screen.String()) })
}

func TestRedisCLIHintsAndHelp(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"-2", "-3"} {
		s := startServer(t)
		tty := startInTerminal(t, redisCLI(t, s, protocol))
		tty.typeAndAwait("", s.Addr+"> ")
		tty.typeAndAwait("BF.RESERVE ", `key error_rate capacity .*\[WINDOW.seconds\]`)
		tty.typeAndAwait("k 0.01 100\r", `(?s)OK\r\n.*> `)
		tty.typeAndAwait("help cf.del\r", `CF.DEL\S* \S*key item\S*\s+\S*summary:\S* \w+`)
	}
}

func serverWithEveryType(t *testing.T) *instance {
	s := startServer(t)
	c := s.Dial(2)
	for _, line := range []string{
		"BF.RESERVE big 0.01 1000000", "BF.ADD small a", "CF.ADD cf a", "CMS.INITBYDIM cms 10 2",
		"TOPK.RESERVE top 3", "PFADD hll a", "TDIGEST.CREATE td",
	} {
		if got := c.Do(strings.Fields(line)...); got[0] == '-' {
			t.Fatalf("%s: %s", line, got)
		}
	}
	return s
}

func TestRedisCLIModes(t *testing.T) {
	t.Parallel()
	s := serverWithEveryType(t)
	keys := strings.Fields(runCommand(t, redisCLI(t, s, "--scan", "--count", "2")).Stdout)
	slices.Sort(keys)
	if !slices.Equal(keys, []string{"big", "cf", "cms", "hll", "small", "td", "top"}) {
		t.Errorf("--scan listed %v", keys)
	}
	expectToolOutput(t, redisCLI(t, s, "--scan", "--pattern", "s*"), `\Asmall\n\z`)
	expectToolOutput(t, redisCLI(t, s, "--bigkeys"), "Sampled 7 keys", "^2 MBbloom--s with", `Biggest +string found "hll"`)
	expectToolOutput(t, redisCLI(t, s, "--memkeys"), "Sampled 7 keys", `Biggest MBbloom-- found "big" has 1\d{6} bytes`)
	expectToolOutput(t, redisCLI(t, s, "--latency", "-i", "0.1"), `^\d+ \d+ [\d.]+ [1-9]\d*$`)
	startInTerminal(t, redisCLI(t, s, "--stat", "-i", "0.1")).typeAndAwait("", `\n7 +1\.\d\dM +[1-9]\d* +0 +\d+ \(\+[1-9]\d*\) +[1-9]`)
}

func TestRedisCLIPipe(t *testing.T) {
	t.Parallel()
	s := startServer(t)
	var input strings.Builder
	for i := range 10000 {
		fmt.Fprintf(&input, "CF.ADD k inline%d\n%s", i, encodeCommand("CF.ADD", "k", "framed"))
	}
	cmd := redisCLI(t, s, "--pipe")
	cmd.Stdin = strings.NewReader(input.String())
	expectToolOutput(t, cmd, "^errors: 0, replies: 20000$")
	s.Dial(2).Expect(":10000..10010", "CF.COUNT", "k", "framed")
}

func TestRedisBenchmark(t *testing.T) {
	t.Parallel()
	benchmark, s := needProgram(t, "redis-benchmark"), startServer(t)
	args := strings.Fields("-c 4 -n 4000 -P 8 -r 100 -q -p " + s.Port + " BF.ADD k item:__rand_int__")
	expectToolOutput(t, exec.Command(benchmark, args...), `BF.ADD k item:__rand_int__: \S+ requests per second`)
	s.Dial(2).Expect(":95..100", "BF.CARD", "k")
}
