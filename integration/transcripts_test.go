package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

// A transcriptStep is a command and its reply; want3 is empty unless RESP3 differs.
type transcriptStep struct {
	line        int
	args        []string
	want, want3 string
}

func TestTranscripts(t *testing.T) {
	t.Parallel()
	paths, _ := filepath.Glob("testdata/transcripts/*.txt")
	if len(paths) == 0 {
		t.Fatal("no transcripts")
	}
	for _, path := range paths {
		for _, protocol := range []int{2, 3} {
			t.Run(fmt.Sprintf("%s/RESP%d", filepath.Base(path), protocol), func(t *testing.T) {
				t.Parallel()
				playTranscript(t, path, protocol)
			})
		}
	}
}

func playTranscript(t *testing.T, path string, protocol int) {
	c := startServer(t).Dial(protocol)
	for _, step := range readTranscript(t, path) {
		if protocol == 3 && step.want3 != "" {
			step.want = step.want3
		}
		if got := c.Do(step.args...); !replyMatches(step.want, got) {
			t.Errorf("%s:%d: %.40q\nwanted %s\ngot    %s", path, step.line, step.args, step.want, got)
		}
	}
}

func readTranscript(t *testing.T, path string) (steps []transcriptStep) {
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	for i, line := range strings.Split(string(text), "\n") {
		mark, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch last := len(steps) - 1; {
		case mark == "" || mark[0] == '#':
		case mark == ">" && rest != "":
			steps = append(steps, transcriptStep{line: i + 1, args: splitCommand(t, rest)})
		case mark == "<" && last >= 0 && steps[last].want == "":
			steps[last].want = rest
		case mark == "<3" && last >= 0 && steps[last].want3 == "":
			steps[last].want3 = rest
		default:
			t.Fatalf("%s:%d: unexpected %q", path, i+1, line)
		}
	}
	if len(steps) == 0 {
		t.Fatalf("%s: no commands", path)
	}
	return steps
}

// splitCommand splits a line at spaces. Quoted arguments use Go's escapes.
func splitCommand(t testing.TB, line string) []string {
	t.Helper()
	args := replyToken.FindAllString(line, -1)
	for i, arg := range args {
		if strings.Contains(arg, `"`) {
			var err error
			if args[i], err = strconv.Unquote(arg); err != nil {
				t.Fatalf("badly quoted argument %s in %s", arg, line)
			}
		}
	}
	return args
}

func TestReplyMatches(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ pattern, fits, differs string }{
		{`:1`, `:1`, `#t`},
		{`:*`, `:-7`, `"7"`},
		{`:10..20`, `:20`, `:21`},
		{`-"ERR bad"*`, `-"ERR bad value"`, `-"ERR good"`},
		{`[ * :2 ]`, `[ { "a ]" [ :1 ] } :2 ]`, `[ :2 ]`},
		{`[ :1 ]`, `[ :1 ]`, `[ :1 :1 ]`},
	} {
		if !replyMatches(c.pattern, c.fits) || replyMatches(c.pattern, c.differs) || replyMatches("", c.fits) {
			t.Errorf("%s must match %s and not %s", c.pattern, c.fits, c.differs)
		}
	}
}
