package script

import (
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

func baseFunctions() functions {
	return functions{
		"assert": baseAssert, "error": baseError, "pcall": basePcall, "xpcall": baseXpcall,
		"getmetatable": baseGetMetatable, "setmetatable": baseSetMetatable,
		"next": baseNext, "select": baseSelect, "unpack": baseUnpack,
		"tonumber": baseToNumber, "tostring": baseToString, "rawset": baseRawSet,
		"collectgarbage": func(m *Machine) int { return m.results(lua.LNumber(m.memory.charged) / 1024) },
		"ipairs":         func(m *Machine) int { return m.results(m.library.nextInList, m.tableAt(1), lua.LNumber(0)) },
		"pairs":          func(m *Machine) int { return m.results(m.library.next, m.tableAt(1), lua.LNil) },
		"rawequal":       func(m *Machine) int { return m.results(lua.LBool(m.valueAt(1) == m.valueAt(2))) },
		"rawget":         func(m *Machine) int { return m.results(m.tableAt(1).RawGet(m.valueAt(2))) },
		"type":           func(m *Machine) int { return m.results(lua.LString(m.valueAt(1).Type().String())) },
	}
}

func baseAssert(m *Machine) int {
	if lua.LVAsBool(m.valueAt(1)) {
		return m.vm.GetTop()
	}
	message := "assertion failed!"
	if m.vm.Get(2) != lua.LNil {
		message = m.stringAt(2)
	}
	m.charge(len(message))
	m.raise("%s", message)
	return 0
}

func baseError(m *Machine) int {
	v := m.vm.Get(1)
	level := m.intOr(2, 1)
	if message, ok := asString(v); ok && level > 0 {
		m.charge(len(message))
		v = lua.LString(m.position(level-1) + message)
	}
	panic(raised{v})
}

func basePcall(m *Machine) int {
	m.valueAt(1)
	failure := m.protect(m.vm.GetTop() - 1)
	if failure != nil {
		return m.results(lua.LFalse, m.caught(failure))
	}
	m.vm.Insert(lua.LTrue, 1)
	return m.vm.GetTop()
}

// caught returns an error as pcall gives it. As in Redis, a command's error becomes its text.
func (m *Machine) caught(failure lua.LValue) lua.LValue {
	if text, ok := stringField(failure, "err"); ok {
		failure = lua.LString(text)
	}
	if text, ok := failure.(lua.LString); ok {
		m.charge(stringSize + len(text)) // the interpreter's own messages are not charged before
	}
	return failure
}

func baseXpcall(m *Machine) int {
	handler := m.valueAt(2)
	m.vm.SetTop(2)
	m.vm.Push(lua.LTrue)
	m.vm.Push(m.vm.Get(1))
	failure := m.protect(0)
	if failure == nil {
		return m.vm.GetTop() - 2
	}
	m.results(lua.LFalse, handler, m.caught(failure))
	if again := m.protect(1); again != nil {
		m.vm.Push(m.caught(again))
	}
	m.vm.SetTop(5) // the arguments, true, false and one result
	return 2
}

func baseGetMetatable(m *Machine) int {
	v := m.valueAt(1)
	if t, ok := v.(*lua.LTable); ok && m.isReadOnly(t) {
		return m.results(lua.LNil)
	}
	return m.results(m.vm.GetMetatable(v))
}

func baseSetMetatable(m *Machine) int {
	t := m.tableToChange()
	if m.valueAt(2) != lua.LNil {
		m.tableAt(2)
	}
	if m.vm.GetMetaField(t, "__metatable") != lua.LNil {
		m.raise("cannot change a protected metatable")
	}
	t.Metatable = m.vm.Get(2)
	return m.results(t)
}

func baseNext(m *Machine) int {
	key, v := m.tableAt(1).Next(m.vm.Get(2))
	if key == lua.LNil {
		return m.results(lua.LNil)
	}
	return m.results(key, v)
}

func nextInList(m *Machine) int {
	i := m.intAt(2) + 1
	v := m.tableAt(1).RawGetInt(i)
	if v == lua.LNil {
		return 0
	}
	return m.results(lua.LNumber(i), v)
}

func baseRawSet(m *Machine) int {
	t := m.tableAt(1)
	m.store(t, m.valueAt(2), m.valueAt(3))
	return m.results(t)
}

func baseSelect(m *Machine) int {
	count := m.vm.GetTop() - 1
	if m.vm.Get(1) == lua.LString("#") {
		return m.results(lua.LNumber(count))
	}
	from := m.intAt(1)
	if from < 0 {
		from += count + 1
	}
	if from < 1 {
		m.badArgument(1, "index out of range")
	}
	return max(count-from+1, 0)
}

func baseUnpack(m *Machine) int {
	t := m.tableAt(1)
	first, last := m.intOr(2, 1), m.intOr(3, t.Len())
	count := max(last-first+1, 0)
	m.checkStack(count, "too many results to unpack")
	for i := first; i <= last; i++ {
		if i >= 1 && i <= maxList {
			m.vm.Push(t.RawGetInt(i))
		} else {
			m.vm.Push(t.RawGet(lua.LNumber(i)))
		}
	}
	return count
}

// checkStack raises an error unless count more values fit on the stack.
func (m *Machine) checkStack(count int, message string) {
	if m.vm.values.top+count >= maxStack {
		m.raise("%s", message)
	}
}

func baseToNumber(m *Machine) int {
	base := m.intOr(2, 10)
	if base == 10 {
		if x, ok := asNumber(m.valueAt(1)); ok {
			return m.results(lua.LNumber(x))
		}
		return m.results(lua.LNil)
	}
	if base < 2 || base > 36 {
		m.badArgument(2, "base out of range")
	}
	text := strings.Trim(m.stringAt(1), spaces)
	if base == 16 {
		text = strings.TrimPrefix(strings.TrimPrefix(text, "0x"), "0X")
	}
	n, err := strconv.ParseUint(text, base, 64)
	if err != nil && n == 0 { // a number that is too large gives the largest, as in C
		return m.results(lua.LNil)
	}
	return m.results(lua.LNumber(n))
}

func baseToString(m *Machine) int {
	v := m.valueAt(1)
	if v.Type() == lua.LTString {
		return m.results(v)
	}
	if method := m.vm.GetMetaField(v, "__tostring"); method != lua.LNil {
		return m.results(m.callFunction(method, v))
	}
	if text, ok := asString(v); ok {
		return m.results(m.newString(text))
	}
	return m.results(m.newString(v.String()))
}
