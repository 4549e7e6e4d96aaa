package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"winnow/internal/remote"
	"winnow/internal/version"
)

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:           "winnow",
		Short:         "A filter server that speaks the Redis protocol",
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.SetVersionTemplate("winnow {{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see %s --help)", err, cmd.CommandPath())
	})
	root.AddCommand(
		newPlanCommand(),
		newLoadCommand(),
		newDedupCommand(),
		newBenchCommand(),
		newMigrateCommand(),
		newPingCommand(),
		newVersionCommand(),
	)
	return root
}

// urlHelp ends the help of each command that takes a URL.
const urlHelp = `A URL is redis://[[user]:password@]host[:port][/database], rediss://... for TLS,
or unix:///path. To rediss:// add ?cacert=FILE for a private authority, and
&cert=FILE&key=FILE for a client certificate.`

const urlUsage = "`URL` of the server (default $" + remote.Variable + ", else the server that winnow would start here)"

// interruptible returns a context that SIGINT and SIGTERM end, for a command
// that must tidy up. A second signal ends the process at once.
func interruptible(cmd *cobra.Command) context.Context {
	ctx, cancel := context.WithCancel(cmd.Context())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-signals
		cancel()
		<-signals
		cmd.PrintErrln("winnow: stopped at once by a second signal")
		os.Exit(1)
	}()
	return ctx
}

// noArguments does not repeat the stray argument, which may be a URL with a password.
func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%s takes flags only (see %s --help)", cmd.Name(), cmd.CommandPath())
	}
	return nil
}
