package group

import (
	"sync"
	"sync/atomic"
	"time"
)

// A Reign is the time in which a member serves as the leader of one term.
//
// Whoever runs commands calls Enter, runs them, and calls Leave for a Ticket. The
// replies may be sent once Await accepts the ticket. If it does not, the reign
// has ended, the outcome is unknown, and the client must get no answer at all.
// A ticket is good only in its own reign, even if this member leads again.
//
// A ticket needs two things (the read rule). The journal must be committed up to
// its position, so that nothing shown is ever undone. And the member must have
// led at some moment after the commands arrived, so that nothing shown is stale.
// For that the node asks a majority in numbered rounds, once a tick and whenever
// a ticket wants one. A confirmed round also gives a lease, counted from when it
// was asked: under the vote rule no other leader can be elected within it, so a
// ticket taken under a lease needs no round.
//
// mu guards the changes of the counters, so that no waiter misses one; they are
// atomic so that a ticket which is ready at once takes no lock. No other lock is taken under mu.
type Reign struct {
	term   uint64
	ledger *ledger
	hurry  func() // see node.hurry

	active atomic.Int64 // runs between Enter and Leave
	paused atomic.Bool
	lease  atomic.Pointer[time.Time] // when it ends; nil if there is none

	mu        sync.Mutex
	changed   sync.Cond
	committed atomic.Uint64 // a position in the journal
	asked     atomic.Uint64 // the last round that was begun
	wanted    atomic.Uint64 // the highest round that a ticket needs
	confirmed atomic.Uint64 // the last round that a majority answered
	ended     atomic.Bool

	// These need the node's turn.
	askedAt      []time.Time // for the rounds after confirmed
	leasesBarred bool
}

// A Ticket stands for the replies of one run. The zero Ticket is always accepted.
type Ticket struct {
	reign    *Reign
	position uint64
	round    uint64
}

func newReign(l *ledger, term, position uint64, hurry func()) *Reign {
	r := &Reign{ledger: l, term: term, hurry: hurry}
	r.changed.L = &r.mu
	r.committed.Store(position)
	return r
}

// Admits reports whether commands may start now. Writers are held back while the
// majority or the disk lags, and everyone during a handover.
func (r *Reign) Admits(write bool) bool {
	if r.paused.Load() || r.ended.Load() {
		return false
	}
	return !write || r.ledger.appended.Load()-r.committed.Load() <= maxUncommittedBytes && !r.ledger.diskLags()
}

// Enter begins a run, if commands may start. Leave must follow.
func (r *Reign) Enter(write bool) bool {
	r.active.Add(1) // first, so that a handover that has paused either sees this run or is seen by it
	if r.Admits(write) {
		return true
	}
	r.active.Add(-1)
	return false
}

// Leave ends a run whose replies may show the changes up to position.
func (r *Reign) Leave(position uint64) Ticket {
	t := Ticket{reign: r, position: position}
	if !r.leased() {
		r.mu.Lock()
		t.round = r.asked.Load() + 1
		r.wanted.Store(t.round)
		r.mu.Unlock()
	}
	r.active.Add(-1)
	return t
}

// leased asks both of the system's clocks: the monotonic one stands still while the machine sleeps.
func (r *Reign) leased() bool {
	end := r.lease.Load()
	if end == nil {
		return false
	}
	now := time.Now()
	return now.Before(*end) && now.UnixNano() < end.UnixNano()
}

// Ready reports whether Await would accept the ticket at once.
func (t Ticket) Ready() bool {
	return t.reign == nil || t.position <= t.reign.committed.Load() && t.round <= t.reign.confirmed.Load()
}

// Await reports whether the ticket's replies may be sent. It waits at most until the reign ends.
func (t Ticket) Await() bool {
	if t.Ready() {
		return true
	}
	r := t.reign
	if r.wantsRound() || r.ledger.hasBatchDue() {
		r.hurry() // only now, so that a whole round of clients shares one entry
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for !t.Ready() && !r.ended.Load() {
		r.changed.Wait()
	}
	return t.Ready()
}

// drained reports whether no run is in progress and every ticket is ready.
func (r *Reign) drained() bool {
	return r.active.Load() == 0 && Ticket{r, r.ledger.appended.Load(), r.wanted.Load()}.Ready()
}

func (r *Reign) update(change func()) {
	r.mu.Lock()
	change()
	r.mu.Unlock()
	r.changed.Broadcast()
}

func (r *Reign) commit(position uint64) { r.update(func() { r.committed.Store(position) }) }

func (r *Reign) end() {
	r.barLeases()
	r.update(func() { r.ended.Store(true) })
}

// barLeases ends the lease, and lets no later round of this reign give one.
func (r *Reign) barLeases() {
	r.leasesBarred = true
	r.lease.Store(nil)
}

// wantsRound reports whether a ticket waits for a round that has not begun.
func (r *Reign) wantsRound() bool { return r.wanted.Load() > r.asked.Load() }

// beginRound returns the number of a new round. It must be called before the majority is asked.
func (r *Reign) beginRound() uint64 {
	r.askedAt = append(r.askedAt, time.Now())
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.asked.Add(1)
}

// confirmRound notes a majority's answer, which stands for the earlier rounds too.
func (r *Reign) confirmRound(round uint64, giveLease bool) {
	confirmed := r.confirmed.Load()
	if round <= confirmed || round > r.asked.Load() {
		return
	}
	end := r.askedAt[round-confirmed-1].Add(leaseLength)
	r.askedAt = r.askedAt[round-confirmed:]
	if giveLease && !r.leasesBarred {
		r.lease.Store(&end)
	} else {
		r.lease.Store(nil)
	}
	r.update(func() { r.confirmed.Store(round) })
}
