// Package autosave decides when a snapshot is due, and keeps the record of
// those taken. It touches no file: its owner writes the snapshots and the log.
package autosave

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/config"
	"winnow/internal/periodic"
	"winnow/internal/slab"
	"winnow/internal/vfs"
	"winnow/store"
)

// A Log is how the owner's write log stands.
type Log struct {
	Enabled    bool
	Position   uint64 // of its end; it rises by the bytes of the records
	DiskBytes  int64  // that a snapshot would let the owner remove
	WriteError error  // why writes are refused
	Broken     bool   // it has lost records, which only a snapshot can make durable
}

// A Cut is the moment that a snapshot shows.
type Cut struct {
	Position uint64 // in the log
	Changes  uint64 // as in store.Stats
	Keys     uint64
}

// Status tells how the files stand. It converts to persistence.Status.
type Status struct {
	Logging      bool
	LogBytes     uint64 // written since the last snapshot
	Unsaved      uint64 // changes since the last snapshot
	WriteError   error
	Saving       bool
	Saves        uint64
	SaveFailures uint64
	LastSave     time.Time // or when the server started
	LastDuration time.Duration
	LastError    error // of the last snapshot
}

// Changed reports whether a snapshot would differ from the last one, or replace some log.
func (st Status) Changed() bool { return st.Unsaved > 0 || st.LogBytes > 0 || st.WriteError != nil }

// A Planner is safe for concurrent use. Its lock is never held while it calls out.
type Planner struct {
	dir      vfs.Dir
	store    *store.Store
	settings func() *config.Config
	logger   zerolog.Logger
	log      func() Log

	wake periodic.Signal

	snapshotBytes atomic.Int64 // written so far by the running snapshot
	holdWriters   atomic.Bool  // see CheckRoom

	mu        sync.Mutex
	status    Status
	requested bool          // a snapshot has been asked for, and has not begun
	last      Cut           // of the last snapshot
	failedAt  time.Time     // when the last snapshot ended, if it failed
	ended     chan struct{} // closed and replaced when a snapshot ends
}

// New returns a Planner for the files of s in dir. log tells how the log stands, and must not wait for a disk.
func New(dir vfs.Dir, s *store.Store, settings func() *config.Config, logger zerolog.Logger, log func() Log) *Planner {
	return &Planner{
		dir: dir, store: s, settings: settings, logger: logger, log: log,
		wake: periodic.NewSignal(), status: Status{LastSave: time.Now()}, ended: make(chan struct{}),
	}
}

// StartFrom tells of a snapshot that was loaded rather than taken.
func (p *Planner) StartFrom(c Cut) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.last = c
}

// Run calls save whenever a snapshot is due, until stop is closed. save must call Record.
func (p *Planner) Run(stop <-chan struct{}, save func() error) {
	periodic.Run(stop, 100*time.Millisecond, p.wake, func() {
		if p.due(time.Now()) {
			_ = save() // Record logs a failure, and Status tells of it
		}
	})
}

// Request asks Run for a snapshot. It reports false if one is already waiting to begin.
func (p *Planner) Request() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.requested {
		return false
	}
	p.requested = true
	p.wake.Raise()
	return true
}

// overrunTries is enough because the store holds more writers back after each overrun, and the third time all.
const overrunTries = 3

// Record runs write, which takes one snapshot, and notes how it went. It runs it
// again if the snapshot gave way to a large write. Calls must not overlap.
func (p *Planner) Record(write func() (Cut, error)) error {
	start := time.Now()
	p.mu.Lock()
	p.requested = false
	p.status.Saving = true
	p.mu.Unlock()

	c, err := write()
	for try := 1; try < overrunTries && errors.Is(err, slab.ErrOverrun); try++ {
		p.logger.Warn().Err(err).Msg("starting the snapshot again, and such writes will wait for it")
		p.snapshotBytes.Store(0)
		c, err = write()
	}
	took := time.Since(start)
	if err != nil {
		p.logger.Error().Err(err).Msg("could not save a snapshot")
	} else {
		p.logger.Info().Uint64("keys", c.Keys).Stringer("took", took.Round(time.Microsecond)).Msg("saved a snapshot")
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	p.snapshotBytes.Store(0)
	p.holdWriters.Store(false)
	close(p.ended)
	p.ended = make(chan struct{})
	p.status.Saving = false
	p.status.LastError = err
	p.status.LastDuration = took
	if err != nil {
		p.status.SaveFailures++
		p.failedAt = time.Now()
		return err
	}
	p.status.Saves++
	p.status.LastSave = time.Now()
	p.last = c
	p.failedAt = time.Time{}
	return nil
}

// Covers reports whether the last snapshot holds the log up to position.
func (p *Planner) Covers(position uint64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return position <= p.last.Position
}

// Status takes no long lock.
func (p *Planner) Status() Status {
	log := p.log()
	changes := p.store.Stats().Changes
	p.mu.Lock()
	defer p.mu.Unlock()
	st := p.status
	st.Saving = st.Saving || p.requested
	st.Logging = log.Enabled
	st.WriteError = log.WriteError
	st.LogBytes = log.Position - min(p.last.Position, log.Position)
	st.Unsaved = changes - min(p.last.Changes, changes)
	return st
}

func (p *Planner) due(now time.Time) bool {
	st, log, cfg := p.Status(), p.log(), p.settings()
	p.mu.Lock()
	requested, failedAt := p.requested, p.failedAt
	p.mu.Unlock()
	switch {
	case requested:
		return true
	case st.Saving:
		return false
	case log.WriteError != nil && !log.Broken:
		// The disk is nearly full. Each try starts a log file, so a hopeless one would use up the last room.
		return st.LogBytes > 0 && now.Sub(failedAt) >= time.Second && p.measureRoom(log).snapshotFits()
	case now.Sub(failedAt) < retryDelay(st):
		return false
	case log.Broken:
		return true
	case log.Enabled && st.LogBytes > uint64(max(cfg.LogFoldSize, 2*p.store.Stats().Used)):
		return true // folding then costs at most half as many bytes again as logging did
	case log.Enabled && p.measureRoom(log).shouldFold():
		return true
	}
	return st.Changed() && cfg.SnapshotDue(now.Sub(st.LastSave), st.Unsaved)
}

// retryDelay is short while some data is in no file. Otherwise the log has it all, and each try starts a file.
func retryDelay(st Status) time.Duration {
	if st.WriteError != nil || !st.Logging {
		return time.Second + st.LastDuration
	}
	return 30 * time.Second
}
