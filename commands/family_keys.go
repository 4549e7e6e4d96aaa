package commands

import (
	"errors"
	"math"
	"math/rand/v2"
	"strconv"

	"winnow/internal/glob"
	"winnow/internal/resp"
	"winnow/store"
)

func keysFamily() family {
	const keys, when = "key [key ...]", " [NX|XX|GT|LT]"
	return family{title: "Keys", group: "generic", commands: []command{
		{name: "del", arity: -2, flags: writes | onlyDeletes | quick, keys: allKeys, run: del, syntax: keys, summary: "Deletes keys."},
		{name: "unlink", arity: -2, flags: writes | onlyDeletes | quick, keys: allKeys, run: del, syntax: keys, summary: "Deletes keys, as DEL does."},
		{name: "exists", arity: -2, flags: reads | quick, keys: allKeys, run: exists, syntax: keys, summary: "Counts the keys that exist."},
		{name: "touch", arity: -2, flags: reads | quick, keys: allKeys, run: exists, syntax: keys, summary: "Counts the keys that exist, as EXISTS does."},
		{name: "type", arity: 2, flags: reads | quick, keys: oneKey, run: keyType, syntax: "key", summary: "Names the type of a key."},
		{name: "rename", arity: 3, flags: writes, keys: twoKeys, run: rename, syntax: "key newkey",
			summary: "Renames a key, in place of any that has the new name."},
		{name: "renamenx", arity: 3, flags: writes, keys: twoKeys, run: renameNX, syntax: "key newkey",
			summary: "Renames a key, unless the new name is taken."},
		{name: "copy", arity: -3, flags: writes | grows, keys: twoKeys, run: copyKey, syntax: "source destination [DB index] [REPLACE]",
			summary: "Copies a key and its deadline."},
		{name: "move", arity: 3, flags: writes, keys: oneKey, run: moveKey, syntax: "key db",
			summary: "Moves a key and its deadline to another database, unless the name is taken there."},
		{name: "swapdb", arity: 3, flags: writes | locksAll, run: swapDB, syntax: "index1 index2", summary: "Exchanges the keys of two databases."},
		objectCommand(),
		{name: "dump", arity: 2, flags: reads, keys: oneKey, run: dumpKey, syntax: "key", summary: "Gives a value as one payload, of up to 64 MiB."},
		{name: "restore", arity: -4, flags: writes | grows, keys: oneKey, run: restoreKey,
			syntax: "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds|FREQ frequency]", summary: "Makes a key from a payload of DUMP, from winnow or Redis."},
		{name: "scandump", arity: 3, flags: reads, keys: oneKey, run: scanValue, syntax: "key iterator",
			summary: "Gives the next chunk of a value of any type and size, as it was at the first. The iterator is 0 at the start and at the end."},
		{name: "loadchunk", arity: 4, flags: writes | grows, keys: oneKey, run: loadValueChunk, syntax: "key iterator data",
			summary: "Takes one chunk of SCANDUMP. The key is of no use until it has them all."},
		{name: "keys", arity: 2, flags: reads | scans, run: listKeys, syntax: "pattern", summary: "Lists the keys that match a pattern."},
		{name: "scan", arity: -2, flags: reads | scans, run: scan, syntax: "cursor [MATCH pattern] [COUNT count] [TYPE type]",
			summary: "Lists keys a few at a time."},
		{name: "randomkey", arity: 1, flags: reads | scans, run: randomKey, summary: "Names a key at random."},
		{name: "dbsize", arity: 1, flags: reads | locksAll, run: dbSize, summary: "Counts the keys of the database."},
		{name: "flushdb", arity: -1, flags: writes | onlyDeletes | locksAll, run: flushDB, syntax: "[ASYNC|SYNC]", summary: "Deletes every key of the database."},
		{name: "flushall", arity: -1, flags: writes | onlyDeletes | locksAll, run: flushAll, syntax: "[ASYNC|SYNC]", summary: "Deletes every key of every database."},

		{name: "expire", arity: -3, flags: writes | quick, keys: oneKey, run: inSeconds.expire, syntax: "key seconds" + when,
			summary: "Sets a key's deadline, in seconds from now."},
		{name: "pexpire", arity: -3, flags: writes | quick, keys: oneKey, run: inMillis.expire, syntax: "key milliseconds" + when,
			summary: "Sets a key's deadline, in milliseconds from now."},
		{name: "expireat", arity: -3, flags: writes | quick, keys: oneKey, run: atSeconds.expire, syntax: "key unix-time-seconds" + when,
			summary: "Sets a key's deadline, as a Unix time in seconds."},
		{name: "pexpireat", arity: -3, flags: writes | quick, keys: oneKey, run: atMillis.expire, syntax: "key unix-time-milliseconds" + when,
			summary: "Sets a key's deadline, as a Unix time in milliseconds."},
		{name: "ttl", arity: 2, flags: reads | quick, keys: oneKey, run: inSeconds.ttl, syntax: "key", summary: "Tells the seconds that a key has left."},
		{name: "pttl", arity: 2, flags: reads | quick, keys: oneKey, run: inMillis.ttl, syntax: "key", summary: "Tells the milliseconds that a key has left."},
		{name: "expiretime", arity: 2, flags: reads | quick, keys: oneKey, run: atSeconds.ttl, syntax: "key",
			summary: "Tells a key's deadline, as a Unix time in seconds."},
		{name: "pexpiretime", arity: 2, flags: reads | quick, keys: oneKey, run: atMillis.ttl, syntax: "key",
			summary: "Tells a key's deadline, as a Unix time in milliseconds."},
		{name: "persist", arity: 2, flags: writes | quick, keys: oneKey, run: persist, syntax: "key", summary: "Removes a key's deadline."},
	}}
}

func del(c *Runner, args [][]byte) error {
	var n int64
	for _, key := range args[1:] {
		if e := c.get(key); e != nil {
			c.tx.Delete(e)
			n++
		}
	}
	c.out.Int(n)
	return nil
}

func exists(c *Runner, args [][]byte) error {
	var n int64
	for _, key := range args[1:] {
		if c.get(key) != nil {
			n++
		}
	}
	c.out.Int(n)
	return nil
}

func keyType(c *Runner, args [][]byte) error {
	if e := c.get(args[1]); e != nil {
		c.out.Status(e.Value().Type().Name)
	} else {
		c.out.Status("none")
	}
	return nil
}

const (
	errNoSuchKey  replyError = "ERR no such key"
	errNoSuchDB   replyError = "ERR DB index is out of range"
	errSameObject replyError = "ERR source and destination objects are the same"
)

func rename(c *Runner, args [][]byte) error {
	e := c.get(args[1])
	if e == nil {
		return errNoSuchKey
	}
	if err := c.tx.Rename(e, args[2]); err != nil {
		return err
	}
	c.out.OK()
	return nil
}

func renameNX(c *Runner, args [][]byte) error {
	e := c.get(args[1])
	if e == nil {
		return errNoSuchKey
	}
	free := c.get(args[2]) == nil
	if free {
		if err := c.tx.Rename(e, args[2]); err != nil {
			return err
		}
	}
	c.out.Bit(free)
	return nil
}

func copyKey(c *Runner, args [][]byte) (err error) {
	db := c.session.db
	replace := false
	for rest := args[3:]; len(rest) > 0 && err == nil; rest = rest[1:] {
		switch {
		case is(rest[0], "REPLACE"):
			replace = true
		case is(rest[0], "DB") && len(rest) > 1:
			rest = rest[1:]
			db, err = parseDB(rest[0])
		default:
			err = errSyntax
		}
	}
	if err != nil {
		return err
	}
	if db == c.session.db && string(args[1]) == string(args[2]) {
		return errSameObject
	}
	e := c.get(args[1])
	copies := e != nil && (replace || c.tx.Get(db, args[2]) == nil)
	if copies {
		if err := c.admitLayout(finalType(e.Value())); err != nil {
			return err
		}
		if err := c.tx.Copy(e, db, args[2]); err != nil {
			return err
		}
	}
	c.out.Bit(copies)
	return nil
}

func parseDB(arg []byte) (int, error) {
	n, ok := resp.ParseInt(arg)
	if !ok {
		return 0, errInteger
	}
	if n < 0 || n >= store.Databases {
		return 0, errNoSuchDB
	}
	return int(n), nil
}

// A keyScan is what KEYS and SCAN look for.
type keyScan struct {
	pattern  []byte
	count    int64
	typeName []byte // nil for any type
}

// scanStep is how many keys are gathered under a lock before they are matched outside it.
const scanStep = 1024

// compilePattern charges the memory for a pattern, and compiles it. If the charge
// is refused, nobody will see the error, since the client is being disconnected.
func (c *Runner) compilePattern(text []byte) (glob.Pattern, error) {
	if !c.affordScratch(glob.Memory(len(text))) {
		return glob.Pattern{}, glob.ErrTooLong
	}
	return glob.Compile(string(text))
}

// writeKeys writes the array of the keys that match, from cursor on, and returns
// the next cursor. Each key goes straight into the reply, which is charged as it grows.
func (q keyScan) writeKeys(c *Runner, cursor uint64) (next uint64, _ error) {
	pattern, err := c.compilePattern(q.pattern)
	if err != nil {
		return 0, err
	}
	start := len(c.out.Buf)
	matches := 0
	var step []string
	for left := q.count; left > 0 && !c.out.Overflowed; left -= scanStep {
		step = step[:0]
		cursor = c.tx.Scan(c.session.db, cursor, int(min(left, scanStep)), func(e *store.Entry) {
			if q.typeName == nil || is(q.typeName, e.Value().Type().Name) {
				step = append(step, e.Key())
			}
		})
		for _, key := range step {
			if pattern.Match(key) {
				c.out.String(key)
				matches++
			}
		}
		if cursor == 0 {
			break
		}
	}
	c.out.InsertArray(start, matches)
	return cursor, nil
}

func listKeys(c *Runner, args [][]byte) error {
	_, err := keyScan{pattern: args[1], count: math.MaxInt64}.writeKeys(c, 0)
	return err
}

func scan(c *Runner, args [][]byte) error {
	cursor, err := strconv.ParseUint(string(clip(args[1])), 10, 64)
	if err != nil {
		return errors.New("invalid cursor")
	}
	q, err := parseScan(args[2:])
	if err != nil {
		return err
	}
	start := len(c.out.Buf)
	cursor, err = q.writeKeys(c, cursor)
	if err != nil {
		return err
	}
	var head resp.Writer
	head.Array(2)
	head.String(strconv.FormatUint(cursor, 10))
	c.out.Insert(start, head.Buf)
	return nil
}

func parseScan(pairs [][]byte) (keyScan, error) {
	q := keyScan{pattern: []byte("*"), count: 10}
	for ; len(pairs) > 1; pairs = pairs[2:] {
		switch n, ok := resp.ParseInt(pairs[1]); {
		case is(pairs[0], "MATCH"):
			q.pattern = pairs[1]
		case is(pairs[0], "TYPE"):
			q.typeName = append([]byte{}, clip(pairs[1])...)
		case is(pairs[0], "COUNT") && !ok:
			return q, errInteger
		case is(pairs[0], "COUNT") && n > 0:
			q.count = n
		default:
			return q, errSyntax
		}
	}
	if len(pairs) > 0 {
		return q, errSyntax
	}
	return q, nil
}

// randomKey picks among a few keys that follow a random cursor. Taking the first
// of them would favour a key that comes after a long gap.
func randomKey(c *Runner, _ [][]byte) error {
	const sample = 16
	var keys []string
	gather := func(e *store.Entry) { keys = append(keys, e.Key()) }
	cursor := c.tx.Scan(c.session.db, rand.Uint64N(store.Cursors), sample, gather)
	for wrapped := false; len(keys) < sample && (cursor != 0 || !wrapped); {
		wrapped = wrapped || cursor == 0
		cursor = c.tx.Scan(c.session.db, cursor, sample, gather)
	}
	if len(keys) == 0 {
		c.out.Null()
	} else {
		c.out.String(keys[rand.IntN(len(keys))])
	}
	return nil
}

func dbSize(c *Runner, _ [][]byte) error {
	c.out.Int(c.engine.keyCounts().Keys[c.session.db])
	return nil
}

func flushDB(c *Runner, args [][]byte) error { return flush(c, args, c.session.db, c.session.db+1) }

func flushAll(c *Runner, args [][]byte) error { return flush(c, args, 0, store.Databases) }

// flush treats SYNC and ASYNC alike: other clients never wait for the memory to be freed, and this one always does.
func flush(c *Runner, args [][]byte, from, to int) error {
	if len(args) > 2 || len(args) == 2 && !is(args[1], "SYNC") && !is(args[1], "ASYNC") {
		return errSyntax
	}
	for db := from; db < to; db++ {
		c.tx.Flush(db)
	}
	c.audit("a client flushed keys").Str("command", c.cmd.name).Int("db", c.session.db)
	c.out.OK()
	return nil
}
