package main

import (
	"errors"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/dedup"
	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/config"
	"winnow/internal/quantity"
)

const dedupHelp = `Dedup prints each line the first time that it is seen, from files, gzip files or
standard input (no FILE, or -). Lines are compared byte for byte.

It remembers lines in a filter, which takes a few bytes for each however long
they are. The price: A FALSE POSITIVE DROPS A NEW LINE. At most the share
--error of the new lines is lost in this way. A repeated line is never printed.

--capacity need not be right. The filter takes the memory for that many lines at
once, and is fastest up to there. Past it, the filter grows in small steps and
keeps its error rate. It lives in this process, or, with --key, on a server, where
it remembers between runs and keeps the capacity and rate that it was made with.

--window makes a new filter on a server forget. A window filter prints a line
again only after it has stayed away for the whole window: each repeat renews it.
With --keep, repeats do not, so a line that keeps coming is printed once a window.

` + urlHelp

func newDedupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dedup [FILE...]",
		Short: "Print each line the first time that it is seen",
		Long:  dedupHelp,
		Example: `  winnow dedup urls.txt > distinct.txt
  winnow dedup --capacity 2G --error 1e-9 crawl-*.gz
  tail -f events.log | winnow dedup --key events-seen
  tail -f errors.log | winnow dedup --key shown --window 1h --keep`,
	}
	var (
		job dedup.Job
		key string
	)
	addParsed(cmd, &job.Capacity, "capacity", "10M", quantity.Capacity, "`number` of distinct lines expected")
	addParsed(cmd, &job.Error, "error", "1e-6", quantity.Rate, "highest `rate` at which new lines are dropped")
	addParsed(cmd, &key, "key", "", notEmpty, "remember lines in the filter at this `key` on a server")
	addParsed(cmd, &job.Window, "window", "", parseWindow, "with --key, forget a line after this `duration`, like 90s, 24h or 7d")
	cmd.Flags().BoolVar(&job.Keep, "keep", false, "with --key, time a line's window from when it was printed, not from its last repeat")
	url := cmd.Flags().String("url", "", urlUsage)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		job.Files = input.Files{Paths: args, Stdin: cmd.InOrStdin()}
		job.Out = cmd.OutOrStdout()
		job.Notes = cmd.ErrOrStderr()
		if key == "" && *url != "" {
			return errors.New("--url needs --key, the name of the filter on that server")
		}
		if key == "" && (job.Window != 0 || job.Keep) {
			return errors.New("--window and --keep need --key, the name of a filter on a server")
		}
		hintAtTerminal(cmd, job.Files)
		if key == "" {
			return job.InMemory(config.AutoMemory())
		}
		server, err := remote.Find(*url)
		if err != nil {
			return err
		}
		return job.OnServer(cmd.Context(), server, key)
	}
	return cmd
}
