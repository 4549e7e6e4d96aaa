package cluster

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/internal/slots"
	"winnow/internal/vfs"
	"winnow/store"
)

// A Node is one process's part in a cluster. It implements slots.Cluster.
//
// state follows the store's note: on a leader as it changes it, and on a follower as
// that applies the log. service is worked out from state and paused. Both change under the
// write locks of the slots that they affect, or are followed by a hold of those locks.
// So a command that finds the service unchanged once it has its locks may run.
//
// The locks are taken in this order: turn, changing, the store's shards, publishing.
type Node struct {
	host   Host
	store  *store.Store
	logger zerolog.Logger
	dir    vfs.Dir // for a move's spool

	lifetime context.Context
	running  sync.WaitGroup
	entering sync.Mutex // held while Accept joins running, so that Wait cannot miss it

	turn     chan struct{} // holds a token while this process works on a move
	synced   syncedMove    // needs the turn
	changing chan struct{} // holds a token while the state is changed

	publishing sync.Mutex // guards paused, and is held while the two below are replaced
	paused     slots.Set  // by an export that has not given them
	state      atomic.Pointer[slots.State]
	service    atomic.Pointer[slots.Service]
	unreadable atomic.Pointer[error] // why the note could not be read

	routes   routes
	receiver atomic.Pointer[receiver] // of the move that is arriving, if any

	progress            atomic.Pointer[progress]
	lastFailure         atomic.Pointer[string]
	given, taken, fails atomic.Uint64
}

// A progress counts the bytes of one attempt.
type progress struct {
	total int64
	bytes atomic.Int64
}

// New returns a Node for a store that is empty and not yet in use. Its work ends with lifetime.
func New(lifetime context.Context, s *store.Store, host Host, logger zerolog.Logger) *Node {
	n := &Node{lifetime: lifetime, host: host, store: s, logger: logger, turn: make(chan struct{}, 1), changing: make(chan struct{}, 1)}
	n.service.Store(&slots.Service{Replaced: make(chan struct{})})
	n.routes.reset("")
	s.UseSlots()
	s.WatchNote(slots.NoteName, n.noteChanged)
	return n
}

// Start begins the background work. dir stays the caller's.
func (n *Node) Start(dir vfs.Dir) {
	n.dir = dir
	n.running.Go(n.keepTending)
	n.running.Go(n.keepPolling)
}

// Wait returns, after the lifetime has ended, once the node no longer uses the store. No command may be running.
func (n *Node) Wait() {
	n.entering.Lock()
	n.entering.Unlock() //nolint:staticcheck // whoever comes later sees that the lifetime has ended
	n.running.Wait()
}

// enterWork reports false once the lifetime has ended. Otherwise running.Done must follow.
func (n *Node) enterWork() bool {
	n.entering.Lock()
	defer n.entering.Unlock()
	if n.lifetime.Err() != nil {
		return false
	}
	n.running.Add(1)
	return true
}

// noteChanged runs under the locks of the transaction that has set the note.
func (n *Node) noteChanged(content []byte) {
	state, err := slots.ParseState(content)
	if err != nil {
		n.logger.Error().Err(err).Msg("serving no slots")
	}
	n.unreadable.Store(&err)
	n.publishing.Lock()
	defer n.publishing.Unlock()
	n.state.Store(state)
	if len(content) == 0 {
		n.store.ShowSlots(nil)
	} else {
		n.store.ShowSlots(state.Owned())
	}
	if state != nil {
		n.routes.learnFromLog(state)
	}
	n.publishService()
}

// publishService needs publishing.
func (n *Node) publishService() {
	state, old := n.state.Load(), n.service.Load()
	next := slots.Service{Held: *state.InGap().Union(&n.paused), Replaced: make(chan struct{})}
	next.Served = *state.Owned().Without(&next.Held)
	switch {
	case next.Held == old.Held && next.Served == old.Served:
		return
	case next.Held == old.Held:
		next.HeldSince = old.HeldSince
	case next.Held.Len() > 0:
		next.HeldSince = time.Now()
	}
	n.service.Store(&next)
	close(old.Replaced)
}

// pause holds the commands on some slots, in place of those that it held before.
// When it returns, all that were admitted earlier have ended, or will not run.
func (n *Node) pause(set *slots.Set) {
	n.publishing.Lock()
	n.paused = *set
	n.publishService()
	n.publishing.Unlock()
	tx := n.store.NewTx(0)
	tx.Lock(store.SlotLocks(set), true)
	tx.Unlock()
}

func (n *Node) resume() { n.pause(new(slots.Set)) }

// Service implements slots.Cluster.
func (n *Node) Service() *slots.Service { return n.service.Load() }

// Leader implements slots.Cluster.
func (n *Node) Leader() (address string, isSelf bool) { return n.host.Leader() }

var errNoCluster = errors.New("this group is not in a cluster: see 'winnow cluster create'")

// change lets edit alter a copy of the state, and makes that the state unless edit
// returns an error. It returns once the change is committed, which is less than synced.
func (n *Node) change(t Tenure, edit func(*slots.State) error) error {
	return n.replace(t, func(old *slots.State) (*slots.State, error) {
		if old == nil {
			return nil, errNoCluster
		}
		next := old.Clone()
		return next, edit(next)
	}, func(*store.Tx) error { return nil })
}

// replace is change for a state that may be nil. alongside runs in its transaction, and may stop it with an error.
func (n *Node) replace(t Tenure, next func(old *slots.State) (*slots.State, error), alongside func(*store.Tx) error) error {
	n.changing <- struct{}{}
	defer func() { <-n.changing }()
	if failure := n.unreadable.Load(); failure != nil && *failure != nil {
		return *failure
	}
	old := n.state.Load()
	state, err := next(old)
	if err != nil {
		return err
	}
	lost := old.Owned().Without(state.Owned())
	if *old.Owned() != *state.Owned() {
		state.Epoch = max(state.Epoch+1, state.Map.Epoch())
	}
	commit, writeErr := t.Write(false, func() uint64 {
		tx := n.store.NewTx(0)
		tx.Lock(locksFor(old, state), true)
		if err = t.Check(); err == nil {
			err = alongside(tx)
		}
		if err == nil {
			tx.SetNote(slots.NoteName, state.Encode())
		}
		tx.Unlock()
		return tx.Position
	})
	if err != nil || writeErr != nil {
		return errors.Join(err, writeErr)
	}
	if lost.Len() > 0 {
		n.host.SlotsGone(lost)
	}
	return commit()
}

// locksFor returns the shards that a change of state needs. There is always one, which keeps flushes out.
func locksFor(old, next *slots.State) store.Locks {
	if old == nil || old.Group != next.Group {
		return store.AllLocks()
	}
	affected := old.Owned().Differing(next.Owned()).Union(inUse(old).Differing(inUse(next))).Union(old.InGap().Differing(next.InGap()))
	if affected.Len() == 0 {
		affected.Add(slots.Range{})
	}
	return store.SlotLocks(affected)
}

// inUse returns the slots whose keys the group must keep.
func inUse(state *slots.State) *slots.Set {
	if state == nil || state.Standing == slots.Left {
		return slots.All.Set() // a group that was given up for lost may hold the only copy
	}
	set := state.Map.SlotsOf(state.Group)
	for _, move := range []*slots.Move{state.Incoming, state.Outgoing} {
		if move != nil {
			set.Add(move.Slots)
		}
	}
	return set
}

// changeDurably is change, and then waits until a majority has synced it.
func (n *Node) changeDurably(t Tenure, edit func(*slots.State) error) error {
	if err := n.change(t, edit); err != nil {
		return err
	}
	return t.Sync()
}

var errBusy = errors.New("the group is in another move")

// takeTurn reports false if the turn stays taken for that long.
func (n *Node) takeTurn(patience time.Duration) bool {
	select {
	case n.turn <- struct{}{}:
		return true
	default:
	}
	select {
	case n.turn <- struct{}{}:
		return true
	case <-time.After(patience):
		return false
	}
}

func (n *Node) endTurn() { <-n.turn }

// within returns a context that ends with the tenure or the node.
func (n *Node) within(t Tenure) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(t.Context())
	stop := context.AfterFunc(n.lifetime, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// sleep reports false if ctx has ended first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
