package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/backup"
	"winnow/cmd/winnow/internal/remote"
)

const backupHelp = `Backup has a server take a snapshot, fetches it, and verifies it. The server may be
a lone one or any member of a group, and goes on serving. The backup has all the
databases, with every write that was acknowledged before it began, but no users.

DIR must be new or empty, and appears whole or not at all. To restore, start a
server with a copy of it as --dir, or give it to winnow migrate as --from.

Through any node of a cluster it fetches every group's snapshot, and misses no key
that moves meanwhile. Restore such a backup with winnow migrate.

The user needs +snapshot, in a cluster +cluster|nodes, and the right to read every key.

` + urlHelp

func newBackupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "backup DIR",
		Short:   "Fetch a snapshot of a running server, group or cluster",
		Long:    backupHelp,
		Example: `  winnow backup backups/monday --url redis://:secret@filters:6379`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || args[0] == "" {
				return errors.New("backup needs one DIR, which it makes (see winnow backup --help)")
			}
			if strings.Contains(args[0], "://") {
				return errors.New("backup takes the server as --url URL, and a DIR to write (see winnow backup --help)")
			}
			return nil
		},
	}
	url := cmd.Flags().String("url", "", urlUsage)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		server, err := remote.Find(*url)
		if err != nil {
			return err
		}
		return backup.Job{Server: server, Dir: args[0], Out: cmd.OutOrStdout(), Notes: cmd.ErrOrStderr()}.Run(interruptible(cmd))
	}
	return cmd
}
