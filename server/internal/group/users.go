package group

import (
	"errors"
	"time"

	"winnow/internal/raftlog"
	"winnow/internal/replication"
)

// maxUsersBytes bounds the text of the users, which every snapshot and each change of one carries whole.
const maxUsersBytes = 4 << 20

// Users implements replication.Group.
func (m *Member) Users() *replication.Users { return m.ledger.users.Load() }

// ShareUsers implements replication.Group.
func (m *Member) ShareUsers(text string) error {
	_, reign, err := m.leading()
	switch {
	case err != nil:
		return err
	case len(text) > maxUsersBytes:
		return errors.New("the users' rules may take at most 4 MiB together")
	}
	for !reign.Enter(false) {
		if reign.ended.Load() {
			return replication.ErrNotLeader
		}
		time.Sleep(time.Millisecond) // a handover is under way
	}
	position, appended := m.ledger.appendUsers(reign, text)
	committed := reign.Leave(position).Await()
	switch {
	case !appended:
		return replication.ErrNotLeader
	case !committed:
		return replication.ErrOutcomeUnknown
	}
	return nil
}

// appendUsers adds an entry of its own, unless the reign has ended.
func (l *ledger) appendUsers(reign *Reign, text string) (position uint64, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reign != reign {
		return 0, false
	}
	l.seal()
	data := raftlog.UsersEntry(text)
	position = l.appended.Add(uint64(len(data)))
	l.sealed = append(l.sealed, batch{data, position})
	return position, true
}

// publishUsers makes the users as of applied known to the other goroutines. The caller holds mu.
func (l *ledger) publishUsers() {
	known := l.applied.Index > 0
	if old := l.users.Load(); old != nil && (!known || old.Known && old.Text == l.applied.Users) {
		return
	}
	wasChanged := l.usersChanged
	l.usersChanged = make(chan struct{})
	l.users.Store(&replication.Users{Known: known, Text: l.applied.Users, Changed: l.usersChanged})
	if wasChanged != nil {
		close(wasChanged)
	}
}
