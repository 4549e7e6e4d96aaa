package acl

import (
	"errors"
	"time"

	"winnow/internal/replication"
)

// This file keeps a member's Directory in step with its group.

const (
	// followPeriod is how often a member looks whether it is level with its group.
	followPeriod = 100 * time.Millisecond
	// maxWait is how long a client is kept waiting for users that this member has yet to learn.
	maxWait = 2 * time.Second
)

// Latest is Current, after installing any users that the group has applied since. It is cheap if there are none.
func (d *Directory) Latest() *Users {
	if d.group != nil && d.group.Users() != d.shared.Load() {
		d.update()
	}
	return d.Current()
}

// ForSignIn is Latest, and also finds out afresh whether logins must be provisional.
func (d *Directory) ForSignIn() *Users {
	if d.group != nil {
		d.update()
	}
	return d.Current()
}

// update installs the group's users, if they or the member's standing have changed.
func (d *Directory) update() {
	d.installMu.Lock()
	defer d.installMu.Unlock()
	// The order matters: the users that are read next are at least as new as those of a member that is ready.
	provisional := !d.group.GroupStatus().Ready
	shared := d.group.Users()
	old := d.Current()
	next := *old
	isNew := shared != d.shared.Load() && shared.Text != ""
	if isNew {
		next = *d.decodeOrLock(old, shared.Text)
	}
	next.provisional = provisional
	if isNew || provisional != old.provisional {
		d.install(&next)
	}
	d.shared.Store(shared)
}

// decodeOrLock lets nobody in if the text cannot be read, since any guess might give more than the group does.
func (d *Directory) decodeOrLock(old *Users, text string) *Users {
	us, err := decode(old, text)
	if err != nil {
		d.logger.Error().Err(err).Msg("cannot read the group's users, so this member refuses every client")
		nobody := &User{name: DefaultName}
		nobody.finish(d.catalog)
		return &Users{catalog: d.catalog, byName: map[string]*User{DefaultName: nobody}}
	}
	if changes := us.ChangesSince(old).String(); changes != "" {
		d.logger.Info().Str("changes", changes).Msg("took the group's users")
	}
	return us
}

// share makes users the group's. The caller holds changeMu.
func (d *Directory) share(users *Users) error {
	next := *users
	next.revision++
	err := d.group.ShareUsers(next.encode())
	d.update()
	return err
}

// Follow keeps a member's users current until stop is closed.
func (d *Directory) Follow(stop <-chan struct{}) {
	ticker := time.NewTicker(followPeriod)
	defer ticker.Stop()
	for {
		changed := d.group.Users().Changed
		d.update()
		d.shareOwnFile()
		select {
		case <-changed:
		case <-ticker.C:
		case <-stop:
			return
		}
	}
}

var errAlreadyShared = errors.New("the group has users")

// shareOwnFile gives a group that has never had users those of its leader's aclfile.
func (d *Directory) shareOwnFile() {
	if d.group.Users().Text != "" || d.group.GroupStatus().State != replication.Leader {
		return
	}
	d.fileMu.Lock()
	defer d.fileMu.Unlock()
	if d.inFile == nil {
		return
	}
	// After a failure, the next round of Follow tries again.
	_, _ = d.Change(func(own *Users) (*Users, error) {
		if d.group.Users().Text != "" {
			return nil, errAlreadyShared
		}
		return own, nil
	})
}

// AwaitRevision waits a little for this member to have the group's users as of a revision.
func (d *Directory) AwaitRevision(revision uint64) {
	d.await(func() bool { return d.Latest().revision >= revision })
}

// AwaitKnown waits a little if this member belongs to a group whose users it has yet to load, and reports whether that is over.
func (d *Directory) AwaitKnown() bool {
	return d.group == nil || d.await(func() bool {
		if d.group.Users().Known {
			return true
		}
		// A process that is in no group, or cannot read its files, will learn nothing by waiting. It has its own settings.
		status := d.group.GroupStatus()
		holdsNothing := status.State == replication.Waiting && status.Last == 0
		return holdsNothing || status.State == replication.Failed || status.State == replication.Removed
	})
}

func (d *Directory) await(done func() bool) bool {
	deadline := time.Now().Add(maxWait)
	for {
		changed := d.group.Users().Changed
		if done() {
			return true
		}
		select {
		case <-changed:
		case <-time.After(time.Until(deadline)):
			return false
		}
	}
}
