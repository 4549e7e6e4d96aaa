// Package progress shows how far long work has come, on a terminal and nowhere else.
package progress

import (
	"io"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"winnow/internal/oneline"
)

// A Bar is a progress bar. The zero Bar shows nothing.
// Failing to draw never fails the work, so its methods return no errors.
type Bar struct{ drawn *progressbar.ProgressBar }

// Bytes returns a bar on w that counts bytes. A total of 0 or less is unknown.
func Bytes(w io.Writer, label string, total int64) Bar {
	return start(w, label, total, progressbar.OptionShowBytes(true))
}

// Steps returns a bar on w that counts steps. A total of 0 or less is unknown.
func Steps(w io.Writer, label string, total int64) Bar {
	return start(w, label, total, progressbar.OptionShowBytes(false))
}

// IsTerminal reports whether w is a terminal.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

func start(w io.Writer, label string, total int64, unit progressbar.Option) Bar {
	if !IsTerminal(w) {
		return Bar{}
	}
	if total <= 0 {
		total = -1
	}
	return Bar{progressbar.NewOptions64(total, unit,
		progressbar.OptionSetWriter(w),
		progressbar.OptionSetDescription(oneline.Escape(label)),
		progressbar.OptionSetWidth(20),
		progressbar.OptionShowCount(),
		progressbar.OptionShowTotalBytes(total > 0),
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetSpinnerChangeInterval(0),
		progressbar.OptionClearOnFinish(),
	)}
}

// Add counts n more bytes or steps.
func (b Bar) Add(n int64) {
	if b.drawn != nil {
		_ = b.drawn.Add64(n)
	}
}

// Write counts the bytes of p.
func (b Bar) Write(p []byte) (int, error) {
	b.Add(int64(len(p)))
	return len(p), nil
}

// Label changes the text before the bar.
func (b Bar) Label(label string) {
	if b.drawn != nil {
		b.drawn.Describe(oneline.Escape(label))
	}
}

// Clear wipes the bar so that a line can be printed. The next Add draws it again.
func (b Bar) Clear() {
	if b.drawn != nil {
		_ = b.drawn.Clear()
	}
}

// Close wipes the bar for good.
func (b Bar) Close() {
	if b.drawn != nil {
		_ = b.drawn.Exit()
		b.Clear()
	}
}
