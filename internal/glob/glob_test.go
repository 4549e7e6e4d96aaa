package glob

import (
	"errors"
	"strings"
	"testing"
)

func TestPatternsMatchAsInRedis(t *testing.T) {
	for _, c := range []struct{ pattern, yes, no string }{
		{"", "", "a"}, {"a?c", "a\x00c", "ac"}, {"a*a", "aa", "a"}, {"*ab*c", "aabbc", "acb"}, {"[a-c]x", "bx", "dx"},
		{"[c-a]", "b", "d"}, {"[^a]", "\xff", "a"}, {`\*`, "*", "a"}, {`[\]]`, "]", `\`}, {"[ab", "b", "["}, {`a\`, `a\`, "a"},
		{strings.Repeat("*a", 50_000) + "*b*", strings.Repeat("a", 50_000) + "b", strings.Repeat("a", 1<<20)},
	} {
		p, err := Compile(c.pattern)
		if err != nil || !p.Match(c.yes) || p.Match(c.no) {
			t.Errorf("%.20q should match %.20q and not %.20q (%v)", c.pattern, c.yes, c.no, err)
		}
	}
}

func TestPatternsPastALimitAreRefused(t *testing.T) {
	for pattern, want := range map[string]error{
		strings.Repeat("*", maxPattern+1):                                   ErrTooLong,
		"*" + strings.Repeat("a", maxRun+1) + "*":                           ErrRunTooLong,
		strings.Repeat("a", 2*maxRun) + "*" + strings.Repeat("a", 2*maxRun): nil,
	} {
		if _, err := Compile(pattern); !errors.Is(err, want) {
			t.Errorf("%.20q: %v, want %v", pattern, err, want)
		}
	}
}

// backtrack is the obvious way, which takes exponential time.
func backtrack(pattern, s string) bool {
	switch {
	case pattern == "":
		return s == ""
	case pattern[0] == '*':
		return backtrack(pattern[1:], s) || s != "" && backtrack(pattern, s[1:])
	}
	c, rest := cutClass(pattern)
	return s != "" && c.has(s[0]) && backtrack(rest, s[1:])
}

func FuzzMatch(f *testing.F) {
	f.Add("*a*[^b-d]?", "xaayz")
	f.Add("a*ab*b", "aab")
	f.Fuzz(func(t *testing.T, pattern, s string) {
		pattern, s = pattern[:min(len(pattern), 12)], s[:min(len(s), 10)]
		if p, err := Compile(pattern); err != nil || p.Match(s) != backtrack(pattern, s) {
			t.Errorf("%q against %q should give %v (%v)", pattern, s, backtrack(pattern, s), err)
		}
	})
}
