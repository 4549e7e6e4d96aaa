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

// assumeUsers is for a process whose files hold a group's data that it will not load
// by itself. An operator must still be able to log in there, to stop it or to recover.
func (l *ledger) assumeUsers(text string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.publishUsers(true, text)
}

// publishUsers makes users known to the other goroutines. The caller holds mu.
func (l *ledger) publishUsers(known bool, text string) {
	if old := l.users.Load(); old != nil && (!known || old.Known && old.Text == text) {
		return
	}
	wasChanged := l.usersChanged
	l.usersChanged = make(chan struct{})
	l.users.Store(&replication.Users{Known: known, Text: text, Changed: l.usersChanged})
	if wasChanged != nil {
		close(wasChanged)
	}
}
