package redisfile

import (
	"bytes"
	"strings"
)

// This file knows what Redis's commands for other types do to the set of keys.

// A Write is the key that a command for another type makes or changes.
type Write struct {
	Key  []byte
	Type string
	// Replaces says that whatever the key held is gone, with its deadline. Otherwise it was absent, or of that type.
	Replaces bool
}

type writer struct {
	keyAt    int // 0 if the key follows a keyword
	typeName string
	replaces bool
}

// writers lists the commands that can make a key, under the names by which Redis passes them on.
var writers = func() map[string]writer {
	all := map[string]writer{}
	for names, w := range map[string]writer{
		"append setrange setbit bitfield incr incrby decr decrby incrbyfloat increx": {1, "string", false},
		"bitop":                                {2, "string", true},
		"lpush rpush":                          {1, "list", false},
		"lmove rpoplpush":                      {2, "list", false},
		"sort":                                 {0, "list", true},
		"sadd":                                 {1, "set", false},
		"smove":                                {2, "set", false},
		"sunionstore sinterstore sdiffstore":   {1, "set", true},
		"hset hmset hsetnx hsetex hincrby":     {1, "hash", false},
		"zadd zincrby geoadd":                  {1, "zset", false},
		"zunionstore zinterstore zdiffstore":   {1, "zset", true},
		"zrangestore geosearchstore":           {1, "zset", true},
		"georadius georadiusbymember":          {0, "zset", true},
		"xadd":                                 {1, "stream", false},
		"xgroup":                               {2, "stream", false},
		"arset armset arinsert arring":         {1, "array", false},
		"vadd":                                 {1, "vectorset", false},
		"json.set json.mset json.merge":        {1, "ReJSON-RL", false},
		"ts.create ts.add ts.incrby ts.decrby": {1, "TSDB-TYPE", false},
	} {
		for name := range strings.FieldsSeq(names) {
			all[name] = w
		}
	}
	return all
}()

// keyless reports whether a command that Redis passes on writes no key.
func keyless(name string) bool {
	switch name {
	case "ping", "replconf", "publish", "spublish", "function", "script", "pfcount", "pfdebug":
		return true
	}
	return strings.HasPrefix(name, "ft.") || strings.HasPrefix(name, "_ft.") // indexes are no keys
}

// WriteOf returns the key that a command writes, given its name in lower case. A command
// that is not known is taken to write its first argument, so that no key goes unnoticed.
func WriteOf(name string, args [][]byte) (_ Write, writes bool) {
	if keyless(name) {
		return Write{}, false
	}
	w, known := writers[name]
	if !known {
		w = writer{keyAt: 1, typeName: "unknown"}
	}
	if w.keyAt == 0 {
		w.keyAt = storeKeyAt(name, args)
	}
	if w.keyAt >= len(args) {
		return Write{}, false
	}
	return Write{Key: args[w.keyAt], Type: w.typeName, Replaces: w.replaces}, true
}

// storeKeyAt returns where the key of the last STORE option is, or len(args).
func storeKeyAt(name string, args [][]byte) int {
	at := len(args)
	first := 2
	if name != "sort" {
		first = 5 // a member's name comes before that
	}
	for i := first; i+1 < len(args); i++ {
		switch string(bytes.ToLower(args[i])) {
		case "store", "storedist":
			at = i + 1
			i++
		case "by", "get":
			i++
		}
	}
	return at
}
