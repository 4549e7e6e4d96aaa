package dump

import (
	"container/list"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxSessions bounds the dumps in progress, and likewise those that are
	// remembered after their end in case the last step is repeated.
	maxSessions = 4096
	// maxHeld bounds their bytes, copies aside: a key's name can be huge.
	maxHeld = 160 << 20
	// frozenBytes is about what a slab.Frozen takes before any write.
	frozenBytes = 256
	idleMs      = 10 * 60 * 1000
	// A filter of up to maxCopy bytes is copied, while all copies fit in maxCopies.
	maxCopy, maxCopies = 256 << 10, 64 << 20
)

// A Scanner follows the dumps in progress. The zero Scanner is ready, and safe for concurrent use.
//
// A dump is a series of steps, one for each SCANDUMP. A step runs under its key's
// read lock, and the filter may change between two steps. Steps may run at the
// same time, even those of one dump, since a client may repeat a step on another
// connection.
//
//  1. The first step encodes the header and chooses a source: a copy of a small
//     value, or else its frozen or live tables. For live ones, unless the value is value.Monotone
//     or value.Blocked, it also starts a Watch on the key. Then open registers the session.
//  2. A later step calls resume, which finds the session and returns its source
//     by value. The step reads its piece from that source without holding mu,
//     and then calls advance.
//  3. The step that reaches the end calls finish, which releases the source but
//     remembers the session, so that this step too can be repeated. A step that
//     fails calls abandon.
//
// mu guards the Scanner's fields, and those of a session that are marked so. The
// order of locks is the key's lock, then mu, then any lock that Watch.Stop takes.
// No table is read while mu is held.
//
// The limits or the timer may forget a session while one of its steps is reading.
// That is safe: a source never changes, copies live until the step drops them,
// and the key's lock keeps live tables in place. A stopped Watch reports a
// change, so such a step can fail but cannot return bytes that were not watched.
//
// A dump that completes holds every item that the filter held at its first step.
// One that is read from live tables with no Watch may hold later items too.
type Scanner struct {
	// Limit, if set, returns how many bytes the sessions may take: half for copies, and half for the rest.
	Limit func() int64

	bytes atomic.Int64 // copied + held, for readers without mu

	mu             sync.Mutex
	byKey          map[Key][]*session
	running, ended list.List   // of sessions, the longest idle first
	copied         int64       // the bytes of all sessions' copies
	held           int64       // the sum of all sessions' held
	timer          *time.Timer // forgets every session once no step has come for idleMs
}

// A session is one dump.
type session struct {
	key  Key
	id   id
	tag  int64 // what its iterators share; 0 in RedisBloom's format
	size int64 // of the body
	held int64 // the bytes of its name, here and in a watch, and of its lists of tables

	// The Scanner's lock guards these.
	source     source        // zero once the dump has ended
	client     uint64        // that took the last step
	last, next int64         // the iterators of the last step and its answer
	used       int64         // the time of the last step
	element    *list.Element // nil once it is forgotten
}

func (s *session) ended() bool { return s.source.layout == nil }

func (sc *Scanner) mayCopy(size int64) bool {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	return size <= maxCopy && sc.copied+size <= sc.share(maxCopies)
}

// share returns half of the limit, up to most.
func (sc *Scanner) share(most int64) int64 {
	if sc.Limit == nil {
		return most
	}
	return min(sc.Limit()/2, most)
}

// Bytes returns the memory that the sessions hold.
func (sc *Scanner) Bytes() int64 { return sc.bytes.Load() }

// count adds to copied and held. The caller holds mu.
func (sc *Scanner) count(copied, held int64) {
	sc.copied += copied
	sc.held += held
	sc.bytes.Store(sc.copied + sc.held)
}

// open registers a new session. In RedisBloom's format an iterator names no dump,
// so open forgets the same client's earlier dumps of another state of the key:
// their steps could not be told from those of the new one.
func (sc *Scanner) open(s *session, now int64) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	for _, old := range slices.Clone(sc.byKey[s.key]) {
		if !old.own() && old.client == s.client && !old.source.interchangeable(s.source) {
			sc.forget(old)
		}
	}
	if sc.byKey == nil {
		sc.byKey = map[Key][]*session{}
	}
	if s.source.copies != nil {
		sc.count(s.size, 0)
	}
	s.held = 2*int64(len(s.key.Name)) + 32*int64(len(s.source.layout)) + 8*int64(len(s.source.blockWords)) + frozenBytes*int64(len(s.source.frozen))
	sc.count(0, s.held)
	sc.byKey[s.key] = append(sc.byKey[s.key], s)
	s.used = now
	s.element = sc.running.PushBack(s)
	sc.trim(now)
}

// resume returns the session that a step belongs to, and its source.
func (sc *Scanner) resume(step Step) (*session, source, error) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	sc.trim(step.Now)
	s, err := choose(sc.byKey[step.Key], step)
	if err != nil {
		return nil, source{}, err
	}
	s.client = step.Client
	s.used = step.Now
	sc.listOf(s).MoveToBack(s.element)
	return s, s.source, nil
}

// choose prefers a dump that has not ended, and then the client's own. It
// refuses to guess between different states of the filter.
func choose(sessions []*session, step Step) (*session, error) {
	awaiting := only(sessions, func(s *session) bool { return s.awaits(step.Iterator, false) })
	if len(awaiting) == 0 {
		return nil, errUnknown
	}
	likely := preferring(awaiting, func(s *session) bool { return !s.ended() })
	likely = preferring(likely, func(s *session) bool { return s.client == step.Client })
	same := func(s *session) bool { return s.source.interchangeable(likely[0].source) }
	if len(only(likely, same)) < len(likely) {
		return nil, errInDoubt
	}
	// Clients that share connections may be served from each other's sessions if
	// those are interchangeable. Prefer one for which this step is the next and not
	// a repeat, so that every client's step moves some session forward.
	return preferring(only(awaiting, same), func(s *session) bool { return s.awaits(step.Iterator, true) })[0], nil
}

func only(sessions []*session, keep func(*session) bool) []*session {
	return slices.DeleteFunc(slices.Clone(sessions), func(s *session) bool { return !keep(s) })
}

func preferring(sessions []*session, better func(*session) bool) []*session {
	if some := only(sessions, better); len(some) > 0 {
		return some
	}
	return sessions
}

func (sc *Scanner) advance(s *session, last, next int64) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	s.last = last
	s.next = next
}

func (sc *Scanner) finish(s *session) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if s.element != nil {
		sc.release(s)
		s.element = sc.ended.PushBack(s)
	}
}

// abandon forgets a dump that has failed, so that it puts no later one in doubt.
func (sc *Scanner) abandon(s *session) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	if s.element != nil {
		sc.forget(s)
	}
}

func (sc *Scanner) listOf(s *session) *list.List {
	if s.ended() {
		return &sc.ended
	}
	return &sc.running
}

func (sc *Scanner) release(s *session) {
	sc.listOf(s).Remove(s.element)
	if s.source.copies != nil {
		sc.count(-s.size, 0)
	}
	s.source.release()
	s.source = source{}
	s.element = nil
}

func (sc *Scanner) forget(s *session) {
	sc.release(s)
	sc.count(0, -s.held)
	sc.byKey[s.key] = slices.DeleteFunc(sc.byKey[s.key], func(other *session) bool { return other == s })
	if len(sc.byKey[s.key]) == 0 {
		delete(sc.byKey, s.key)
	}
}

func (sc *Scanner) trim(now int64) {
	allowed := sc.share(maxHeld)
	sc.forgetWhile(func(s *session, count int) bool {
		// A lone session stays, so that any key whose name a client can send can be dumped.
		tooLarge := sc.held > allowed && sc.held > s.held
		return count > maxSessions || tooLarge || now-s.used > idleMs
	})
	if sc.timer == nil {
		sc.timer = time.AfterFunc(idleMs*time.Millisecond, sc.forgetAll)
	}
	sc.timer.Reset(idleMs * time.Millisecond)
}

func (sc *Scanner) forgetAll() {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	sc.forgetWhile(func(*session, int) bool { return true })
}

// forgetWhile goes through the ended sessions and then the others, the longest idle first.
func (sc *Scanner) forgetWhile(excess func(s *session, count int) bool) {
	for _, l := range []*list.List{&sc.ended, &sc.running} {
		for l.Len() > 0 && excess(l.Front().Value.(*session), l.Len()) {
			sc.forget(l.Front().Value.(*session))
		}
	}
}
