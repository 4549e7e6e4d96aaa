// Winnow is a filter server that speaks the Redis protocol, and its command line.
package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"winnow/cmd/winnow/internal/rediscli"
	"winnow/internal/config"
	"winnow/internal/oneline"
)

func main() {
	if err := run(os.Args); err != nil {
		fmt.Fprintln(os.Stderr, "winnow:", oneline.Escape(err.Error()))
		os.Exit(1)
	}
}

// run tells from the program's name and first word whether the line was written for winnow, for Redis or for a container.
func run(line []string) error {
	args := line[1:]
	if slices.Contains([]string{config.RedisServer, config.RedisStackServer, rediscli.Name}, filepath.Base(line[0])) {
		args = line
	}
	root := newRootCommand()
	if len(args) == 0 {
		return root.Execute()
	}
	if filepath.Base(args[0]) == rediscli.Name {
		os.Exit(rediscli.Run(args[1:], os.Stdin, os.Stdout, os.Stderr))
	}
	if isSubcommand(root, args) {
		return root.Execute()
	}
	if redis := config.AsRedisCommand(args); redis != nil {
		return serveAsRedis(root, *redis)
	}
	// As the image's entry point, winnow gives way to another program, such as sh.
	if config.CurrentImage().Exists() && !strings.HasPrefix(args[0], "-") {
		if path, err := exec.LookPath(args[0]); err == nil {
			return fmt.Errorf("cannot run %s: %w", path, syscall.Exec(path, args, os.Environ()))
		}
	}
	return root.Execute()
}

func isSubcommand(root *cobra.Command, args []string) bool {
	found, _, err := root.Find(args)
	return err == nil && found != root
}
