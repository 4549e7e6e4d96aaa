package main

import (
	"errors"

	"github.com/spf13/cobra"

	"winnow/commands"
	"winnow/persistence"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check DIR",
		Short: "Verify or repair the data of a stopped server",
		Long: `Check reads the snapshot and the write log in DIR, and fails if they are damaged.
With --repair it keeps what can be kept, says what was lost, and leaves the
originals beside it. The server must be stopped; run it as the server's user.`,
		Example: `  winnow check ./data
  winnow check --repair ./data`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("check needs one DIR, such as ./data (see winnow check --help)")
			}
			return nil
		},
	}
	repair := cmd.Flags().Bool("repair", false, "keep what can be kept of damaged data")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return persistence.Check(args[0], commands.Types(), *repair, cmd.OutOrStdout())
	}
	return cmd
}
