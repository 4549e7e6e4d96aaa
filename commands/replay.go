package commands

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"strings"

	"winnow/internal/config"
	"winnow/internal/redisfile"
	"winnow/internal/resp"
	"winnow/internal/value"
	"winnow/store"
)

// ErrBareCuckoo tells that Redis has passed on the header of a cuckoo filter without its contents.
var ErrBareCuckoo = errors.New("Redis passes on only the header of a cuckoo filter that CF.LOADCHUNK loads, so only a snapshot has its items")

var (
	errScriptText = errors.New("Redis has passed on a script and not its writes (lua-replicate-commands no), so only a snapshot has its effects")
	errFarDB      = fmt.Errorf("winnow has only the databases 0 to %d", store.Databases-1)
)

// valkeyBloom is the type of valkey-bloom's filters, which the BF commands make in a layout that winnow does not have.
const valkeyBloom = "bloomfltr"

// A Replayer copies a Redis server's keys into the store, from its snapshot and from
// the commands that it has logged or sent to a replica. One goroutine at a time uses it.
//
// Those commands have been accepted, so no rule of admit.go applies, and they are not
// counted or shown to monitors. One that winnow cannot repeat is an error, since the copy
// would differ from then on. No key expires for them: Redis tells of that by a delete.
type Replayer struct {
	// DB is the database of the next command.
	DB int
	// Others are the keys that were left out.
	Others redisfile.OtherKeys
	// HasValkeyBloom says that the BF commands are valkey-bloom's, and so for another type.
	HasValkeyBloom bool
	// Inspect, if set, is shown each value of a snapshot before it is stored.
	Inspect func(redisfile.Key)

	runner    *Runner
	session   *Session
	recording bool
}

// NewReplayer returns a Replayer that records its commands' changes. sizes is as for SetSizes.
func (e *Engine) NewReplayer(sizes *config.Config) *Replayer {
	session := &Session{engine: e, afford: func(int) bool { return true }, id: e.lastID.Add(1)}
	r := &Replayer{runner: e.NewRunner(), session: session, recording: true}
	r.runner.session = session
	r.runner.tx.Origin = session.id
	r.SetSizes(sizes)
	return r
}

// SetSizes gives the settings by which Redis sizes a filter that an add creates.
func (r *Replayer) SetSizes(sizes *config.Config) { r.session.ReplayRedis(sizes) }

// LoadSnapshot stores the keys of the snapshot that comes next in in, which holds size
// more bytes or rdb.UnknownSize. It leaves out those whose deadlines are not after
// expiredAt; 0 keeps them all. After an error, some keys may have been stored.
//
// The keys reach no log. So a snapshot of winnow's must hold them before any recorded change is made to them.
func (r *Replayer) LoadSnapshot(in *bufio.Reader, size, expiredAt int64) (redisfile.Snapshot, error) {
	tx := r.runner.tx
	tx.SetRecording(false)
	snapshot, err := redisfile.ReadSnapshot(in, size, tx.Pool(), func(key redisfile.Key) error {
		if key.Deadline == 0 || key.Deadline > expiredAt {
			return r.loadKey(key)
		}
		if key.Value != nil {
			value.Free(key.Value, tx.Pool())
		}
		return nil
	})
	r.DB = snapshot.StreamDB
	return snapshot, err
}

func (r *Replayer) loadKey(key redisfile.Key) error {
	if key.Value == nil {
		r.HasValkeyBloom = r.HasValkeyBloom || key.OtherType == valkeyBloom
		r.Others.Add(redisfile.OtherKey{DB: key.DB, Name: string(key.Name), Type: key.OtherType, Deadline: key.Deadline})
		return nil
	}
	if r.Inspect != nil {
		r.Inspect(key)
	}
	r.DB = key.DB
	r.runner.tx.LockKey(key.Name, true)
	defer r.runner.tx.Unlock()
	return r.put(key.Name, key.Value, key.Deadline)
}

// Apply repeats commands as one transaction, up to the first that fails. If last is not nil, it is
// called at the end of that transaction with Apply's error, and may set notes. The changes are
// in the log once position has been committed. A CF.LOADCHUNK that is recorded fails with ErrBareCuckoo.
func (r *Replayer) Apply(commands [][][]byte, last func(tx *store.Tx, err error)) (position uint64, err error) {
	c := r.runner
	c.takeScratch()
	c.tx.SetRecording(r.recording)
	c.tx.Lock(r.locksFor(commands), true)
	now := c.tx.Now()
	c.tx.SeeExpired()
	for _, args := range commands {
		if err = r.repeat(args, now); err != nil {
			err = fmt.Errorf("%.40q in database %d: %w", args[:min(len(args), 2)], r.DB, err)
			break
		}
	}
	if last != nil {
		last(c.tx, err)
	}
	c.tx.Unlock()
	c.engine.tracker.Deliver()
	c.putScratch()
	return c.tx.Position, err
}

// locksFor takes any argument of a command for a key, unless the command is for one of winnow's types.
func (r *Replayer) locksFor(commands [][][]byte) (locks store.Locks) {
	c := r.runner
	c.engine.store.Cover(&locks, nil) // so that the transactions have a shard in common, as notes need
	for _, args := range commands {
		if cmd := r.valueCommand(args); cmd != nil {
			c.cover(&locks, cmd, args)
			continue
		}
		if is(args[0], "FLUSHDB") || is(args[0], "FLUSHALL") || is(args[0], "SWAPDB") {
			return store.AllLocks()
		}
		for _, arg := range args[1:] {
			c.engine.store.Cover(&locks, arg)
		}
	}
	return locks
}

// valueCommand returns the command that args call for, if it writes a filter or a sketch.
func (r *Replayer) valueCommand(args [][]byte) *command {
	c := r.runner
	cmd := c.names.find(c.engine.catalog, args[0])
	if cmd == nil || !cmd.is(writes) || !cmd.accepts(len(args)) || cmd.group != "module" && cmd.group != "hyperloglog" {
		return nil
	}
	return cmd
}

func (r *Replayer) repeat(args [][]byte, now int64) error {
	if cmd := r.valueCommand(args); cmd != nil {
		return r.changeValue(cmd, args)
	}
	name := string(bytes.ToLower(clip(args[0])))
	if k, ok := keyWrites[name]; ok {
		if len(args) < k.leastArgs {
			return errSyntax
		}
		return k.repeat(keyWrite{r, args, now})
	}
	switch family, _, _ := strings.Cut(name, "."); family {
	case "eval", "evalsha", "fcall":
		return errScriptText
	case "bf", "cf", "cms", "topk", "tdigest", "pfadd", "pfmerge":
		if name != "bf.load" || len(args) < 2 {
			return errors.New("winnow does not know this command, or these arguments")
		}
		r.HasValkeyBloom = true
		r.changeOther(redisfile.Write{Key: args[1], Type: valkeyBloom})
		return nil
	}
	if w, writes := redisfile.WriteOf(name, args); writes {
		r.changeOther(w)
	}
	return nil
}

// changeOther follows a command for another type.
func (r *Replayer) changeOther(w redisfile.Write) {
	// A command that edits a string makes plain text of a HyperLogLog.
	e := r.find(r.DB, w.Key)
	_, known := r.Others.Find(r.DB, w.Key)
	switch {
	case w.Replaces:
		r.putOther(w.Key, w.Type, 0)
	case e != nil && e.Value().Type().Name == w.Type:
		r.putOther(w.Key, w.Type, e.Deadline())
	case e == nil && !known:
		r.putOther(w.Key, w.Type, 0)
	}
}

// changeValue repeats a command for a filter or a sketch.
func (r *Replayer) changeValue(cmd *command, args [][]byte) error {
	if strings.HasPrefix(cmd.name, "bf.") && (r.HasValkeyBloom || makesValkeyBloom(cmd, args)) {
		r.HasValkeyBloom = true
		r.changeOther(redisfile.Write{Key: args[1], Type: valkeyBloom})
		return nil
	}
	// Redis has found the key absent, unless it is a string: a list, say, goes with its last element.
	other, _ := r.Others.Remove(r.DB, args[1])
	switch {
	case other.Type == "string" && cmd.group == "hyperloglog":
		return errors.New("the HyperLogLog was edited as a string, so only a snapshot has its contents")
	case r.DB >= store.Databases:
		return errFarDB
	case cmd.name == "cf.loadchunk" && r.recording:
		return ErrBareCuckoo
	}
	err := r.run(cmd, args)
	if errors.Is(err, errHalfLoaded) && strings.HasPrefix(cmd.name, "cf.") {
		return ErrBareCuckoo
	}
	return err
}

// makesValkeyBloom tells valkey-bloom's way to pass on a new filter, by an option that RedisBloom does not have.
func makesValkeyBloom(cmd *command, args [][]byte) bool {
	if cmd.name != "bf.insert" {
		return false
	}
	for _, arg := range args[2:] {
		if is(arg, "ITEMS") || is(arg, "TIGHTENING") {
			return is(arg, "TIGHTENING")
		}
	}
	return false
}

// run calls a command's handler, and returns any error in its reply that Redis did not have too.
func (r *Replayer) run(cmd *command, args [][]byte) (err error) {
	c := r.runner
	c.session.db = r.DB
	c.cmd = cmd
	c.failed = false
	c.out = resp.Writer{Buf: c.out.Buf[:0], Afford: r.session.afford}
	if cmd.each != nil {
		err = cmd.each(c, args[1], args[2:])
	} else {
		err = cmd.run(c, args)
	}
	if err != nil || !c.failed || cmd.name == "topk.incrby" { // whose one such error is a bad increment
		return err
	}
	// The other replies that can hold errors have a line for each item, and none of the client's text.
	for line := range bytes.Lines(c.out.Buf) {
		text, isError := strings.CutPrefix(strings.TrimSpace(string(line)), "-")
		if isError && text != "ERR non scaling filter is full" && text != "CMS: INCRBY overflow" {
			return replyError(text)
		}
	}
	return nil
}

// find returns the entry of a key that winnow holds, or nil.
func (r *Replayer) find(db int, key []byte) *store.Entry {
	if db >= store.Databases {
		return nil
	}
	return r.runner.tx.Get(db, key)
}

// remove deletes a key of any type.
func (r *Replayer) remove(db int, key []byte) {
	r.Others.Remove(db, key)
	if e := r.find(db, key); e != nil {
		r.runner.tx.Delete(e)
	}
}

// put sets a key to v, in place of whatever it held. If it fails, it has freed v.
func (r *Replayer) put(key []byte, v value.Value, deadline int64) error {
	if r.DB >= store.Databases {
		value.Free(v, r.runner.tx.Pool())
		return errFarDB
	}
	r.Others.Remove(r.DB, key)
	r.session.db = r.DB
	_, err := r.runner.put(key, v, deadline)
	return err
}

// putOther notes that a key holds another type now, in place of whatever it held.
func (r *Replayer) putOther(key []byte, typeName string, deadline int64) {
	r.remove(r.DB, key)
	r.Others.Set(redisfile.OtherKey{DB: r.DB, Name: string(key), Type: typeName, Deadline: deadline})
}
