package script

import (
	"fmt"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// These are about what values take on Go's heap, with what counting them takes.
const (
	stringSize   = 16  // besides its bytes
	tableSize    = 160 // when it is empty
	placeSize    = 32  // a place in a list, and a number in it
	mapsSize     = 640 // the maps of a table that has fields
	fieldSize    = 192
	functionSize = 128
	upvalueSize  = 96

	// libraryArray is how many places gopher-lua gives a list that it starts itself.
	libraryArray = 32
	// firstCount is how much a script may allocate before its values are first counted.
	firstCount = 256 << 10
	// sharedFrom is the length from which a string that is held twice is counted once.
	sharedFrom = 128
)

// memory is the account of a running script.
//
// Whatever allocates is charged first, and nothing is ever credited. Once the
// charges pass nextCount, the values that the script can still reach are counted,
// and the account starts again from there. So garbage costs a script nothing.
type memory struct {
	charged   int // at the last count, and since
	nextCount int
	held      int // by library functions in progress, where a count cannot see it
}

// charge must come before an allocation. It stops the script if there is no room.
func (m *Machine) charge(bytes int) {
	m.memory.charged += bytes
	if m.memory.charged > m.memory.nextCount {
		m.recount(bytes)
	}
}

// hold charges memory that no Lua value leads to yet. It counts until the library function returns.
func (m *Machine) hold(bytes int) {
	m.charge(bytes)
	m.memory.held += bytes
}

func (m *Machine) recount(wanted int) {
	limit := m.job.MaxMemory
	live := m.countValues() + m.memory.held + wanted
	if live > limit {
		m.stopForMemory()
	}
	// The limit may be passed by an eighth, or a script just under it would be counted at every step.
	m.memory.charged = live
	m.memory.nextCount = min(2*live+firstCount, max(limit, live+limit/8))
	if !m.job.Server.Afford(m.memory.nextCount) {
		m.stopForMemory()
	}
}

func (m *Machine) stopForMemory() {
	panic(stopped{fmt.Sprintf("Script stopped: it needs more than the %d bytes of memory that a script may use.", m.job.MaxMemory)})
}

// A counter adds up the values that can be reached.
type counter struct {
	bytes    int
	seen     map[lua.LValue]struct{} // tables and functions
	strings  map[*byte]struct{}
	upvalues map[*upvalue]struct{}
	pending  []lua.LValue
}

func (m *Machine) countValues() int {
	c := counter{seen: map[lua.LValue]struct{}{}, strings: map[*byte]struct{}{}, upvalues: map[*upvalue]struct{}{}}
	m.vm.dropReturnedCalls()
	for _, call := range m.vm.calls.array[:m.vm.calls.sp] {
		c.add(call.Fn)
	}
	c.addAll(m.vm.values.array)
	c.addAll(m.keys.places[:]) // a list that has outgrown them leaves values there
	c.addAll(m.argv.places[:])
	c.add(m.vm.Env.RawGetString("KEYS"))
	c.add(m.vm.Env.RawGetString("ARGV"))
	for len(c.pending) > 0 {
		m.checkAlarm()
		last := len(c.pending) - 1
		v := c.pending[last]
		c.pending = c.pending[:last]
		switch v := v.(type) {
		case *lua.LTable:
			if !m.isReadOnly(v) {
				c.addTable(insideTable(v))
			}
		case *lua.LFunction:
			c.addFunction(v)
		}
	}
	return c.bytes
}

func (c *counter) add(v lua.LValue) {
	switch s := v.(type) {
	case lua.LString:
		if len(s) < sharedFrom || firstSight(c.strings, bytesOf(s)) {
			c.bytes += len(s)
		}
	case *lua.LTable, *lua.LFunction:
		if firstSight(c.seen, v) {
			c.pending = append(c.pending, v)
		}
	}
}

func firstSight[K comparable](seen map[K]struct{}, key K) bool {
	before := len(seen)
	seen[key] = struct{}{}
	return len(seen) > before
}

func (c *counter) addAll(values []lua.LValue) {
	for _, v := range values {
		c.add(v)
	}
}

func (c *counter) addTable(t *table) {
	c.bytes += tableSize + cap(t.array)*placeSize + len(t.keys)*fieldSize
	if t.strdict != nil || t.dict != nil {
		c.bytes += mapsSize
	}
	c.add(t.Metatable)
	c.addAll(t.array[:cap(t.array)])
	c.addAll(t.keys)
	for key, v := range t.strdict {
		if len(key) >= sharedFrom {
			c.add(lua.LString(key)) // it may be another copy than the one in keys
		}
		c.add(v)
	}
	for _, v := range t.dict {
		c.add(v)
	}
}

func (c *counter) addFunction(f *lua.LFunction) {
	c.bytes += functionSize + 8*len(f.Upvalues)
	for _, shared := range f.Upvalues {
		for u := insideUpvalue(shared); u != nil && firstSight(c.upvalues, u); u = u.next {
			c.bytes += upvalueSize
			c.add(u.value)
		}
	}
}

// prepareStore must come before t[key] is set. It charges for the room that this needs.
func (m *Machine) prepareStore(t *lua.LTable, key lua.LValue) {
	if m.isReadOnly(t) {
		m.refuseChange()
	}
	inside := insideTable(t)
	if n, ok := key.(lua.LNumber); ok && n >= 1 && n <= maxList+1 && n == lua.LNumber(int(n)) {
		if n <= maxList || len(inside.array) == maxList {
			m.growList(inside, int(n))
			return
		}
	}
	if _, known := inside.k2i[key]; known {
		return
	}
	if inside.strdict == nil {
		m.charge(mapsSize)
		inside.strdict = map[string]lua.LValue{} // the library would make room for 32 fields
	}
	if _, isString := key.(lua.LString); !isString && inside.dict == nil {
		inside.dict = map[lua.LValue]lua.LValue{}
	}
	m.charge(fieldSize)
}

// growList makes room for a list of that length.
func (m *Machine) growList(t *table, length int) {
	if length <= cap(t.array) {
		return
	}
	m.checkListLength(length)
	room := min(max(length, 4, cap(t.array)*3/2), maxList)
	m.charge((room - cap(t.array)) * placeSize)
	t.array = append(make([]lua.LValue, 0, room), t.array...)
}

func (m *Machine) checkListLength(length int) {
	if length > maxList {
		m.raise("a list may have at most %d values", maxList)
	}
}

func (m *Machine) refuseChange() { m.raise("Attempt to modify a readonly table") }

// store sets t[key], with no metamethod.
func (m *Machine) store(t *lua.LTable, key, v lua.LValue) {
	m.prepareStore(t, key)
	m.vm.RawSet(t, key, v)
}

// The next functions make values for a library function, and hold their memory until it returns.

func (m *Machine) newTable(length int) *lua.LTable {
	m.checkListLength(length)
	m.hold(tableSize + length*placeSize)
	return m.vm.CreateTable(length, 0)
}

// newString copies text, so that a part of a long string does not keep all of it in memory.
func (m *Machine) newString(text string) lua.LValue {
	m.hold(stringSize + len(text))
	return lua.LString(strings.Clone(text))
}

func (m *Machine) newBytes(text []byte) lua.LValue {
	m.hold(stringSize + len(text))
	return lua.LString(text)
}

// setField sets a field of a table from newTable.
func (m *Machine) setField(t *lua.LTable, key, v lua.LValue) {
	m.memory.held += fieldSize
	if insideTable(t).strdict == nil {
		m.memory.held += mapsSize
	}
	m.store(t, key, v)
}

// newRecord returns a table with one field.
func (m *Machine) newRecord(name lua.LString, v lua.LValue) *lua.LTable {
	t := m.newTable(0)
	m.setField(t, name, v)
	return t
}

// newArguments returns KEYS or ARGV, which the caller puts where a count will find it.
func (m *Machine) newArguments(short *argumentList, texts [][]byte) *lua.LTable {
	if len(texts) <= len(short.places) {
		for _, text := range texts {
			m.charge(placeSize + len(text))
		}
		return short.fill(texts)
	}
	held := m.memory.held
	t := m.newTable(len(texts))
	inside := insideTable(t)
	for _, text := range texts {
		inside.array = append(inside.array, m.newBytes(text))
	}
	m.memory.held = held
	return t
}

// A buffer builds a string within the memory limit.
type buffer struct {
	m     *Machine
	bytes []byte
}

func (b *buffer) add(text string) {
	if len(b.bytes)+len(text) > cap(b.bytes) {
		room := len(b.bytes) + len(text) + cap(b.bytes)/2 + 64
		b.m.hold(room - cap(b.bytes))
		b.bytes = append(make([]byte, 0, room), b.bytes...)
	}
	b.bytes = append(b.bytes, text...)
}

func (b *buffer) value() lua.LValue { return b.m.newBytes(b.bytes) }
