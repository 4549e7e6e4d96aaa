package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/migrate"
	"winnow/cmd/winnow/internal/remote"
)

func newMigrateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "migrate --from URL --to URL",
		Short: "Copy filters and sketches between Redis and winnow, or restore a backup",
		Long: `Migrate copies filters and sketches, with their deadlines, between Redis with
RedisBloom and winnow, or between two winnows: those of every database, or of
the one that --from names. Either URL may name any node of a cluster. It changes
nothing in the source. Stop the writers first: what they add to a key after it
was copied stays behind.

--from may also be the path of a backup of winnow's, or of Redis's dump.rdb,
appendonlydir or appendonly.aof. Those are read into this process's memory.

A key gets its name only when all of it has arrived, so it is safe to interrupt
a run and to run it again. The exit status is 0 if every filter and sketch
arrived, or was already there with the same contents.

` + urlHelp,
		Example: `  winnow migrate --from redis://old:6379 --to redis://new:6379
  winnow migrate --from rediss://:secret@old:6380/2 --to redis://new/0 --match 'seen:*' --replace
  winnow migrate --from /data/dump.rdb --to redis://new --dry-run
  winnow migrate --from backups/monday --to redis://new`,
		Args: noArguments,
	}
	var o migrate.Options
	from := cmd.Flags().String("from", "", "`URL` of the server to read, or the path of a backup or of Redis's files")
	to := cmd.Flags().String("to", "", "`URL` of the server to write")
	cmd.Flags().StringVar(&o.Match, "match", "*", "copy only the keys that match this `PATTERN`, as in SCAN")
	cmd.Flags().BoolVar(&o.Replace, "replace", false, "overwrite keys that the destination already has")
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, "say what would be copied, and write nothing")
	quiet := cmd.Flags().Bool("quiet", false, "print nothing unless something went wrong or must be done")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if o.Match == "" {
			return errors.New("--match is empty; '*' matches every key")
		}
		if err := parseSource(&o, *from); err != nil {
			return err
		}
		if o.To, err = parseEnd("--to", *to); err != nil {
			return err
		}
		return runMigrate(cmd, o, *quiet)
	}
	return cmd
}

func parseSource(o *migrate.Options, from string) error {
	isPath, err := migrate.IsPath(from)
	switch {
	case err != nil:
	case isPath:
		o.Path = from
	default:
		o.From, err = parseEnd("--from", from)
	}
	return err
}

func parseEnd(flag, url string) (remote.Server, error) {
	if url == "" {
		return remote.Server{}, fmt.Errorf("migrate needs %s URL (see winnow migrate --help)", flag)
	}
	server, err := remote.Parse(url)
	if err != nil {
		return server, fmt.Errorf("%s: %w", flag, err)
	}
	return server, nil
}

func runMigrate(cmd *cobra.Command, o migrate.Options, quiet bool) error {
	o.Progress = cmd.ErrOrStderr()
	if quiet {
		o.Progress = io.Discard
	}
	report, err := migrate.Run(interruptible(cmd), o)
	if report != nil && (!quiet || report.NeedsAttention()) {
		fmt.Fprint(cmd.OutOrStdout(), report)
	}
	if err != nil {
		return err
	}
	return report.Missing()
}
