// Package store is winnow's keyspace: its databases, locks, deadlines and memory
// accounting, and the records that describe each change to it.
//
// It serves the commands and persistence packages. To run winnow from Go, use package server.
package store

import (
	"hash/maphash"
	"sync/atomic"

	"winnow/internal/slab"
	"winnow/internal/slots"
	"winnow/internal/value"
)

// Databases is the number of databases.
const Databases = 16

// A Journal takes the records of each transaction, in the order in which the changes were made.
type Journal interface {
	// Append copies records, which may be empty, and returns the position after
	// them. It is called under the keys' locks, so it must not wait for a disk.
	Append(records []byte) (position uint64)
}

// An Observer hears of changes, under the keys' write locks.
type Observer interface {
	// Changed tells that a key was created, changed or removed by a transaction with that Origin.
	Changed(db int, key string, origin uint64)
	// Flushed tells that a database was emptied.
	Flushed(db int)
}

// A Store is a keyspace. All access to keys goes through a Tx.
type Store struct {
	shards [shardCount]shard
	seed   maphash.Seed // random, so that no client can aim keys at one bucket
	types  [256]*value.Type
	now    func() int64
	budget slab.Budget
	notes  notes

	// These change only under all the locks.
	journal    Journal
	observer   Observer
	replicated bool   // it has a Replica
	epoch      uint32 // the number of the latest snapshot

	keepsExpired bool // changes only under all the locks too: see KeepExpired
	numbering    numbering

	// These are for a cluster: see slots.go.
	slotCounts *slotCounts // nil unless keys are placed by slot
	shown      atomic.Pointer[slots.Set]
	export     atomic.Pointer[Export]
	flushes    atomic.Uint64

	snapshotting chan struct{} // holds a token from a Cut to the end of its Stream, and taken before any shard
	snapshot     atomic.Pointer[Snapshot]
	// These are for the next snapshot and the next Export, and are guarded by snapshotting.
	nextHoldBack, nextExportHoldBack holdBack

	counts           [Databases]struct{ keys, deadlines atomic.Int64 }
	typeCounts       typeCounts
	changes, expired atomic.Uint64
}

// New returns an empty store for values of the given types. now tells Unix time in milliseconds.
func New(types []*value.Type, now func() int64) *Store {
	s := &Store{seed: maphash.MakeSeed(), now: now, numbering: newNumbering(), snapshotting: make(chan struct{}, 1)}
	for _, t := range types {
		if s.types[t.ID] != nil {
			panic("store: two types have the ID of " + t.Name)
		}
		s.types[t.ID] = t
	}
	return s
}

// SetJournal sends all later records to j.
func (s *Store) SetJournal(j Journal) { s.exclusively(func() { s.journal = j }) }

// SetObserver tells o of all later changes.
func (s *Store) SetObserver(o Observer) { s.exclusively(func() { s.observer = o }) }

// SetMaxMemory sets the bytes that keys and values may take; 0 means no limit.
func (s *Store) SetMaxMemory(limit int64) { s.budget.SetLimit(limit) }

// Stats are a store's running totals.
type Stats struct {
	Used            int64  // bytes held by keys and values, with what the heap wastes on them if that is much
	Changes         uint64 // made since the store was created, loading aside
	Expired         uint64
	Keys, Deadlines [Databases]int64
}

// KeyCount returns the number of keys in all databases.
func (st Stats) KeyCount() int64 {
	var keys int64
	for _, n := range st.Keys {
		keys += n
	}
	return keys
}

// Stats takes no lock.
func (s *Store) Stats() Stats {
	st := Stats{Used: s.budget.Used() + s.budget.ExcessRounding(), Changes: s.changes.Load(), Expired: s.expired.Load()}
	for db := range s.counts {
		st.Keys[db], st.Deadlines[db] = s.counts[db].keys.Load(), s.counts[db].deadlines.Load()
	}
	return st
}

// Close frees every value, recording nothing. The store must not be used again.
func (s *Store) Close() {
	s.SetJournal(nil)
	tx := s.NewTx(0)
	tx.Lock(AllLocks(), true)
	for db := range Databases {
		tx.Flush(db)
	}
	tx.Unlock()
}

// A place is where a key belongs.
type place struct {
	hash  uint32
	slot  uint16 // 0 outside a cluster
	shard uint8
}

func (s *Store) placeOf(key []byte) place {
	h := maphash.Bytes(s.seed, key)
	if s.slotCounts != nil {
		slot := slots.Of(key)
		return place{hash: uint32(h), slot: slot, shard: uint8(slot / slotsPerShard)}
	}
	return place{hash: uint32(h), shard: uint8(h >> 56)}
}

func (s *Store) indexOf(e *Entry) *keyIndex { return &s.shards[e.shard].dbs[s.dbOf(e)] }
