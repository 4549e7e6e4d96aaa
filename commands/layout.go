package commands

import (
	"fmt"

	"winnow/internal/config"
	"winnow/internal/dump"
	"winnow/internal/rdb"
	"winnow/internal/sketch"
	"winnow/internal/sketch/cms"
	"winnow/internal/sketch/hll"
	"winnow/internal/value"
	"winnow/store"
)

// This file decides whether a new value gets one of winnow's layouts or one of Redis's.

// ReplayRedis makes a session repeat the writes that a Redis server has accepted. Whatever
// the settings say, it then makes values in Redis's layouts and reads options as loosely as Redis
// does, and no template applies. Of sizes it uses the bf- and cf- settings, for what a command
// leaves open. It may be called again with other sizes, while no Runner works on the session.
func (s *Session) ReplayRedis(sizes *config.Config) { s.redisSizes = sizes }

// replaysRedis reports whether the session is one of ReplayRedis.
func (c *Runner) replaysRedis() bool { return c.session.redisSizes != nil }

// redisLayout reports whether commands make values, and change them, exactly as Redis would.
func (c *Runner) redisLayout() bool { return c.replaysRedis() || c.engine.host.Config().RedisLayout }

// sizes returns the settings from which a new filter takes what its command leaves open.
func (c *Runner) sizes() *config.Config {
	if c.replaysRedis() {
		return c.session.redisSizes
	}
	return c.engine.host.Config()
}

func errNotInRedis(what string) error {
	return fmt.Errorf("layout is redis, and Redis has no form for %s", what)
}

// finalType returns the type that v has, or will have once it is fully loaded.
func finalType(v value.Value) *value.Type {
	if draft, ok := v.(*dump.Draft); ok {
		return draft.Becomes()
	}
	return v.Type()
}

// admitLayout refuses a new value that could not go back to Redis, if the settings ask that all can.
func (c *Runner) admitLayout(t *value.Type) error {
	if c.redisLayout() && !rdb.HasFormFor(t) {
		return errNotInRedis("this value, which has a layout of winnow's own")
	}
	return nil
}

// put sets a key in the selected database to a new value. If it fails, it has freed v.
func (c *Runner) put(key []byte, v value.Value, deadline int64) (*store.Entry, error) {
	t := finalType(v)
	if err := c.admitLayout(t); err != nil {
		value.Free(v, c.tx.Pool())
		return nil, err
	}
	overturned := choiceOverturnedBy(t, c.engine.store)
	e, err := c.tx.Put(c.session.db, key, v, deadline)
	switch {
	case err != nil:
	case overturned != nil:
		overturned.record(c.tx)
	case t == cms.RedisType || t == hll.RedisType:
		countMinHash.adoptRedis(c.tx, c.engine.store)
		hyperLogLogHash.adoptRedis(c.tx, c.engine.store)
	}
	return e, err
}

// A hashChoice picks the hash for the new sketches of one kind, so that they unite with the stored ones.
//
// Data starts with winnow's own hash. Once a sketch with Redis's has arrived, by whatever
// way, each kind that has no sketch with winnow's hash goes over to Redis's. A note then
// records that for good, so that the choice outlasts the sketches that led to it.
type hashChoice struct {
	note string
	own  *value.Type
}

var (
	countMinHash    = hashChoice{sketch.CountMinNote, cms.Type}
	hyperLogLogHash = hashChoice{sketch.HyperLogLogNote, hll.Type}
)

// forNew returns the hash of a sketch that a command is about to make.
func (h hashChoice) forNew(c *Runner) sketch.Hash {
	if c.redisLayout() {
		return sketch.RedisHash
	}
	return h.stored(c.engine.store)
}

// stored returns the choice that the data makes. The note may be missing yet, if Redis's sketches came by no command.
func (h hashChoice) stored(s *store.Store) sketch.Hash {
	if s.Note(h.note) != nil || (s.Holds(cms.RedisType) || s.Holds(hll.RedisType)) && !s.Holds(h.own) {
		return sketch.RedisHash
	}
	return sketch.OwnHash
}

func (h hashChoice) adoptRedis(tx *store.Tx, s *store.Store) {
	if s.Note(h.note) == nil && !s.Holds(h.own) {
		h.record(tx)
	}
}

func (h hashChoice) record(tx *store.Tx) { tx.SetNote(h.note, []byte(sketch.RedisChoice)) }

// choiceOverturnedBy returns the choice of Redis's hash that a value of type t would undo
// unless it is recorded, or nil. RESTORE can bring a sketch with winnow's hash among imported ones.
func choiceOverturnedBy(t *value.Type, s *store.Store) *hashChoice {
	for _, h := range [...]*hashChoice{&countMinHash, &hyperLogLogHash} {
		if t == h.own && h.stored(s) == sketch.RedisHash {
			return h
		}
	}
	return nil
}

// admitHashes refuses a merge that would give winnow's hash to a sketch that could go back to Redis.
func (c *Runner) admitHashes(dest, sources sketch.Hash) error {
	if dest == sketch.RedisHash && sources == sketch.OwnHash && c.redisLayout() {
		return errNotInRedis("a merge of sketches that have winnow's hash")
	}
	return nil
}
