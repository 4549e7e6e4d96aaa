// Package query prints the lines or rows whose item may be in a filter.
package query

import (
	"fmt"
	"io"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/progress"
	"winnow/internal/oneline"
)

// A Job is one run of winnow query.
type Job struct {
	Absent bool // Print what is not in the filter.
	Files  input.Files
	Format input.Format
	Out    io.Writer
	Notes  io.Writer // for progress and remarks
}

// check returns the size of the input. It comes before the filter is opened, which can take long.
func (j Job) check() (inputSize int64, _ error) {
	if err := j.Format.Check(); err != nil {
		return 0, err
	}
	return j.Files.Size()
}

func (j Job) run(ask input.Ask, inputSize int64) error {
	var bar progress.Bar
	if !progress.IsTerminal(j.Out) && !j.Files.ReadsTerminal() { // A bar would be mixed with the lines.
		bar = progress.Bytes(j.Notes, "reading", inputSize)
	}
	defer bar.Close()
	sieve := input.Sieve{Format: j.Format, Ask: ask, Absent: j.Absent, Out: j.Out}
	return j.Files.Each(bar, func(name string, r io.Reader) error {
		return sieve.Read(name, r, func(text string) {
			bar.Clear()
			fmt.Fprintln(j.Notes, oneline.Escape(name+": "+text))
		})
	})
}
