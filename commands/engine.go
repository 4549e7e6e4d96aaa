package commands

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/commands/internal/monitor"
	"winnow/commands/internal/stats"
	"winnow/commands/internal/tracking"
	"winnow/commands/internal/watch"
	"winnow/internal/acl"
	"winnow/internal/config"
	"winnow/internal/dump"
	"winnow/internal/replication"
	"winnow/internal/slots"
	"winnow/store"
)

// A Host is what commands need of the server around them.
type Host interface {
	Config() *config.Config
	// Configure changes settings, all or none. Without mayBlock it must not wait for the store's locks.
	Configure(pairs []config.Pair, mayBlock bool) error
	// Loading reports whether the data is still being read from disk.
	Loading() bool
	// WriteError returns why changes must not be made now, or nil.
	WriteError() error
	Save() error
	// BackgroundSave reports false if a snapshot is already waiting to begin.
	BackgroundSave() bool
	LastSave() time.Time
	// Shutdown starts to stop the server, unless that would lose data that save asks to keep.
	Shutdown(save bool) error
	// Info reports the server's own fields of one section of INFO.
	Info(section string, field func(name, text string))
}

// A Conn is what commands need of a client's connection. Its methods never wait, and all but Afford run on any goroutine.
type Conn interface {
	Addrs() (remote, local string)
	// Buffered returns the bytes of requests and of replies that it holds.
	Buffered() (in, out int64)
	// Afford charges memory that the running commands hold, until their replies are sent. It may refuse.
	Afford(bytes int) bool
	// Push queues a message, behind the replies to any commands that are running.
	Push(message []byte)
	// Flush starts to send what Push has queued.
	Flush()
	Kill()
}

// An Engine is what all the clients of one store share.
type Engine struct {
	store   *store.Store
	host    Host
	group   replication.Group // the host again, or nil on a lone server
	cluster slots.Cluster     // nil without cluster-enabled
	catalog *catalog
	started time.Time
	sweeper *store.Sweeper

	replica replication.Replica // the host again, or nil if it cannot follow a primary
	access  atomic.Uint32       // a replication.Access

	users       *acl.Directory
	refusals    acl.Log
	monitors    monitor.Feed
	logger      zerolog.Logger
	loginLogger zerolog.Logger // drops lines past a rate, since anyone can cause them

	watches watch.Registry
	tracker *tracking.Tracker
	dumps   dump.Scanner
	values  *dump.Family // of every type
	scripts scripts

	failover      failoverState
	pause         atomic.Pointer[pause] // nil unless clients are paused, or were until lately
	openSnapshots atomic.Int32

	slowLog       stats.SlowLog
	totals        stats.Totals
	countsAtReset atomic.Pointer[infoCounts] // nil until the first CONFIG RESETSTAT

	lastID   atomic.Uint64
	mu       sync.Mutex // guards sessions
	sessions map[uint64]*Session
}

// NewEngine returns an Engine, which observes s from now on.
func NewEngine(s *store.Store, host Host) *Engine {
	e := &Engine{
		store: s, host: host, catalog: newCatalog(), started: time.Now(), sweeper: s.NewSweeper(),
		values: dump.Any(Types()), sessions: map[uint64]*Session{},
	}
	e.replica, _ = host.(replication.Replica)
	e.group, _ = host.(replication.Group)
	if e.group != nil {
		e.catalog.addFamily(sentinelFamily())
	}
	if h, ok := host.(clusterHost); ok {
		e.cluster = h.Cluster()
	}
	if e.cluster != nil {
		e.catalog.enableCluster()
	} else {
		e.catalog.addFamily(noClusterFamily())
	}
	e.tracker = tracking.New(e.trackerLimit)
	e.dumps.Limit = e.dumpsLimit
	e.openUsers()
	s.SetObserver(observer{e})
	return e
}

// uptime reads the monotonic clock alone, which is half the cost of time.Now.
func (e *Engine) uptime() time.Duration { return time.Since(e.started) }

// Sweep deletes expired keys and rotates window filters. One goroutine should
// call it several times a second, and commit the position that it returns.
func (e *Engine) Sweep() (position uint64) {
	if e.currentPause() != nil {
		return 0 // a pause leaves the data as it is
	}
	defer e.tracker.Deliver()
	return e.sweeper.Sweep()
}

// clients returns the open sessions that have not been killed, oldest first.
func (e *Engine) clients() []*Session {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.SortedFunc(maps.Values(e.sessions), func(a, b *Session) int { return cmp.Compare(a.id, b.id) })
}

// observer passes the store's changes on to watches and tracking clients.
type observer struct{ *Engine }

func (o observer) Changed(db int, key string, origin uint64) {
	o.watches.Changed(db, key)
	o.tracker.Changed(key, origin)
}

func (o observer) Flushed(db int) {
	o.watches.Flushed(db)
	o.tracker.Flushed()
}
