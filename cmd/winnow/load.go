package main

import (
	"errors"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/load"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/config"
	"winnow/internal/quantity"
)

const loadHelp = `Load adds one item for each line, or for each cell of one CSV column, from files,
gzip files or standard input (no FILE, or -). It ends with how many items were
read, new and refused, and fails if any was refused.

Byte order marks, UTF-16 and CRLF are understood. Blank lines are left out, and
spaces around an item are removed unless it is in CSV quotes; --exact turns all
of this off. A table's separator and header are found, also below a title.

--capacity, --error, --window and --ttl apply if the filter is new. A standard
filter needs no --capacity, but one that is about right saves two fifths of the
memory at 1%, and loads faster. Give one for a window filter or a counting one.
A counting filter takes every copy of an item, and counts each as new.

--replace builds a new filter aside and swaps it in whole. The old one stays if
the input fails or is empty, or if an item is refused. The new filter takes none
of the old one's settings, and WHAT OTHERS ADD TO THE OLD ONE MEANWHILE IS DROPPED.

` + urlHelp

func newLoadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "load KEY [FILE...]",
		Short: "Add the lines of files, or a CSV column, to a filter",
		Long:  loadHelp,
		Example: `  winnow load passwords leaked.txt.gz --capacity 600M --error 0.1%
  winnow load customers export.csv --column email
  winnow load blocked blocklist.txt --replace --capacity 5M --error 1e-6 --ttl 2d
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
	addParsed(cmd, &job.Filter.Window, "window", "", parseWindow, "forget an item this `duration` after its last add, like 90s, 24h or 7d")
	addParsed(cmd, &job.Filter.TTL, "ttl", "", config.ParseSpan, "let the whole filter expire after this `duration`")
	cmd.Flags().BoolVar(&job.Replace, "replace", false, "build a new filter aside, and swap it in if all went well")
	cmd.Flags().BoolVar(&job.Filter.Counting, "counting", false, "use a counting filter, from which items can be deleted")
	addFormatFlags(cmd, &job.Format)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		job.Server, err = remote.Find(*url)
		if err != nil {
			return err
		}
		job.Filter.Key = args[0]
		job.Files = input.Files{Paths: args[1:], Stdin: cmd.InOrStdin()}
		job.Out = cmd.OutOrStdout()
		job.Notes = cmd.ErrOrStderr()
		hintAtForgottenKey(cmd, job.Filter.Key, job.Files)
		hintAtTerminal(cmd, job.Files)
		if job.Replace {
			return job.Run(interruptible(cmd)) // It has a temporary key to delete.
		}
		return job.Run(cmd.Context())
	}
	return cmd
}

func parseWindow(text string) (time.Duration, error) {
	window, err := config.ParseSpan(text)
	if err != nil || window%time.Second != 0 {
		return 0, errors.New("must be a whole number of seconds, up to 68 years, like 90s, 24h or 7d")
	}
	return window, nil
}

// hintAtForgottenKey remarks on a key that is the name of a file which will not be read.
func hintAtForgottenKey(cmd *cobra.Command, key string, files input.Files) {
	info, err := os.Stat(key)
	if err == nil && info.Mode().IsRegular() && !slices.Contains(files.Paths, key) {
		cmd.PrintErrf("%q is taken as the KEY of the filter; to read that file, put a key before it\n", key)
	}
}

// hintAtTerminal tells a user who named no file why the command seems to hang.
func hintAtTerminal(cmd *cobra.Command, files input.Files) {
	if files.ReadsTerminal() {
		cmd.PrintErrf("reading lines from the terminal, until Ctrl-D (usage: %s)\n", cmd.UseLine())
	}
}

func addFormatFlags(cmd *cobra.Command, format *input.Format) {
	addParsed(cmd, &format.Column, "column", "", notEmpty, "read CSV, and take the column with this `name`, or number from 1")
	cmd.Flags().BoolVar(&format.Header, "header", false, "a numbered column has a name above it, which is no item")
	addParsed(cmd, &format.Separator, "separator", "", input.ParseSeparator, "`character` between cells (default: found among , ; | and tab)")
	addParsed(cmd, &format.Encoding, "encoding", "", input.ParseEncoding, "`name` of the text's encoding, like windows-1252 (default: Unicode)")
	cmd.Flags().BoolVar(&format.Exact, "exact", false, "take each line byte for byte")
}
