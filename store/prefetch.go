package store

import (
	"winnow/internal/slab"
	"winnow/internal/value"
)

// EachKey calls run for each key in turn, with that key locked. It must be called between transactions.
//
// Finding one key among very many is a chain of cache misses: bucket, entry,
// name, value, table. So it first takes each step for all the keys at once, and
// calls ahead with the values that it expects. That needs all their locks; if one
// is taken it does without, rather than keep the rest while it waits.
func (tx *Tx) EachKey(db int, keys [][]byte, write bool, ahead func(i int, v value.Value), run func(i int)) {
	locked := tx.tryLockKeys(db, keys, write)
	if !locked {
		for i, key := range keys {
			tx.LockKey(key, write)
			run(i)
			tx.Unlock()
		}
		return
	}
	tx.lookAhead(db, ahead)
	for i, key := range keys {
		tx.lockedKey = key
		tx.lockedPlace = tx.places[i]
		run(i)
	}
	tx.Unlock()
}

func (tx *Tx) tryLockKeys(db int, keys [][]byte, write bool) bool {
	tx.begin(write)
	tx.places = tx.places[:0]
	for _, key := range keys {
		p := tx.store.placeOf(key)
		sh := &tx.store.shards[p.shard]
		slab.PrefetchAt(&sh.mu)
		slab.PrefetchAt(&sh.dbs[db])
		tx.places = append(tx.places, p)
	}
	for _, p := range tx.places {
		if tx.locks.has(p.shard) {
			continue
		}
		locked := tx.store.shards[p.shard].tryLock(write)
		if !locked {
			tx.release()
			return false
		}
		tx.locks.add(p.shard)
	}
	if tx.heldBackBy(holdAll) != nil {
		tx.release()
		return false
	}
	return true
}

func (tx *Tx) lookAhead(db int, ahead func(i int, v value.Value)) {
	for _, p := range tx.places {
		if index := &tx.store.shards[p.shard].dbs[db]; index.count > 0 {
			slab.PrefetchAt(&index.buckets[index.bucketOf(p.hash)])
		}
	}
	found := tx.found[:0]
	for _, p := range tx.places {
		var e *Entry
		if index := &tx.store.shards[p.shard].dbs[db]; index.count > 0 {
			e = index.buckets[index.bucketOf(p.hash)]
		}
		slab.PrefetchAt(e)
		found = append(found, e)
	}
	for i, e := range found {
		if e != nil && e.hash != tx.places[i].hash {
			found[i] = e.next
			slab.PrefetchAt(e.next)
		}
	}
	for i, e := range found {
		for e != nil && e.hash != tx.places[i].hash {
			e = e.next
		}
		found[i] = e
		if e != nil {
			slab.PrefetchString(e.key)
			slab.PrefetchValue(e.value)
		}
	}
	for i, e := range found {
		if e != nil {
			ahead(i, e.value)
		}
	}
	clear(found)
	tx.found = found
}
