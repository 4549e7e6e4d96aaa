package acl

import (
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"winnow/internal/replication"
)

// A Directory holds a server's present users.
//
// On a lone server, a change makes new Users from the present ones and installs
// them. In a group, the leader puts them in the group's log instead, and every
// member, the leader too, installs what it finds there (group.go). Until the group
// has shared any users, a member has those of its own aclfile.
//
// Installing stores the pointer, and then calls onChange, which ends the
// connections whose login no longer holds. A session compares the pointer at the
// start of each run. So a change holds for every command that arrives after it
// has returned, and a session that onChange has missed catches up by itself.
//
// changeMu is held for a whole change, so that none is lost. installMu is held
// to install and to call onChange, and comes after changeMu. A transaction on a lone
// server takes both under the store's locks, so nothing under them may wait for the
// store, and the file is written under fileMu alone, which comes first.
type Directory struct {
	catalog  *Catalog
	group    replication.Group // nil on a lone server
	logger   zerolog.Logger
	onChange func(old, present *Users)

	current atomic.Pointer[Users]
	// shared is what the group had when current was installed.
	shared atomic.Pointer[replication.Users]

	fileMu sync.Mutex
	// inFile is what the aclfile held when it was last loaded or saved, or nil. fileMu guards it.
	inFile *Users

	changeMu  sync.Mutex
	installMu sync.Mutex
}

// NewDirectory returns a Directory of only the default user. group is nil on a lone server, and is not called yet.
func NewDirectory(catalog *Catalog, group replication.Group, logger zerolog.Logger, onChange func(old, present *Users)) *Directory {
	d := &Directory{catalog: catalog, group: group, logger: logger, onChange: onChange}
	first := newUsers(catalog)
	first.provisional = group != nil
	d.current.Store(first)
	return d
}

// Current returns the users that were installed last.
func (d *Directory) Current() *Users { return d.current.Load() }

// install replaces the users. The caller holds installMu.
func (d *Directory) install(next *Users) {
	old := d.current.Swap(next)
	d.onChange(old, next)
}

// Change replaces the users by what edit makes of them, unless that fails. In a
// group it returns once the change is committed, and may fail as ShareUsers does.
func (d *Directory) Change(edit func(*Users) (*Users, error)) (Changes, error) {
	d.changeMu.Lock()
	defer d.changeMu.Unlock()
	old := d.Latest()
	next, err := edit(old)
	if err != nil {
		return Changes{}, err
	}
	if d.group != nil {
		return next.ChangesSince(old), d.share(next)
	}
	d.installMu.Lock()
	defer d.installMu.Unlock()
	d.install(next)
	return next.ChangesSince(old), nil
}

// Read returns the users of an aclfile, and changes nothing.
func (d *Directory) Read(path string) (*Users, error) { return readFile(d.catalog, path) }

// Start takes the users that Read has returned, before any client is served.
func (d *Directory) Start(loaded *Users) {
	loaded.provisional = d.group != nil
	d.inFile = loaded
	d.current.Store(loaded)
}

// Load replaces the users by those that Read has returned, as Change does.
func (d *Directory) Load(loaded *Users) (Changes, error) { return d.load(loaded, true) }

// Reload is Load if the file's users are others than when it was last loaded or saved. Otherwise
// it does nothing, so that a signal meant for another file does not undo ACL SETUSER.
func (d *Directory) Reload(loaded *Users) (Changes, error) { return d.load(loaded, false) }

func (d *Directory) load(loaded *Users, evenIfSame bool) (Changes, error) {
	d.fileMu.Lock()
	defer d.fileMu.Unlock()
	if !evenIfSame && d.inFile != nil && loaded.ChangesSince(d.inFile).String() == "" {
		return Changes{}, nil
	}
	changes, err := d.Change(func(old *Users) (*Users, error) { return old.Replace(loaded), nil })
	if err != nil {
		return Changes{}, err
	}
	d.inFile = loaded
	return changes, nil
}

// Save writes the users to an aclfile.
func (d *Directory) Save(path, requirePass string) error {
	d.fileMu.Lock()
	defer d.fileMu.Unlock()
	saved := d.Latest().clone()
	saved.byName[DefaultName] = saved.Get(DefaultName, requirePass)
	if err := writeFile(path, saved.Lines("")); err != nil {
		return err
	}
	d.inFile = saved
	return nil
}
