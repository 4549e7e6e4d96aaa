package group

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/autosave"
	"winnow/internal/config"
	"winnow/internal/datafile"
	"winnow/internal/periodic"
	"winnow/internal/raftlog"
	"winnow/internal/vfs"
	"winnow/store"
)

// Options are what a Member needs of the server around it.
type Options struct {
	Dir      vfs.Dir // which the Member owns from now on
	Settings func() *config.Config
	// Clock must be the store's too.
	Clock *Clock
	// Dial connects to another member, over TLS where that is on.
	Dial func(ctx context.Context, address string) (net.Conn, error)
	// LoadLone fills the store from a lone server's files in Dir.
	LoadLone func() error
}

// A Member is one process's part in a group, from start to stop.
//
// While its files hold an identity that can be trusted, it runs a node.
// Otherwise it waits, and looks for the others (founding.go). One goroutine, the
// supervisor, starts and stops nodes, and is the only one to touch the files while
// there is none. The others ask it through order. mu guards the fields below it,
// which only the supervisor changes, and no other lock is taken under it.
type Member struct {
	Options
	store     *store.Store
	replica   *store.Replica
	ledger    *ledger
	planner   *autosave.Planner
	logger    zerolog.Logger
	strangers zerolog.Logger // for what anyone who can connect can cause

	lifetime context.Context
	end      context.CancelFunc
	running  sync.WaitGroup
	orders   chan func()

	loaded        atomic.Bool          // Load has succeeded
	node          atomic.Pointer[node] // nil while there is none
	view          atomic.Pointer[View]
	leaderChanges atomic.Uint64
	waitingFor    atomic.Pointer[string] // what the search for the others last found

	mu    sync.Mutex
	files files
	// nextID is the ID under which this process would join a group. It has never been used.
	nextID  uint64
	failure error // why a trusted identity has no node at present
}

// New returns a Member for a store that is empty and not yet in use. It reads no file.
func New(s *store.Store, logger zerolog.Logger, o Options) *Member {
	m := &Member{Options: o, store: s, replica: s.NewReplica(), logger: logger, orders: make(chan func()), nextID: randomID()}
	m.strangers = logger.Sample(&zerolog.BurstSampler{Burst: 1, Period: 10 * time.Second})
	m.lifetime, m.end = context.WithCancel(context.Background())
	m.planner = autosave.New(o.Dir, s, o.Settings, logger, m.describeLog)
	m.ledger = newLedger(o.Clock, m.planner.HoldsWriters)
	m.view.Store(newView(0, "", nil))
	return m
}

func (m *Member) describeLog() autosave.Log {
	log := autosave.Log{Enabled: true}
	if n := m.node.Load(); n != nil {
		s := n.log.Summary()
		log.Position = s.Position
		log.DiskBytes = s.DiskBytes
		log.WriteError = n.log.Shortage()
	}
	return log
}

// Load finds out what the directory holds. A member's keys are loaded later, while it already votes.
func (m *Member) Load() error {
	f, err := m.readFiles()
	if err != nil {
		return err
	}
	m.setFiles(f)
	if log, _ := f.data(); log != nil && log.Summary().LastIndex > 0 && (!f.trusted || log != f.log) {
		m.ledger.assumeUsers(log.LatestUsers())
	}
	m.store.SetJournal(m.ledger)
	m.loaded.Store(true)
	return nil
}

// Start begins the background work.
func (m *Member) Start() {
	m.running.Go(m.supervise)
	m.running.Go(m.search)
}

// order has the supervisor run f, and waits for it.
func (m *Member) order(f func() error) error {
	result := make(chan error, 1)
	select {
	case m.orders <- func() { result <- f() }:
		return <-result
	case <-m.lifetime.Done():
		return errStopped
	}
}

// retryPause is how long a member whose files have failed waits before it tries them again.
const retryPause = time.Second

func (m *Member) supervise() {
	m.resume()
	retry := time.NewTicker(retryPause)
	defer retry.Stop()
	for {
		var ended <-chan struct{}
		if n := m.node.Load(); n != nil {
			ended = n.done
		}
		select {
		case <-m.lifetime.Done():
			return
		case f := <-m.orders:
			f()
		case <-ended:
			_ = m.stopNode() // it has noted the failure
			retry.Reset(retryPause)
		case <-retry.C:
			m.resume()
		}
	}
}

// resume starts a node if there should be one and is none.
func (m *Member) resume() {
	f := m.currentFiles()
	if m.node.Load() != nil || !f.trusted {
		return
	}
	if m.currentFailure() != nil {
		var err error
		if f, err = m.readFiles(); err != nil {
			m.noteFailure(err)
			return
		}
		m.setFiles(f)
		if !f.trusted {
			return
		}
	}
	m.ledger.markStale(f.log.Summary().Commit)
	if err := m.startNode(f, false); err != nil {
		m.noteFailure(err)
	}
}

// startNode makes the log and the identity ready for use, and runs Raft on them.
func (m *Member) startNode(f files, isNew bool) error {
	identity, log := f.identity, f.log
	identity.Boot = m.Dir.Boot()
	identity.Unsynced = m.Settings().AppendFsync != config.FsyncAlways
	err := log.Start()
	if err == nil {
		err = raftlog.WriteIdentity(m.Dir, identity)
	}
	var n *node
	if err == nil {
		n, err = m.newNode(identity, log, isNew)
	}
	if err != nil {
		return errors.Join(err, log.Close())
	}
	m.removeLeftovers()
	m.planner.StartFrom(autosave.Cut{Changes: m.store.Stats().Changes})
	m.node.Store(n)
	m.mu.Lock()
	m.files = files{identity: identity, trusted: true, log: log, former: f.former}
	m.failure = nil
	if isNew {
		m.nextID = randomID()
	}
	m.mu.Unlock()
	n.start()
	return nil
}

// stopNode ends the node, if there is one, and records in the identity whether
// its log is whole (the identity rule). It returns the error of closing the log.
func (m *Member) stopNode() error {
	n := m.node.Load()
	if n == nil {
		return nil
	}
	n.cancel(errStopped)
	<-n.done
	closeErr := n.log.Close()
	cause := context.Cause(n.ctx)
	f := m.currentFiles()
	f.roster = n.standing.Load().roster
	f.identity.Unsynced = false
	if lost, ok := errors.AsType[lostWritesError](cause); ok {
		f.damaged = lost.unreadable
		f.identity.Abandoned = true
	}
	f.identity.Abandoned = f.identity.Abandoned || closeErr != nil
	f.trusted = !f.identity.Abandoned
	m.setFiles(f)
	m.node.Store(nil)
	// If this fails, the old identity stays, which after a reboot is not trusted either.
	_ = raftlog.WriteIdentity(m.Dir, f.identity)

	if !f.trusted {
		m.logger.Error().Err(errors.Join(cause, closeErr)).Msg("this member can no longer vouch for its log: it waits to join again as a newcomer")
	}
	m.noteFailure(cause)
	return closeErr
}

func (m *Member) noteFailure(err error) {
	m.mu.Lock()
	isNews := m.files.trusted && !errors.Is(err, errStopped) && (m.failure == nil || m.failure.Error() != err.Error())
	m.failure = err
	m.mu.Unlock()
	if isNews {
		m.logger.Error().Err(err).Msg("this member cannot use its files, and takes no part in the group until it can")
	}
}

func (m *Member) currentFailure() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.failure
}

// A lostWritesError ends a node whose ID must not be used again.
type lostWritesError struct {
	error
	unreadable bool // its files cannot even be loaded
}

func (e lostWritesError) Unwrap() error { return e.error }

func lostWrites(cause error) error { return lostWritesError{error: cause} }

// isPassing reports whether a failure to read says nothing against the files: the
// process lacks memory or descriptors, or the data is of a later version.
func isPassing(cause error) bool {
	passing := []error{store.ErrCannotLoad, datafile.ErrVersion, syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM}
	return slices.ContainsFunc(passing, func(target error) bool { return errors.Is(cause, target) })
}

// unreadable classes a failure to load or apply. After a passing one, the files are left as they are.
func unreadable(cause error) error {
	if isPassing(cause) {
		return cause
	}
	return lostWritesError{error: cause, unreadable: true}
}

var errNotInGroup = errors.New("this process is not in a group at present")

// Save takes a snapshot of this member, after any that is running.
func (m *Member) Save() error {
	n := m.node.Load()
	if n == nil || !n.adopt() {
		return errNotInGroup
	}
	defer n.running.Done()
	return n.save()
}

// BackgroundSave asks for a snapshot. It reports false if one is already waiting to begin.
func (m *Member) BackgroundSave() bool { return m.planner.Request() }

// SaveStatus tells how the member's files stand.
func (m *Member) SaveStatus() autosave.Status { return m.planner.Status() }

// WriteError returns why the disk can take no changes but deletes, or nil.
func (m *Member) WriteError() error {
	if n := m.node.Load(); n != nil {
		return n.log.Shortage()
	}
	return nil
}

// Resign hands over, if this member leads and another can, before it stops. It reports whether it has.
func (m *Member) Resign() bool {
	if n, _, err := m.leading(); err != nil || len(n.standing.Load().roster.Voters()) < 2 {
		return false
	}
	err := m.HandOver("")
	if err != nil {
		m.logger.Warn().Err(err).Msg("stopping without a handover")
	}
	return err == nil
}

// Close stops the member and releases the directory. With save it first takes a
// snapshot, if anything changed, so that the next start is quick. The store must be idle.
func (m *Member) Close(save bool) error {
	if p := m.ledger.progress(); save && m.node.Load() != nil && !p.stale && p.applied.Index > 0 && m.planner.Status().Changed() {
		_ = m.Save() // it logs a failure, and the log has the data
	}
	m.end()
	m.running.Wait()
	if err := errors.Join(m.stopNode(), m.Dir.Close()); err != nil {
		return fmt.Errorf("closing the member's files: %w", err)
	}
	return nil
}

// search looks for the other members while this one waits or knows no leader.
func (m *Member) search() {
	lastLeader := time.Now()
	first := periodic.NewSignal()
	first.Raise()
	periodic.Run(m.lifetime.Done(), 2*tick, first, func() {
		switch own := m.card(); {
		case own.KnowsLeader:
			lastLeader = time.Now()
			m.waitingFor.Store(nil)
		case own.ID == 0 || time.Since(lastLeader) > 3*electionTimeout:
			m.considerFounding(own)
		}
	})
}
