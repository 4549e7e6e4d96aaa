package store

import (
	"winnow/internal/slab"
	"winnow/internal/value"
)

// EachKey calls run for each key in turn, with that key locked. It is called either
// between transactions, or in one that holds the locks of all the keys.
//
// Finding one key among very many is a chain of cache misses: bucket, entry,
// name, value, table. So it first takes each step for all the keys at once, and
// calls ahead with the values that it expects.
//
// Between transactions, it tries to take all the keys' locks and make one
// transaction of them. It never waits while it holds any. If a lock is taken, it
// looks ahead for the other keys, lets go, and gives each key a transaction of its
// own. It does the same for the keys that remain once a writer ought to wait.
func (tx *Tx) EachKey(db int, keys [][]byte, write bool, ahead func(i int, v value.Value), run func(i int)) {
	inTransaction := tx.locks != Locks{}
	tx.placeKeys(db, keys)
	if !inTransaction {
		tx.begin(write)
		tx.waitForSnapshotOfPlaces()
	}
	together := tx.tryLockPlaces(inTransaction)
	tx.lookAhead(db, ahead)
	done := 0
	for together && done < len(keys) {
		tx.lockedKey = keys[done]
		tx.lockedPlace = tx.places[done]
		if !tx.write { // a write may remove what was found
			tx.likely = tx.found[done]
		}
		run(done)
		done++
		together = inTransaction || !write || !tx.pool.Cold() && !tx.store.snapshotIsBehind()
	}
	tx.likely = nil
	clear(tx.found)
	if inTransaction {
		tx.lockedKey = nil
		return
	}
	if done > 0 {
		tx.Unlock()
	} else {
		tx.release()
	}
	for i := done; i < len(keys); i++ {
		tx.LockKey(keys[i], write)
		run(i)
		tx.Unlock()
	}
}

func (tx *Tx) placeKeys(db int, keys [][]byte) {
	places := tx.places[:0]
	addresses := tx.addresses[:0]
	for _, key := range keys {
		p := tx.store.placeOf(key)
		sh := &tx.store.shards[p.shard]
		addresses = append(addresses, slab.AddressOf(&sh.mu), slab.AddressOf(&sh.dbs[db]))
		places = append(places, p)
	}
	tx.places = places
	tx.prefetch(addresses)
}

func (tx *Tx) waitForSnapshotOfPlaces() {
	if !tx.write || !tx.store.snapshotIsBehind() {
		return
	}
	var wanted Locks
	for _, p := range tx.places {
		wanted.add(p.shard)
	}
	tx.waitForSnapshot(&wanted)
}

// tryLockPlaces takes those shards of tx.places that are free, and reports whether the transaction may use them all.
func (tx *Tx) tryLockPlaces(inTransaction bool) (all bool) {
	all = true
	for _, p := range tx.places {
		switch {
		case tx.locks.has(p.shard):
		case inTransaction:
			panic("store: a key was used without its lock")
		case tx.store.shards[p.shard].tryLock(tx.write):
			tx.locks.add(p.shard)
		default:
			all = false
		}
	}
	return inTransaction || all && tx.heldBackBy(holdAll) == nil
}

// bucketAt returns the bucket of a place, or nil if it has none or its shard is not held.
func (tx *Tx) bucketAt(db int, p place) **Entry {
	index := &tx.store.shards[p.shard].dbs[db]
	if !tx.locks.has(p.shard) || index.count == 0 {
		return nil
	}
	return &index.buckets[index.bucketOf(p.hash)]
}

// prefetch starts to load addresses, all at once, and returns their slice for the next ones.
func (tx *Tx) prefetch(addresses []slab.Address) []slab.Address {
	slab.PrefetchAddresses(addresses)
	tx.addresses = addresses[:0]
	return tx.addresses
}

// lookAhead loads the buckets, entries, names and values of tx.places, each for all the places before the next.
// It leaves in tx.found the entries that have the places' hashes.
func (tx *Tx) lookAhead(db int, ahead func(i int, v value.Value)) {
	addresses := tx.addresses[:0]
	for _, p := range tx.places {
		if bucket := tx.bucketAt(db, p); bucket != nil {
			addresses = append(addresses, slab.AddressOf(bucket))
		}
	}
	addresses = tx.prefetch(addresses)

	found := tx.found[:0]
	for _, p := range tx.places {
		var e *Entry
		if bucket := tx.bucketAt(db, p); bucket != nil {
			e = *bucket
		}
		if e != nil {
			addresses = append(addresses, slab.AddressOf(e))
		}
		found = append(found, e)
	}
	// Each pass goes one entry further down the chains in which the hash has not been met.
	for len(addresses) > 0 {
		addresses = tx.prefetch(addresses)
		for i, e := range found {
			if e == nil || e.hash == tx.places[i].hash {
				continue
			}
			found[i] = e.next
			if e.next != nil {
				addresses = append(addresses, slab.AddressOf(e.next))
			}
		}
	}

	for _, e := range found {
		if e != nil {
			addresses = append(addresses, slab.AddressOfValue(e.value), slab.AddressOfString(e.key))
		}
	}
	tx.prefetch(addresses)
	for i, e := range found {
		if e != nil {
			ahead(i, e.value)
		}
	}
	tx.found = found
}
