package store

import (
	"math/bits"

	"winnow/internal/slab"
	"winnow/internal/value"
)

// Locks is a set of shards. They are always locked in rising order, so no two transactions deadlock.
type Locks [shardCount / 64]uint64

// AllLocks returns the set that covers every key.
func AllLocks() Locks { return Locks{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)} }

// Cover adds a key's shard to locks.
func (s *Store) Cover(locks *Locks, key []byte) { locks.add(s.placeOf(key).shard) }

func (l *Locks) add(shard uint8)      { l[shard/64] |= 1 << (shard % 64) }
func (l *Locks) has(shard uint8) bool { return l[shard/64]>>(shard%64)&1 != 0 }

// maxIdleRecords is the largest record buffer that a Tx keeps between transactions.
const maxIdleRecords = 64 << 10

// A Tx runs one transaction after another, for one goroutine. Between Lock and
// Unlock it may use the keys that its locks cover. Its changes reach the journal
// as one piece, and it sees one time throughout.
type Tx struct {
	// Origin names the transaction's author to the Observer.
	Origin uint64
	// Position is how far the journal must be written before the outcome of the
	// last writing transaction is told to anyone.
	Position uint64

	store     *Store
	locks     Locks
	write     bool
	replaying bool
	now       int64 // 0 until it is asked for

	lockedKey   []byte // LockKey's, whose place Get need not work out again
	lockedPlace place

	places []place  // EachKey's scratch
	found  []*Entry // likewise

	pool    slab.Pool
	edit    value.Edit // its Log holds the transaction's records
	changes uint64
	flushed []flushedTable
}

// NewTx returns a Tx that holds no lock.
func (s *Store) NewTx(origin uint64) *Tx {
	tx := &Tx{Origin: origin, store: s, pool: slab.Pool{Budget: &s.budget}}
	tx.edit.Pool = &tx.pool
	return tx
}

// Lock starts a transaction.
func (tx *Tx) Lock(locks Locks, write bool) {
	tx.locks, tx.write, tx.now = locks, write, 0
	if locks == AllLocks() {
		tx.store.outwait()
	}
	for i, word := range locks {
		for ; word != 0; word &= word - 1 {
			tx.lock(&tx.store.shards[64*i+bits.TrailingZeros64(word)])
		}
	}
}

// LockKey starts a transaction on one key.
func (tx *Tx) LockKey(key []byte, write bool) {
	tx.lockedKey, tx.lockedPlace = key, tx.store.placeOf(key)
	tx.write, tx.now = write, 0
	tx.locks.add(tx.lockedPlace.shard)
	tx.lock(&tx.store.shards[tx.lockedPlace.shard])
}

func (tx *Tx) lock(sh *shard) {
	if tx.write {
		sh.mu.Lock()
	} else {
		sh.mu.RLock()
	}
}

// Unlock ends the transaction. It then does the slow part of the work, which
// needs no lock: backing new tables with memory and freeing flushed keys.
func (tx *Tx) Unlock() {
	if tx.write {
		tx.commit()
	}
	tx.release()
	if tx.flushed != nil {
		tx.freeFlushed()
	}
	if tx.pool.Cold() {
		tx.pool.Warm()
	}
}

func (tx *Tx) release() {
	for i, word := range tx.locks {
		for ; word != 0; word &= word - 1 {
			if mu := &tx.store.shards[64*i+bits.TrailingZeros64(word)].mu; tx.write {
				mu.Unlock()
			} else {
				mu.RUnlock()
			}
		}
	}
	tx.locks, tx.write, tx.now, tx.lockedKey = Locks{}, false, 0, nil
}

func (tx *Tx) commit() {
	if j := tx.store.journal; j != nil {
		tx.Position = j.Append(tx.edit.Log)
	}
	if tx.changes > 0 {
		tx.store.changes.Add(tx.changes)
		tx.changes = 0
	}
	tx.edit.Log = tx.edit.Log[:0]
	if cap(tx.edit.Log) > maxIdleRecords {
		tx.edit.Log = nil
	}
}

// Now returns the transaction's time in Unix milliseconds. It is read under the
// locks, so the transactions on a key see it in order.
func (tx *Tx) Now() int64 {
	if tx.now == 0 {
		tx.now = tx.store.now()
	}
	return tx.now
}

// Pool returns the pool from which to make values.
func (tx *Tx) Pool() *slab.Pool { return &tx.pool }

func (tx *Tx) placeOf(key []byte) place {
	if len(key) > 0 && len(key) == len(tx.lockedKey) && &key[0] == &tx.lockedKey[0] {
		return tx.lockedPlace
	}
	p := tx.store.placeOf(key)
	if !tx.locks.has(p.shard) {
		panic("store: a key was used without its lock")
	}
	return p
}

// Get returns a key's entry, or nil if it is absent or has expired. A writing
// transaction deletes an expired key, so that replay needs no clock.
func (tx *Tx) Get(db int, key []byte) *Entry {
	p := tx.placeOf(key)
	e := tx.store.shards[p.shard].dbs[db].find(p.hash, key)
	if e == nil || !tx.expired(e) {
		return e
	}
	if tx.write {
		tx.expire(e)
	}
	return nil
}

func (tx *Tx) expired(e *Entry) bool {
	return e.deadline != 0 && !tx.replaying && e.deadline <= tx.Now()
}

// Cursors is the number of cursors that Scan knows.
const Cursors = shardCount * endOfTable

// Scan visits about count live keys of a database from cursor on, and returns
// the next cursor: 0 after the last. A key that is there throughout is visited
// exactly once. Scan takes the read locks that the transaction does not hold, so
// it must hold all or none.
func (tx *Tx) Scan(db int, cursor uint64, count int, visit func(*Entry)) uint64 {
	holding := tx.locks != Locks{}
	for count > 0 && cursor < Cursors {
		sh, within := &tx.store.shards[cursor/endOfTable], cursor%endOfTable
		if !holding {
			sh.mu.RLock()
			tx.now = 0
		}
		next, seen := sh.dbs[db].walk(within, min(count, perHold), func(e *Entry) {
			if !tx.expired(e) {
				visit(e)
			}
		})
		if !holding {
			sh.mu.RUnlock()
		}
		cursor, count = cursor-within+next, count-seen
	}
	if cursor >= Cursors {
		return 0
	}
	return cursor
}

// perHold is how many keys a long job deals with before it lets others have the lock.
const perHold = 256
