package script

import "strings"

const (
	maxCaptures = 32
	// maxBacktracking is how many captures and repetitions of a pattern may be under way at once.
	maxBacktracking = 200
	noMatch         = -1
)

// A capture is a part of the text, unless its end is one of the constants below.
type capture struct{ start, end int }

const (
	isOpen     = -1
	isPosition = -2
)

// A matcher matches a pattern of Lua 5.1 by backtracking. That can take
// exponential time, so it looks at the alarm at every step.
type matcher struct {
	m             *Machine
	text, pattern string
	anchored      bool

	// These describe the match that search has found.
	start, end int
	captures   [maxCaptures]capture
	count      int
}

func newMatcher(m *Machine, text, pattern string) matcher {
	pattern, anchored := strings.CutPrefix(pattern, "^")
	return matcher{m: m, text: text, pattern: pattern, anchored: anchored}
}

// search finds the first match that starts at from or later.
func (p *matcher) search(from int) bool {
	for p.start = from; p.start <= len(p.text); p.start++ {
		p.count = 0
		p.end = p.match(p.start, p.pattern, 0)
		if p.end != noMatch || p.anchored {
			return p.end != noMatch
		}
	}
	return false
}

// match returns where a match of rest that starts at text[at] ends, or noMatch.
func (p *matcher) match(at int, rest string, depth int) int {
	if depth > maxBacktracking {
		p.m.raise("pattern too complex")
	}
	for rest != "" && at != noMatch {
		p.m.checkAlarm()
		switch {
		case rest[0] == '(':
			return p.openCapture(at, rest[1:], depth+1)
		case rest[0] == ')':
			return p.closeCapture(at, rest[1:], depth+1)
		case rest == "$" && at == len(p.text):
			return at
		case rest == "$":
			return noMatch
		case strings.HasPrefix(rest, "%b"):
			at, rest = p.matchBalanced(at, rest[2:])
		case strings.HasPrefix(rest, "%f"):
			at, rest = p.matchFrontier(at, rest[2:])
		case rest[0] == '%' && len(rest) > 1 && isDigit(rest[1]):
			at = p.matchAgain(at, int(rest[1])-'1')
			rest = rest[2:]
		default:
			var class string
			class, rest = p.cutClass(rest)
			if rest != "" && strings.IndexByte("?*+-", rest[0]) >= 0 {
				return p.matchRepeated(at, class, rest[0], rest[1:], depth+1)
			}
			if !p.matchesAt(at, class) {
				return noMatch
			}
			at++
		}
	}
	return at
}

func (p *matcher) matchRepeated(at int, class string, repetition byte, rest string, depth int) int {
	if repetition == '-' {
		for ; ; at++ {
			end := p.match(at, rest, depth)
			if end != noMatch || !p.matchesAt(at, class) {
				return end
			}
		}
	}
	longest := at
	for p.matchesAt(longest, class) && (repetition != '?' || longest == at) {
		p.m.checkAlarm()
		longest++
	}
	if repetition == '+' {
		at++
	}
	for ; longest >= at; longest-- {
		if end := p.match(longest, rest, depth); end != noMatch {
			return end
		}
	}
	return noMatch
}

func (p *matcher) openCapture(at int, rest string, depth int) int {
	if p.count == maxCaptures {
		p.m.raise("too many captures")
	}
	c := capture{start: at, end: isOpen}
	rest, empty := strings.CutPrefix(rest, ")")
	if empty {
		c.end = isPosition
	}
	p.captures[p.count] = c
	p.count++
	end := p.match(at, rest, depth)
	if end == noMatch {
		p.count--
	}
	return end
}

func (p *matcher) closeCapture(at int, rest string, depth int) int {
	i := p.count - 1
	for i >= 0 && p.captures[i].end != isOpen {
		i--
	}
	if i < 0 {
		p.m.raise("invalid pattern capture")
	}
	p.captures[i].end = at
	end := p.match(at, rest, depth)
	if end == noMatch {
		p.captures[i].end = isOpen
	}
	return end
}

// matchAgain matches the text of an earlier capture.
func (p *matcher) matchAgain(at, i int) int {
	if i < 0 || i >= p.count || p.captures[i].end == isOpen {
		p.m.raise("invalid capture index")
	}
	c := p.captures[i]
	if c.end == isPosition || !strings.HasPrefix(p.text[at:], p.text[c.start:c.end]) {
		return noMatch
	}
	return at + c.end - c.start
}

// matchBalanced matches from the first byte of rest to the second that balances it.
func (p *matcher) matchBalanced(at int, rest string) (end int, after string) {
	if len(rest) < 2 {
		p.m.raise("unbalanced pattern")
	}
	if !strings.HasPrefix(p.text[at:], rest[:1]) {
		return noMatch, ""
	}
	open := 1
	for end = at + 1; end < len(p.text); end++ {
		switch p.text[end] {
		case rest[1]:
			open--
		case rest[0]:
			open++
		}
		if open == 0 {
			return end + 1, rest[2:]
		}
	}
	return noMatch, ""
}

// matchFrontier matches the empty string between a byte that is not in a set and one that is.
func (p *matcher) matchFrontier(at int, rest string) (end int, after string) {
	if !strings.HasPrefix(rest, "[") {
		p.m.raise("missing '[' after '%%f' in pattern")
	}
	set, after := p.cutClass(rest)
	var previous, next byte
	if at > 0 {
		previous = p.text[at-1]
	}
	if at < len(p.text) {
		next = p.text[at]
	}
	if inSet(previous, set) || !inSet(next, set) {
		return noMatch, ""
	}
	return at, after
}

// cutClass cuts off what matches one byte: a byte, a dot, %x or a set in brackets.
func (p *matcher) cutClass(rest string) (class, after string) {
	size := 1
	switch rest[0] {
	case '%':
		size = 2
		if len(rest) < size {
			p.m.raise("malformed pattern (ends with '%%')")
		}
	case '[':
		if strings.HasPrefix(rest, "[^") {
			size++
		}
		first := size // a bracket here is a member
		for size < len(rest) && (size == first || rest[size] != ']') {
			if rest[size] == '%' {
				size++
			}
			size++
		}
		if size >= len(rest) {
			p.m.raise("malformed pattern (missing ']')")
		}
		size++
	}
	return rest[:size], rest[size:]
}

func (p *matcher) matchesAt(at int, class string) bool {
	if at >= len(p.text) {
		return false
	}
	switch c := p.text[at]; class[0] {
	case '.':
		return true
	case '%':
		return inClass(c, class[1])
	case '[':
		return inSet(c, class)
	default:
		return c == class[0]
	}
}

// inSet reports whether c is in a set, which has its brackets.
func inSet(c byte, set string) bool {
	members, negated := strings.CutPrefix(set[1:len(set)-1], "^")
	for members != "" {
		found, size := c == members[0], 1
		switch {
		case members[0] == '%' && len(members) > 1:
			found, size = inClass(c, members[1]), 2
		case len(members) > 2 && members[1] == '-':
			found, size = members[0] <= c && c <= members[2], 3
		}
		if found {
			return !negated
		}
		members = members[size:]
	}
	return negated
}

// inClass reports whether c matches % and a letter, or the byte that % escapes.
func inClass(c, letter byte) bool {
	const lower = 'a' - 'A'
	isLetter := (c|lower)-'a' < 26
	var found bool
	switch letter | lower {
	case 'a':
		found = isLetter
	case 'c':
		found = c < ' ' || c == 0x7f
	case 'd':
		found = isDigit(c)
	case 'l':
		found = c-'a' < 26
	case 'p':
		found = c > ' ' && c < 0x7f && !isLetter && !isDigit(c)
	case 's':
		found = strings.IndexByte(spaces, c) >= 0
	case 'u':
		found = c-'A' < 26
	case 'w':
		found = isLetter || isDigit(c)
	case 'x':
		found = isDigit(c) || (c|lower)-'a' < 6
	case 'z':
		found = c == 0
	default:
		return c == letter
	}
	isCapital := letter&lower == 0
	return found != isCapital
}

func isDigit(c byte) bool { return c-'0' < 10 }
