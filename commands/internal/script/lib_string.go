package script

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

func stringFunctions() functions {
	return functions{
		"byte": stringByte, "char": stringChar, "format": stringFormat, "rep": stringRep, "sub": stringSub,
		"find": stringFind, "match": stringMatch, "gmatch": stringGmatch, "gsub": stringGsub,
		"len":     func(m *Machine) int { return m.results(lua.LNumber(len(m.stringAt(1)))) },
		"lower":   rewrite(func(text []byte) { changeCase(text, 'A') }),
		"upper":   rewrite(func(text []byte) { changeCase(text, 'a') }),
		"reverse": rewrite(slices.Reverse[[]byte]),
	}
}

// rewrite returns a function that changes a copy of its argument.
func rewrite(change func(text []byte)) function {
	return func(m *Machine) int {
		b := buffer{m: m}
		b.add(m.stringAt(1))
		change(b.bytes)
		return m.results(b.value())
	}
}

// changeCase changes the 26 letters that start at a.
func changeCase(text []byte, a byte) {
	for i, c := range text {
		if c-a < 26 {
			text[i] = c ^ ('a' - 'A')
		}
	}
}

// fromStart returns a position that may count back from the end as one that counts from 1.
func fromStart(position, length int) int {
	if position < 0 {
		return max(length+position+1, 0)
	}
	return position
}

func substring(s string, first, last int) string {
	first = max(fromStart(first, len(s)), 1)
	last = min(fromStart(last, len(s)), len(s))
	if first > last {
		return ""
	}
	return s[first-1 : last]
}

func stringSub(m *Machine) int {
	return m.results(m.newString(substring(m.stringAt(1), m.intAt(2), m.intOr(3, -1))))
}

func stringByte(m *Machine) int {
	first := m.intOr(2, 1)
	part := substring(m.stringAt(1), first, m.intOr(3, first))
	m.checkStack(len(part), "string slice too long")
	for i := range len(part) {
		m.vm.Push(lua.LNumber(part[i]))
	}
	return len(part)
}

func stringChar(m *Machine) int {
	text := make([]byte, m.vm.GetTop())
	for i := range text {
		m.checkAlarm()
		code := m.intAt(i + 1)
		if code < 0 || code > 255 {
			m.badArgument(i+1, "invalid value")
		}
		text[i] = byte(code)
	}
	return m.results(m.newBytes(text))
}

func stringRep(m *Machine) int {
	s, count := m.stringAt(1), max(m.intAt(2), 0)
	m.charge(stringSize + len(s)*count)
	return m.results(lua.LString(strings.Repeat(s, count)))
}

// conversion matches what follows a % in a format: flags, width, precision and letter.
var conversion = regexp.MustCompile(`^([-+ #0]{0,5})([0-9]{0,2})(\.[0-9]{0,2})?([cdiouxXeEfgGqs%])`)

func stringFormat(m *Machine) int {
	format := m.stringAt(1)
	b := buffer{m: m}
	for n := 2; ; {
		m.checkAlarm()
		plain, rest, found := strings.Cut(format, "%")
		b.add(plain)
		if !found {
			return m.results(b.value())
		}
		parts := conversion.FindStringSubmatch(clip(rest, 16))
		if parts == nil {
			m.raise("invalid option '%%%s' to 'format'", clip(rest, 1))
		}
		format = rest[len(parts[0]):]
		spec := formatSpec{flags: parts[1], width: parts[2], precision: parts[3], letter: parts[4]}
		if spec.letter == "%" {
			b.add("%")
			continue
		}
		spec.write(&b, n)
		n++
	}
}

// A formatSpec is one conversion of C's printf. precision has its point.
type formatSpec struct{ flags, width, precision, letter string }

// write formats argument n.
func (f formatSpec) write(b *buffer, n int) {
	m := b.m
	switch f.letter {
	case "d", "i":
		b.add(fmt.Sprintf(f.verb("d"), truncate(m.numberAt(n))))
	case "o", "u", "x", "X":
		x := m.numberAt(n)
		unsigned := uint64(truncate(x))
		if x >= 1<<63 && x < 1<<64 {
			unsigned = uint64(x)
		}
		b.add(fmt.Sprintf(f.verb(strings.ReplaceAll(f.letter, "u", "d")), unsigned))
	case "c":
		f.pad(b, string([]byte{byte(m.intAt(n))}))
	case "q":
		writeQuoted(b, m.stringAt(n))
	case "s":
		text := m.stringAt(n)
		if f.precision != "" {
			most, _ := strconv.Atoi(f.precision[1:])
			text = clip(text, most)
		}
		f.pad(b, text)
	default:
		x := m.numberAt(n)
		if text, ok := nonFiniteText(x); ok {
			f.pad(b, text)
			return
		}
		if f.precision == "" {
			f.precision = ".6"
		}
		b.add(fmt.Sprintf(f.verb(f.letter), x))
	}
}

func (f formatSpec) verb(letter string) string { return "%" + f.flags + f.width + f.precision + letter }

// pad fills the width with spaces. It counts bytes, where Go's printf would count characters.
func (f formatSpec) pad(b *buffer, text string) {
	width, _ := strconv.Atoi(f.width)
	padding := strings.Repeat(" ", max(width-len(text), 0))
	if strings.Contains(f.flags, "-") {
		b.add(text)
		b.add(padding)
	} else {
		b.add(padding)
		b.add(text)
	}
}

var luaEscapes = [256]string{'"': `\"`, '\\': `\\`, '\n': "\\\n", '\r': `\r`, 0: `\000`}

func writeQuoted(b *buffer, text string) { writeEscaped(b, text, &luaEscapes) }

// writeEscaped writes text in quotes, and replaces each byte that has an escape.
func writeEscaped(b *buffer, text string, escapes *[256]string) {
	b.add(`"`)
	start := 0
	for i := range len(text) {
		if escape := escapes[text[i]]; escape != "" {
			b.m.checkAlarm()
			b.add(text[start:i])
			b.add(escape)
			start = i + 1
		}
	}
	b.add(text[start:])
	b.add(`"`)
}
