package store

import (
	"math/bits"
	"sync"
	"time"
)

const shardCount = 256

// A shard is one lock, and the keys that it guards: their entries, values, tables
// and expiry heaps. A key has the same shard in every database, so locking need
// not know which is selected.
//
// Three rules keep the shards free of deadlocks and of long stalls.
//
//   - Whoever holds no shard may wait for one as long as it takes.
//   - Whoever holds a shard waits for another only for a short time. If that
//     runs out, it lets go of all that it holds before it waits on. See lockShards.
//     One transaction at a time is exempt: see Tx.Extend.
//   - Nobody waits for a disk, a socket or a snapshot while holding a shard.
//
// Locks that may be taken under a shard's are the Journal's, the Observer's,
// Snapshot.mu and then the backlog's. No shard is taken under any of those.
type shard struct {
	mu sync.RWMutex
	// changedAt is the journal's position after the last change here, in a store that has a Replica.
	changedAt uint64
	dbs       [Databases]keyIndex
}

// Locks is a set of shards.
type Locks [shardCount / 64]uint64

// AllLocks returns the set that covers every key.
func AllLocks() Locks { return Locks{^uint64(0), ^uint64(0), ^uint64(0), ^uint64(0)} }

// Cover adds a key's shard to locks.
func (s *Store) Cover(locks *Locks, key []byte) { locks.add(s.placeOf(key).shard) }

func (l *Locks) add(shard uint8)      { l[shard/64] |= 1 << (shard % 64) }
func (l *Locks) has(shard uint8) bool { return l[shard/64]>>(shard%64)&1 != 0 }

func (l *Locks) meets(other *Locks) bool {
	return l[0]&other[0]|l[1]&other[1]|l[2]&other[2]|l[3]&other[3] != 0
}

// firstOutside returns the lowest shard of l that is not in other, if there is one.
func (l *Locks) firstOutside(other *Locks) (shard uint8, ok bool) {
	for i, word := range l {
		if rest := word &^ other[i]; rest != 0 {
			return uint8(64*i + bits.TrailingZeros64(rest)), true
		}
	}
	return 0, false
}

func (sh *shard) lock(write bool) {
	if write {
		sh.mu.Lock()
	} else {
		sh.mu.RLock()
	}
}

func (sh *shard) tryLock(write bool) bool {
	if write {
		return sh.mu.TryLock()
	}
	return sh.mu.TryRLock()
}

func (sh *shard) unlock(write bool) {
	if write {
		sh.mu.Unlock()
	} else {
		sh.mu.RUnlock()
	}
}

const (
	// spins is how often a shard is tried before the wait for it gets a goroutine.
	// Most holders need less than a microsecond.
	spins = 1000
	// firstPatience is how long a shard is first waited for while others are held.
	firstPatience = 2 * time.Millisecond
)

// lockShards takes a set of shards, in rising order, without keeping some of
// them for as long as a slow command keeps another.
//
// When a shard stays busy, it lets go of the rest, waits for that one alone, and
// starts again with it in hand. Its patience doubles each time, so that busy
// shards cannot starve it. With a higher shard in hand it is out of order, and
// may be what the holder of a lower one waits for, so there it has the least patience.
func (s *Store) lockShards(wanted Locks, write bool) {
	var held Locks
	var highest uint8 // of held
	patience := firstPatience
	for {
		i, ok := wanted.firstOutside(&held)
		if !ok {
			return
		}
		sh := &s.shards[i]
		var late <-chan struct{}
		switch {
		case held == Locks{}:
			sh.lock(write)
		case i < highest:
			late = sh.lockWithin(firstPatience/2, write)
		default:
			late = sh.lockWithin(patience, write)
			if late != nil {
				patience *= 2
			}
		}
		if late != nil {
			s.unlockShards(held, write)
			held = Locks{}
			highest = 0
			<-late
		}
		held.add(i)
		highest = max(highest, i)
	}
}

// lockWithin takes the shard. It returns nil if that took less than patience,
// and otherwise a channel that is closed once the shard is taken.
func (sh *shard) lockWithin(patience time.Duration, write bool) (late <-chan struct{}) {
	for range spins {
		if sh.tryLock(write) {
			return nil
		}
	}
	// Only a real Lock joins the queue. Trying could lose to other clients for ever.
	taken := make(chan struct{})
	go func() {
		sh.lock(write)
		close(taken)
	}()
	timer := time.NewTimer(patience)
	defer timer.Stop()
	select {
	case <-taken:
		return nil
	case <-timer.C:
		return taken
	}
}

func (s *Store) unlockShards(held Locks, write bool) {
	for i, word := range held {
		for ; word != 0; word &= word - 1 {
			s.shards[64*i+bits.TrailingZeros64(word)].unlock(write)
		}
	}
}

// exclusively runs f while no transaction runs.
func (s *Store) exclusively(f func()) {
	s.lockShards(AllLocks(), true)
	defer s.unlockShards(AllLocks(), true)
	f()
}
