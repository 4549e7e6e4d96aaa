// Package syntax turns a command's line of syntax, as a manual prints it, into
// the tree of arguments that COMMAND DOCS answers and redis-cli shows as hints.
//
//	name            a value          KEYWORD name    a value after a keyword
//	[x]             optional         KEYWORD         a keyword alone
//	a|b             one of them      <x y>           a group
//	x [x ...]       one or more
package syntax

import (
	"regexp"
	"slices"
	"strings"
)

// An Argument is a value, a keyword, or a group of arguments.
type Argument struct {
	Name, Type, Token  string
	Optional, Multiple bool
	MultipleToken      bool // the token is repeated with each value
	Arguments          []Argument
}

var (
	tokens = regexp.MustCompile(`\.\.\.|[\[\]<>|]|[^\s\[\]<>|]+`)

	keyNames     = []string{"key", "newkey", "source", "destination", "sourcekey", "destkey"}
	integerNames = []string{
		"capacity", "expansion", "seconds", "milliseconds", "seed", "bucketsize", "maxiterations", "iterator", "index", "count",
		"cursor", "id", "protover", "width", "depth", "increment", "numkeys", "weight", "k", "compression", "rank",
	}
	doubleNames = []string{"error_rate", "error", "probability", "decay", "quantile"}
)

// Parse reads a line of syntax. The lines are part of the program, so it checks nothing.
func Parse(line string) []Argument {
	p := parser{tokens.FindAllString(line, -1)}
	return p.sequence()
}

type parser struct{ rest []string }

func (p *parser) peek() string {
	if len(p.rest) == 0 {
		return ""
	}
	return p.rest[0]
}

func (p *parser) take() string {
	token := p.peek()
	p.rest = p.rest[min(1, len(p.rest)):]
	return token
}

func (p *parser) sequence() (args []Argument) {
	for !slices.Contains([]string{"", "]", ">", "|", "..."}, p.peek()) {
		if p.peek() == "[" {
			args = p.optional(args)
		} else {
			args = append(args, p.required())
		}
	}
	return args
}

func (p *parser) required() Argument {
	word := p.take()
	switch {
	case word == "<":
		defer p.take()
		return p.choice()
	case word != strings.ToUpper(word):
		return Argument{Name: word, Type: typeOf(word)}
	case p.peek() == "<" || p.peek() != strings.ToUpper(p.peek()):
		a := p.required()
		a.Token = word
		return a
	}
	return Argument{Name: strings.ToLower(word), Type: "pure-token", Token: word}
}

// optional reads [x] and appends it, or reads [x ...] and marks the x before it as repeatable.
func (p *parser) optional(args []Argument) []Argument {
	p.take()
	a := p.choice()
	if p.take() != "..." {
		a.Optional = true
		return append(args, a)
	}
	p.take()
	width := 1
	if a.Type == "block" {
		width = len(a.Arguments)
	}
	if len(args) < width {
		a.Optional, a.Multiple = true, true
		return append(args, a)
	}
	first := group("block", slices.Clone(args[len(args)-width:]))
	first.Multiple, first.MultipleToken = true, a.Token != ""
	return append(args[:len(args)-width], first)
}

func (p *parser) choice() Argument {
	options := []Argument{group("block", p.sequence())}
	for p.peek() == "|" {
		p.take()
		options = append(options, group("block", p.sequence()))
	}
	return group("oneof", options)
}

func group(kind string, args []Argument) Argument {
	if len(args) == 1 {
		return args[0]
	}
	return Argument{Name: kind, Type: kind, Arguments: args}
}

func typeOf(name string) string {
	switch {
	case slices.Contains(keyNames, name):
		return "key"
	case slices.Contains(integerNames, name):
		return "integer"
	case slices.Contains(doubleNames, name):
		return "double"
	case name == "pattern":
		return "pattern"
	case strings.HasPrefix(name, "unix-time"):
		return "unix-time"
	}
	return "string"
}
