package script

import (
	"iter"
	"slices"
	"sort"

	lua "github.com/yuin/gopher-lua"
)

func tableFunctions() functions {
	return functions{
		"concat": tableConcat, "insert": tableInsert, "maxn": tableMaxN, "remove": tableRemove, "sort": tableSort,
		"getn": func(m *Machine) int { return m.results(lua.LNumber(m.tableAt(1).Len())) },
	}
}

// listOf returns a table's values from 1 to its length.
func listOf(t *lua.LTable) []lua.LValue { return insideTable(t).array[:t.Len()] }

func tableConcat(m *Machine) int {
	list := listOf(m.tableAt(1))
	separator := ""
	if m.vm.Get(2) != lua.LNil {
		separator = m.stringAt(2)
	}
	first, last := m.intOr(3, 1), m.intOr(4, len(list))
	if first > last {
		return m.results(lua.LString(""))
	}
	for i := first; i <= last; i++ {
		if i < 1 || i > len(list) || !lua.LVCanConvToString(list[i-1]) {
			m.raise("invalid value (at index %d) in table for 'concat'", i)
		}
	}
	return m.results(m.join(list[first-1:last], separator))
}

func tableInsert(m *Machine) int {
	t := m.tableToChange()
	length := t.Len()
	position := length + 1
	switch m.vm.GetTop() {
	case 2:
	case 3:
		position = m.intAt(2)
	default:
		m.raise("wrong number of arguments to 'insert'")
	}
	v := m.vm.Get(-1)
	if position < 1 || position > length {
		m.store(t, lua.LNumber(position), v)
		return 0
	}
	inside := insideTable(t)
	m.growList(inside, length+1)
	inside.array = slices.Insert(inside.array[:length], position-1, v)
	return 0
}

func tableMaxN(m *Machine) int {
	t := m.tableAt(1)
	highest := lua.LNumber(t.Len())
	for key := range insideTable(t).dict {
		if n, ok := key.(lua.LNumber); ok {
			highest = max(highest, n)
		}
	}
	return m.results(highest)
}

func tableRemove(m *Machine) int {
	t := m.tableToChange()
	list := listOf(t)
	position := m.intOr(2, len(list))
	if position < 1 || position > len(list) {
		return 0
	}
	v := list[position-1]
	insideTable(t).array = slices.Delete(list, position-1, position)
	return m.results(v)
}

// tableSort sorts a copy, since the script's comparison may change the table.
func tableSort(m *Machine) int {
	t := m.tableToChange()
	before := m.vm.Get(2)
	copied := m.newTable(t.Len())
	list := insideTable(copied).array[:t.Len()]
	copy(list, listOf(t))
	m.vm.Push(copied) // so that a count of memory finds the values
	sort.Slice(list, func(i, j int) bool {
		m.checkAlarm()
		if before == lua.LNil {
			return m.vm.LessThan(list[i], list[j])
		}
		return lua.LVAsBool(m.callFunction(before, list[i], list[j]))
	})
	copy(insideTable(t).array, list)
	return 0
}

// entries visits a table's keys and values, in the order of pairs.
func entries(t *lua.LTable) iter.Seq2[lua.LValue, lua.LValue] {
	return func(yield func(key, v lua.LValue) bool) {
		key, v := t.Next(lua.LNil)
		for key != lua.LNil && yield(key, v) {
			key, v = t.Next(key)
		}
	}
}
