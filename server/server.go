// Package server runs winnow inside a Go program.
//
// It is the one package meant for other programs: the winnow command is a thin
// wrapper around Start and Close.
package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/commands"
	"winnow/internal/acl"
	"winnow/internal/config"
	"winnow/internal/sentinel"
	"winnow/internal/version"
	"winnow/internal/vfs"
	"winnow/persistence"
	"winnow/server/internal/cluster"
	"winnow/server/internal/group"
	"winnow/server/internal/replica"
	"winnow/store"
)

// Options say how to run a server.
type Options struct {
	// Settings are keys and values as in config.yaml, such as "dir" and
	// "maxmemory". The rest take their defaults: no file or variable is read.
	Settings map[string]string
	// Addr, if set, is the TCP address to listen on in place of the settings bind
	// and port. "127.0.0.1:0" picks a free port, which Server.Addr then tells.
	Addr string
	// Log receives the server's log. If it is nil, there is none.
	Log io.Writer
}

// A Server is a running winnow.
type Server struct {
	environment
	config atomic.Pointer[config.Config]
	// These locks are taken in this order.
	reloadMu  sync.Mutex     // held while the settings' files are read again; guards given
	loggingMu sync.Mutex     // held while the log is turned on or off
	configMu  sync.Mutex     // held while config is replaced
	given     *config.Config // the settings as they were last given, without what CONFIG SET has changed

	logger  zerolog.Logger
	started time.Time
	loading atomic.Bool

	store  *store.Store
	engine *commands.Engine
	users  *acl.Directory

	// files is one of keeper and member, and the other is nil.
	files      dataFiles
	dir        vfs.Dir
	keeper     *persistence.Keeper
	member     *group.Member
	follower   *replica.Follower // nil on a member
	groupClock *group.Clock      // nil on a lone server
	events     sentinel.Hub

	cluster *cluster.Node // nil without cluster-enabled
	// lacksClusterMode says that this member has no such node, though its group is part of a cluster.
	lacksClusterMode atomic.Bool

	listeners    []listener
	certificates atomic.Pointer[certificates] // nil unless tls-port is set
	clients      clients
	loops        loops
	workers      sync.Pool
	traffic      traffic
	monitor      monitor
	gate         gate

	background sync.WaitGroup
	sorting    sync.WaitGroup // goroutines that serve other members, or connections that may turn out to be theirs
	stopOnce   sync.Once
	lifetime   context.Context // cancelled when the server begins to stop
	beginStop  context.CancelFunc
	stopping   <-chan struct{} // lifetime.Done
	done       chan struct{}
	stopErr    error
}

// An environment is what tests replace.
type environment struct {
	now     func() int64 // Unix milliseconds
	openDir func(path string) (vfs.Dir, error)
	dial    func(ctx context.Context, address string) (net.Conn, error) // to another member, or to a primary
	noLoops bool                                                        // serve every connection as a stream, as systems without epoll do
}

func realEnvironment() environment {
	return environment{
		now:     func() int64 { return time.Now().UnixMilli() },
		openDir: vfs.Make,
		dial: func(ctx context.Context, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		},
	}
}

// Start starts a server, and returns once it has loaded its data and is ready. A
// member of a group is returned sooner, and holds commands while it finds a leader.
func Start(o Options) (*Server, error) { return start(o, realEnvironment()) }

func start(o Options, env environment) (*Server, error) {
	cfg, err := config.Parse(o.Settings)
	if err != nil {
		return nil, err
	}
	s := newServer(cfg, o.Log, env)
	if err := s.loadUsers(); err != nil {
		return nil, err
	}
	if err = s.listen(o.Addr); err == nil {
		err = s.monitor.listen(cfg.MetricsAddr)
	}
	if err == nil {
		err = s.openData()
	}
	if err != nil {
		s.closeListeners()
		s.monitor.close()
		return nil, err
	}
	if err := s.serve(); err != nil {
		return nil, err
	}
	return s, nil
}

// serve loads the data and starts the background work of a server that is listening.
func (s *Server) serve() error {
	s.monitor.serve(s)
	if err := s.load(); err != nil {
		return errors.Join(err, s.stop(false))
	}
	if s.cluster != nil {
		s.cluster.Start(s.dir)
	}
	s.background.Go(s.sweep)
	s.background.Go(s.collectFilterStats)
	if s.certificates.Load() != nil {
		s.background.Go(s.watchCertificates)
	}
	if s.member != nil {
		s.background.Go(s.closePinnedClients)
		s.background.Go(s.publishEvents)
		s.background.Go(func() { s.users.Follow(s.stopping) })
	}
	s.logger.Info().Str("version", version.String()).Strs("listen", s.addresses()).Str("dir", s.config.Load().Dir).
		Int64("keys", s.store.Stats().KeyCount()).Stringer("took", time.Since(s.started).Round(time.Millisecond)).Msg("ready to accept connections")
	return nil
}

func newServer(cfg *config.Config, log io.Writer, env environment) *Server {
	s := &Server{environment: env, logger: zerolog.Nop(), started: time.Now(), done: make(chan struct{})}
	s.lifetime, s.beginStop = context.WithCancel(context.Background())
	s.stopping = s.lifetime.Done()
	s.given = cfg
	s.config.Store(cfg)
	s.loading.Store(true)
	if log != nil {
		s.logger = cfg.Logger(log).Hook(zerolog.HookFunc(func(e *zerolog.Event, level zerolog.Level, _ string) {
			if level < s.config.Load().LogLevel {
				e.Discard()
			}
		}))
	}
	now := env.now
	var commandsHost commands.Host = loneHost{host{s}}
	if cfg.Group.Enabled() {
		s.groupClock = group.NewClock(env.now)
		now = s.groupClock.Now
		commandsHost = memberHost{host{s}}
	}
	s.store = store.New(commands.Types(), now)
	s.store.SetMaxMemory(cfg.MaxMemory)
	s.prepareCluster(cfg)
	s.engine = commands.NewEngine(s.store, commandsHost)
	s.workers.New = func() any { return &worker{runner: s.engine.NewRunner()} }
	return s
}

func (s *Server) openData() error {
	dir, err := s.openDir(s.config.Load().Dir)
	if err != nil {
		return fmt.Errorf("dir: %w", err)
	}
	s.dir = dir
	if s.config.Load().Group.Enabled() {
		s.member = s.newMember(dir)
		s.files = memberFiles{s.member}
	} else {
		s.keeper = persistence.New(dir, s.store, s.config.Load, s.logger)
		s.keeper.Seed = s.importRedis
		s.files = s.keeper
		s.follower = s.newFollower()
	}
	if err := s.loops.start(s); err != nil {
		return errors.Join(err, s.files.Close(false))
	}
	return nil
}

// quickLoad is how long clients are kept waiting before they are told that data is loading.
const quickLoad = 100 * time.Millisecond

func (s *Server) load() error {
	loaded := make(chan struct{})
	s.background.Go(s.runMaintenance)
	s.background.Go(s.manageMemory)
	for _, l := range s.listeners {
		s.background.Go(func() {
			select {
			case <-loaded:
			case <-time.After(quickLoad):
			}
			s.accept(l)
		})
	}
	defer close(loaded)
	s.warnOfNewerRedisData()
	if err := s.files.Load(); err != nil {
		return err
	}
	if err := s.checkClusterData(); err != nil {
		return err
	}
	s.files.Start()
	if err := s.startFollower(); err != nil {
		return err
	}
	s.loading.Store(false)
	if used, limit := s.store.Stats().Used, s.config.Load().MaxMemory; limit > 0 && used > limit {
		s.logger.Warn().Int64("used", used).Int64("maxmemory", limit).Msg("the data is larger than maxmemory: nothing can be created or grow")
	}
	return nil
}

// Addr returns the address of the first listener: plain TCP if there is one, else TLS, else the Unix socket.
func (s *Server) Addr() net.Addr { return s.listeners[0].Addr() }

// Done returns a channel that is closed when the server has stopped, after Close or a client's SHUTDOWN.
func (s *Server) Done() <-chan struct{} { return s.done }

// Close lets running commands finish, saves the data and stops the server. The
// leader of a group hands over first. An error means that some changes could not
// be saved. Later calls return the same.
func (s *Server) Close() error { return s.stop(true) }

func (s *Server) stop(save bool) error {
	s.stopOnce.Do(func() {
		if s.member != nil && s.member.Resign() {
			s.awaitForwarders()
		}
		s.beginStop()
		s.closeListeners()
		s.background.Wait()
		if s.follower != nil {
			s.follower.Close()
		}
		s.gate.close()
		s.loops.stop()
		if s.cluster != nil {
			s.cluster.Wait()
		}
		s.stopErr = s.files.Close(save)
		s.sorting.Wait()
		s.monitor.close() // only now, so that no health check cuts the last snapshot short
		// Connections close last, so whoever waits for that finds the directory free.
		s.loops.close()
		s.clients.closeAll()
		s.store.Close()
		if !s.loading.Load() {
			s.logger.Info().Msg("stopped")
		}
		close(s.done)
	})
	return s.stopErr
}

func (s *Server) isStopping() bool {
	select {
	case <-s.stopping:
		return true
	default:
		return false
	}
}
