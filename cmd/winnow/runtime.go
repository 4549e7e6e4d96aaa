package main

import (
	"os"

	"winnow/internal/heaplimit"
)

// configureRuntime lets the server manage Go's memory limit, unless the operator
// has set one. It is here and not in package server, which must leave the
// settings of a program that embeds it alone.
func configureRuntime() {
	if os.Getenv("GOMEMLIMIT") == "" {
		heaplimit.Allow()
	}
}
