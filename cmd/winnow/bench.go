package main

import (
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/bench"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/quantity"
)

const benchHelp = `Bench puts the same workloads on each server in turn, and prints the median items
per second, its ratio to the first server's, the spread between the fastest and
slowest round, and the 99th percentile of the time that a request waited.

It works with any server that has the BF commands. It touches only keys under a
random prefix of its own, and removes them. It loads a server fully, and needs
about 150 MB there at the default capacity.

` + urlHelp + "\n\nWorkloads:\n  "

func newBenchCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Compare the speed of filter servers",
		Long:  benchHelp + strings.Join(bench.Names(), "\n  "),
		Example: `  winnow bench
  winnow bench --url redis://localhost:6380 --url redis://localhost:6379
  winnow bench --only pipelined --rounds 5`,
		Args: noArguments,
	}
	var job bench.Job
	urls := cmd.Flags().StringArray("url", nil, urlUsage+"; repeat it to compare")
	addParsed(cmd, &job.Only, "only", "", regexp.Compile, "run the workloads whose names match this `regexp`")
	addParsed(cmd, &job.Capacity, "capacity", "100M", quantity.Capacity, "`number` of items that the large filter is reserved for")
	cmd.Flags().IntVar(&job.Rounds, "rounds", 3, "rounds for each workload and server")
	cmd.Flags().DurationVar(&job.Length, "time", time.Second, "length of a round")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if job.Servers, err = remote.FindAll(*urls); err != nil {
			return err
		}
		job.Out = cmd.OutOrStdout()
		job.Notes = cmd.ErrOrStderr()
		return job.Run(interruptible(cmd))
	}
	return cmd
}
