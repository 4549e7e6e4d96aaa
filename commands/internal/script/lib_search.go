package script

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// This file has the functions of the string library that take a pattern.

// searchStart returns the offset that the third argument asks a search to start from.
func (m *Machine) searchStart(text string) int {
	return min(max(fromStart(m.intOr(3, 1), len(text))-1, 0), len(text))
}

func stringFind(m *Machine) int {
	text, pattern := m.stringAt(1), m.stringAt(2)
	from := m.searchStart(text)
	if lua.LVAsBool(m.vm.Get(4)) || !strings.ContainsAny(pattern, "^$*+?.([%-") {
		start := m.findPlain(text, pattern, from)
		if start < 0 {
			return m.results(lua.LNil)
		}
		return m.results(lua.LNumber(start+1), lua.LNumber(start+len(pattern)))
	}
	p := newMatcher(m, text, pattern)
	if !p.search(from) {
		return m.results(lua.LNil)
	}
	m.results(lua.LNumber(p.start+1), lua.LNumber(p.end))
	for i := range p.count {
		m.vm.Push(p.captured(i))
	}
	return 2 + p.count
}

// findPlain looks for the start of a long needle first, so that no one step takes long.
func (m *Machine) findPlain(text, needle string, from int) int {
	for {
		m.checkAlarm()
		offset := strings.Index(text[from:], clip(needle, 32))
		if offset < 0 {
			return -1
		}
		from += offset
		if strings.HasPrefix(text[from:], needle) {
			return from
		}
		from++
	}
}

func stringMatch(m *Machine) int {
	p := newMatcher(m, m.stringAt(1), m.stringAt(2))
	if !p.search(m.searchStart(p.text)) {
		return m.results(lua.LNil)
	}
	return p.pushCaptures()
}

func stringGmatch(m *Machine) int {
	text, pattern := m.stringAt(1), m.stringAt(2)
	from := 0
	m.charge(2*functionSize + 2*upvalueSize)
	return m.results(m.wrap(func(m *Machine) int {
		p := matcher{m: m, text: text, pattern: pattern} // here ^ is no anchor
		if !p.search(from) {
			return 0
		}
		from = max(p.end, p.start+1)
		return p.pushCaptures()
	}, lua.LString(text), lua.LString(pattern)))
}

func stringGsub(m *Machine) int {
	p := newMatcher(m, m.stringAt(1), m.stringAt(2))
	replacement := m.vm.Get(3)
	if kind := replacement.Type(); kind != lua.LTTable && kind != lua.LTFunction {
		replacement = lua.LString(m.stringAt(3))
	}
	most := m.intOr(4, len(p.text)+1)
	if p.anchored {
		most = min(most, 1)
	}
	b := buffer{m: m}
	count, copied := 0, 0
	for from := 0; count < most && p.search(from); from = max(p.end, p.start+1) {
		b.add(p.text[copied:p.start])
		if template, ok := replacement.(lua.LString); ok {
			p.expand(&b, string(template))
		} else {
			b.add(p.lookUp(replacement))
		}
		copied = p.end
		count++
	}
	b.add(p.text[copied:])
	return m.results(b.value(), lua.LNumber(count))
}

// expand writes a replacement in which %1 stands for the first capture, and %0 for the match.
func (p *matcher) expand(b *buffer, template string) {
	for {
		p.m.checkAlarm()
		plain, rest, _ := strings.Cut(template, "%")
		b.add(plain)
		switch {
		case rest == "":
			return
		case rest[0] == '0':
			b.add(p.text[p.start:p.end])
		case isDigit(rest[0]):
			b.add(p.capturedText(int(rest[0] - '1')))
		default:
			b.add(rest[:1])
		}
		template = rest[1:]
	}
}

// lookUp returns what a table or a function replaces the match with.
func (p *matcher) lookUp(replacement lua.LValue) string {
	m := p.m
	held := m.memory.held
	var v lua.LValue
	if replacement.Type() == lua.LTTable {
		v = m.vm.GetTable(replacement, p.captured(0))
	} else {
		m.vm.Push(replacement)
		m.vm.Call(p.pushCaptures(), 1)
		v = m.vm.Get(-1)
		m.vm.Pop(1)
	}
	m.memory.held = held
	if !lua.LVAsBool(v) {
		return p.text[p.start:p.end]
	}
	text, ok := asString(v)
	if !ok {
		m.raise("invalid replacement value (a %s)", v.Type())
	}
	return text
}

// pushCaptures pushes the captures, or the match if the pattern has none, and returns how many.
func (p *matcher) pushCaptures() int {
	count := max(p.count, 1)
	for i := range count {
		p.m.vm.Push(p.captured(i))
	}
	return count
}

func (p *matcher) captured(i int) lua.LValue {
	if i < p.count && p.captures[i].end == isPosition {
		return lua.LNumber(p.captures[i].start + 1)
	}
	return p.m.newString(p.capturedText(i))
}

func (p *matcher) capturedText(i int) string {
	if i == 0 && p.count == 0 {
		return p.text[p.start:p.end]
	}
	if i >= p.count {
		p.m.raise("invalid capture index")
	}
	c := p.captures[i]
	switch c.end {
	case isOpen:
		p.m.raise("unfinished capture")
	case isPosition:
		return numberText(float64(c.start + 1))
	}
	return p.text[c.start:c.end]
}
