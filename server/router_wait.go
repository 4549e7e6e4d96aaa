package server

import (
	"time"

	"winnow/server/internal/peer"
)

// goneCheckPeriod is how often a follower looks whether the client of a forwarded WAIT is still there.
const goneCheckPeriod = 50 * time.Millisecond

// A copiesWait is a WAIT on the leader. The run that meets the command makes it,
// proceed does the waiting, and the next run takes the count. If the leader changes
// meanwhile, it is dropped, and the command begins again wherever it is then routed.
type copiesWait struct {
	wanted int
	limit  time.Duration
	count  int
	done   bool
}

// AwaitCopies implements replication.Waiter.
func (r *router) AwaitCopies(wanted int, limit time.Duration) (count int, waited bool) {
	if w := r.wait; w != nil && w.done {
		r.wait = nil
		return w.count, true
	}
	r.wait = &copiesWait{wanted: wanted, limit: limit}
	return 0, false
}

// ExpectLongWait implements replication.Waiter.
func (r *router) ExpectLongWait() {
	r.wait = nil
	r.batch.gone = r.conn.Gone
}

func (r *router) waitsForCopies() bool { return r.wait != nil && !r.wait.done }

func (r *router) awaitCopies() {
	count, err := r.member.AwaitCopies(r.wait.wanted, r.wait.limit, r.conn.Gone)
	if err != nil {
		r.wait = nil
		return
	}
	r.wait.count = count
	r.wait.done = true
}

// abortWhenGone returns when an exchange has ended. If the client goes first, it
// ends the exchange by closing the connection, which ends the leader's wait too.
func (up *upstream) abortWhenGone(x *exchange, gone func() bool) {
	ticker := time.NewTicker(goneCheckPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-x.done:
			return
		case <-up.closed:
			return
		case <-ticker.C:
			if gone() {
				peer.Abort(up.nc)
			}
		}
	}
}
