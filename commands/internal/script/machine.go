// Package script runs Lua scripts as Redis does, within limits on their size,
// time and memory. It knows nothing of keys: a script's commands go to a Server.
//
// gopher-lua supplies the parser, the compiler and the interpreter. Its libraries
// are not used, since they can neither be interrupted nor held to a memory limit,
// and they write numbers differently from Redis.
package script

import (
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	lua "github.com/yuin/gopher-lua"

	"winnow/internal/resp"
)

const (
	// maxCalls is how deeply functions may call each other.
	maxCalls = 1000
	// maxStack is how many arguments, results and locals those calls may have together.
	maxStack = 1 << 16
	// idleStack is how many of those a Machine has room for between scripts.
	idleStack = 128
	// maxErrorText is how much of a script's error is sent to the client.
	maxErrorText = 4096
)

// A Server is what a running script can reach.
type Server interface {
	// Call runs a command and returns its reply, which need only last until the
	// next call. It returns nil if there is no memory for the reply.
	Call(args [][]byte, v3 bool) []byte
	// Afford tells that the script may now hold this many bytes in all. It may refuse.
	Afford(bytes int) bool
	// Log takes a message of redis.log. The levels are 0, for debugging, to 3, for a warning.
	Log(level int, text string)
}

// A Job is one run of a script.
type Job struct {
	Script     *Script
	Keys, Args [][]byte
	Server     Server
	// MaxMemory is how many bytes the script's values may take.
	MaxMemory int
	TimeLimit time.Duration
	// SharesTime gives the script only what the one before it has left of its time.
	SharesTime bool
}

// An Error is the whole text of an error reply.
type Error string

func (e Error) Error() string { return string(e) }

// A Machine runs one script at a time. Only Kill may be called meanwhile. The zero value is ready.
//
// A script is stopped from its own goroutine. The timer and Kill only raise
// alarm, which is looked at before each instruction and in every loop of the
// libraries. The script then finds out why, and unwinds with a panic that pcall
// does not catch. An alarm may be stale, so it proves nothing by itself. That lets
// one setting of the timer serve all the scripts that start before it rings.
type Machine struct {
	state atomic.Int32
	alarm atomic.Bool

	timer    *time.Timer
	ringsAt  time.Duration // as clock
	deadline time.Duration

	vm      *interpreter // nil until it is needed
	library library
	memory  memory

	// These describe the run in progress.
	job        Job
	keys, argv argumentList
	v3         bool       // the script has asked for RESP3 replies
	random     *rand.Rand // nil unless the script has given a seed
	inCommand  bool       // a panic is the server's, and not the script's

	// These are scratch space for a command.
	args     [][]byte
	argBytes []byte
}

// These are the values of Machine.state.
const (
	idle int32 = iota
	running
	killed
)

var clockStart = time.Now()

func clock() time.Duration { return time.Since(clockStart) }

// A raised is the panic of a Lua error, which pcall catches.
type raised struct{ value lua.LValue }

// A stopped is the panic that ends a script whatever it does.
type stopped struct{ reason string }

// Run runs a script, and writes its result to out. If it returns an error, which
// is then an Error, it has written nothing.
func (m *Machine) Run(job Job, out *resp.Writer) (err error) {
	m.begin(job)
	start := len(out.Buf)
	defer func() {
		if cause := recover(); cause != nil {
			err = m.explain(cause)
			out.Buf = out.Buf[:min(start, len(out.Buf))]
		}
		m.end()
	}()
	m.setGlobal("KEYS", m.newArguments(&m.keys, job.Keys))
	m.setGlobal("ARGV", m.newArguments(&m.argv, job.Args))
	m.vm.Push(m.vm.mainFunction(job.Script.proto))
	m.vm.Call(0, 1)
	w := resultWriter{m: m, out: out, limit: start + job.MaxMemory}
	w.write(m.vm.Get(-1), 0)
	return nil
}

// Kill stops the running script, and reports whether there was one.
func (m *Machine) Kill() bool {
	m.state.CompareAndSwap(running, killed)
	m.alarm.Store(true)
	return m.state.Load() == killed
}

func (m *Machine) begin(job Job) {
	if m.vm == nil {
		m.vm = newInterpreter(m.beforeInstruction)
		m.openLibraries()
	}
	if m.timer == nil {
		m.timer = time.AfterFunc(0, func() { m.alarm.Store(true) })
		m.alarm.Store(true)
	}
	m.job = job
	m.memory = memory{nextCount: min(firstCount, job.MaxMemory)}
	if !job.SharesTime {
		m.deadline = clock() + job.TimeLimit
	}
	if m.deadline < m.ringsAt {
		m.alarm.Store(true)
	}
	m.state.Store(running)
}

// end leaves nothing of the script behind.
func (m *Machine) end() {
	m.state.Store(idle)
	m.keys.empty(len(m.job.Keys))
	m.argv.empty(len(m.job.Args))
	m.job = Job{}
	m.v3 = false
	m.random = nil
	if cap(m.args) > idleStack || cap(m.argBytes) > maxIdleArgBytes {
		m.args, m.argBytes = nil, nil
	}
	if m.vm != nil {
		m.setGlobal("KEYS", lua.LFalse)
		m.setGlobal("ARGV", lua.LFalse)
		m.vm.reset()
	}
}

// checkAlarm stops the script if its time is up or it has been killed.
func (m *Machine) checkAlarm() {
	if m.alarm.Load() {
		m.answerAlarm()
	}
}

func (m *Machine) answerAlarm() {
	m.alarm.Store(false)
	if m.state.Load() == killed {
		m.alarm.Store(true) // the timer may not be set, so the next script must look too
		panic(stopped{"Script killed by user with SCRIPT KILL..."})
	}
	left := m.deadline - clock()
	if left <= 0 {
		m.alarm.Store(true)
		panic(stopped{fmt.Sprintf("Script stopped: it ran for longer than script-time-limit (%v).", m.job.TimeLimit)})
	}
	m.ringsAt = m.deadline
	m.timer.Reset(left)
}

// explain turns the panic that ended a script into its error.
func (m *Machine) explain(cause any) Error {
	line := m.vm.line(0)
	var text string
	switch cause := cause.(type) {
	case raised:
		text = errorText(cause.value)
	case stopped:
		text = "ERR " + cause.reason
	default:
		if m.inCommand {
			panic(cause)
		}
		text = fmt.Sprint("ERR the Lua interpreter failed: ", cause)
		m.vm = nil // it can no longer be trusted
	}
	if line == 0 {
		return Error(fmt.Sprintf("%s script: %s", text, m.job.Script.SHA))
	}
	return Error(fmt.Sprintf("%s script: %s, on @%s:%d.", text, m.job.Script.SHA, chunkName, line))
}

func errorText(v lua.LValue) string {
	if text, ok := stringField(v, "err"); ok {
		return clip(text, maxErrorText)
	}
	if text, ok := asString(v); ok {
		return "ERR " + clip(text, maxErrorText)
	}
	return "ERR unknown error"
}

func clip(text string, size int) string { return text[:min(len(text), size)] }

// raise raises a Lua error that names the script's line.
func (m *Machine) raise(format string, args ...any) {
	panic(raised{lua.LString(m.position(0) + fmt.Sprintf(format, args...))})
}

// position names the line of the Lua function that is level calls above the running one.
func (m *Machine) position(level int) string {
	line := m.vm.line(level)
	if line == 0 {
		return ""
	}
	return fmt.Sprintf("%s:%d: ", chunkName, line)
}

// protect calls the function that is below the top args values of the stack,
// and returns the value of its error, or nil if it raised none.
func (m *Machine) protect(args int) (failure lua.LValue) {
	mark := m.vm.mark(args + 1)
	held := m.memory.held
	defer func() {
		cause := recover()
		if cause == nil {
			return
		}
		r, ok := cause.(raised)
		if !ok {
			panic(cause)
		}
		m.vm.unwind(mark)
		m.memory.held = held
		failure = r.value
	}()
	m.vm.Call(args, lua.MultRet)
	return nil
}
