// Package backup fetches a server's snapshot, as a directory that a server can start from.
// The backup of a cluster holds such a directory for each group, and is restored by winnow migrate.
package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"

	"winnow/cmd/winnow/internal/remote"
)

// A Job is one run of winnow backup.
type Job struct {
	Server remote.Server
	Dir    string
	Out    io.Writer // for the totals
	Notes  io.Writer // for progress
}

// Run makes the backup, and prints its totals.
func (j Job) Run(ctx context.Context) error {
	var totals Totals
	err := fillWhole(j.Dir, func(dir string) error {
		client, err := j.Server.Connect(ctx)
		if err != nil {
			return err
		}
		_ = client.Close() // Group makes its own.
		if j.Server.IsCluster() {
			totals, err = cluster(ctx, j.Server, dir, j.Notes)
		} else {
			totals, err = Group(ctx, j.Server, dir, j.Notes)
		}
		return err
	})
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted, so there is no backup")
	}
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(j.Out, "%d keys, %s, verified in %s\n", totals.Keys, humanize.Bytes(totals.Bytes), j.Dir)
	return err
}

// fillWhole has fill write a directory aside, and then gives that the path as its name. An empty
// directory that is there already may be a mount point, so that one is filled where it is.
func fillWhole(path string, fill func(dir string) error) error {
	entries, err := os.ReadDir(path)
	switch {
	case err == nil && len(entries) == 0, err == nil && len(entries) == 1 && entries[0].Name() == "lost+found":
		return fill(path)
	case err == nil:
		return fmt.Errorf("%s is not empty: a backup needs a directory of its own", path)
	case !errors.Is(err, fs.ErrNotExist):
		return err
	}
	path = filepath.Clean(path)
	parent := filepath.Dir(path)
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return err
	}
	aside, err := os.MkdirTemp(parent, ".winnow-backup-")
	if err != nil {
		return err
	}
	err = fill(aside)
	if err == nil {
		err = os.Rename(aside, path)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(aside))
	}
	syncDir(parent)
	return nil
}

func syncDir(path string) {
	if dir, err := os.Open(path); err == nil {
		_ = dir.Sync() // Some file systems cannot, and the backup is whole either way.
		_ = dir.Close()
	}
}
