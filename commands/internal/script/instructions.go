package script

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// An instruction is Lua 5.1's, in gopher-lua's layout:
//
//	| opcode: 6 | A: 8 | C: 9 | B: 9 |
type instruction uint32

func (i instruction) opcode() int { return int(i >> 26) }
func (i instruction) a() int      { return int(i >> 18 & 0xff) }
func (i instruction) c() int      { return int(i >> 9 & 0x1ff) }
func (i instruction) b() int      { return int(i & 0x1ff) }
func (i instruction) bx() int     { return int(i & 0x3ffff) }

// constantBit marks an operand that numbers a constant, and not a register.
const constantBit = 1 << 8

// adapt returns the instruction to run in place of one that the compiler has made.
// A concatenation becomes a NOP with the same operands, for beforeInstruction to carry out.
func (i instruction) adapt() instruction {
	const nop = instruction(lua.OP_NOP) << 26
	switch i.opcode() {
	case lua.OP_NOP:
		return nop
	case lua.OP_CONCAT:
		return nop | i&(1<<26-1)
	case lua.OP_NEWTABLE:
		return i &^ (0x1ff << 9) // room for fields is made, and charged, as they are set
	}
	return i
}

// beforeInstruction enforces the limits on the instruction that is about to run.
// Every instruction that can allocate more than a number, or change a table, is here.
func (m *Machine) beforeInstruction() {
	m.checkAlarm()
	f := *m.vm.current
	i := instruction(f.Fn.Proto.Code[f.Pc-1])
	switch i.opcode() {
	case lua.OP_SETGLOBAL:
		m.refuseChange()
	case lua.OP_SETTABLE, lua.OP_SETTABLEKS:
		m.beforeAssignment(m.operand(f, i.a()), m.operand(f, i.b()))
	case lua.OP_NEWTABLE:
		m.charge(tableSize + i.b()*placeSize)
	case lua.OP_SETLIST:
		count := i.b()
		if count == 0 {
			count = max(m.vm.values.top-f.LocalBase-i.a(), 0)
		}
		m.charge((2*count + libraryArray) * placeSize)
	case lua.OP_CLOSURE:
		m.charge(functionSize + int(f.Fn.Proto.FunctionPrototypes[i.bx()].NumUpvalues)*upvalueSize)
	case lua.OP_FORPREP:
		m.convertLoopBounds(m.vm.values.array[f.LocalBase+i.a():][:3])
	case lua.OP_NOP:
		if i.c() > 0 {
			result := m.concatenate(f.LocalBase+i.b(), f.LocalBase+i.c())
			m.vm.values.array[f.LocalBase+i.a()] = result
		}
	}
}

func (m *Machine) operand(f *frame, n int) lua.LValue {
	if n&constantBit != 0 {
		return f.Fn.Proto.Constants[n&^constantBit]
	}
	return m.vm.values.array[f.LocalBase+n]
}

// beforeAssignment finds the table that object[key] = value will change, if any, and prepares it.
func (m *Machine) beforeAssignment(object, key lua.LValue) {
	for range lua.MaxTableGetLoop {
		t, ok := object.(*lua.LTable)
		if !ok {
			return
		}
		object = lua.LNil
		if meta, ok := t.Metatable.(*lua.LTable); ok && t.RawGet(key) == lua.LNil {
			object = meta.RawGetString("__newindex")
		}
		if object == lua.LNil {
			m.prepareStore(t, key)
		}
	}
}

// convertLoopBounds lets a loop count to a string, as in "for i = 1, ARGV[1]".
func (m *Machine) convertLoopBounds(bounds []lua.LValue) {
	for i, bound := range bounds {
		if s, ok := bound.(lua.LString); ok {
			if n, ok := parseNumber(string(s)); ok {
				bounds[i] = lua.LNumber(n)
			}
		}
	}
}

// concatenate joins the values from first to last of the stack, which it may overwrite.
func (m *Machine) concatenate(first, last int) lua.LValue {
	for last > first {
		values := m.vm.values.array // a call may have moved it
		from := last + 1
		for from > first && lua.LVCanConvToString(values[from-1]) {
			from--
		}
		if from < last {
			values[from] = m.join(values[from:last+1], "")
			last = from
			continue
		}
		result := m.callConcatMethod(values[last-1], values[last])
		last--
		m.vm.values.array[last] = result
	}
	return m.vm.values.array[first]
}

func (m *Machine) callConcatMethod(left, right lua.LValue) lua.LValue {
	method := m.vm.GetMetaField(left, "__concat")
	if method == lua.LNil {
		method = m.vm.GetMetaField(right, "__concat")
	}
	if method != lua.LNil {
		return m.callFunction(method, left, right)
	}
	culprit := left
	if lua.LVCanConvToString(left) {
		culprit = right
	}
	m.raise("attempt to concatenate a %s value", culprit.Type())
	return nil
}

// join joins values that are all strings or numbers.
func (m *Machine) join(parts []lua.LValue, separator string) lua.LValue {
	size := len(separator) * len(parts)
	for _, part := range parts {
		if s, ok := part.(lua.LString); ok {
			size += len(s)
		} else {
			size += maxNumberText
		}
	}
	m.charge(stringSize + size)
	var joined strings.Builder
	joined.Grow(size)
	for i, part := range parts {
		if i > 0 {
			joined.WriteString(separator)
		}
		text, _ := asString(part)
		joined.WriteString(text)
	}
	if joined.Len() < size/2 {
		return lua.LString(strings.Clone(joined.String())) // a count of memory sees only the length
	}
	return lua.LString(joined.String())
}

// callFunction calls a Lua value, and returns its first result.
func (m *Machine) callFunction(function lua.LValue, args ...lua.LValue) lua.LValue {
	m.vm.Push(function)
	for _, arg := range args {
		m.vm.Push(arg)
	}
	m.vm.Call(len(args), 1)
	result := m.vm.Get(-1)
	m.vm.Pop(1)
	return result
}
