package migrate

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"winnow/cmd/winnow/internal/progress"
	"winnow/internal/oneline"
)

const (
	// maxExamples is how many keys are named for each other type, and for each reason not to be copied.
	maxExamples = 10
	// maxReasons is how many reasons are told apart. A server's refusal may differ for every key.
	maxReasons = 100
	// lineEvery is how often progress is printed where there is no bar.
	lineEvery = 10 * time.Second
)

// A Report says what became of each key.
type Report struct {
	dryRun bool
	bar    progress.Bar
	lines  io.Writer // takes a line now and then where there is no bar

	mu                  sync.Mutex
	lastLine            time.Time
	found, done, failed int
	copied, present     tally
	bytes               int64
	reasons, others     samples // by reason, and by type
	notes               []string
}

type tally struct{ filters, sketches int }

func (t *tally) add(k key) {
	if k.isFilter() {
		t.filters++
	} else {
		t.sketches++
	}
}

func (t tally) String() string {
	filters := english.Plural(t.filters, "filter", "")
	if t.sketches == 0 {
		return filters
	}
	return filters + " and " + english.Plural(t.sketches, "sketch", "sketches")
}

type sample struct {
	count int
	names []string
}

type samples map[string]*sample

func (s samples) add(class string, k key) {
	if s[class] == nil {
		s[class] = new(sample)
	}
	s[class].count++
	if s[class].count <= maxExamples {
		s[class].names = append(s[class].names, k.String())
	}
}

func newReport(w io.Writer, dryRun bool) *Report {
	r := &Report{dryRun: dryRun, bar: progress.Bytes(w, "listing", 0), lines: w, lastLine: time.Now(), reasons: samples{}, others: samples{}}
	if progress.IsTerminal(w) {
		r.lines = io.Discard
	}
	return r
}

// expect counts a key that is to be copied. Like refuse and otherType, it is called before the copying starts.
func (r *Report) expect() { r.found++ }

// refuse counts a key that should be copied, and is known not to be.
func (r *Report) refuse(k key, why error) {
	r.expect()
	r.add(k, outcome{err: why})
}

func (r *Report) otherType(k key) { r.others.add(k.shownType(), k) }

// note adds something that the user must know or do.
func (r *Report) note(text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Contains(r.notes, text) {
		r.notes = append(r.notes, text)
	}
}

// moved shows that bytes were sent.
func (r *Report) moved(bytes int64) {
	r.bar.Add(bytes)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.show(fmt.Sprintf("%d of %d keys", r.done, r.found))
}

func (r *Report) status(text string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.show(text)
}

// show needs mu.
func (r *Report) show(text string) {
	r.bar.Label(text)
	if time.Since(r.lastLine) >= lineEvery {
		r.lastLine = time.Now()
		fmt.Fprintln(r.lines, oneline.Escape(text))
	}
}

func (r *Report) add(k key, o outcome) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.done++
	switch {
	case o.err == nil:
		r.copied.add(k)
		r.bytes += o.bytes
		return
	case errors.Is(o.err, errPresent):
		r.present.add(k)
		return
	case !errors.Is(o.err, errVanished):
		r.failed++
	}
	reason := o.err.Error()
	if r.reasons[reason] == nil && len(r.reasons) >= maxReasons {
		reason = "other reasons"
	}
	r.reasons.add(reason, k)
}

// Missing returns an error if a filter or sketch that the source still holds did not arrive.
func (r *Report) Missing() error {
	switch {
	case r.failed == 0:
		return nil
	case r.dryRun:
		return fmt.Errorf("%d of %s would not arrive", r.failed, keys(r.found))
	}
	return fmt.Errorf("%d of %s did not arrive", r.failed, keys(r.found))
}

// NeedsAttention reports whether the summary has more to tell than that all went well.
func (r *Report) NeedsAttention() bool { return r.failed > 0 || r.done < r.found || len(r.notes) > 0 }

func keys(n int) string { return english.Plural(n, "key", "") }

// String returns the summary that ends a run.
func (r *Report) String() string {
	var out strings.Builder
	copied, notCopied := "Copied", "Not copied"
	if r.dryRun {
		copied, notCopied = "Would copy", "Would not be copied"
	}
	fmt.Fprintf(&out, "%s %s (%s).\n", copied, r.copied, humanize.Bytes(uint64(r.bytes)))
	if r.present != (tally{}) {
		fmt.Fprintf(&out, "Already there, and the same: %s.\n", r.present)
	}
	section(&out, notCopied+":", r.reasons, func(reason, names string, count int) string {
		if count > maxExamples {
			return fmt.Sprintf("%s and %d more: %s", names, count-maxExamples, reason)
		}
		return names + ": " + reason
	})
	section(&out, notCopied+", because they are not filters or sketches:", r.others, func(typeName, names string, count int) string {
		if count > maxExamples {
			names += ", ..."
		}
		return fmt.Sprintf("%s of type %s: %s", keys(count), typeName, names)
	})
	for _, note := range r.notes {
		fmt.Fprintln(&out, note)
	}
	if r.done < r.found {
		fmt.Fprintf(&out, "The run ended early, with %s or more to go. It is safe to run it again.\n", keys(r.found-r.done))
	}
	return out.String()
}

func section(out io.Writer, title string, s samples, line func(class, names string, count int) string) {
	if len(s) > 0 {
		fmt.Fprintln(out, title)
	}
	for _, class := range slices.Sorted(maps.Keys(s)) {
		fmt.Fprintln(out, " ", oneline.Escape(line(class, strings.Join(s[class].names, ", "), s[class].count)))
	}
}
