package store

import "testing"

func TestExtendKeepsTheTimeButMovesTheKeyClock(t *testing.T) {
	now := int64(1000)
	s := New(nil, func() int64 { return now })
	var first Locks
	s.Cover(&first, []byte("k"))
	tx := s.NewTx(0)
	tx.Lock(first, true)
	tx.Now()
	now = 2000
	tx.Extend(first)
	if got := tx.KeyClock().Now(); got != 1000 {
		t.Errorf("with no further shard, the key clock tells %d", got)
	}
	tx.Extend(AllLocks())
	if tx.Now() != 1000 || tx.KeyClock().Now() != 2000 || tx.locks != AllLocks() {
		t.Errorf("the time is %d, the key clock tells %d, and the shards are %x", tx.Now(), tx.KeyClock().Now(), tx.locks)
	}
	tx.Unlock()

	now = 500
	tx.Lock(AllLocks(), true)
	defer tx.Unlock()
	if got := tx.KeyClock().Now(); got != 500 {
		t.Errorf("in the next transaction, the key clock tells %d", got)
	}
}
