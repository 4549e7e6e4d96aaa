// Package migrate copies filters and sketches, with their deadlines, to winnow or to Redis with
// RedisBloom. They come from another such server or cluster, from Redis's files, or from a backup.
//
// It lists the source's keys first (list.go), and then copies them. Small ones go many at a time
// (batch.go). A large one goes by the first route that both ends allow (routes.go).
//
//	        source                        destination
//	small   DUMP key ── payload ───────▶  RESTORE key
//	large   SCANDUMP key ── chunks ────▶  LOADCHUNK temporary, which expires if the chunks stop
//	        PEXPIRETIME key ───────────▶  PEXPIREAT temporary, RENAMENX temporary key
package migrate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/slots"
)

// workers is how many batches or large keys are copied at once, which hides the round trips.
const workers = 4

// Options say what to copy.
type Options struct {
	From, To remote.Server
	Path     string // If it is not empty, it is the source: a backup, or Redis's files.
	Match    string // a pattern as SCAN takes it
	Replace  bool
	DryRun   bool // Read and compare, but write nothing.
	Progress io.Writer
}

// Run copies the keys. The report is nil if it could not begin; otherwise it
// says how far the run came, whether or not an error ended it.
func Run(ctx context.Context, o Options) (*Report, error) {
	m := migration{Options: o, report: newReport(o.Progress, o.DryRun)}
	defer m.report.bar.Close()
	err := m.run(ctx)
	if ctx.Err() != nil {
		err = errors.New("interrupted")
	}
	if err != nil && m.report.found == 0 {
		return nil, err
	}
	return m.report, err
}

type migration struct {
	Options
	to     server
	report *Report
}

func (m *migration) run(ctx context.Context) (err error) {
	m.to, err = identify(ctx, m.To)
	if err != nil {
		return fmt.Errorf("--to %w", err)
	}
	if m.Path != "" {
		return m.copyFiles(ctx)
	}
	from, err := identify(ctx, m.From)
	if err == nil {
		err = from.checkSynced(ctx)
	}
	if err != nil {
		return fmt.Errorf("--from %w", err)
	}
	if err := m.copyServer(ctx, from, nil); err != nil {
		return err
	}
	return from.checkSynced(ctx)
}

// copyServer copies the keys in some slots, or with nil all of them.
func (m *migration) copyServer(ctx context.Context, from server, only *slots.Set) error {
	names, err := from.names(ctx, m.Match, m.report)
	if err != nil {
		return fmt.Errorf("--from %w", err)
	}
	pairs, err := pairDatabases(from, m.to, slices.Sorted(maps.Keys(names)))
	if err != nil {
		return err
	}
	for _, p := range pairs {
		if only != nil {
			names[p.from] = slices.DeleteFunc(names[p.from], func(name string) bool { return !only.Has(slots.Of([]byte(name))) })
		}
		j := job{Options: m.Options, from: from.open(p.from), to: m.to.open(p.to), report: m.report}
		if err := j.copyDatabase(ctx, names[p.from]); err != nil {
			return err
		}
	}
	return nil
}

// A pair is a database of the source and the one that its keys go to.
type pair struct{ from, to int }

func pairDatabases(from, to server, databases []int) ([]pair, error) {
	target, named := to.Database()
	if named && len(databases) > 1 {
		return nil, fmt.Errorf("--to names one database and --from has keys in %d: name one in both URLs, or in neither", len(databases))
	}
	if from.sameAs(to) && (!named || slices.Contains(databases, target)) {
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
	Options
	from, to database
	report   *Report
	holding  sync.Mutex // Only one large value at a time is held in memory.
}

func (j *job) copyDatabase(ctx context.Context, names []string) error {
	defer j.to.close()
	defer j.from.close()
	// A client notices an interruption only between commands, so the source's is closed at once.
	// The destination's must finish its command, or a chunk could arrive after the temporary key is deleted.
	stopWatching := context.AfterFunc(ctx, j.from.close)
	defer stopWatching()
	keys, err := j.choose(ctx, names)
	if err != nil {
		return err
	}
	if !j.DryRun {
		j.to.discardLeftovers(ctx, keys)
	}
	return j.copyAll(ctx, keys)
}

// copyAll goes on past a key that is refused, and stops when a server is lost.
func (j *job) copyAll(ctx context.Context, keys []key) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var group sync.WaitGroup
	running := make(chan struct{}, workers)
	for batch := range batches(keys) {
		running <- struct{}{}
		if ctx.Err() != nil {
			break
		}
		group.Go(func() {
			defer func() { <-running }()
			if err := j.copyBatch(ctx, batch); err != nil {
				stop(err)
			}
		})
	}
	group.Wait()
	return context.Cause(ctx)
}
