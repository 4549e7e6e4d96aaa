package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"winnow/internal/config"
	"winnow/internal/version"
)

const redisServerHelp = `This is winnow, started as Redis would be.

Usage:
  redis-server [redis.conf] [--directive words...]... [-]

A - reads directives from standard input. Each of winnow's settings is a directive
too: see winnow serve --help. The log names the directives that have no effect.`

// serveAsRedis runs the server from a command line that was written for Redis.
func serveAsRedis(root *cobra.Command, command config.RedisCommand) (err error) {
	first := ""
	if len(command.Args) > 0 {
		first = command.Args[0]
	}
	switch first {
	case "-v", "--version":
		_, err = fmt.Println("winnow", version.String())
	case "-h", "--help":
		_, err = fmt.Println(redisServerHelp)
	default:
		root.SetContext(context.Background())
		err = serve(root, &config.StartLine{Flags: root.Flags(), Redis: command})
	}
	return err
}
