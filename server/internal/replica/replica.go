// Package replica makes a lone server follow a live Redis, as a replica of Redis's own would.
//
// The comment on Follower tells how the keys, the position and the clients are kept in step.
package replica

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/commands"
	"winnow/internal/config"
	"winnow/internal/replication"
	"winnow/internal/vfs"
	"winnow/store"
)

// Files is what a Follower needs of the keeper of the store's files.
type Files interface {
	Commit(position uint64) error
	WriteError() error
	Save() error
}

// Options are the parts of the server that a Follower works with.
type Options struct {
	Store  *store.Store
	Engine *commands.Engine
	Files  Files
	Dir    vfs.Dir
	Config func() *config.Config
	// Dial connects to the primary, with TLS if the settings ask for it.
	Dial func(ctx context.Context, address string) (net.Conn, error)
	// Port is where this server listens, for the primary to show.
	Port   int
	Logger zerolog.Logger
}

// A Follower copies a primary's keys into a store, while it is told to.
//
// Only one goroutine changes the keys of a server that follows: clients may not, and
// keys do not expire by themselves. It goes through these steps for each connection:
//
//  1. It asks for the stream from the position on (link.go). If the primary still has
//     that, step 4 comes next.
//  2. Otherwise a snapshot arrives. If there is a whole copy, clients go on reading it
//     until the snapshot is safe in a file, so that a broken link never costs the copy.
//  3. Clients are shut out, and those inside are waited for. The keys are flushed and
//     the snapshot is loaded, past the log. A snapshot of winnow's own then stores the
//     keys with their position, and clients may read again (snapshot.go).
//  4. Each batch of commands is applied, together with its position, as one transaction.
//     The primary is told of an offset only once the log has it (stream.go).
//
// A command that does not do here what it did on the primary ends the connection,
// and the position forgets its history, so that the next one starts with a snapshot.
//
// Start, Follow, Promote and Close hold control. They stop that goroutine, and wait for
// it, before they change the position themselves.
type Follower struct {
	Options
	tx *store.Tx
	// replayer is nil until the goroutine that follows needs it, and after a promotion.
	replayer *commands.Replayer
	// skippedBefore counts the other keys as of the start, since the replayer cannot know of those.
	skippedBefore uint64

	control sync.Mutex
	closed  bool           // guarded by control
	running sync.WaitGroup // the goroutine that follows

	lastRead      atomic.Int64 // Unix nanoseconds, or 0
	snapshotBytes atomic.Int64

	mu sync.Mutex // guards the rest; whoever may change position reads it without
	// cancel ends the goroutine that follows, if there is one.
	cancel   context.CancelFunc
	loading  bool // step 3 is under way
	position position
	status   status
}

// status is what is known of the link since the primary was chosen.
type status struct {
	state                  replication.LinkState
	problem                string
	broken                 bool // the problem is a brokenError
	downSince              time.Time
	fullSyncs, resumptions uint64
}

// Refusals of Follow and Promote.
var (
	errNotEmpty = errors.New("this server has keys, which following would delete: only an empty one can follow (FLUSHALL empties it)")
	errLoading  = errors.New("the primary's snapshot is being loaded, so the keys are not whole: try again when INFO shows loading:0")
	errClosed   = errors.New("the server is stopping")
)

// New returns a Follower that does nothing until Start.
func New(o Options) *Follower { return &Follower{Options: o, tx: o.Store.NewTx(0), cancel: func() {}} }

// Start goes on from where the store's data had come, unless the setting replicaof has changed
// since. It must be called after the data is loaded, and before clients are admitted or keys expire.
func (f *Follower) Start() error {
	f.control.Lock()
	defer f.control.Unlock()
	p, err := decodePosition(f.Store.Note(noteName))
	if err != nil {
		return fmt.Errorf("the note of which primary the data follows: %w", err)
	}
	f.setPosition(p)
	setting, primary := f.Config().Primary.Address, p.primary
	switch {
	case setting != p.setting:
		primary = setting
	case setting != primary && setting != "":
		f.Logger.Warn().Str("replicaof", setting).Msg("replicaof is not used, because REPLICAOF has overruled it: remove it from the settings")
	}
	p.setting = setting
	if primary == "" {
		return f.promote(p)
	}
	if f.Config().ClusterEnabled {
		return fmt.Errorf("the data follows Redis at %s: start without cluster-enabled, and send REPLICAOF NO ONE first", primary)
	}
	if err := f.follow(p, primary); err != nil {
		return fmt.Errorf("replicaof: %w", err)
	}
	return nil
}

// Follow implements replication.Replica.
func (f *Follower) Follow(address string) (changed bool, _ error) {
	f.control.Lock()
	defer f.control.Unlock()
	link, follows := f.Link()
	same := follows && link.Address == address
	if same && link.State != replication.LinkWaiting {
		return false, nil
	}
	if err := f.interrupt(); err != nil {
		return false, err
	}
	return !same, f.follow(f.position, address) // for the same primary, that cuts a pause short
}

// Promote implements replication.Replica.
func (f *Follower) Promote() error {
	f.control.Lock()
	defer f.control.Unlock()
	if err := f.interrupt(); err != nil {
		return err
	}
	err := f.promote(f.position)
	if err != nil && f.position.primary != "" {
		f.launch()
	}
	return err
}

// Close ends the following until the next start. The files must still be open.
func (f *Follower) Close() {
	f.control.Lock()
	defer f.control.Unlock()
	f.closed = true
	f.cancel()
	f.running.Wait()
}

// interrupt stops the goroutine that follows, unless that would leave the keys half loaded.
func (f *Follower) interrupt() error {
	if f.closed {
		return errClosed
	}
	f.mu.Lock()
	loading := f.loading
	if !loading {
		f.cancel()
	}
	f.mu.Unlock()
	if loading {
		return errLoading
	}
	f.running.Wait()
	return nil
}

// follow starts to follow a primary, from p.
func (f *Follower) follow(p position, address string) error {
	if p.primary == "" {
		if err := f.closeEmptyStore(); err != nil {
			return err
		}
	}
	if p.primary != address {
		f.changeStatus(func(st *status) { *st = status{} })
	}
	p.primary = address
	f.Store.KeepExpired(true)
	if p.whole {
		f.Engine.SetAccess(replication.ReadOnly)
		f.storePosition(p)
	} else {
		f.dropCopy(p)
	}
	f.launch()
	return nil
}

// closeEmptyStore shuts writers out, if there is no key.
func (f *Follower) closeEmptyStore() error {
	if f.Store.Stats().KeyCount() > 0 {
		return errNotEmpty
	}
	f.Engine.SetAccess(replication.ReadOnly)
	if f.Store.Stats().KeyCount() > 0 { // a write was under way
		f.Engine.SetAccess(replication.ReadWrite)
		return errNotEmpty
	}
	return nil
}

// promote makes the server take writes, with the keys of p.
func (f *Follower) promote(p position) error {
	if p.primary == "" {
		f.storePosition(p)
		return nil
	}
	if err := f.Files.WriteError(); err != nil && p.whole {
		return fmt.Errorf("the log cannot be written, so the server goes on following: %w", err)
	}
	if p.whole {
		f.Logger.Info().Str("primary", p.primary).Int64("offset", p.offset).Msg("stopped following: taking writes")
	} else {
		f.dropCopy(p)
		f.Logger.Warn().Str("primary", p.primary).Msg("stopped following with no copy of the primary's keys: taking writes, with no keys")
	}
	f.replayer = nil
	f.storePosition(position{setting: p.setting})
	f.Store.KeepExpired(false)
	f.Engine.SetAccess(replication.ReadWrite)
	if !f.Config().AppendOnly {
		// Until the next snapshot, a crash would make the server follow again.
		if err := f.Files.Save(); err != nil {
			f.Logger.Error().Err(err).Msg("could not save that the server has stopped following")
		}
	}
	return nil
}

// storePosition changes the position, and no key.
func (f *Follower) storePosition(p position) {
	f.tx.Lock(store.AllLocks(), true)
	p.record(f.tx)
	f.tx.Unlock()
	f.setPosition(p)
	_ = f.Files.Commit(f.tx.Position) // after a failure, no later change is stored without this one
}

// dropCopy shuts clients out, and deletes every key.
func (f *Follower) dropCopy(p position) {
	f.Engine.SetAccess(replication.NoCopy)
	p = p.withoutCopy()
	f.tx.Lock(store.AllLocks(), true)
	for db := range store.Databases {
		f.tx.Flush(db)
	}
	p.record(f.tx)
	f.tx.Unlock()
	f.setPosition(p)
	_ = f.Files.Commit(f.tx.Position) // as in storePosition
}

func (f *Follower) setPosition(p position) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.position = p
}

func (f *Follower) changeStatus(change func(*status)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.status)
}

// Link implements replication.Replica.
func (f *Follower) Link() (_ replication.Link, follows bool) {
	f.mu.Lock()
	p, st := f.position, f.status
	f.mu.Unlock()
	link := replication.Link{
		Address: p.primary, State: st.state, Problem: st.problem, DownSince: st.downSince, SnapshotBytes: f.snapshotBytes.Load(),
		Whole: p.whole, ID: p.id, Offset: p.offset, SkippedKeys: p.skippedKeys,
		FullSyncs: st.fullSyncs, Resumptions: st.resumptions,
	}
	if link.State == "" {
		link.State = replication.LinkWaiting
	}
	if at := f.lastRead.Load(); at != 0 {
		link.LastRead = time.Unix(0, at)
	}
	return link, p.primary != ""
}
