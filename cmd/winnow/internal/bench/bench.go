// Package bench puts the same filter workloads on several servers and compares their speed.
//
// For each workload the servers take turns, so that a machine that drifts slows them alike:
//
//	prepare A, B ─▶ round 1: A, B ─▶ round 2: A, B ─▶ ... ─▶ median of each ─▶ remove the keys
package bench

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"winnow/cmd/winnow/internal/progress"
	"winnow/cmd/winnow/internal/remote"
)

const (
	minCapacity = 10_000
	maxRounds   = 1000
	maxLength   = time.Minute
)

// A Job is one run of winnow bench.
type Job struct {
	Servers  []remote.Server // ratios are to the first
	Only     *regexp.Regexp  // of workloads' names; nil for all
	Capacity uint64          // of the filter in workloads on one key
	Rounds   int
	Length   time.Duration // of a round
	Out      io.Writer
	Notes    io.Writer // for progress and remarks
}

// Names returns the names of the workloads.
func Names() (names []string) {
	for _, w := range workloads {
		names = append(names, w.name)
	}
	return names
}

// Run prints a row for each workload and server. It removes its keys however it ends.
func (j Job) Run(ctx context.Context) error {
	chosen := slices.DeleteFunc(slices.Clone(workloads), func(w workload) bool {
		return j.Only != nil && !j.Only.MatchString(w.name)
	})
	if err := j.check(chosen); err != nil {
		return err
	}
	r := runner{Job: j}
	if err := r.connect(ctx); err != nil {
		return err
	}
	r.bar = progress.Steps(j.Notes, "", int64(len(chosen)*j.Rounds))
	defer r.bar.Close()
	err := r.printRow("workload", "server", "items/s", "ratio", "spread", "p99 ms")
	for i := 0; i < len(chosen) && err == nil; i++ {
		err = r.compare(ctx, chosen[i])
	}
	if errors.Is(err, context.Canceled) {
		return errors.New("interrupted; the benchmark's keys are removed")
	}
	return err
}

func (j Job) check(chosen []workload) error {
	switch {
	case len(chosen) == 0:
		return fmt.Errorf("--only matches none of %v", Names())
	case j.Capacity < minCapacity:
		return fmt.Errorf("--capacity must be at least %d", minCapacity)
	case j.Rounds < 1 || j.Rounds > maxRounds:
		return fmt.Errorf("--rounds must be from 1 to %d", maxRounds)
	case j.Length <= 0 || j.Length > maxLength:
		return fmt.Errorf("--time must be above 0 and at most %v", maxLength)
	}
	return nil
}

type runner struct {
	Job
	targets   []*target
	nameWidth int
	bar       progress.Bar
}

func (r *runner) connect(ctx context.Context) error {
	for _, server := range r.Servers {
		t, err := newTarget(ctx, server)
		if err != nil {
			return err
		}
		if !t.counting {
			fmt.Fprintf(r.Notes, "%s has no CF commands, so it is left out of the cf- workloads\n", server)
		}
		r.targets = append(r.targets, t)
		r.nameWidth = max(r.nameWidth, len(server.String()))
	}
	return nil
}

// A result holds a target's figures for one workload. Each round adds a rate and a 99th percentile.
type result struct {
	*target
	rates []float64
	p99s  []time.Duration
}

func (r *runner) compare(ctx context.Context, w workload) error {
	r.bar.Label(w.name)
	var results []*result
	for _, t := range r.targets {
		if t.counting || !w.counting() {
			results = append(results, &result{target: t})
		}
	}
	err := r.measure(ctx, w, results)
	for _, res := range results {
		if failure := res.discard(ctx, w); failure != nil {
			err = fmt.Errorf("keys that start with %s may be left on %w", res.prefix, res.Explain(failure))
		}
	}
	for i := 0; i < len(results) && err == nil; i++ {
		err = r.report(w, results[i], results[0])
	}
	return err
}

func (r *runner) measure(ctx context.Context, w workload, results []*result) error {
	for _, res := range results {
		for _, p := range res.parts {
			if err := p.prepare(ctx, w, r.Capacity); err != nil {
				return p.Explain(err)
			}
		}
	}
	for number := range r.Rounds {
		for _, res := range results {
			round := r.newRound(w, res.parts, number)
			if err := res.run(ctx, round); err != nil {
				return res.Explain(err)
			}
			res.rates = append(res.rates, float64(round.items)/round.elapsed.Seconds())
			res.p99s = append(res.p99s, quantile(round.waits, 0.99))
		}
		r.bar.Add(1)
	}
	return nil
}

func (r *runner) newRound(w workload, parts []part, number int) *round {
	round := &round{length: r.Length, maxItems: math.MaxUint64}
	for _, p := range parts {
		round.requests = append(round.requests, newRequest(w, p.keyspace, r.Capacity, number))
	}
	if w.writes() {
		// The filter starts up to a quarter full, and all rounds together may add three eighths, so it never grows.
		round.maxItems = r.Capacity / 8 * 3 / uint64(r.Rounds)
	}
	if w.writes() && w.unreserved {
		round.maxItems = min(round.maxItems, preloaded/2) // so that every server's filter grows alike
	}
	if w.writes() {
		round.maxItems *= uint64(len(parts))
	}
	return round
}

func (r *runner) report(w workload, res, first *result) error {
	rate := quantile(res.rates, 0.5)
	ratio := "-"
	if first.target == r.targets[0] {
		ratio = fmt.Sprintf("%.2f", rate/quantile(first.rates, 0.5))
	}
	spread := (slices.Max(res.rates) - slices.Min(res.rates)) / rate
	return r.printRow(w.name, res.String(), humanize.Comma(int64(rate)), ratio,
		fmt.Sprintf("%.0f%%", 100*spread), fmt.Sprintf("%.2f", 1000*quantile(res.p99s, 0.5).Seconds()))
}

func (r *runner) printRow(workload, server, rate, ratio, spread, p99 string) error {
	r.bar.Clear()
	_, err := fmt.Fprintf(r.Out, "%-22s %-*s %12s %7s %7s %8s\n", workload, r.nameWidth, server, rate, ratio, spread, p99)
	return err
}

// quantile sorts values, and returns the one that a share q of them are below.
func quantile[T cmp.Ordered](values []T, q float64) T {
	slices.Sort(values)
	return values[int(q*float64(len(values)))]
}
