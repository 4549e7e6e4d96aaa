package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/oneline"
)

func newPingCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ping",
		Short: "Check that a server answers",
		Long: `Ping prints PONG and exits with 0 if the server is ready for commands.
With --alive any answer will do, also one that asks for a password or says that
data is still loading.

` + urlHelp,
		Example: `  winnow ping
  winnow ping --url redis://:secret@filters.internal:6379
  winnow ping --alive`,
		Args: noArguments,
	}
	url := cmd.Flags().String("url", "", urlUsage)
	alive := cmd.Flags().Bool("alive", false, "succeed if the server answers at all")
	timeout := cmd.Flags().Duration("timeout", 3*time.Second, "how long to wait")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx, cancel := context.WithTimeout(cmd.Context(), *timeout)
		defer cancel()
		if *alive && *url == "" && os.Getenv(remote.Variable) == "" {
			*url = publishedAddress()
			if address, onlyTLS := strings.CutPrefix(*url, tlsScheme); onlyTLS {
				return accepts(ctx, address)
			}
		}
		server, err := remote.Find(*url)
		if err != nil {
			return err
		}
		reply, err := server.Ping(ctx, *alive)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), oneline.Escape(reply))
		return err
	}
	return cmd
}
