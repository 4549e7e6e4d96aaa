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
	Server remote.Server
	Filter remote.Wanted
	Files  input.Files
	Format input.Format
	Out    io.Writer // for the totals
	Notes  io.Writer // for progress and remarks
}

// Run loads every file and prints the totals, also when it fails midway.
func (j Job) Run(ctx context.Context) error {
	if err := j.Format.Check(); err != nil {
		return err
	}
	size, err := j.Files.Size()
	if err != nil {
		return err
	}
	filter, err := j.Server.Open(ctx, j.Filter)
	if err != nil {
		return err
	}
	defer filter.Close()
	l := loader{Job: j, filter: filter, bar: progress.Bytes(j.Notes, "loading", size)}
	err = l.load(ctx)
	l.bar.Close()
	if err != nil && l.read == 0 {
		return err
	}
	_, printErr := fmt.Fprintf(j.Out, "%d read, %d new, %d refused\n", l.read, l.fresh, l.refused)
	return cmp.Or(err, l.refusal(), printErr)
}

type loader struct {
	Job
	filter *remote.Filter
	bar    progress.Bar
	added  []bool // one for each item that is sent and not yet answered

	read, fresh, refused int64
	cause                error // of the first refusal
}

func (l *loader) load(ctx context.Context) error {
	if l.filter.Existed && (l.Filter.Capacity != 0 || l.Filter.Error != 0) {
		l.note(l.Filter.Key, "it exists, and keeps its own capacity and error rate")
	}
	err := l.Files.Each(l.bar, func(name string, r io.Reader) error {
		return l.Format.Items(name, r,
			func(items [][]byte) error { return l.add(ctx, items) },
			func(text string) { l.note(name, text) })
	})
	if err = cmp.Or(l.receive(), err); err == nil && l.read == 0 && !l.filter.Existed && l.Filter.Capacity != 0 {
		return l.filter.Reserve(ctx)
	}
	return err
}

// add does not wait for its answer, so the next items are read while the server works.
func (l *loader) add(ctx context.Context, items [][]byte) error {
	l.filter.Prepare(items)
	if err := l.receive(); err != nil {
		return err
	}
	if err := l.filter.Send(ctx); err != nil {
		return err
	}
	l.added = slices.Grow(l.added, len(items))[:len(items)]
	return nil
}

func (l *loader) receive() error {
	added := l.added
	l.added = added[:0]
	if len(added) == 0 {
		return nil
	}
	var refusal *remote.Refusal
	if err := l.filter.Receive(added); errors.As(err, &refusal) {
		l.refused, l.cause = l.refused+int64(refusal.Items), cmp.Or(l.cause, refusal.Cause)
	} else if err != nil {
		return err
	}
	l.read += int64(len(added))
	for _, fresh := range added {
		if fresh {
			l.fresh++
		}
	}
	return nil
}

func (l *loader) refusal() error {
	if l.refused == 0 {
		return nil
	}
	return fmt.Errorf("%q refused %d of the items: %w", l.Filter.Key, l.refused, l.cause)
}

func (l *loader) note(subject, text string) {
	l.bar.Clear()
	fmt.Fprintln(l.Notes, oneline.Escape(subject+": "+text))
}
