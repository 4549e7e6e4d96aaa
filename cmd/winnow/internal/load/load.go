// Package load adds the items in files to a filter on a server.
package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/progress"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/oneline"
)

// A Job is one run of winnow load.
type Job struct {
	Server  remote.Server
	Filter  remote.Wanted
	Replace bool // Build a new filter aside, and swap it in whole.
	Files   input.Files
	Format  input.Format
	Out     io.Writer // for the totals
	Notes   io.Writer // for progress and remarks
}

// Run loads every file, and prints the totals of what stays loaded.
func (j Job) Run(ctx context.Context) error {
	if j.Filter.Counting && j.Filter.Window != 0 {
		return errors.New("--window cannot go with --counting: only a standard filter can have a window")
	}
	if err := j.Format.Check(); err != nil {
		return err
	}
	inputSize, err := j.Files.Size()
	if err != nil {
		return err
	}
	if j.Replace {
		return j.replace(ctx, inputSize)
	}
	return j.addInPlace(ctx, inputSize)
}

// addInPlace adds to the filter itself, so what was added before a failure stays.
func (j Job) addInPlace(ctx context.Context, inputSize int64) error {
	filter, err := j.Server.Open(ctx, j.Filter)
	if err != nil {
		return err
	}
	defer filter.Close()
	l := j.newLoader(filter, inputSize)
	if filter.Existed && j.Filter.HasSettings() {
		l.note(j.Filter.Key, "it exists, and keeps its own capacity, error rate, window and deadline")
	}
	err = l.loadFiles(ctx)
	if err == nil && l.read == 0 && !filter.Existed && j.Filter.Capacity != 0 {
		err = filter.Reserve(ctx)
	}
	l.bar.Close()
	if err != nil && l.read == 0 {
		return err
	}
	printErr := l.printTotals()
	return cmp.Or(err, l.refusal(), printErr)
}

type loader struct {
	Job
	filter *remote.Filter
	bar    progress.Bar
	// addFirst, if it is set, takes the first batch in place of filter.
	addFirst func(ctx context.Context, items [][]byte, added []bool) error
	// pending has an element for each item that is sent and not yet answered.
	pending []bool

	read, added, refused int64
	firstRefusal         error
}

func (j Job) newLoader(filter *remote.Filter, inputSize int64) *loader {
	l := &loader{Job: j, filter: filter}
	if !j.Files.ReadsTerminal() { // A bar would be drawn over what the user types.
		l.bar = progress.Bytes(j.Notes, "loading", inputSize)
	}
	return l
}

func (l *loader) loadFiles(ctx context.Context) error {
	inputErr := l.Files.Each(l.bar, func(name string, r io.Reader) error {
		return l.Format.Items(name, r,
			func(items [][]byte) error { return l.send(ctx, items) },
			func(text string) { l.note(name, text) })
	})
	return cmp.Or(l.receive(), inputErr)
}

// send does not wait for its answer, so the next items are read while the server works.
func (l *loader) send(ctx context.Context, items [][]byte) error {
	if l.Replace && l.refused > 0 {
		return l.refusal() // The new filter will not be used, so the rest need not be sent.
	}
	if l.addFirst != nil && l.read == 0 {
		added := make([]bool, len(items))
		err := l.addFirst(ctx, items, added)
		return l.count(added, err)
	}
	l.filter.Prepare(items)
	if err := l.receive(); err != nil {
		return err
	}
	if err := l.filter.Send(ctx); err != nil {
		return err
	}
	l.pending = slices.Grow(l.pending, len(items))[:len(items)]
	return nil
}

// receive reads the answer to the batch that is pending, if there is one.
func (l *loader) receive() error {
	added := l.pending
	l.pending = l.pending[:0]
	if len(added) == 0 {
		return nil
	}
	err := l.filter.Receive(added)
	return l.count(added, err)
}

// count adds the outcome of a batch to the totals. It returns err, unless that is a refusal of some items.
func (l *loader) count(added []bool, err error) error {
	var refusal *remote.Refusal
	if errors.As(err, &refusal) {
		l.refused += int64(refusal.Items)
		l.firstRefusal = cmp.Or(l.firstRefusal, refusal.Cause)
	} else if err != nil {
		return err
	}
	l.read += int64(len(added))
	for _, isNew := range added {
		if isNew {
			l.added++
		}
	}
	return nil
}

func (l *loader) refusal() error {
	switch {
	case l.refused == 0:
		return nil
	case l.Replace:
		return fmt.Errorf("the new filter refused an item: %w", l.firstRefusal)
	}
	return fmt.Errorf("%q refused %d of the items: %w", l.Filter.Key, l.refused, l.firstRefusal)
}

func (l *loader) printTotals() error {
	_, err := fmt.Fprintf(l.Out, "%d read, %d new, %d refused\n", l.read, l.added, l.refused)
	return err
}

func (l *loader) note(subject, text string) {
	l.bar.Clear()
	fmt.Fprintln(l.Notes, oneline.Escape(subject+": "+text))
}
