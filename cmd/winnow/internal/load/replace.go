package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"winnow/cmd/winnow/internal/remote"
)

var (
	errInterrupted = errors.New("interrupted")
	errNoItems     = errors.New("the input has no items")
)

// signalDelay is how long a swap waits for an interruption. Ctrl-C also ends the
// program that feeds the pipe, and that end of input can be seen before the signal.
const signalDelay = 50 * time.Millisecond

// replace fills a new filter aside, and swaps it in only if it took all of the input.
func (j Job) replace(ctx context.Context, inputSize int64) error {
	replacement, err := j.Server.OpenReplacement(ctx, j.Filter)
	if err != nil {
		return err
	}
	defer replacement.Discard(ctx)
	l := j.newLoader(replacement.Filter, inputSize)
	l.addFirst = replacement.AddFirst
	err = l.fill(ctx, replacement)
	l.bar.Close()
	if err == nil {
		err = replacement.Check(ctx)
	}
	if err != nil {
		return fmt.Errorf("%q is left as it was: %w", j.Filter.Key, err)
	}
	// An interruption no longer counts: a swap that is cut short leaves its outcome unknown.
	if err := replacement.Swap(context.WithoutCancel(ctx)); err != nil {
		return fmt.Errorf("the new %q was not seen to be swapped in: %w", j.Filter.Key, err)
	}
	if replacement.Existed && (j.Filter.Capacity == 0 || j.Filter.Error == 0) {
		l.note(j.Filter.Key, "without --capacity or --error, the new filter has the server's default for it, not the old filter's")
	}
	return l.printTotals()
}

// fill loads in another goroutine, because nothing can interrupt a read from a pipe.
// After errInterrupted that goroutine may still be running, and the process must exit.
func (l *loader) fill(ctx context.Context, replacement *remote.Replacement) error {
	done := make(chan error, 1)
	go func() {
		defer l.filter.Close()
		done <- l.loadEverything(ctx)
	}()
	renewals := time.NewTicker(remote.RenewEvery)
	defer renewals.Stop()
	for {
		select {
		case <-renewals.C:
			replacement.Renew(ctx)
		case <-ctx.Done():
			return errInterrupted
		case err := <-done:
			time.Sleep(signalDelay)
			if ctx.Err() != nil {
				return errInterrupted
			}
			return err
		}
	}
}

// loadEverything fails unless there were items and the filter took them all.
func (l *loader) loadEverything(ctx context.Context) error {
	err := l.loadFiles(ctx)
	if err == nil && l.read == 0 {
		return errNoItems
	}
	return cmp.Or(l.refusal(), err)
}
