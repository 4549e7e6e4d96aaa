package main

import (
	"errors"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/load"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/quantity"
)

const loadHelp = `Load adds one item for each line, or for each cell of one CSV column, from files,
gzip files or standard input (no FILE, or -). It ends with how many items were
read, new and refused, and fails if any was refused.

Byte order marks, UTF-16 and CRLF are understood. Blank lines are left out, and
spaces around an item are removed unless it is in CSV quotes; --exact turns all
of this off. A table's separator and header are found, also below a title.

--capacity and --error apply if the filter is new. Give --capacity if you can:
a filter that has to grow from the server's default is larger and slower.
A counting filter takes every copy of an item, and counts each as new.

` + urlHelp

func newLoadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load KEY [FILE...]",
		Short: "Add the lines of files, or a CSV column, to a filter",
		Long:  loadHelp,
		Example: `  winnow load passwords leaked.txt.gz --capacity 600M --error 0.1%
  winnow load customers export.csv --column email
  cut -f2 sessions.tsv | winnow load active --counting`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("load needs the KEY of a filter (see winnow load --help)")
			}
			return nil
		},
	}
	var job load.Job
	url := cmd.Flags().String("url", "", urlUsage)
	addParsed(cmd, &job.Filter.Capacity, "capacity", "", quantity.Capacity, "`number` of items to reserve, like 10M")
	addParsed(cmd, &job.Filter.Error, "error", "", quantity.Rate, "false-positive `rate`, like 0.001 or 0.1%")
	cmd.Flags().BoolVar(&job.Filter.Counting, "counting", false, "use a counting filter, from which items can be deleted")
	addFormatFlags(cmd, &job.Format)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if job.Server, err = remote.Find(*url); err != nil {
			return err
		}
		job.Filter.Key, job.Files = args[0], input.Files{Paths: args[1:], Stdin: cmd.InOrStdin()}
		job.Out, job.Notes = cmd.OutOrStdout(), cmd.ErrOrStderr()
		return job.Run(cmd.Context())
	}
	return cmd
}

func addFormatFlags(cmd *cobra.Command, format *input.Format) {
	addParsed(cmd, &format.Column, "column", "", notEmpty, "read CSV, and take the column with this `name`, or number from 1")
	cmd.Flags().BoolVar(&format.Header, "header", false, "a numbered column has a name above it, which is no item")
	addParsed(cmd, &format.Separator, "separator", "", input.ParseSeparator, "`character` between cells (default: found among , ; | and tab)")
	addParsed(cmd, &format.Encoding, "encoding", "", input.ParseEncoding, "`name` of the text's encoding, like windows-1252 (default: Unicode)")
	cmd.Flags().BoolVar(&format.Exact, "exact", false, "take each line byte for byte")
}
