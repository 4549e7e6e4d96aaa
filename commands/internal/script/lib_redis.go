package script

import (
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

const (
	// maxIdleArgBytes is the most room for a command's arguments that is kept from call to call.
	maxIdleArgBytes = 64 << 10
	// maxArgumentText is the longest result of appendArgument.
	maxArgumentText = 32
	// maxLogText is how much of a message redis.log keeps.
	maxLogText = 1024
	// replicateAll is REPL_ALL, the only way in which effects are replicated here.
	replicateAll = 3
)

func redisFunctions() functions {
	return functions{
		"call": redisCall, "error_reply": redisErrorReply, "log": redisLog,
		"set_repl": redisSetRepl, "setresp": redisSetResp, "sha1hex": redisSha1Hex,
		"pcall":              func(m *Machine) int { return m.results(m.runCommand()) },
		"replicate_commands": func(m *Machine) int { return m.results(lua.LTrue) },
		"status_reply":       func(m *Machine) int { return m.results(m.newRecord("ok", m.newString(m.stringAt(1)))) },
	}
}

func redisConstants() constants {
	return constants{
		"LOG_DEBUG": lua.LNumber(0), "LOG_VERBOSE": lua.LNumber(1), "LOG_NOTICE": lua.LNumber(2), "LOG_WARNING": lua.LNumber(3),
		"REPL_NONE": lua.LNumber(0), "REPL_AOF": lua.LNumber(1), "REPL_REPLICA": lua.LNumber(2), "REPL_SLAVE": lua.LNumber(2),
		"REPL_ALL": lua.LNumber(replicateAll),
	}
}

func redisCall(m *Machine) int {
	reply := m.runCommand()
	if _, failed := stringField(reply, "err"); failed {
		panic(raised{reply})
	}
	return m.results(reply)
}

// runCommand runs the command whose words are the arguments, and returns its reply.
func (m *Machine) runCommand() lua.LValue {
	words := m.vm.values.array[m.vm.values.top-m.vm.GetTop() : m.vm.values.top]
	if len(words) == 0 {
		return m.errorReply("ERR Please specify at least one argument for this redis lib call")
	}
	size := 0
	for _, word := range words {
		switch word := word.(type) {
		case lua.LString:
			size += len(word)
		case lua.LNumber:
			size += maxArgumentText
		default:
			return m.errorReply("ERR Lua redis lib command arguments must be strings or integers")
		}
	}
	m.hold(size + len(words)*placeSize)
	text := slices.Grow(m.argBytes[:0], size)
	m.args = m.args[:0]
	for _, word := range words {
		start := len(text)
		switch word := word.(type) {
		case lua.LString:
			text = append(text, word...)
		case lua.LNumber:
			text = appendArgument(text, float64(word))
		}
		m.args = append(m.args, text[start:len(text):len(text)])
	}

	m.inCommand = true
	reply := m.job.Server.Call(m.args, m.v3)
	m.inCommand = false
	clear(m.args)
	if cap(text) <= maxIdleArgBytes {
		m.argBytes = text
	}
	if reply == nil {
		m.stopForMemory()
	}
	r := replyReader{m: m, rest: reply}
	return r.read()
}

func (m *Machine) errorReply(text string) lua.LValue { return m.newRecord("err", m.newString(text)) }

func redisErrorReply(m *Machine) int {
	text := strings.TrimPrefix(m.stringAt(1), "-")
	if !strings.Contains(text, " ") { // so it starts with no code
		text = "ERR " + clip(text, maxErrorText)
	}
	return m.results(m.errorReply(text))
}

func redisLog(m *Machine) int {
	if m.vm.GetTop() < 2 {
		m.raise("redis.log() requires two arguments or more.")
	}
	level := m.intAt(1)
	if level < 0 || level > 3 {
		m.raise("Invalid log level.")
	}
	var message []byte
	for n := 2; n <= m.vm.GetTop() && len(message) < maxLogText; n++ {
		if word, ok := asString(m.vm.Get(n)); ok {
			message = append(append(message, ' '), clip(word, maxLogText-len(message))...)
		}
	}
	m.job.Server.Log(level, strings.TrimPrefix(string(message), " "))
	return 0
}

func redisSetRepl(m *Machine) int {
	if m.intAt(1) != replicateAll {
		m.raise("every write is logged and replicated, so redis.set_repl takes only REPL_ALL")
	}
	return 0
}

func redisSetResp(m *Machine) int {
	version := m.intAt(1)
	if version != 2 && version != 3 {
		m.raise("RESP version must be 2 or 3.")
	}
	m.v3 = version == 3
	return 0
}

func redisSha1Hex(m *Machine) int {
	if m.vm.GetTop() != 1 {
		m.raise("wrong number of arguments")
	}
	text, _ := asString(m.vm.Get(1))
	m.hold(len(text))
	digest := DigestOf([]byte(text))
	return m.results(m.newBytes(digest[:]))
}
