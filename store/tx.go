package store

import (
	"winnow/internal/slab"
	"winnow/internal/spare"
	"winnow/internal/value"
)

const (
	// maxIdleRecords is the largest record buffer that a Tx keeps between transactions.
	maxIdleRecords = 64 << 10
	// maxSpareRecords is the largest that it holds as spare.
	maxSpareRecords = 4 << 20
)

// A Tx runs one transaction after another, for one goroutine. A transaction has
// these steps.
//
//  1. Lock, LockKey or EachKey takes every shard that it will need. A writer first
//     waits, holding nothing, if a snapshot has fallen behind or holds it back.
//  2. It uses the keys that those shards cover, and sees one time throughout. Each
//     change is made in place, told to the Observer, and described in a record.
//     Nothing is ever rolled back, so a method that fails has changed nothing.
//  3. Unlock gives all the records to the Journal as one piece, and only then lets
//     go of the shards. The journal's order is thus the order of the changes.
//  4. Unlock then does the slow work that needs no lock.
//
// Others see all of a transaction's changes or none. They may see them before the
// journal has reached the disk, so the author is answered only once it has reached Position.
type Tx struct {
	// Origin names the transaction's author to the Observer.
	Origin uint64
	// Position is how far the journal must be written before the outcome of the
	// last writing transaction is told to anyone.
	Position uint64
	// Seen is the journal's position after the last change that a reading transaction
	// may have seen. It only rises, and is kept only in a store that has a Replica.
	Seen uint64

	store     *Store
	locks     Locks
	write     bool
	replaying bool
	now       int64 // 0 until it is asked for

	extendedAt int64 // when Extend last took a shard, or 0

	lockedKey   []byte // LockKey's, whose place Get need not work out again
	lockedPlace place
	likely      *Entry // what EachKey has found for lockedKey, or for another key with its hash

	places    []place        // EachKey's scratch
	found     []*Entry       // likewise
	addresses []slab.Address // likewise

	pool          slab.Pool
	edit          value.Edit // its Log holds the transaction's records
	spareLog      spare.Slice[byte]
	changes       uint64
	recordsCharge int64 // what ChargeRecords has added to the budget

	flushed    []flushedIndex
	flushedDBs [Databases]bool // the databases that flushed has keys of
}

// NewTx returns a Tx that holds no lock.
func (s *Store) NewTx(origin uint64) *Tx {
	tx := &Tx{Origin: origin, store: s, pool: slab.Pool{Budget: &s.budget}}
	tx.pool.Reclaim = tx.reclaim
	tx.edit.Pool = &tx.pool
	return tx
}

// reclaim frees memory for an allocation that would be refused, and reports whether there was any.
func (tx *Tx) reclaim() bool { return tx.freeFlushed() || tx.store.snapshot.Load().dropRecords() }

// Lock starts a transaction.
func (tx *Tx) Lock(locks Locks, write bool) {
	for {
		tx.begin(write)
		tx.waitForSnapshot(&locks)
		tx.store.lockShards(locks, write)
		tx.locks = locks
		sn := tx.heldBackBy(holdLarge)
		if sn == nil {
			return
		}
		tx.release()
		sn.waitForEnd()
	}
}

// LockKey starts a transaction on one key.
func (tx *Tx) LockKey(key []byte, write bool) {
	for {
		tx.begin(write)
		tx.lockedKey = key
		tx.lockedPlace = tx.store.placeOf(key)
		tx.locks.add(tx.lockedPlace.shard)
		tx.waitForSnapshot(&tx.locks)
		tx.store.shards[tx.lockedPlace.shard].lock(write)
		sn := tx.heldBackBy(holdAll)
		if sn == nil {
			return
		}
		tx.release()
		sn.waitForEnd()
	}
}

// heldBackBy returns the running snapshot if it holds back writers of that kind,
// and this is a writer on its shards. It is asked with the shards held, since a cut may come
// while a transaction waits for them.
func (tx *Tx) heldBackBy(kind holdBack) *Snapshot {
	if sn := tx.store.snapshot.Load(); sn != nil && tx.write && sn.holdBack >= kind && sn.shards.meets(&tx.locks) {
		return sn
	}
	return nil
}

func (tx *Tx) begin(write bool) {
	tx.write = write
	tx.now = 0
	tx.extendedAt = 0
	if write && tx.edit.Log == nil {
		tx.edit.Log = tx.spareLog.Take()
	}
}

// waitForSnapshot holds a writer back, before it takes those shards, while a snapshot of any of them is behind.
func (tx *Tx) waitForSnapshot(wanted *Locks) {
	if sn := tx.store.snapshot.Load(); sn != nil && tx.write && sn.shards.meets(wanted) {
		sn.waitForRoom()
	}
}

// Unlock ends the transaction. It then does the slow part of the work, which
// needs no lock: freeing flushed keys and backing new tables with memory.
func (tx *Tx) Unlock() {
	if tx.write {
		tx.commit()
	} else if tx.store.replicated {
		tx.markSeen()
	}
	tx.release()
	if tx.flushed != nil {
		tx.freeFlushed()
	}
	if tx.pool.Cold() {
		tx.store.snapshot.Load().waitForRoom() // a snapshot may still hold the tables that these replace
		tx.pool.Warm()
	}
}

func (tx *Tx) release() {
	tx.store.unlockShards(tx.locks, tx.write)
	tx.locks = Locks{}
	tx.write = false
	tx.now = 0
	tx.lockedKey = nil
}

func (tx *Tx) commit() {
	if j := tx.store.journal; j != nil && !tx.replaying {
		tx.Position = j.Append(tx.edit.Log)
		if tx.store.replicated && len(tx.edit.Log) > 0 {
			tx.markChanged()
		}
	}
	if x := tx.store.export.Load(); x != nil && !tx.replaying {
		x.copyRecords(tx)
	}
	if tx.changes > 0 {
		tx.store.changes.Add(tx.changes)
		tx.changes = 0
	}
	tx.edit.Log = tx.edit.Log[:0]
	if cap(tx.edit.Log) > maxIdleRecords {
		if cap(tx.edit.Log) <= maxSpareRecords {
			tx.spareLog.Put(tx.edit.Log)
		}
		tx.edit.Log = nil
		tx.store.budget.Adjust(-tx.recordsCharge)
		tx.recordsCharge = 0
	}
}

// recordCopies is how many times over a transaction's records can be in memory:
// in their buffer, in the smaller one that it has outgrown, and in the journal's.
const recordCopies = 3

// ChargeRecords counts the transaction's records toward the memory limit until it
// ends, apart from the first free bytes. It returns an error if they do not fit,
// and the caller should then make no change that it can refuse.
func (tx *Tx) ChargeRecords(free int) error {
	excess := len(tx.edit.Log) - max(free, maxIdleRecords)
	if excess <= 0 {
		return nil
	}
	charge := recordCopies * int64(excess)
	if err := tx.pool.Room(charge - tx.recordsCharge + 1); err != nil {
		return err
	}
	tx.store.budget.Adjust(charge - tx.recordsCharge)
	tx.recordsCharge = charge
	return nil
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
	e := tx.likely
	if e == nil || int(tx.store.dbOf(e)) != db || e.key != string(key) {
		p := tx.placeOf(key)
		e = tx.store.shards[p.shard].dbs[db].find(p.hash, key)
	}
	if e == nil || !tx.expired(e) {
		return e
	}
	if tx.write && !tx.store.keepsExpired {
		tx.expire(e)
	}
	return nil
}

func (tx *Tx) expired(e *Entry) bool {
	return e.deadline != 0 && !tx.replaying && e.deadline <= tx.Now()
}

// Cursors is the number of cursors that Scan knows.
const Cursors = shardCount * endOfIndex

// Scan visits about count live keys of a database from cursor on, and returns
// the next cursor: 0 after the last. A key that is there throughout is visited
// exactly once. Scan takes the read locks that the transaction does not hold, so
// it must hold all or none.
func (tx *Tx) Scan(db int, cursor uint64, count int, visit func(*Entry)) uint64 {
	holding := tx.locks != Locks{}
	for count > 0 && cursor < Cursors {
		sh, within := &tx.store.shards[cursor/endOfIndex], cursor%endOfIndex
		if !holding {
			sh.mu.RLock()
			tx.now = 0
		}
		next, seen := sh.dbs[db].walk(within, min(count, perHold), func(e *Entry) {
			if !tx.expired(e) && !tx.store.isHidden(e) {
				visit(e)
			}
		})
		if !holding {
			tx.Seen = max(tx.Seen, sh.changedAt)
			sh.mu.RUnlock()
		}
		cursor += next - within
		count -= seen
	}
	if cursor >= Cursors {
		return 0
	}
	return cursor
}

// perHold is how many keys a long job deals with before it lets others have the lock.
const perHold = 256
