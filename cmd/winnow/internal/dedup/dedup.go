// Package dedup prints each line the first time that a filter sees it.
package dedup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/progress"
	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/filter/bloom"
	"winnow/internal/slab"
	"winnow/internal/value"
)

// A Job is one run of winnow dedup.
type Job struct {
	Capacity uint64
	Error    float64
	Window   time.Duration // of a new filter on a server, or 0
	Keep     bool          // a repeat does not renew a line in a window filter
	Files    input.Files
	Out      io.Writer
	Notes    io.Writer // for progress
}

// An adder sets added[i] if lines[i] is new. It returns how many lines it got through.
type adder func(lines [][]byte, added []bool) (int, error)

// InMemory remembers lines in a filter of its own, which may grow to limit bytes (0 for any size).
func (j Job) InMemory(limit int64) error {
	edit := value.Edit{Pool: slab.NewPool(limit)}
	filter, err := bloom.New(bloom.Settings{Capacity: j.Capacity, Error: j.Error, Expansion: 2, Overflows: true}, edit.Pool)
	if err != nil {
		return fmt.Errorf("cannot make a filter for %d lines at an error rate of %g: %w", j.Capacity, j.Error, err)
	}
	defer value.Free(filter, edit.Pool)
	defer edit.Pool.Forget()
	return j.run(func(lines [][]byte, added []bool) (int, error) {
		edit.Log = edit.Log[:0]
		n, err := filter.AddNew(lines, added, nil, &edit)
		if err != nil {
			return n, fmt.Errorf("the filter cannot grow: %w", err)
		}
		return n, nil
	})
}

// OnServer remembers lines in the filter at key, which it makes if need be.
func (j Job) OnServer(ctx context.Context, server remote.Server, key string) error {
	filter, err := server.Open(ctx, remote.Wanted{Key: key, Capacity: j.Capacity, Error: j.Error, Window: j.Window, Keep: j.Keep})
	if err != nil {
		return err
	}
	defer filter.Close()
	return j.run(func(lines [][]byte, added []bool) (int, error) {
		err := filter.Add(ctx, lines, added)
		var refusal *remote.Refusal
		if errors.As(err, &refusal) {
			return len(lines), fmt.Errorf("%q refused a line: %w", key, err)
		}
		if err != nil {
			return 0, err
		}
		return len(lines), nil
	})
}

func (j Job) run(add adder) error {
	size, err := j.Files.Size()
	if err != nil {
		return err
	}
	var bar progress.Bar
	if !progress.IsTerminal(j.Out) && !j.Files.ReadsTerminal() { // A bar would be mixed with the lines.
		bar = progress.Bytes(j.Notes, "reading", size)
	}
	defer bar.Close()
	p := printer{add: add, out: j.Out}
	return j.Files.Each(bar, func(_ string, r io.Reader) error { return input.Lines(r, p.print) })
}

type printer struct {
	add   adder
	out   io.Writer
	added []bool
	text  []byte
}

// print writes after each batch, so that a slow stream is not held back. If the batch
// fails part way, it still writes the lines that were added: no later run would print them.
func (p *printer) print(lines [][]byte) error {
	p.added = slices.Grow(p.added[:0], len(lines))[:len(lines)]
	p.text = p.text[:0]
	n, err := p.add(lines, p.added)
	for i, line := range lines[:n] {
		if p.added[i] {
			p.text = append(p.text, line...)
			p.text = append(p.text, '\n')
		}
	}
	if len(p.text) == 0 {
		return err
	}
	_, writeErr := p.out.Write(p.text)
	return cmp.Or(writeErr, err)
}
