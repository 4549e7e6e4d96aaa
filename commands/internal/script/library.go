package script

import (
	"maps"
	"math"
	"slices"

	lua "github.com/yuin/gopher-lua"
)

// A function of the libraries takes its arguments from the stack, pushes its
// results, and returns how many they are. It must charge what it allocates, and
// call checkAlarm in any loop that does more than one pass over a value.
type function func(m *Machine) int

type functions map[string]function

// library holds the values that all scripts share. No script can change one.
type library struct {
	// These are the metatables that mark a table as read-only. No script can get at them.
	readOnly, globals *lua.LTable

	next, nextInList lua.LValue // the iterators of pairs and ipairs
	null             lua.LValue // cjson's
}

func (m *Machine) isReadOnly(t *lua.LTable) bool {
	meta, ok := t.Metatable.(*lua.LTable)
	return ok && (meta == m.library.readOnly || meta == m.library.globals)
}

func (m *Machine) openLibraries() {
	m.library = library{
		readOnly:   m.vm.NewTable(),
		globals:    m.vm.NewTable(),
		next:       m.wrap(baseNext),
		nextInList: m.wrap(nextInList),
		null:       &lua.LUserData{Metatable: lua.LNil},
	}
	m.library.globals.RawSetString("__index", m.wrap(missingGlobal))

	texts := m.newLibrary(stringFunctions(), nil)
	m.vm.SetMetatable(lua.LString(""), m.newLibrary(stringArithmetic(), constants{"__index": texts}))
	globals := m.newLibrary(baseFunctions(), constants{
		"_VERSION": lua.LString(lua.LuaVersion),
		"KEYS":     lua.LFalse,
		"ARGV":     lua.LFalse,
		"string":   texts,
		"table":    m.newLibrary(tableFunctions(), nil),
		"math":     m.newLibrary(mathFunctions(), constants{"pi": lua.LNumber(math.Pi), "huge": lua.LNumber(math.Inf(1))}),
		"bit":      m.newLibrary(bitFunctions(), nil),
		"cjson":    m.newLibrary(functions{"encode": jsonEncode, "decode": jsonDecode}, constants{"null": m.library.null}),
		"redis":    m.newLibrary(redisFunctions(), redisConstants()),
	})
	globals.RawSetString("_G", globals)
	globals.Metatable = m.library.globals
	m.vm.Env = globals
}

type constants map[string]lua.LValue

func (m *Machine) newLibrary(fs functions, cs constants) *lua.LTable {
	t := m.vm.NewTable()
	for _, name := range slices.Sorted(maps.Keys(fs)) {
		t.RawSetString(name, m.wrap(fs[name]))
	}
	for _, name := range slices.Sorted(maps.Keys(cs)) {
		t.RawSetString(name, cs[name])
	}
	t.Metatable = m.library.readOnly
	return t
}

// wrap makes a Lua function, which keeps some values where a count of memory finds them.
func (m *Machine) wrap(f function, keeps ...lua.LValue) *lua.LFunction {
	return m.vm.NewClosure(func(*lua.LState) int {
		m.checkAlarm()
		held := m.memory.held
		results := f(m)
		m.memory.held = held
		return results
	}, keeps...)
}

// setGlobal replaces a global that exists.
func (m *Machine) setGlobal(name string, v lua.LValue) { insideTable(m.vm.Env).strdict[name] = v }

func missingGlobal(m *Machine) int {
	name, _ := asString(m.vm.Get(2))
	m.raise("Script attempted to access nonexistent global variable '%s'", clip(name, maxErrorText))
	return 0
}

// results pushes a function's results, and returns how many they are.
func (m *Machine) results(values ...lua.LValue) int {
	for _, v := range values {
		m.vm.Push(v)
	}
	return len(values)
}

// The next functions return an argument, counted from 1, or raise an error.

func (m *Machine) badArgument(n int, why string) { m.raise("bad argument #%d (%s)", n, why) }

func (m *Machine) wrongType(n int, wanted string) {
	got := "no value"
	if n <= m.vm.GetTop() {
		got = m.vm.Get(n).Type().String()
	}
	m.badArgument(n, wanted+" expected, got "+got)
}

func (m *Machine) valueAt(n int) lua.LValue {
	if n > m.vm.GetTop() {
		m.badArgument(n, "value expected")
	}
	return m.vm.Get(n)
}

func (m *Machine) stringAt(n int) string {
	s, ok := asString(m.vm.Get(n))
	if !ok {
		m.wrongType(n, "string")
	}
	return s
}

func (m *Machine) numberAt(n int) float64 {
	x, ok := asNumber(m.vm.Get(n))
	if !ok {
		m.wrongType(n, "number")
	}
	return x
}

// intAt keeps the result so small that no sum or product of two overflows.
func (m *Machine) intAt(n int) int {
	x := m.numberAt(n)
	if math.IsNaN(x) {
		return 0
	}
	return int(min(max(x, -math.MaxInt32), math.MaxInt32))
}

func (m *Machine) intOr(n, absent int) int {
	if m.vm.Get(n) == lua.LNil {
		return absent
	}
	return m.intAt(n)
}

func (m *Machine) tableAt(n int) *lua.LTable {
	t, ok := m.vm.Get(n).(*lua.LTable)
	if !ok {
		m.wrongType(n, "table")
	}
	return t
}

// tableToChange returns the first argument.
func (m *Machine) tableToChange() *lua.LTable {
	t := m.tableAt(1)
	if m.isReadOnly(t) {
		m.refuseChange()
	}
	return t
}
