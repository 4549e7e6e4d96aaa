package persistence

import (
	"fmt"

	"winnow/internal/raftlog"
	"winnow/internal/vfs"
	"winnow/store"
)

// Read fills an empty store from a backup, or from the directory of a lone server that is not running. It changes no file.
func Read(path string, s *store.Store) error {
	dir, err := vfs.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	rc, err := newRecovery(dir, s)
	if err != nil {
		return err
	}
	defer rc.loader.Close()
	if raftlog.IsMember(rc.names) {
		return fmt.Errorf("%s belongs to a member of a group, which may lack writes that the others have: take a backup of the group", path)
	}
	return rc.run()
}
