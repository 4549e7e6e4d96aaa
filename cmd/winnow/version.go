package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"winnow/internal/version"
)

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print winnow's version",
		Example: "  winnow version",
		Args:    noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "winnow", version.String())
			return err
		},
	}
}
