// Winnow is a filter server that speaks the Redis protocol, and its command line.
package main

import (
	"fmt"
	"os"

	"winnow/internal/oneline"
)

func main() {
	if err := newRootCommand().Execute(); err != nil {
		fmt.Fprintln(os.Stderr, "winnow:", oneline.Escape(err.Error()))
		os.Exit(1)
	}
}
