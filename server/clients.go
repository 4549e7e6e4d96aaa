package server

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// clients are the open connections, and the bytes that they hold together.
type clients struct {
	buffered    atomic.Int64
	peak        atomic.Int64 // of buffered, since maintenance last looked
	turningAway atomic.Int32
	unsorted    atomic.Int32 // see sortConnection
	open        sync.WaitGroup

	mu    sync.Mutex
	count int // with the places that are reserved
	all   map[*conn]struct{}
}

// reserve keeps a place for a connection, unless there are limit already.
func (cs *clients) reserve(limit int) bool {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.count >= limit {
		return false
	}
	cs.count++
	return true
}

// unreserve gives up a place that no connection has taken.
func (cs *clients) unreserve() {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.count--
}

func (cs *clients) add(c *conn) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.all == nil {
		cs.all = map[*conn]struct{}{}
	}
	cs.all[c] = struct{}{}
	cs.open.Add(1)
}

func (cs *clients) remove(c *conn) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	delete(cs.all, c)
	cs.count--
	cs.open.Done()
}

func (cs *clients) list() []*conn {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	return slices.Collect(maps.Keys(cs.all))
}

func (cs *clients) charge(delta int64) {
	if total := cs.buffered.Add(delta); total > cs.peak.Load() {
		cs.peak.Store(total)
	}
}

// closeAll gives replies that are still queued a moment to leave.
func (cs *clients) closeAll() {
	deadline := time.Now().Add(time.Second)
	for _, c := range cs.list() {
		for c.outBytes.Load() > 0 && time.Now().Before(deadline) {
			time.Sleep(time.Millisecond)
		}
		c.Kill()
	}
	cs.open.Wait()
}

// leastClientMemory keeps a mistaken setting from locking everyone out.
const leastClientMemory = 128 << 10

const overBudget = "clients' buffers have passed maxmemory-clients, and its are the largest"

// makeRoom brings the clients' buffers within their limit by closing the
// connections that hold the most. It reports false if self must be the next to go.
func (s *Server) makeRoom(self *conn) bool {
	limit := s.config.Load().MaxMemoryClients
	if limit == 0 {
		return true
	}
	limit = max(limit, leastClientMemory)
	limit -= min(s.engine.SharedBytes(), limit/8*5) // they are more only until they follow a lowered limit
	if s.clients.buffered.Load() <= limit {
		return true
	}
	holders, total := s.clients.holders()
	for _, h := range holders {
		if total <= limit {
			break
		}
		if h.conn == self {
			return false
		}
		h.conn.evict(overBudget)
		total -= h.bytes
	}
	return true
}

type holder struct {
	conn   *conn
	bytes  int64
	spared bool // by CLIENT NO-EVICT, for as long as another can go
}

// holders returns the live connections that hold memory, in the order in which to close them.
func (cs *clients) holders() (holders []holder, total int64) {
	for _, c := range cs.list() {
		if in, out := c.Buffered(); in+out > 0 && !c.killed.Load() {
			holders = append(holders, holder{c, in + out, c.session.NoEvict()})
			total += in + out
		}
	}
	slices.SortFunc(holders, func(a, b holder) int {
		switch {
		case a.spared == b.spared:
			return cmp.Compare(b.bytes, a.bytes)
		case a.spared:
			return +1
		}
		return -1
	})
	return holders, total
}
