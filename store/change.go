package store

import (
	"winnow/internal/value"
	"winnow/internal/wire"
)

// Put sets a key to v, in place of whatever it held. If it fails, it frees v.
// The record carries each table that is not all zeros, so a large value should be
// put while it is empty, and filled afterwards.
func (tx *Tx) Put(db int, key []byte, v value.Value, deadline int64) (*Entry, error) {
	if tx.replaying {
		return tx.put(db, key, v, deadline)
	}
	if filledBytes(v) > maxFilledBytes {
		value.Free(v, &tx.pool)
		return nil, errTooFull
	}
	e, err := tx.put(db, key, v, deadline)
	if err == nil {
		tx.edit.Log = appendPut(tx.edit.Log, uint8(db), e, appendWhole)
	}
	return e, err
}

func (tx *Tx) put(db int, key []byte, v value.Value, deadline int64) (*Entry, error) {
	p := tx.placeOf(key)
	old := tx.store.shards[p.shard].dbs[db].find(p.hash, key)
	need := keySize(len(key)) + v.Overhead()
	if old != nil {
		need -= old.Size()
	}
	if need > 0 {
		if err := tx.pool.Room(need); err != nil {
			value.Free(v, &tx.pool)
			return nil, err
		}
	}
	if old != nil {
		tx.drop(old)
	}
	e := &Entry{key: string(key), value: v, deadline: deadline, hash: p.hash, slot: p.slot, shard: p.shard, epoch: tx.store.epoch}
	e.space = tx.store.numbering.spaceOf[db]
	tx.link(e)
	return e, nil
}

// Update lets change alter an entry's value, and records what it appends to the edit's log.
func (tx *Tx) Update(e *Entry, change func(*value.Edit)) {
	tx.preserve(e)
	start := len(tx.edit.Log)
	overhead := e.value.Overhead()
	tx.edit.Log = appendHead(tx.edit.Log, opUpdate, tx.store.dbOf(e), e.key)
	body := len(tx.edit.Log)
	change(&tx.edit)
	if len(tx.edit.Log) == body {
		tx.edit.Log = tx.edit.Log[:start]
		tx.store.budget.Adjust(e.value.Overhead() - overhead)
		return
	}
	endRecord(tx.edit.Log, body)
	tx.altered(e, overhead)
}

// altered does the bookkeeping after a change to a value. overhead is what it had before.
func (tx *Tx) altered(e *Entry, overhead int64) {
	switch v := e.value.(type) {
	case value.Timed:
		tx.store.indexOf(e).expiries.place(e)
	case value.Draft:
		if whole := v.Finished(); whole != nil {
			e.value = whole
			tx.store.typeCounts.retyped(e, v.Type())
			tx.store.indexOf(e).expiries.place(e)
		}
	}
	tx.store.budget.Adjust(e.value.Overhead() - overhead)
	tx.announce(e)
}

// Merge has an entry's value, a value.Merger, take in those of other entries of its database.
func (tx *Tx) Merge(e *Entry, plan []byte, sources []*Entry) error {
	merger, ok := e.value.(value.Merger)
	if !ok {
		return wire.ErrMalformed
	}
	values := make([]value.Value, len(sources))
	for i, source := range sources {
		tx.preserveExactly(source)
		values[i] = source.value
	}
	tx.preserve(e)
	overhead, was := merger.Overhead(), merger.Type()
	if err := merger.Merge(plan, values, &tx.pool); err != nil {
		return err
	}
	tx.store.typeCounts.retyped(e, was)
	body := wire.AppendBytes(nil, plan)
	for _, source := range sources {
		body = wire.AppendBytes(body, source.key)
	}
	tx.record(opMerge, e, body)
	tx.altered(e, overhead)
	return nil
}

// Copy sets another key to a copy of an entry, deadline included.
func (tx *Tx) Copy(e *Entry, db int, key []byte) error {
	tx.preserveExactly(e)
	clone, err := value.Clone(e.value, &tx.pool)
	if err != nil {
		return err
	}
	if _, err := tx.put(db, key, clone, e.deadline); err != nil {
		return err
	}
	tx.record(opCopy, e, append([]byte{byte(db)}, key...))
	return nil
}

// Rename gives an entry another name, in place of whatever had it.
func (tx *Tx) Rename(e *Entry, key []byte) error {
	if e.key == string(key) {
		return nil
	}
	if longer := int64(len(key) - len(e.key)); longer > maxFreeRename {
		if err := tx.pool.Room(longer); err != nil {
			return err
		}
	}
	p := tx.placeOf(key)
	if old := tx.store.shards[p.shard].dbs[tx.store.dbOf(e)].find(p.hash, key); old != nil {
		tx.drop(old)
	}
	tx.record(opRename, e, key)
	tx.unlink(e)
	e.key = string(key)
	e.hash = p.hash
	e.slot = p.slot
	e.shard = p.shard
	tx.store.snapshot.Load().moved(e)
	tx.link(e)
	return nil
}

// maxFreeRename is how much longer a name may become even at the memory limit.
const maxFreeRename = 64

// SetDeadline makes an entry expire at a Unix time in milliseconds, or never for 0.
func (tx *Tx) SetDeadline(e *Entry, deadline int64) {
	tx.preserve(e)
	if e.deadline != 0 && deadline >= e.deadline {
		e.deadline = deadline // the entry keeps its place in the expiry heap
	} else {
		tx.countDeadline(e, -1)
		e.deadline = deadline
		tx.countDeadline(e, +1)
		tx.store.indexOf(e).expiries.place(e)
	}
	tx.record(opDeadline, e, wire.AppendInt(make([]byte, 0, 10), deadline))
	tx.announce(e)
}

// Delete removes an entry and frees its value.
func (tx *Tx) Delete(e *Entry) {
	tx.record(opDelete, e, nil)
	tx.drop(e)
}

func (tx *Tx) drop(e *Entry) {
	tx.unlink(e)
	tx.store.snapshot.Load().deleted(e)
	value.Free(e.value, &tx.pool)
}

func (tx *Tx) link(e *Entry) {
	index := tx.store.indexOf(e)
	index.insert(e)
	index.expiries.place(e)
	tx.count(e, +1)
	tx.store.budget.Adjust(keySize(len(e.key)) + e.value.Overhead())
	tx.announce(e)
}

func (tx *Tx) unlink(e *Entry) {
	tx.preserve(e)
	index := tx.store.indexOf(e)
	index.remove(e)
	index.expiries.remove(e)
	tx.count(e, -1)
	tx.store.budget.Adjust(-keySize(len(e.key)) - e.value.Overhead())
	tx.announce(e)
}

func (tx *Tx) count(e *Entry, delta int64) {
	tx.store.counts[tx.store.dbOf(e)].keys.Add(delta)
	tx.store.typeCounts[e.space][e.value.Type().ID].Add(int32(delta))
	tx.countDeadline(e, delta)
	if counts := tx.store.slotCounts; counts != nil {
		counts[tx.store.dbOf(e)][e.slot].Add(int32(delta))
	}
}

func (tx *Tx) countDeadline(e *Entry, delta int64) {
	if e.deadline != 0 {
		tx.store.counts[tx.store.dbOf(e)].deadlines.Add(delta)
	}
}

func (tx *Tx) announce(e *Entry) {
	if !tx.write {
		panic("store: a key was changed under a read lock")
	}
	tx.changes++
	if o := tx.store.observer; o != nil && !tx.replaying {
		o.Changed(int(tx.store.dbOf(e)), e.key, tx.Origin)
	}
}
