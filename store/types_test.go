package store

import (
	"testing"

	"winnow/internal/sketch/cms"
	"winnow/internal/value"
)

func TestHoldsFollowsKeysWhereverTheyGo(t *testing.T) {
	s := newTestStore()
	tx := s.NewTx(0)
	tx.Lock(AllLocks(), true)
	defer tx.Unlock()
	expect := func(after string, own, redis bool) {
		t.Helper()
		if s.Holds(cms.Type) != own || s.Holds(cms.RedisType) != redis {
			t.Errorf("after %s: holds %v and %v", after, s.Holds(cms.Type), s.Holds(cms.RedisType))
		}
	}
	own := must(tx.Put(1, []byte("own"), must(cms.New(5, 2, tx.Pool())), 0))
	expect("a put", true, false)
	redis := must(tx.Put(2, []byte("redis"), must(cms.NewRedis(5, 2, 0, tx.Pool())), 0))
	tx.Update(redis, func(e *value.Edit) { must(redis.Value().(*cms.Sketch).Add([]byte("a"), 1, e)) })
	tx.Swap(1, 3)
	tx.Flush(1)
	expect("a swap, and a flush of the other database", true, true)
	tx.Move(own, 2)
	tx.Flush(3)
	expect("a move, and a flush of where it was", true, true)
	must(0, tx.Merge(own, cms.Plan([]int64{1}), []*Entry{redis}))
	expect("a merge that changes the type", false, true)
	tx.Delete(redis)
	expect("a delete of one of two", false, true)
	tx.Flush(2)
	expect("a flush", false, false)
}
