package commands

import (
	"io"
	"sync"
	"time"

	"winnow/commands/internal/tracking"
	"winnow/commands/internal/watch"
	"winnow/internal/config"
	"winnow/internal/replication"
	"winnow/internal/resp"
	"winnow/internal/sentinel"
)

// guestMaxReplies is how much a client that has not authenticated may leave unread.
const guestMaxReplies = 64 << 10

// A Session is the state of one client. One Runner at a time works on it.
type Session struct {
	engine *Engine
	conn   Conn
	afford func(bytes int) bool // conn.Afford, kept because taking a method's value allocates
	id     uint64
	opened time.Duration // as Engine.uptime

	parser   resp.Parser
	multi    *transaction // nil outside MULTI
	ended    *transaction // an empty one for the next MULTI, or nil
	watch    watch.Watch
	tracking *tracking.Client // nil while tracking is off
	caching  bool             // CLIENT CACHING applies to the next command
	replies  replyMode
	runs     runCount
	snapshot io.ReadCloser // that SNAPSHOT OPEN has opened, or nil
	clientView
	identity
	routing

	subscriber *sentinel.Subscriber // nil unless it has a subscription
	redisSizes *config.Config       // nil unless it replays Redis: see ReplayRedis

	mu        sync.Mutex // guards published
	published clientView // as of the end of the last run
}

// A clientView is the part of a session that other clients can list.
type clientView struct {
	name, libName, libVersion string
	db                        int
	v3, tracked               bool
	queued, watched           int // queued is -1 outside MULTI
	channels, patterns        int // that it has subscribed to
	monitoring                bool
	noEvict, noTouch          bool
	last                      *command
	lastAt                    time.Duration
}

// Open starts a session for a new connection.
func (e *Engine) Open(conn Conn) *Session {
	s := &Session{engine: e, conn: conn, afford: conn.Afford, id: e.lastID.Add(1), opened: e.uptime()}
	if router, ok := conn.(replication.Router); ok {
		s.router = router
		s.fromMember = router.FromMember()
	}
	s.signOut()
	s.publish(s.opened)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sessions[s.id] = s
	return s
}

// Close ends a session that no Runner is working on.
func (s *Session) Close() {
	s.reset()
	s.unlist()
}

// unlist takes the session out of the engine's clients, and reports whether it was still among them.
func (s *Session) unlist() bool {
	s.engine.mu.Lock()
	defer s.engine.mu.Unlock()
	_, listed := s.engine.sessions[s.id]
	delete(s.engine.sessions, s.id)
	return listed
}

func (s *Session) reset() {
	s.endTransaction()
	s.stopTracking()
	s.endSubscriptions()
	s.name = ""
	s.db = 0
	s.v3 = false
	s.replies = repliesOn
	s.noEvict = false
	s.noTouch = false
	s.closeSnapshot()
	s.stopMonitor()
}

// MaxReplies returns how many bytes of replies the client may leave unread.
func (s *Session) MaxReplies() int64 {
	if s.guest() {
		return guestMaxReplies
	}
	return resp.MaxReplies
}

// Held returns the bytes that the session holds for the client's transaction and subscriptions.
func (s *Session) Held() int64 {
	held := s.watch.Bytes()
	if s.multi != nil {
		held += s.multi.bytes()
	}
	if s.subscriber != nil {
		held += s.subscriber.Bytes()
	}
	return held
}

// publish copies the state that other clients can list to where they may read it.
func (s *Session) publish(now time.Duration) {
	s.lastAt = now
	s.tracked = s.tracking != nil
	s.watched = s.watch.Len()
	s.queued = -1
	if s.multi != nil {
		s.queued = s.multi.count
	}
	s.mu.Lock()
	s.published = s.clientView
	s.mu.Unlock()
}

func (s *Session) view() clientView {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.published
}
