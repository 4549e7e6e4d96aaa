package main

import (
	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/plan"
	"winnow/internal/quantity"
)

const planHelp = `Plan takes any two of --items, --error and --memory and works out the third: for
a textbook Bloom filter, and for each kind that winnow makes, with its command.

  standard        grows when it is full
  nonscaling      a little smaller, and refuses items when it is full
  window          forgets; --items is the distinct items in one window, and the
                  size is for even traffic: bursts can take about twice as much
  cuckoo          counts and deletes, and grows when it is full
  counting-bloom  counts and deletes, in a fixed size

A standard filter needs no capacity, so plan also tells what reserving saves.

Here a GB is 10^9 bytes and a GiB 2^30. Plan needs no server.`

func newPlanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan",
		Short: "Work out a filter's memory, error rate or capacity",
		Long:  planHelp,
		Example: `  winnow plan --items 10M --error 1%
  winnow plan --items 1e9 --memory 1.25GB
  winnow plan --memory 512MiB --error 1e-6 --json`,
		Args: noArguments,
	}
	var q plan.Question
	addParsed(cmd, &q.Items, "items", "", quantity.Capacity, "`number` of distinct items, like 1,000,000, 1e9 or 10M")
	addParsed(cmd, &q.Error, "error", "", quantity.Rate, "false-positive `rate`, like 0.01 or 1%")
	addParsed(cmd, &q.Bytes, "memory", "", quantity.Bytes, "`size` of the filter, like 1.25GB or 512MiB")
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		answer, err := plan.Solve(q)
		switch {
		case err != nil:
			return err
		case *asJSON:
			return answer.WriteJSON(cmd.OutOrStdout())
		}
		return answer.WriteTable(cmd.OutOrStdout())
	}
	return cmd
}
