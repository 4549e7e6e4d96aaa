// Package commands runs the commands of the Redis protocol against a store.
//
// It serves the server and the command line. To run winnow from Go, use package server.
//
// One catalog describes every command. Dispatch, arity errors, locking, client
// tracking, COMMAND and the command reference all come from it.
//
// The package has four jobs:
//
//   - Dispatch is in the files without a prefix. catalog.go describes commands,
//     admit.go decides whether one may run, and runner.go and batch.go run it.
//     Start with Runner.Run.
//   - The commands themselves are in the files named family_*.go.
//   - Telling clients that keys have changed is in internal/tracking and internal/watch.
//   - Counts and the slow log are in internal/stats. stats.go reads them out.
package commands
