package group

import (
	"context"
	"time"

	"winnow/internal/raftlog"
	"winnow/internal/replication"
)

// A Tenure lets the server's own work change the store during one reign, as a client's
// commands do. It implements the interface of that name in package cluster.
type Tenure struct{ view *View }

// Lead returns nil unless this member leads.
func (m *Member) Lead() *Tenure {
	if v := m.View(); v.Reign != nil {
		return &Tenure{v}
	}
	return nil
}

// Context is cancelled soon after the reign has ended.
func (t *Tenure) Context() context.Context { return t.view.Context() }

// Check returns an error once the reign has ended. The next cannot begin while the
// caller holds a lock of the store, since its first entry must be applied under them all.
func (t *Tenure) Check() error {
	if t.view.Reign.ended.Load() {
		return replication.ErrNotLeader
	}
	return nil
}

// Write runs change as one run of the reign.
func (t *Tenure) Write(bulk bool, change func() (position uint64)) (commit func() error, _ error) {
	reign := t.view.Reign
	for !reign.Enter(bulk) {
		if err := t.Check(); err != nil {
			return nil, err
		}
		time.Sleep(time.Millisecond) // a handover is under way, or the majority lags
	}
	ticket := reign.Leave(change())
	return func() error {
		if !ticket.Await() {
			return replication.ErrOutcomeUnknown
		}
		return nil
	}, nil
}

// Sync commits an entry that no member acknowledges before it has synced its log.
func (t *Tenure) Sync() error { return t.commitEntry(raftlog.SyncEntry()) }

// SyncSoon commits an entry at which each member starts a sync in the background.
func (t *Tenure) SyncSoon() { _ = t.commitEntry(raftlog.SyncSoonEntry()) } // it is only a hint

// commitEntry adds an entry of its own. It returns ErrNotLeader if it has not.
func (t *Tenure) commitEntry(data []byte) error {
	appended := false
	commit, err := t.Write(false, func() (position uint64) {
		position, appended = t.view.Reign.ledger.appendEntry(t.view.Reign, data)
		return position
	})
	if err != nil || !appended {
		return replication.ErrNotLeader
	}
	return commit()
}

// appendEntry adds an entry of its own, unless the reign has ended.
func (l *ledger) appendEntry(reign *Reign, data []byte) (position uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reign != reign {
		return 0, false
	}
	l.seal()
	position = l.appended.Add(uint64(len(data)))
	l.sealed = append(l.sealed, batch{data, position})
	return position, true
}
