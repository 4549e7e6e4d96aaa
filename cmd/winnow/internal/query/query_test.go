package query

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"path/filepath"
	"testing"

	"winnow/cmd/winnow/internal/input"
	"winnow/cmd/winnow/internal/pack"
)

// Half of the lines are in the filter.
func BenchmarkPackedFile(b *testing.B) {
	const lines = 2_000_000
	text := func(format string, step int) (text []byte) {
		for i := 0; i < lines; i += step {
			text = fmt.Appendf(text, format, 10_000_000+i)
		}
		return text
	}
	const url = "https://example.com/page/%d"
	path := filepath.Join(b.TempDir(), "urls.pack")
	members := input.Files{Stdin: bytes.NewReader(text(url+"\n", 2))}
	err := pack.Job{Path: path, Error: 0.01, Files: members, Out: io.Discard, Notes: io.Discard, Interruptible: context.Background}.Run()
	if err != nil {
		b.Fatal(err)
	}
	for _, c := range []struct{ name, line, column string }{{"lines", url + "\n", ""}, {"crlf", url + "\r\n", ""}, {"csv", "17," + url + ",250\r\n", "2"}} {
		asked := text(c.line, 1)
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				job := Job{Files: input.Files{Stdin: bytes.NewReader(asked)}, Format: input.Format{Column: c.column}, Out: io.Discard, Notes: io.Discard}
				if err := job.InFile(path, 0); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(b.N)*lines/b.Elapsed().Seconds(), "lines/s")
		})
	}
}
