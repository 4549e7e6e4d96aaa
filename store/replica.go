package store

import "math/bits"

// A Replica applies the records that another store has made, for one goroutine.
// Unlike a Loader it holds the locks only during a call, and a snapshot may run
// meanwhile. Its changes reach neither the Journal nor the Observer, and the
// memory limit does not bind it.
type Replica struct{ loader Loader }

// NewReplica returns a Replica. From now on the store also keeps Tx.Seen up to date.
func (s *Store) NewReplica() *Replica {
	s.exclusively(func() { s.replicated = true })
	tx := s.NewTx(0)
	tx.replaying = true
	tx.pool.Unchecked = true
	return &Replica{Loader{tx: tx, pending: map[uint64]pendingTable{}}}
}

// Apply applies pieces of whole transactions' records, in order. If that succeeds it calls
// applied, still under the locks, so that a snapshot's cut sees both or neither.
func (r *Replica) Apply(pieces [][]byte, applied func()) error {
	tx := r.loader.tx
	tx.Lock(AllLocks(), true)
	defer tx.Unlock()
	defer clear(r.loader.pending)
	for _, records := range pieces {
		if err := r.loader.Apply(records); err != nil {
			return err
		}
	}
	if len(r.loader.pending) > 0 {
		return errNoTable // only a snapshot has chunks
	}
	applied()
	return nil
}

// Clear removes every key and note.
func (r *Replica) Clear() {
	tx := r.loader.tx
	tx.Lock(AllLocks(), true)
	defer tx.Unlock()
	for db := range Databases {
		tx.Flush(db)
	}
	for name := range tx.store.notes.all() {
		tx.SetNote(name, nil)
	}
}

// Invalidate tells the Observer that any key may change without its hearing of it.
func (r *Replica) Invalidate() {
	s := r.loader.tx.store
	s.exclusively(func() {
		for db := 0; db < Databases && s.observer != nil; db++ {
			s.observer.Flushed(db)
		}
	})
}

// markChanged notes that the shards held have changes up to the transaction's position.
func (tx *Tx) markChanged() {
	for i, word := range tx.locks {
		for ; word != 0; word &= word - 1 {
			tx.store.shards[64*i+bits.TrailingZeros64(word)].changedAt = tx.Position
		}
	}
}

// markSeen notes that the transaction may have seen any change to the shards held.
func (tx *Tx) markSeen() {
	for i, word := range tx.locks {
		for ; word != 0; word &= word - 1 {
			tx.Seen = max(tx.Seen, tx.store.shards[64*i+bits.TrailingZeros64(word)].changedAt)
		}
	}
}
