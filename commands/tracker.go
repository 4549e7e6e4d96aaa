package commands

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"winnow/internal/resp"
)

const (
	// maxTrackedBytes bounds the table of tracked keys. Past it, keys are
	// invalidated to make room, which costs their clients a read and nothing else.
	maxTrackedBytes    = 64 << 20
	trackedKeyOverhead = 96
)

// tracking is one client's CLIENT TRACKING. Its options never change.
type tracking struct {
	id   uint64
	conn Conn
	trackingOptions
	// own holds the messages that the client's running command has caused. Only its runner uses it.
	own    []byte
	listed bool // it is in the tracker's unsent
}

type trackingOptions struct {
	broadcast, optIn, optOut, noLoop bool
	prefixes                         []string
}

// A tracker knows which clients may have cached which keys. As in Redis, it
// goes by name alone, whatever the database.
type tracker struct {
	count   atomic.Int64 // of clients, so that a change takes no lock when there are none
	pending atomic.Bool  // something is unsent, or being sent

	sendMu sync.Mutex

	mu         sync.Mutex
	clients    map[uint64]*tracking
	broadcasts []*tracking
	keys       map[string][]uint64 // the sorted ids of clients, some of which may have gone
	bytes      int
	unsent     []*tracking
}

func (t *tracker) add(client *tracking) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.clients == nil {
		t.clients, t.keys = map[uint64]*tracking{}, map[string][]uint64{}
	}
	t.broadcasts = slices.DeleteFunc(t.broadcasts, func(b *tracking) bool { return b.id == client.id })
	t.clients[client.id] = client
	if client.broadcast {
		t.broadcasts = append(t.broadcasts, client)
	}
	t.count.Store(int64(len(t.clients)))
}

func (t *tracker) remove(client *tracking) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.broadcasts = slices.DeleteFunc(t.broadcasts, func(b *tracking) bool { return b == client })
	delete(t.clients, client.id)
	if len(t.clients) == 0 {
		t.clients, t.keys, t.bytes = nil, nil, 0
	}
	t.count.Store(int64(len(t.clients)))
}

// remember needs the key's lock, so that no change falls between the read and this.
func (t *tracker) remember(id uint64, key []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	ids := t.keys[string(key)]
	i, found := slices.BinarySearch(ids, id)
	if found {
		return
	}
	t.bytes += 8
	if ids == nil {
		t.bytes += trackedKeyOverhead + len(key)
	}
	t.keys[string(key)] = slices.Insert(ids, i, id)
	for t.bytes > maxTrackedBytes {
		for victim := range t.keys { // a map's order is random
			t.invalidate(victim, 0)
			break
		}
	}
}

func (t *tracker) changed(key string, origin uint64) {
	if t.count.Load() == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.invalidate(key, origin)
	for _, client := range t.broadcasts {
		if slices.ContainsFunc(client.prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) }) {
			t.tell(client, invalidation(key), origin)
		}
	}
}

func (t *tracker) invalidate(key string, origin uint64) {
	ids := t.keys[key]
	if ids == nil {
		return
	}
	delete(t.keys, key)
	t.bytes -= trackedKeyOverhead + len(key) + 8*len(ids)
	message := invalidation(key)
	for _, id := range ids {
		if client := t.clients[id]; client != nil && !client.broadcast {
			t.tell(client, message, origin)
		}
	}
}

func (t *tracker) flushed() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.clients == nil {
		return
	}
	t.keys, t.bytes = map[string][]uint64{}, 0
	message := invalidation()
	for _, client := range t.clients {
		t.tell(client, message, 0)
	}
}

// invalidation returns the message for some keys, or with none for all.
func invalidation(keys ...string) []byte {
	w := resp.Writer{V3: true}
	w.Push(2)
	w.String("invalidate")
	if keys == nil {
		w.Null()
		return w.Buf
	}
	writeStrings(&w, keys)
	return w.Buf
}

func (t *tracker) tell(client *tracking, message []byte, origin uint64) {
	if client.id == origin {
		if !client.noLoop {
			client.own = append(client.own, message...)
		}
		return
	}
	client.conn.Push(message)
	if !client.listed {
		client.listed, t.unsent = true, append(t.unsent, client)
		t.pending.Store(true)
	}
}

// deliver sends what is queued. A writer calls it between unlocking and
// answering, so the invalidations are on their way before its change is acknowledged.
func (t *tracker) deliver() {
	if !t.pending.Load() {
		return
	}
	t.sendMu.Lock()
	defer t.sendMu.Unlock()
	t.mu.Lock()
	clients := t.unsent
	for _, client := range clients {
		client.listed = false
	}
	t.unsent = nil
	t.mu.Unlock()

	for _, client := range clients {
		client.conn.Flush()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pending.Store(len(t.unsent) > 0)
}

func (t *tracker) keyCount() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.keys)
}
