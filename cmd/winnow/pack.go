package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/pack"
	"winnow/internal/quantity"
)

const packHelp = `Pack builds a read-only filter as a file, with no server. It takes one item for
each line, or for each cell of one CSV column, from files, gzip files or standard
input (no INPUT, or -), and reads them as winnow load does. Repeats do no harm.

The filter is a fifth smaller than a Bloom filter, and cannot be added to. Ask it
with winnow query, from Go with the package winnow/packed, or on a server after
winnow import.

The file appears whole or not at all, and the same items always give the same
file. Past 8 million items, the build takes up to 8 bytes for each on the disk
that the file goes to.`

func newPackCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pack -o FILE [INPUT...]",
		Short: "Build a small, read-only filter as a file",
		Long:  packHelp,
		Example: `  winnow pack -o leaked.pack leaked.txt.gz --error 0.1%
  winnow pack -o customers.pack customers.csv --column id`,
	}
	var job pack.Job
	cmd.Flags().StringVarP(&job.Path, "output", "o", "", "the `FILE` to write, or - for standard output")
	addParsed(cmd, &job.Error, "error", "1%", quantity.Rate, "highest false-positive `rate`, like 0.001 or 0.1%")
	addFormatFlags(cmd, &job.Format)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if job.Path == "" {
			return errors.New("pack needs -o FILE, the file to write (see winnow pack --help)")
		}
		job.Files = input.Files{Paths: args, Stdin: cmd.InOrStdin()}
		job.Out = cmd.OutOrStdout()
		job.Notes = cmd.ErrOrStderr()
		job.Interruptible = func() context.Context { return interruptible(cmd) }
		hintAtTerminal(cmd, job.Files)
		return job.Run()
	}
	return cmd
}
