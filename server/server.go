// Package server runs winnow inside a Go program.
//
// It is the one package meant for other programs: the winnow command is a thin
// wrapper around Start and Close.
package server

import (
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"winnow/commands"
	"winnow/internal/config"
	"winnow/internal/version"
	"winnow/internal/vfs"
	"winnow/persistence"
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
	config    atomic.Pointer[config.Config]
	configMu  sync.Mutex // held while settings change
	loggingMu sync.Mutex // and, before it, while the log is turned on or off
	logger    zerolog.Logger
	started   time.Time
	loading   atomic.Bool

	store  *store.Store
	keeper *persistence.Keeper
	engine *commands.Engine

	listeners []listener
	clients   clients
	loops     loops
	workers   sync.Pool
	traffic   traffic
	monitor   monitor
	gate      sync.RWMutex // read-locked while a stream runs commands

	background sync.WaitGroup
	stopOnce   sync.Once
	stopping   chan struct{}
	done       chan struct{}
	stopErr    error
}

// An environment is what tests replace.
type environment struct {
	now     func() int64 // Unix milliseconds
	openDir func(path string) (vfs.Dir, error)
	noLoops bool // serve every connection as a stream, as systems without epoll do
}

func realEnvironment() environment {
	return environment{now: func() int64 { return time.Now().UnixMilli() }, openDir: vfs.Make}
}

// Start starts a server, and returns once it has loaded its data and is ready.
func Start(o Options) (*Server, error) { return start(o, realEnvironment()) }

func start(o Options, env environment) (*Server, error) {
	cfg, err := config.Parse(o.Settings)
	if err != nil {
		return nil, err
	}
	s := newServer(cfg, o.Log, env)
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
	s.monitor.serve(s)
	if err := s.load(); err != nil {
		return nil, errors.Join(err, s.stop(false))
	}
	s.keeper.Start()
	s.background.Go(s.sweep)
	s.background.Go(s.collectFilterStats)
	s.logger.Info().Str("version", version.String()).Strs("listen", s.addresses()).Str("dir", cfg.Dir).
		Int64("keys", s.store.Stats().KeyCount()).Stringer("took", time.Since(s.started).Round(time.Millisecond)).Msg("ready to accept connections")
	return s, nil
}

func newServer(cfg *config.Config, log io.Writer, env environment) *Server {
	s := &Server{environment: env, logger: zerolog.Nop(), started: time.Now(), stopping: make(chan struct{}), done: make(chan struct{})}
	s.config.Store(cfg)
	s.loading.Store(true)
	if log != nil {
		s.logger = cfg.Logger(log).Hook(zerolog.HookFunc(func(e *zerolog.Event, level zerolog.Level, _ string) {
			if level < s.config.Load().LogLevel {
				e.Discard()
			}
		}))
	}
	s.store = store.New(commands.Types(), env.now)
	s.store.SetMaxMemory(cfg.MaxMemory)
	s.engine = commands.NewEngine(s.store, host{s})
	s.workers.New = func() any { return &worker{runner: s.engine.NewRunner()} }
	return s
}

func (s *Server) openData() error {
	dir, err := s.openDir(s.config.Load().Dir)
	if err != nil {
		return fmt.Errorf("dir: %w", err)
	}
	s.keeper = persistence.New(dir, s.store, s.config.Load, s.logger)
	if err := s.loops.start(s); err != nil {
		return errors.Join(err, s.keeper.Close(false))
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
	if err := s.keeper.Load(); err != nil {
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

// Close lets running commands finish, saves the data and stops the server. An
// error means that some changes could not be saved. Later calls return the same.
func (s *Server) Close() error { return s.stop(true) }

func (s *Server) stop(save bool) error {
	s.stopOnce.Do(func() {
		close(s.stopping)
		s.closeListeners()
		s.background.Wait()
		s.loops.stop()
		s.gate.Lock()
		s.stopErr = s.keeper.Close(save)
		s.gate.Unlock()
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
