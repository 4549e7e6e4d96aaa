package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/version"
)

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "winnow",
		Short: "A filter server that speaks the Redis protocol",
		Long:  "winnow is a filter server that speaks the Redis protocol. With no command it serves.\n\n" + settingsHelp,
		Example: `  winnow
  winnow plan --items 10M --error 1%
  winnow load emails customers.csv --column email`,
		Args:                       unknownCommand,
		SuggestionsMinimumDistance: 2,
		Version:                    version.String(),
		SilenceErrors:              true,
		SilenceUsage:               true,
	}
	addServing(root)
	root.SetVersionTemplate("winnow {{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w (see %s --help)", err, cmd.CommandPath())
	})
	root.AddCommand(
		newServeCommand(),
		newCheckCommand(),
		newPlanCommand(),
		newLoadCommand(),
		newDedupCommand(),
		newPackCommand(),
		newQueryCommand(),
		newExportCommand(),
		newImportCommand(),
		newBackupCommand(),
		newBenchCommand(),
		newMigrateCommand(),
		newGroupCommand(),
		newClusterCommand(),
		newPingCommand(),
		newVersionCommand(),
	)
	return root
}

// unknownCommand refuses an argument that is no command. Unlike cobra's own check, it takes one
// line, and does not repeat an argument that may be a URL or the second word of a password.
func unknownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if strings.ContainsAny(args[0], ":@") || root.Flags().Changed("requirepass") {
		return noArguments(root, args)
	}
	if similar := root.SuggestionsFor(args[0]); len(similar) > 0 {
		return fmt.Errorf("unknown command %q: did you mean %s?", args[0], strings.Join(similar, " or "))
	}
	return fmt.Errorf("unknown command %q (see winnow --help)", args[0])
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
