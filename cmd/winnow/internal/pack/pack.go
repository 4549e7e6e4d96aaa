// Package pack builds a packed filter from the items in files.
package pack

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/dustin/go-humanize"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/output"
	"winnow/cmd/winnow/internal/progress"
	"winnow/internal/oneline"
	"winnow/internal/packfile"
	"winnow/internal/packfile/builder"
)

// A Job is one run of winnow pack.
type Job struct {
	Path   string // of the packed file
	Error  float64
	Files  input.Files
	Format input.Format
	Out    io.Writer // for the totals
	Notes  io.Writer // for progress and remarks
	// Interruptible is called before the file is begun. Until then a signal may end the process, which leaves nothing behind.
	Interruptible func() context.Context
}

// Run writes the file, and prints its totals.
func (j Job) Run() error {
	if err := j.Format.Check(); err != nil {
		return err
	}
	inputSize, err := j.Files.Size()
	if err != nil {
		return err
	}
	target, err := output.Find(j.Path, j.Out)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(j.Files.Paths, target.Is) {
		return fmt.Errorf("%s is an input too, and would be overwritten", j.Path)
	}
	b, err := builder.New(j.Error, target.Dir())
	if err != nil {
		return err
	}
	defer b.Close()
	read, err := j.gather(b, inputSize)
	if err != nil {
		return err
	}
	header, size, err := j.build(b, target)
	if err != nil {
		return err
	}
	if read == 0 {
		fmt.Fprintln(j.Notes, "the input has no items, so the filter answers no to everything")
	}
	if target.IsStream() {
		return printTotals(j.Notes, read, header, size)
	}
	return printTotals(j.Out, read, header, size)
}

func (j Job) gather(b *builder.Builder, inputSize int64) (read int64, _ error) {
	var bar progress.Bar
	if !j.Files.ReadsTerminal() { // A bar would be drawn over what the user types.
		bar = progress.Bytes(j.Notes, "reading", inputSize)
	}
	defer bar.Close()
	add := func(items [][]byte) error {
		read += int64(len(items))
		return b.Add(items)
	}
	err := j.Files.Each(bar, func(name string, r io.Reader) error {
		return j.Format.Items(name, r, add, func(text string) {
			bar.Clear()
			fmt.Fprintln(j.Notes, oneline.Escape(name+": "+text))
		})
	})
	return read, err
}

func (j Job) build(b *builder.Builder, target output.Target) (_ packfile.Header, size int64, _ error) {
	header, err := b.Finish()
	if err != nil {
		return header, 0, err
	}
	shards := &shardWriter{ctx: j.Interruptible(), bar: progress.Steps(j.Notes, "building", int64(header.Shards)+1)}
	defer shards.bar.Close()
	err = target.Write(func(w io.Writer) error {
		shards.w = w
		return b.Write(shards, header)
	})
	return header, shards.size, err
}

// A shardWriter follows the build, which writes once for each shard and once at the end.
type shardWriter struct {
	w    io.Writer
	ctx  context.Context
	bar  progress.Bar
	size int64
}

func (s *shardWriter) Write(p []byte) (int, error) {
	if s.ctx.Err() != nil {
		return 0, errors.New("interrupted")
	}
	s.bar.Add(1)
	s.size += int64(len(p))
	return s.w.Write(p)
}

func printTotals(w io.Writer, read int64, h packfile.Header, size int64) error {
	line := fmt.Sprintf("%d read, %d distinct, %s", read, h.Items, humanize.Bytes(uint64(size)))
	if h.Items > 0 {
		rate, _ := strconv.ParseFloat(fmt.Sprintf("%.2g", 100*h.ErrorBound()), 64) // Two digits, but no exponent.
		line += fmt.Sprintf(" (%.1f bits an item), error rate %s%%", 8*float64(size)/float64(h.Items), strconv.FormatFloat(rate, 'f', -1, 64))
	}
	_, err := fmt.Fprintln(w, line)
	return err
}
