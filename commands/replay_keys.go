package commands

import (
	"errors"
	"math"

	"winnow/internal/redisfile"
	"winnow/internal/resp"
	"winnow/internal/sketch/hll"
	"winnow/store"
)

// This file repeats those of Redis's commands that may meet a key of any type.
// Redis passes one on only if it has taken effect, so its conditions need no second check.

// A keyWrite is one such command. now is the time from which a relative deadline counts.
type keyWrite struct {
	*Replayer
	args [][]byte
	now  int64
}

var keyWrites = map[string]struct {
	leastArgs int
	repeat    func(keyWrite) error
}{
	"select":    {2, keyWrite.selectDB},
	"flushdb":   {1, keyWrite.flushDB},
	"flushall":  {1, keyWrite.flushAll},
	"swapdb":    {3, keyWrite.swapDB},
	"del":       {2, keyWrite.deleteAll},
	"unlink":    {2, keyWrite.deleteAll},
	"getdel":    {2, keyWrite.deleteOne},
	"delex":     {2, keyWrite.deleteOne},
	"delifeq":   {2, keyWrite.deleteOne},
	"json.del":  {2, keyWrite.deleteDocument},
	"rename":    {3, keyWrite.rename},
	"renamenx":  {3, keyWrite.rename},
	"move":      {3, keyWrite.move},
	"copy":      {3, keyWrite.copyKey},
	"restore":   {4, keyWrite.restore},
	"expire":    {3, inSeconds.repeatExpire},
	"pexpire":   {3, inMillis.repeatExpire},
	"expireat":  {3, atSeconds.repeatExpire},
	"pexpireat": {3, atMillis.repeatExpire},
	"persist":   {2, func(w keyWrite) error { w.setDeadline(0); return nil }},
	"set":       {3, keyWrite.set},
	"setnx":     {3, keyWrite.set},
	"getset":    {3, keyWrite.set},
	"setex":     {4, inSeconds.repeatSetEx},
	"psetex":    {4, inMillis.repeatSetEx},
	"mset":      {3, keyWrite.setMany},
	"msetnx":    {3, keyWrite.setMany},
	"msetex":    {4, keyWrite.setManyTimed},

	"restore-asking": {4, keyWrite.restore}, // as a cluster's MIGRATE sends it
}

// parseRedisDB takes the numbers of databases that winnow does not have too.
func parseRedisDB(arg []byte) (int, error) {
	n, ok := resp.ParseInt(arg)
	if !ok || n < 0 || n > math.MaxInt32 {
		return 0, errNoSuchDB
	}
	return int(n), nil
}

func (w keyWrite) selectDB() error {
	db, err := parseRedisDB(w.args[1])
	if err == nil {
		w.DB = db
	}
	return err
}

func (w keyWrite) flushDB() error {
	w.Others.Flush(w.DB)
	if w.DB < store.Databases {
		w.runner.tx.Flush(w.DB)
	}
	return nil
}

func (w keyWrite) flushAll() error {
	w.Others = redisfile.OtherKeys{}
	for db := range store.Databases {
		w.runner.tx.Flush(db)
	}
	return nil
}

func (w keyWrite) swapDB() error {
	a, errA := parseRedisDB(w.args[1])
	b, errB := parseRedisDB(w.args[2])
	if err := errors.Join(errA, errB); err != nil {
		return errNoSuchDB
	}
	c := w.runner
	switch low, high := min(a, b), max(a, b); {
	case high < store.Databases:
		c.tx.Swap(a, b)
		c.engine.watches.Filled(c.tx, a)
		c.engine.watches.Filled(c.tx, b)
	case low < store.Databases && c.engine.store.Stats().Keys[low] > 0:
		return errFarDB
	}
	w.Others.Swap(a, b)
	return nil
}

func (w keyWrite) deleteAll() error {
	for _, key := range w.args[1:] {
		w.remove(w.DB, key)
	}
	return nil
}

func (w keyWrite) deleteOne() error {
	w.remove(w.DB, w.args[1])
	return nil
}

func (w keyWrite) deleteDocument() error {
	if len(w.args) == 2 || is(w.args[2], "$") || is(w.args[2], ".") {
		w.Others.Remove(w.DB, w.args[1])
	}
	return nil
}

// carry makes a key of db stand for the command's first. If winnow holds that one, onEntry does the work.
func (w keyWrite) carry(db int, to []byte, keepSource bool, onEntry func(*store.Entry) error) error {
	from := w.args[1]
	if db == w.DB && string(from) == string(to) {
		return nil
	}
	if e := w.find(w.DB, from); e != nil {
		if db >= store.Databases {
			return errFarDB
		}
		w.Others.Remove(db, to)
		return onEntry(e)
	}
	other, known := w.Others.Find(w.DB, from)
	if !known {
		other.Type = "unknown"
	}
	if !keepSource {
		w.Others.Remove(w.DB, from)
	}
	w.remove(db, to)
	w.Others.Set(redisfile.OtherKey{DB: db, Name: string(to), Type: other.Type, Deadline: other.Deadline})
	return nil
}

func (w keyWrite) rename() error {
	return w.carry(w.DB, w.args[2], false, func(e *store.Entry) error { return w.runner.tx.Rename(e, w.args[2]) })
}

func (w keyWrite) move() error {
	db, err := parseRedisDB(w.args[2])
	if err != nil {
		return err
	}
	return w.carry(db, w.args[1], false, func(e *store.Entry) error {
		w.runner.tx.Move(e, db)
		return nil
	})
}

func (w keyWrite) copyKey() (err error) {
	db := w.DB
	for i := 3; i+1 < len(w.args) && err == nil; i++ {
		if is(w.args[i], "DB") {
			db, err = parseRedisDB(w.args[i+1])
		}
	}
	if err != nil {
		return err
	}
	return w.carry(db, w.args[2], true, func(e *store.Entry) error { return w.runner.tx.Copy(e, db, w.args[2]) })
}

// deadline returns the deadline that arg gives in that unit. One that is long past stays a deadline.
func (w keyWrite) deadline(u timeUnit, arg []byte) (int64, error) {
	origin := w.now
	if u.absolute {
		origin = 0
	}
	n, ok := resp.ParseInt(arg)
	if !ok || n > (math.MaxInt64-origin)/u.ms || n < math.MinInt64/u.ms {
		return 0, errInteger
	}
	return max(origin+n*u.ms, 1), nil
}

func (u timeUnit) repeatExpire(w keyWrite) error {
	deadline, err := w.deadline(u, w.args[2])
	if err == nil {
		w.setDeadline(deadline)
	}
	return err
}

func (w keyWrite) setDeadline(deadline int64) {
	if e := w.find(w.DB, w.args[1]); e != nil {
		w.runner.tx.SetDeadline(e, deadline)
	} else if other, known := w.Others.Find(w.DB, w.args[1]); known {
		other.Deadline = deadline
		w.Others.Set(other)
	}
}

func (w keyWrite) restore() error {
	key, payload := w.args[1], w.args[3]
	var deadline int64
	if !is(w.args[2], "0") {
		var err error
		deadline, err = w.deadline(timeUnit{ms: 1, absolute: indexOfKeyword(w.args[4:], "ABSTTL") >= 0}, w.args[2])
		if err != nil {
			return err
		}
	}
	v, otherType, err := redisfile.ReadPayload(payload, w.runner.tx.Pool())
	switch {
	case err != nil:
		return err
	case v != nil:
		return w.put(key, v, deadline)
	}
	w.HasValkeyBloom = w.HasValkeyBloom || otherType == valkeyBloom
	w.putOther(key, otherType, deadline)
	return nil
}

// keepDeadline stands for the option KEEPTTL.
const keepDeadline = -1

// setOptions returns the deadline that the options of a SET give: a time, 0 or keepDeadline.
func (w keyWrite) setOptions(options [][]byte) (int64, error) {
	for i := 0; i < len(options); i++ {
		var u timeUnit
		switch option := options[i]; {
		case is(option, "KEEPTTL"):
			return keepDeadline, nil
		case is(option, "IFEQ"), is(option, "IFNE"), is(option, "IFDEQ"), is(option, "IFDNE"):
			i++
		case is(option, "EX"):
			u = inSeconds
		case is(option, "PX"):
			u = inMillis
		case is(option, "EXAT"):
			u = atSeconds
		case is(option, "PXAT"):
			u = atMillis
		}
		if u.ms != 0 && i+1 < len(options) {
			return w.deadline(u, options[i+1])
		}
	}
	return 0, nil
}

func (w keyWrite) set() error {
	deadline, err := w.setOptions(w.args[3:])
	if err != nil {
		return err
	}
	return w.setString(w.args[1], w.args[2], deadline)
}

func (u timeUnit) repeatSetEx(w keyWrite) error {
	deadline, err := w.deadline(u, w.args[2])
	if err != nil {
		return err
	}
	return w.setString(w.args[1], w.args[3], deadline)
}

func (w keyWrite) setMany() error { return w.setStrings(w.args[1:], 0) }

func (w keyWrite) setManyTimed() error {
	rest := w.args[2:]
	n, ok := resp.ParseInt(w.args[1])
	if !ok || n < 0 || n > int64(len(rest)/2) {
		return errSyntax
	}
	deadline, err := w.setOptions(rest[2*n:])
	if err != nil {
		return err
	}
	return w.setStrings(rest[:2*n], deadline)
}

func (w keyWrite) setStrings(pairs [][]byte, deadline int64) error {
	for ; len(pairs) > 1; pairs = pairs[2:] {
		if err := w.setString(pairs[0], pairs[1], deadline); err != nil {
			return err
		}
	}
	return nil
}

// setString sets a key to a string, which may be a HyperLogLog.
func (w keyWrite) setString(key, text []byte, deadline int64) error {
	if deadline == keepDeadline {
		other, _ := w.Others.Find(w.DB, key)
		deadline = other.Deadline
		if e := w.find(w.DB, key); e != nil {
			deadline = e.Deadline()
		}
	}
	sketch, err := hll.FromRedisString(text, w.runner.tx.Pool())
	switch {
	case errors.Is(err, hll.ErrNotRedisString):
		w.putOther(key, "string", deadline)
		return nil
	case err != nil:
		return err
	}
	return w.put(key, sketch, deadline)
}
