package commands

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"winnow/commands/internal/syntax"
)

var updateReference = flag.Bool("update", false, "rewrite docs/commands.md")

const referenceIntro = `# Commands

<!-- Generated from the command catalog: go test ./commands -run Reference -update -->

Replies are those of Redis 8.8 with RedisBloom 8.8, on RESP2 and RESP3.
[Filters](filters.md) explains the options, and [compatibility](compatibility.md) lists the differences.
`

func reference() string {
	var page strings.Builder
	page.WriteString(referenceIntro)
	for _, f := range append(families(), sentinelFamily(), clusterFamily()) {
		fmt.Fprintf(&page, "\n## %s\n\n| Command | What it does |\n|---|---|\n", f.title)
		for _, top := range f.commands {
			for _, cmd := range append([]command{top}, top.subcommands...) {
				if (cmd.run != nil || cmd.each != nil) && !strings.HasSuffix(cmd.name, "|help") {
					fmt.Fprintf(&page, "| `%s` | %s |\n", strings.ReplaceAll(cmd.usage(), "|", `\|`), cmd.summary)
				}
			}
		}
	}
	return page.String()
}

func TestReferenceIsCurrent(t *testing.T) {
	const path = "../docs/commands.md"
	if *updateReference {
		if err := os.WriteFile(path, []byte(reference()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if page, err := os.ReadFile(path); err != nil || string(page) != reference() {
		t.Errorf("%s is stale (%v): run go test ./commands -run Reference -update", path, err)
	}
}

// leastArguments counts the words that a line of syntax requires.
func leastArguments(args []syntax.Argument) (n int) {
	for _, a := range args {
		switch {
		case a.Optional:
			continue
		case a.Type == "oneof":
			n += leastArguments(a.Arguments[:1])
		case a.Type == "block":
			n += leastArguments(a.Arguments)
		case a.Type != "pure-token":
			n++
		}
		if a.Token != "" {
			n++
		}
	}
	return n
}

func TestEachCommandsFlagsKeysAndSyntaxAgree(t *testing.T) {
	ofMember := newCatalog()
	ofMember.addFamily(sentinelFamily())
	ofMember.addFamily(clusterFamily())
	for _, cmd := range ofMember.all {
		if cmd.summary == "" || len(cmd.name) > maxNameLength {
			t.Errorf("%s has no summary, or too long a name", cmd.name)
		}
		if cmd.each != nil && (cmd.arity != 3 || cmd.keys != oneKey) {
			t.Errorf("%s cannot be batched", cmd.name)
		}
		if cmd.is(quick) && (cmd.keys.first != 1 || cmd.is(locksAll|scans|setsSession|neverQueued)) {
			t.Errorf("%s cannot be part of a batch", cmd.name)
		}
		if cmd.keys.first > 0 && !cmd.is(reads|writes) && cmd.name != "watch" {
			t.Errorf("%s has keys and would take no lock", cmd.name)
		}
		words := 1 + strings.Count(cmd.name, "|") + leastArguments(syntax.Parse(cmd.syntax))
		if cmd.subcommands == nil && cmd.name != "client|kill" && words != max(cmd.arity, -cmd.arity) {
			t.Errorf("%s has arity %d and its syntax needs %d words", cmd.name, cmd.arity, words)
		}
	}
}
