// Package glob matches keys against Redis's patterns: * ? [abc] [^a-z] and \x.
// It works on bytes and, unlike path.Match, treats no pattern as malformed.
package glob

import (
	"errors"
	"strings"
)

// Limits that keep the cost of a match within a constant times the length of the key.
const (
	maxPattern = 1 << 20
	maxRun     = 256 // characters between two stars
)

// Refusals of a pattern.
var (
	ErrTooLong    = errors.New("a pattern may be at most 1 MiB")
	ErrRunTooLong = errors.New("a pattern may have at most 256 characters between two stars")
)

// A class is the set of bytes that one character of a pattern matches.
type class [4]uint64

func (c *class) has(b byte) bool { return c[b/64]>>(b%64)&1 != 0 }

func (c *class) add(from, to byte) {
	for b := int(min(from, to)); b <= int(max(from, to)); b++ {
		c[b/64] |= 1 << (b % 64)
	}
}

// A Pattern is the runs of characters that stars separate.
type Pattern struct{ runs [][]class }

// Memory returns about how many bytes Compile takes for a pattern of that length.
func Memory(length int) int {
	const perCharacter = 64 // a class, in a slice that grows as it fills
	if length > maxPattern {
		return length
	}
	return perCharacter * length
}

// Compile reads a pattern.
func Compile(text string) (Pattern, error) {
	if len(text) > maxPattern {
		return Pattern{}, ErrTooLong
	}
	var p Pattern
	var run []class
	for text != "" {
		if text[0] != '*' {
			var c class
			c, text = cutClass(text)
			run = append(run, c)
			continue
		}
		if len(p.runs) > 0 && len(run) > maxRun {
			return Pattern{}, ErrRunTooLong
		}
		p.runs = append(p.runs, run)
		run = nil
		text = strings.TrimLeft(text, "*")
	}
	p.runs = append(p.runs, run)
	return p, nil
}

func cutClass(text string) (c class, rest string) {
	switch {
	case text[0] == '?':
		return c.negated(), text[1:]
	case text[0] == '[':
		return cutBrackets(text[1:])
	case text[0] == '\\' && len(text) > 1:
		text = text[1:]
	}
	c.add(text[0], text[0])
	return c, text[1:]
}

func (c *class) negated() class { return class{^c[0], ^c[1], ^c[2], ^c[3]} }

func cutBrackets(text string) (c class, rest string) {
	text, negate := strings.CutPrefix(text, "^")
	for text != "" && text[0] != ']' {
		switch {
		case text[0] == '\\' && len(text) > 1:
			c.add(text[1], text[1])
			text = text[2:]
		case len(text) > 2 && text[1] == '-':
			c.add(text[0], text[2])
			text = text[3:]
		default:
			c.add(text[0], text[0])
			text = text[1:]
		}
	}
	if negate {
		c = c.negated()
	}
	return c, strings.TrimPrefix(text, "]")
}

// Match reports whether the whole of s fits the pattern.
func (p Pattern) Match(s string) bool { return match(p, s) }

// MatchBytes is Match without a copy of b.
func (p Pattern) MatchBytes(b []byte) bool { return match(p, b) }

// match does not backtrack, since taking the earliest place for each run never loses a match.
func match[T string | []byte](p Pattern, s T) bool {
	first, last := p.runs[0], p.runs[len(p.runs)-1]
	if len(p.runs) == 1 {
		return len(s) == len(first) && starts(s, first)
	}
	if len(s) < len(first)+len(last) || !starts(s, first) || !starts(s[len(s)-len(last):], last) {
		return false
	}
	s = s[len(first) : len(s)-len(last)]
	for _, run := range p.runs[1 : len(p.runs)-1] {
		for ; !starts(s, run); s = s[1:] {
			if len(s) <= len(run) {
				return false
			}
		}
		s = s[len(run):]
	}
	return true
}

func starts[T string | []byte](s T, run []class) bool {
	if len(s) < len(run) {
		return false
	}
	for i := range run {
		if !run[i].has(s[i]) {
			return false
		}
	}
	return true
}
