package main

import (
	"github.com/spf13/cobra"

	"winnow/internal/config"
	"winnow/server"
)

// reload gathers the settings again and gives them to the server, which logs the outcome.
// last is what it was last given, and says how to log a file that cannot be read at all.
func reload(cmd *cobra.Command, line *config.StartLine, srv *server.Server, last map[string]string) {
	settings, _, err := line.Gather()
	if err == nil {
		_ = srv.Reload(settings)
		return
	}
	if c, parseErr := config.Parse(map[string]string{"logformat": last["logformat"]}); parseErr == nil {
		logger := c.Logger(cmd.ErrOrStderr())
		logger.Error().Err(err).Msg("could not reload the settings: nothing has changed")
	}
}
