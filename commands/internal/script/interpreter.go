package script

import (
	"context"
	"reflect"
	"strconv"
	"unsafe"

	lua "github.com/yuin/gopher-lua"
)

// This is the only file that reaches into gopher-lua's private fields. The library
// has no hook and no account of memory, and its pcall cuts every closure off from
// the locals that it shares. The types below mirror its own, field for field, and a
// test compares them.

// A frame is a call in progress.
type frame struct {
	Idx                                                    int
	Fn                                                     *lua.LFunction
	Parent                                                 *frame
	Pc, Base, LocalBase, ReturnBase, NArgs, NRet, TailCall int
}

type callStack struct {
	array []frame
	sp    int
}

// A valueStack holds the registers of all the calls.
type valueStack struct {
	array []lua.LValue
	top   int
}

// An upvalue is a local that a closure shares. It is open while the local is on the stack.
type upvalue struct {
	next   *upvalue
	reg    *valueStack
	index  int
	value  lua.LValue
	closed bool
}

// A table has its list in array. keys has every other key that it has ever had.
type table struct {
	Metatable lua.LValue
	array     []lua.LValue
	dict      map[lua.LValue]lua.LValue
	strdict   map[string]lua.LValue
	keys      []lua.LValue
	k2i       map[lua.LValue]int
}

func insideTable(t *lua.LTable) *table      { return (*table)(unsafe.Pointer(t)) }
func insideUpvalue(u *lua.Upvalue) *upvalue { return (*upvalue)(unsafe.Pointer(u)) }

// bytesOf identifies a string's bytes, which other strings may share.
func bytesOf(s lua.LString) *byte { return unsafe.StringData(string(s)) }

// An argumentList is KEYS or ARGV. Nothing of a script outlasts it, so a short list is
// made without allocating: the table and its strings are used again, and the bytes are the request's.
type argumentList struct {
	table  lua.LTable
	places [16]lua.LValue
	values [16]lua.LValue // each is a string whose header is ours to change
}

func (l *argumentList) header(i int) *string {
	if l.values[i] == nil {
		l.values[i] = lua.LString(strconv.Itoa(i)) // not a constant, so its header is on the heap
	}
	return (*string)((*[2]unsafe.Pointer)(unsafe.Pointer(&l.values[i]))[1])
}

// fill returns the list of texts, which must fit in places and must not change before empty is called.
func (l *argumentList) fill(texts [][]byte) *lua.LTable {
	for i, text := range texts {
		*l.header(i) = unsafe.String(unsafe.SliceData(text), len(text))
		l.places[i] = l.values[i]
	}
	*insideTable(&l.table) = table{Metatable: lua.LNil, array: l.places[:len(texts):len(texts)]}
	return &l.table
}

// empty lets go of the count texts that the list was filled with, and of all that a script has put in it.
func (l *argumentList) empty(count int) {
	for i := range min(count, len(l.places)) {
		*l.header(i) = ""
		l.places[i] = nil
	}
	l.table = lua.LTable{}
}

// maxList is the longest list. The library keeps every whole number up to it in
// a table's array, so it is also the most places that one assignment can fill.
const maxList = 1 << 20

func init() { lua.MaxArrayIndex = maxList + 1 }

// An interpreter is a Lua state, with the way to its private parts.
type interpreter struct {
	*lua.LState
	calls   *callStack
	values  *valueStack
	current **frame
	open    **upvalue // in the order of the stack
	main    lua.LFunction
}

// A hook is a context that is never done. The interpreter asks it before each instruction.
type hook struct {
	context.Context
	run func()
}

func (h *hook) Done() <-chan struct{} {
	h.run()
	return nil
}

func newInterpreter(beforeInstruction func()) *interpreter {
	state := lua.NewState(lua.Options{
		SkipOpenLibs: true, CallStackSize: maxCalls,
		RegistrySize: idleStack, RegistryMaxSize: maxStack, RegistryGrowStep: 1024,
	})
	state.SetContext(&hook{context.Background(), beforeInstruction})
	state.Panic = func(state *lua.LState) { panic(raised{state.Get(-1)}) }

	field := reflect.ValueOf(state).Elem().FieldByName
	// With this set, an error closes no upvalue. unwind closes the right ones.
	*(*bool)(field("hasErrorFunc").Addr().UnsafePointer()) = true
	// Numbers are allocated in blocks, and one number keeps its whole block in memory.
	*(*int)(field("alloc").Elem().FieldByName("size").Addr().UnsafePointer()) = 2
	return &interpreter{
		LState:  state,
		calls:   (*callStack)(field("stack").Elem().UnsafePointer()),
		values:  (*valueStack)(field("reg").UnsafePointer()),
		current: (**frame)(field("currentFrame").Addr().UnsafePointer()),
		open:    (**upvalue)(field("uvcache").Addr().UnsafePointer()),
	}
}

// mainFunction returns a compiled script as a function, which lasts until reset.
func (vm *interpreter) mainFunction(proto *lua.FunctionProto) *lua.LFunction {
	vm.main = lua.LFunction{Env: vm.Env, Proto: proto}
	return &vm.main
}

// line returns the line of the Lua function that is level calls above the innermost, or 0.
func (vm *interpreter) line(level int) int {
	for f := *vm.current; f != nil; f = f.Parent {
		if f.Fn.IsG {
			continue
		}
		if level == 0 {
			return f.Fn.Proto.DbgSourcePositions[max(f.Pc-1, 0)]
		}
		level--
	}
	return 0
}

// A mark is a state of the stacks to go back to.
type mark struct {
	calls, values int
	current       *frame
}

// mark returns the present state, without the top values of the stack.
func (vm *interpreter) mark(without int) mark {
	return mark{calls: vm.calls.sp, values: vm.values.top - without, current: *vm.current}
}

// unwind abandons the calls made since a mark.
func (vm *interpreter) unwind(to mark) {
	link := vm.open
	for *link != nil && (*link).index < to.values {
		link = &(*link).next
	}
	for u := *link; u != nil; u = u.next {
		u.value = vm.values.array[u.index]
		u.closed = true
	}
	*link = nil
	vm.calls.sp = to.calls
	*vm.current = to.current
	clear(vm.values.array[to.values:max(to.values, vm.values.top)])
	vm.values.top = to.values
}

// dropReturnedCalls lets go of the functions of the calls that have returned.
func (vm *interpreter) dropReturnedCalls() {
	for i := vm.calls.sp; i < len(vm.calls.array) && vm.calls.array[i].Fn != nil; i++ {
		vm.calls.array[i].Fn = nil
	}
}

// reset lets go of every value that a script has left on the stacks.
func (vm *interpreter) reset() {
	vm.unwind(mark{})
	vm.dropReturnedCalls()
	vm.main = lua.LFunction{}
	if len(vm.values.array) > idleStack {
		vm.values.array = make([]lua.LValue, idleStack)
	} else {
		clear(vm.values.array)
	}
}
