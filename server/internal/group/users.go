package group

import (
	"errors"

	"winnow/internal/raftlog"
	"winnow/internal/replication"
)

// maxUsersBytes bounds the text of the users, which every snapshot and each change of one carries whole.
const maxUsersBytes = 4 << 20

// Users implements replication.Group.
func (m *Member) Users() *replication.Users { return m.ledger.users.Load() }

// ShareUsers implements replication.Group.
func (m *Member) ShareUsers(text string) error {
	if _, _, err := m.leading(); err != nil {
		return err
	}
	if len(text) > maxUsersBytes {
		return errors.New("the users' rules may take at most 4 MiB together")
	}
	tenure := m.Lead()
	if tenure == nil {
		return replication.ErrNotLeader
	}
	return tenure.commitEntry(raftlog.UsersEntry(text))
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
