package migrate

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"winnow/cmd/winnow/internal/progress"
	"winnow/internal/oneline"
)

// maxExamples is how many keys are named of each type that is not a filter.
const maxExamples = 10

// A Report says what became of each key.
type Report struct {
	bar   progress.Bar
	lines io.Writer // takes a line for each filter where there is no bar

	mu                           sync.Mutex
	found, done, copied, present int
	bytes                        int64
	failed, vanished             []string
	others                       map[string]*sample // by type
}

type sample struct {
	count int
	names []string
}

func newReport(w io.Writer) *Report {
	r := &Report{bar: progress.Bytes(w, "copying", 0), lines: w, others: map[string]*sample{}}
	if progress.IsTerminal(w) {
		r.lines = io.Discard
	}
	return r
}

func (f filterKey) String() string {
	if f.db != 0 {
		return fmt.Sprintf("%q (database %d)", f.name, f.db)
	}
	return fmt.Sprintf("%q", f.name)
}

func (r *Report) notFilter(key filterKey, typeName string) {
	if r.others[typeName] == nil {
		r.others[typeName] = new(sample)
	}
	s := r.others[typeName]
	s.count++
	if s.count <= maxExamples {
		s.names = append(s.names, key.String())
	}
}

func (r *Report) add(f filterKey, o outcome) {
	r.mu.Lock()
	defer r.mu.Unlock()
	verdict := "not copied"
	switch {
	case o.err == nil:
		r.copied++
		r.bytes += o.bytes
		verdict = "copied, " + humanize.Bytes(uint64(o.bytes))
	case errors.Is(o.err, errPresent):
		r.present++
		verdict = "already there"
	case errors.Is(o.err, errVanished):
		r.vanished = append(r.vanished, fmt.Sprintf("%s: %v", f, o.err))
	default:
		r.failed = append(r.failed, fmt.Sprintf("%s: %v", f, o.err))
	}
	r.done++
	r.bar.Label(fmt.Sprintf("%d of %d filters", r.done, r.found))
	fmt.Fprintf(r.lines, "%d/%d %s: %s\n", r.done, r.found, f, verdict)
}

// Missing returns an error if a filter that the source still holds did not arrive.
func (r *Report) Missing() error {
	if len(r.failed) > 0 {
		return fmt.Errorf("%d of %s did not arrive", len(r.failed), filters(r.found))
	}
	return nil
}

func filters(n int) string { return english.Plural(n, "filter", "") }

// String returns the summary that ends a run.
func (r *Report) String() string {
	var out strings.Builder
	fmt.Fprintf(&out, "Copied %s (%s).\n", filters(r.copied), humanize.Bytes(uint64(r.bytes)))
	if r.present > 0 {
		fmt.Fprintf(&out, "Already there, and the same: %s.\n", filters(r.present))
	}
	section(&out, "Not copied:", slices.Concat(r.failed, r.vanished))
	section(&out, "Not copied, because they are not filters:", r.otherTypes())
	if r.done < r.found {
		fmt.Fprintf(&out, "The run ended early, with %s or more to go. It is safe to run it again.\n", filters(r.found-r.done))
	}
	return out.String()
}

func (r *Report) otherTypes() (lines []string) {
	for _, typeName := range slices.Sorted(maps.Keys(r.others)) {
		s := r.others[typeName]
		line := fmt.Sprintf("%s of type %s: %s", english.Plural(s.count, "key", ""), typeName, strings.Join(s.names, ", "))
		if s.count > len(s.names) {
			line += ", ..."
		}
		lines = append(lines, line)
	}
	return lines
}

func section(out io.Writer, title string, lines []string) {
	if len(lines) > 0 {
		fmt.Fprintln(out, title)
	}
	for _, line := range lines {
		fmt.Fprintln(out, " ", oneline.Escape(line))
	}
}
