package syntax

import (
	"strings"
	"testing"
)

func show(args []Argument) string {
	var parts []string
	for _, a := range args {
		text := strings.TrimPrefix(a.Token+":"+a.Type, ":")
		if a.Arguments != nil {
			text += "(" + show(a.Arguments) + ")"
		}
		for mark, set := range []bool{a.Optional, a.Multiple, a.MultipleToken} {
			if set {
				text += "?+!"[mark : mark+1]
			}
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, " ")
}

var lines = map[string]string{
	"":                    "",
	"key item [item ...]": "key string+",
	"key item increment [item increment ...]": "key block(string integer)+",
	"[section [section ...]]":                 "string?+",
	"[NOCREATE] ITEMS item [item ...]":        "NOCREATE:pure-token? ITEMS:string+",
	"[EX seconds|PX milliseconds]":            "oneof(EX:integer PX:integer)?",
	"[KIND <CUCKOO|BLOOM>] error_rate":        "KIND:oneof(CUCKOO:pure-token BLOOM:pure-token)? double",
	"[PREFIX prefix [PREFIX prefix ...]]":     "PREFIX:string?+!",
	"[AUTH username password]":                "block(AUTH:string string)?",
}

func TestSyntaxLinesParseIntoArguments(t *testing.T) {
	for line, want := range lines {
		if got := show(Parse(line)); got != want {
			t.Errorf("%s: %s, want %s", line, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for line := range lines {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		for _, a := range Parse(line) {
			if a.Type == "" {
				t.Errorf("%q has an argument without a type", line)
			}
		}
	})
}
