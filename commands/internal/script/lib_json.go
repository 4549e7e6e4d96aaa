package script

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode/utf16"

	lua "github.com/yuin/gopher-lua"
)

// This file is Redis's cjson. Go's encoding/json would replace the bytes of a
// string that is not UTF-8, and could not be held to a script's limits.

// maxDepth is how deeply tables may be nested in JSON and in a script's result.
const maxDepth = 1000

var jsonEscapes = func() (escapes [256]string) {
	for c := range ' ' {
		escapes[c] = fmt.Sprintf(`\u%04x`, c)
	}
	escapes[0x7f] = `\u007f`
	for i := range len(escapedBytes) {
		escapes[escapedBytes[i]] = `\` + escapeLetters[i:i+1]
	}
	return escapes
}()

// Each of escapedBytes is written as a backslash and the one of escapeLetters at the same place.
const (
	escapedBytes  = "\"\\/\b\f\n\r\t"
	escapeLetters = `"\/bfnrt`
)

func jsonEncode(m *Machine) int {
	b := buffer{m: m}
	writeJSON(&b, m.valueAt(1), 0)
	return m.results(b.value())
}

func writeJSON(b *buffer, v lua.LValue, depth int) {
	m := b.m
	m.checkAlarm()
	switch v := v.(type) {
	case lua.LString:
		writeEscaped(b, string(v), &jsonEscapes)
	case lua.LNumber:
		if _, ok := nonFiniteText(float64(v)); ok {
			m.raise("Cannot serialise number: must not be NaN or Inf")
		}
		b.add(numberText(float64(v)))
	case lua.LBool:
		b.add(v.String())
	case *lua.LNilType, *lua.LUserData:
		b.add("null")
	case *lua.LTable:
		if depth == maxDepth {
			m.raise("Cannot serialise, excessive nesting (%d)", depth+1)
		}
		if length := m.jsonArrayLength(v); length > 0 {
			writeJSONArray(b, v, length, depth+1)
		} else {
			writeJSONObject(b, v, depth+1)
		}
	default:
		m.raise("Cannot serialise %s: type not supported", v.Type())
	}
}

// jsonArrayLength returns a table's highest key, or 0 unless all its keys are whole and positive.
func (m *Machine) jsonArrayLength(t *lua.LTable) int {
	var highest, count float64
	for key := range entries(t) {
		n, ok := key.(lua.LNumber)
		if !ok || n < 1 || float64(n) != math.Floor(float64(n)) {
			return 0
		}
		highest = max(highest, float64(n))
		count++
	}
	if highest > max(2*count, 10) {
		m.raise("Cannot serialise table: excessively sparse array")
	}
	return int(highest)
}

func writeJSONArray(b *buffer, t *lua.LTable, length, depth int) {
	separator := "["
	for i := range length {
		b.add(separator)
		writeJSON(b, t.RawGet(lua.LNumber(i+1)), depth)
		separator = ","
	}
	b.add("]")
}

func writeJSONObject(b *buffer, t *lua.LTable, depth int) {
	b.add("{")
	separator := ""
	for key, v := range entries(t) {
		name, ok := asString(key)
		if !ok {
			b.m.raise("Cannot serialise %s: table key must be a number or string", key.Type())
		}
		b.add(separator)
		writeEscaped(b, name, &jsonEscapes)
		b.add(":")
		writeJSON(b, v, depth)
		separator = ","
	}
	b.add("}")
}

// A jsonReader makes Lua values of JSON.
type jsonReader struct {
	m       *Machine
	text    string
	at      int
	scratch buffer
}

func jsonDecode(m *Machine) int {
	r := jsonReader{m: m, text: m.stringAt(1), scratch: buffer{m: m}}
	v := r.value(0)
	r.skipSpaces()
	if r.at < len(r.text) {
		r.fail("the end")
	}
	return m.results(v)
}

func (r *jsonReader) fail(expected string) {
	r.m.raise("Expected %s but found invalid token at character %d", expected, r.at+1)
}

func (r *jsonReader) skipSpaces() {
	r.at = len(r.text) - len(strings.TrimLeft(r.text[r.at:], " \t\n\r"))
}

// take passes over a token, if it is the next.
func (r *jsonReader) take(token string) bool {
	r.skipSpaces()
	found := strings.HasPrefix(r.text[r.at:], token)
	if found {
		r.at += len(token)
	}
	return found
}

func (r *jsonReader) expect(token, name string) {
	found := r.take(token)
	if !found {
		r.fail(name)
	}
}

func (r *jsonReader) value(depth int) lua.LValue {
	r.m.checkAlarm()
	if depth > maxDepth {
		r.m.raise("Found too many nested data structures (%d) at character %d", depth, r.at)
	}
	r.skipSpaces()
	switch clip(r.text[r.at:], 1) {
	case `"`:
		return r.quoted()
	case "[":
		return r.array(depth + 1)
	case "{":
		return r.object(depth + 1)
	case "t":
		r.expect("true", "value")
		return lua.LTrue
	case "f":
		r.expect("false", "value")
		return lua.LFalse
	case "n":
		r.expect("null", "value")
		return r.m.library.null
	}
	rest := r.text[r.at:]
	size := len(rest) - len(strings.TrimLeft(rest, "0123456789+-.eE"))
	x, ok := parseNumber(rest[:size])
	if !ok {
		r.fail("value")
	}
	r.at += size
	return lua.LNumber(x)
}

func (r *jsonReader) array(depth int) lua.LValue {
	r.at++
	t := r.m.newTable(0)
	inside := insideTable(t)
	for !r.take("]") {
		if len(inside.array) > 0 {
			r.expect(",", "comma or array end")
		}
		v := r.value(depth)
		before := cap(inside.array)
		r.m.growList(inside, len(inside.array)+1)
		r.m.memory.held += (cap(inside.array) - before) * placeSize
		inside.array = append(inside.array, v)
	}
	return t
}

func (r *jsonReader) object(depth int) lua.LValue {
	r.at++
	t := r.m.newTable(0)
	for first := true; !r.take("}"); first = false {
		if !first {
			r.expect(",", "comma or object end")
		}
		name := r.quoted()
		r.expect(":", "colon")
		r.m.setField(t, name, r.value(depth))
	}
	return t
}

func (r *jsonReader) quoted() lua.LValue {
	r.expect(`"`, "object key string")
	b := &r.scratch
	b.bytes = b.bytes[:0]
	for {
		r.m.checkAlarm()
		size := strings.IndexAny(r.text[r.at:], `"\`)
		if size < 0 {
			r.fail("the end of a string")
		}
		b.add(r.text[r.at : r.at+size])
		r.at += size
		if r.text[r.at] == '"' {
			r.at++
			return b.value()
		}
		b.add(r.escape())
	}
}

// escape reads what starts with a backslash.
func (r *jsonReader) escape() string {
	if r.at+1 < len(r.text) {
		if i := strings.IndexByte(escapeLetters, r.text[r.at+1]); i >= 0 {
			r.at += 2
			return escapedBytes[i : i+1]
		}
	}
	c := r.codeUnit()
	if utf16.IsSurrogate(c) {
		c = utf16.DecodeRune(c, r.codeUnit())
	}
	return string(c)
}

func (r *jsonReader) codeUnit() rune {
	digits, ok := strings.CutPrefix(clip(r.text[r.at:], 6), `\u`)
	n, err := strconv.ParseUint(digits, 16, 16)
	if !ok || len(digits) < 4 || err != nil {
		r.fail("an escape code")
	}
	r.at += 6
	return rune(n)
}
