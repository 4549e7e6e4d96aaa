package store

// Extend adds shards to a running transaction, which keeps them until it ends.
//
// Of all the transactions of a store, only one at a time may use Extend, and it
// must have won that right before it took any shard. It waits for each shard as
// long as it takes, and in any order. That cannot deadlock: every other holder of
// a shard either waits for no further one, or soon lets go of all that it holds.
// It is as atomic as any other, since it lets go of nothing before its end.
//
// A snapshot's cut needs every shard, so it cannot come once the transaction holds
// one. Until then it can, and so the first shards are taken as Lock takes them.
func (tx *Tx) Extend(locks Locks) {
	shard, missing := locks.firstOutside(&tx.locks)
	if !missing {
		return
	}
	if tx.locks == (Locks{}) {
		tx.Lock(locks, tx.write)
		return
	}
	for missing {
		tx.store.shards[shard].lock(tx.write)
		tx.locks.add(shard)
		shard, missing = locks.firstOutside(&tx.locks)
	}
	tx.extendedAt = tx.store.now()
}

// A KeyClock tells a transaction a time that is no earlier than any that its keys
// have seen. That is Tx.Now, unless Extend has since taken shards on which others
// may have worked. A window filter needs it, or would take the clock to have been set back.
type KeyClock Tx

// KeyClock returns the transaction's KeyClock.
func (tx *Tx) KeyClock() *KeyClock { return (*KeyClock)(tx) }

// Now returns the time in Unix milliseconds.
func (c *KeyClock) Now() int64 { return max((*Tx)(c).Now(), c.extendedAt) }

// RecordBytes returns the size of the records that the transaction has made so far.
func (tx *Tx) RecordBytes() int { return len(tx.edit.Log) }
