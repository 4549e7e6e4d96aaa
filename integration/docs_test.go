package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func forEachPage(t *testing.T, check func(t *testing.T, path string)) {
	paths, _ := filepath.Glob("../docs/*.md")
	for _, path := range append(paths, "../README.md") {
		t.Run(filepath.Base(path), func(t *testing.T) {
			t.Parallel()
			check(t, path)
		})
	}
}

// A pageLine is a line of Markdown. Inside a fenced block, fence is the line that opened it.
type pageLine struct {
	number      int
	text, fence string
}

func readPage(t *testing.T, path string) (lines []pageLine) {
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	fence, indent := "", ""
	for i, text := range strings.Split(string(page), "\n") {
		switch trimmed := strings.TrimSpace(text); {
		case !strings.HasPrefix(trimmed, "```"):
			lines = append(lines, pageLine{i + 1, strings.TrimPrefix(text, indent), fence})
		case fence == "":
			fence = trimmed
			indent, _, _ = strings.Cut(text, "`")
		default:
			fence, indent = "", ""
		}
	}
	return lines
}

// A shownCommand is a line "> COMMAND args" in a redis block, and the reply under it.
type shownCommand struct {
	line           int
	command, reply string
}

func shownCommands(t *testing.T, path string) (shown []shownCommand) {
	for _, line := range readPage(t, path) {
		switch command, isCommand := strings.CutPrefix(line.text, "> "); {
		case line.fence != "```redis" || line.text == "":
		case isCommand:
			shown = append(shown, shownCommand{line: line.number, command: command})
		case shown == nil:
			t.Fatalf("%s:%d: a redis block must start with \"> \"", path, line.number)
		default:
			shown[len(shown)-1].reply += line.text + "\n"
		}
	}
	return shown
}

// The redis blocks of a page run in order on one empty server. In a reply, ... stands for any text.
func TestDocsCommandsAnswerAsShown(t *testing.T) {
	t.Parallel()
	forEachPage(t, func(t *testing.T, path string) {
		shown := shownCommands(t, path)
		if shown == nil {
			return
		}
		c := startServer(t).Dial(2)
		for _, s := range shown {
			want := regexp.MustCompile(`(?s)\A` + strings.ReplaceAll(regexp.QuoteMeta(s.reply), `\.\.\.`, `.*`) + `\z`)
			if got := asRedisCLIPrints(c.Do(splitCommand(t, s.command)...)); !want.MatchString(got) {
				t.Errorf("%s:%d: %s\nthe page shows:\n%sthe server says:\n%s", path, s.line, s.command, s.reply, got)
			}
		}
	})
}

// asRedisCLIPrints lets the docs be tested without redis-cli.
func asRedisCLIPrints(reply string) string {
	lines, _ := printedLines(replyToken.FindAllString(reply, -1))
	return strings.Join(lines, "\n") + "\n"
}

// printedLines prints the first value of tokens.
func printedLines(tokens []string) (lines, rest []string) {
	if tokens[0] != "[" {
		return []string{printedScalar(tokens[0])}, tokens[1:]
	}
	var items [][]string
	for rest = tokens[1:]; rest[0] != "]"; {
		var item []string
		item, rest = printedLines(rest)
		items = append(items, item)
	}
	if items == nil {
		return []string{"(empty array)"}, rest[1:]
	}
	for i, item := range items {
		margin := fmt.Sprintf("%*d) ", len(strconv.Itoa(len(items))), i+1)
		for _, line := range item {
			lines, margin = append(lines, margin+line), strings.Repeat(" ", len(margin))
		}
	}
	return lines, rest[1:]
}

func printedScalar(token string) string {
	text, _ := strconv.Unquote(strings.TrimLeft(token, "+-"))
	switch token[0] {
	case ':':
		return "(integer) " + token[1:]
	case '+':
		return text
	case '-':
		return "(error) " + text
	case '"':
		var quoted strings.Builder
		for i := range len(text) { // byte by byte, as redis-cli knows no UTF-8
			one := strconv.Quote(text[i : i+1])
			quoted.WriteString(one[1 : len(one)-1])
		}
		return `"` + quoted.String() + `"`
	}
	return "(nil)"
}

func TestDocsRepliesArePrintedAsRedisCLIDoes(t *testing.T) {
	t.Parallel()
	s := serverWithEveryType(t)
	for _, line := range []string{"PING", `ECHO "é \"\n"`, "NOSUCH", "KEYS none", "CLIENT GETNAME", "CF.INFO cf", "COMMAND DOCS bf.add"} {
		args := splitCommand(t, line)
		want := runCommand(t, redisCLI(t, s, append([]string{"--no-raw"}, args...)...)).Stdout
		if got := asRedisCLIPrints(s.Dial(2).Do(args...)); got != want {
			t.Errorf("%s:\n%sbut redis-cli prints:\n%s", line, got, want)
		}
	}
}

var (
	markdownLink = regexp.MustCompile(`\]\(([^)#:\s]*)(?:#([^)\s]*))?\)`)
	inlineCode   = regexp.MustCompile("`[^`]*`")
	notInAnchor  = regexp.MustCompile(`[^\pL\pN _-]`)
)

func TestDocsLinksResolve(t *testing.T) {
	t.Parallel()
	forEachPage(t, func(t *testing.T, path string) {
		for _, line := range readPage(t, path) {
			for _, link := range markdownLink.FindAllStringSubmatch(inlineCode.ReplaceAllString(line.text, ""), -1) {
				if line.fence == "" && !linkResolves(t, path, link[1], link[2]) {
					t.Errorf("%s:%d: broken link %s", path, line.number, link[0][1:])
				}
			}
		}
	})
}

func linkResolves(t *testing.T, page, file, anchor string) bool {
	if file != "" {
		page = filepath.Join(filepath.Dir(page), file)
	}
	if _, err := os.Stat(page); err != nil || anchor == "" || filepath.Ext(page) != ".md" {
		return err == nil
	}
	return slices.ContainsFunc(readPage(t, page), func(line pageLine) bool {
		heading := notInAnchor.ReplaceAllString(strings.ToLower(strings.TrimLeft(line.text, "# ")), "")
		return line.fence == "" && strings.HasPrefix(line.text, "#") && strings.ReplaceAll(heading, " ", "-") == anchor
	})
}
