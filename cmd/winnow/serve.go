package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"winnow/internal/config"
	"winnow/server"
)

const settingsHelp = `Each flag is also a key of config.yaml, which explains them all, and a variable:
--snapshot-interval is WINNOW_SNAPSHOT_INTERVAL. A flag beats a variable, which
beats the file. SIGTERM and SIGINT save the data and stop the server. SIGHUP
reads the settings and their files again.

Redis's start lines work too: winnow redis-server redis.conf --save 60 1000`

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the server (as winnow alone does)",
		Long:  "Serve runs the server.\n\n" + settingsHelp,
		Example: `  winnow serve
  winnow serve --port 6380 --dir /var/lib/winnow --maxmemory 2gb
  WINNOW_REQUIREPASS=secret winnow serve --bind 0.0.0.0`,
		Args: noArguments,
	}
	addServing(cmd)
	return cmd
}

func addServing(cmd *cobra.Command) {
	cmd.Flags().SortFlags = false
	config.AddFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return serve(cmd, &config.StartLine{Flags: cmd.Flags()})
	}
}

// serve runs the server until it is told to stop.
func serve(cmd *cobra.Command, line *config.StartLine) error {
	settings, remarks, err := line.Gather()
	if err != nil {
		return err
	}
	if err := remarks.Log(cmd.ErrOrStderr(), settings); err != nil {
		return err
	}
	// As with Redis, a closed terminal or log pipe is no reason to stop unsaved.
	signal.Ignore(syscall.SIGPIPE)
	hangUps := make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	// Signals are caught before Start, because clients can write before it returns.
	ctx := interruptible(cmd)
	configureRuntime()
	publishAddress(settings)
	srv, err := server.Start(server.Options{Settings: settings, Log: cmd.ErrOrStderr()})
	if err != nil {
		return withRemedy(err, settings["dir"])
	}
	notifyReady()
	for {
		select {
		case <-hangUps:
			reload(cmd, line, srv, settings)
		case <-ctx.Done():
			return srv.Close()
		case <-srv.Done():
			return srv.Close()
		}
	}
}
