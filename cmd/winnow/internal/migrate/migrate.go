// Package migrate copies filters and their deadlines from one server to another,
// each of them winnow or Redis with RedisBloom.
//
//	source                       destination
//	SCANDUMP key  ── chunks ──▶  LOADCHUNK temporary, which expires if the chunks stop
//	PEXPIRETIME key ──────────▶  PEXPIREAT temporary, RENAMENX temporary key
package migrate

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"sync"

	"winnow/cmd/winnow/internal/remote"
)

// workers is how many filters are copied at once, which hides the round trips of small ones.
const workers = 4

// Options say what to copy.
type Options struct {
	From, To remote.Server
	Match    string // a pattern as SCAN takes it
	Replace  bool
	Progress io.Writer
}

// A pair is a database of the source and the one that its filters go to.
type pair struct{ from, to int }

// Run copies the filters. The report is nil if it could not begin; otherwise it
// says how far the run came, whether or not an error ended it.
func Run(ctx context.Context, o Options) (*Report, error) {
	from, err := identify(ctx, o.From)
	if err != nil {
		return nil, fmt.Errorf("--from %w", err)
	}
	to, err := identify(ctx, o.To)
	if err != nil {
		return nil, fmt.Errorf("--to %w", err)
	}
	pairs, err := pairDatabases(from, to)
	if err != nil {
		return nil, err
	}
	report := newReport(o.Progress)
	defer report.bar.Close()
	for _, p := range pairs {
		j := job{from: from.open(p.from), to: to.open(p.to), replace: o.Replace, run: rand.Text()[:8], report: report}
		err := j.copyDatabase(ctx, o.Match)
		if ctx.Err() != nil {
			return report, errors.New("interrupted")
		}
		if err != nil {
			return report, err
		}
	}
	return report, nil
}

func pairDatabases(from, to server) ([]pair, error) {
	databases := from.databases
	if db, named := from.Database(); named {
		databases = []int{db}
	}
	target, named := to.Database()
	if named && len(databases) > 1 {
		return nil, fmt.Errorf("--to names one database and --from has keys in %d: name one in both URLs, or in neither", len(databases))
	}
	same := from.sameAs(to)
	if same && (!named || len(databases) == 1 && databases[0] == target) {
		return nil, errors.New("--from and --to are the same server and database")
	}
	var pairs []pair
	for _, db := range databases {
		if !named {
			target = db
		}
		pairs = append(pairs, pair{db, target})
	}
	return pairs, nil
}

// A job copies one database.
type job struct {
	from, to  database
	replace   bool
	run       string              // sets this run's temporary keys apart
	leftovers map[string][]string // the temporary keys of earlier runs, by their prefix
	report    *Report
}

func (j *job) copyDatabase(ctx context.Context, match string) error {
	defer j.to.Close()
	defer j.from.Close()
	// A client notices an interruption only between commands, so the source's is closed at once.
	// The destination's must finish its command, or a chunk could arrive after the temporary key is deleted.
	stopWatching := context.AfterFunc(ctx, func() { _ = j.from.Close() })
	defer stopWatching()
	filters, err := j.from.filters(ctx, match, j.report.notFilter)
	if err != nil || len(filters) == 0 {
		return err
	}
	j.report.found += len(filters)
	j.leftovers, err = j.to.temporaries(ctx)
	if isRefusal(err) {
		for _, f := range filters {
			j.report.add(f, outcome{err: err})
		}
		return nil
	}
	if err != nil {
		return err
	}
	return j.copyAll(ctx, filters)
}

// copyAll goes on past a filter that is refused, and stops when a server is lost.
func (j *job) copyAll(ctx context.Context, filters []filterKey) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var group sync.WaitGroup
	running := make(chan struct{}, workers)
	for _, f := range filters {
		running <- struct{}{}
		if ctx.Err() != nil {
			break
		}
		group.Go(func() {
			defer func() { <-running }()
			o := j.migrate(ctx, f)
			if isLost(o.err) {
				stop(o.err)
			} else {
				j.report.add(f, o)
			}
		})
	}
	group.Wait()
	return context.Cause(ctx)
}
