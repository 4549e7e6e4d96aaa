// Package tracking tells clients when keys that they may have cached change,
// as CLIENT TRACKING asks. Like Redis, it goes by a key's name alone, whatever the database.
//
// # Protocol
//
//  1. A client reads a key, and Remember notes it while the key's lock is still
//     held. So every change comes either before the read or after the note. A
//     broadcast client needs no notes: it hears of every key with its prefixes.
//  2. A writer calls Changed or Flushed under the store's write locks. They only
//     queue the names of keys, and forget the notes that those make stale.
//  3. After each command, a tracking client takes what it has caused itself with
//     TakeOwn, and puts that among its replies.
//  4. At the end of its run, with no lock of the store, the writer calls Deliver.
//     It turns everything that is queued, by anyone, into messages and starts to
//     send them. If another goroutine is delivering, it waits for that one.
//
// The writer is answered only after step 4, so the invalidations for a change
// are on their way before the change is acknowledged. A connection sends them
// behind the replies that it is working on, so an invalidation never overtakes
// the stale answer that it is about.
//
// An invalidation too many costs a client a read, while one too few leaves it
// with a wrong answer. So whenever a bound on memory is reached, the tracker
// invalidates more: it forgets noted keys, or replaces a list of keys by the one
// short message that invalidates everything.
//
// # Locks
//
// The order is the store's locks, then sendMu, then mu. sendMu is held for a
// whole delivery, and connections are called under it alone. mu is held only to
// note and to queue, so a slow delivery does not hold up a key.
package tracking

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// About what the tracker's structures cost, beside the names of keys.
const (
	notedKeyOverhead  = 96
	readerOverhead    = 8
	queuedKeyOverhead = 32
)

// nobody is the author of a change that no client made. Clients' IDs start at 1.
const nobody = 0

// A Conn carries a client's messages. None of its methods waits.
type Conn interface {
	// Buffered returns the bytes of requests, and of unread replies, that it holds.
	Buffered() (in, out int64)
	// Push queues a message, behind the replies to any commands that are running.
	Push(message []byte)
	// Flush starts to send what Push has queued.
	Flush()
}

// Options are those of CLIENT TRACKING.
type Options struct {
	Broadcast, OptIn, OptOut, NoLoop bool
	Prefixes                         []string // of the keys that a broadcast client hears of
}

// A Client is a connection that has tracking on.
type Client struct {
	id   uint64
	conn Conn
	// mayHearOf reports whether a broadcast may name a key to the client. It takes no lock.
	mayHearOf func(key string) bool
	// options change only on the client's goroutine, with sendMu and mu both held.
	options Options
	// own is what the client's running command has caused. Only its goroutine uses it.
	own keyList
	// queued is what others have caused. It is guarded by mu, and is empty
	// exactly when the client is not in Tracker.waiting.
	queued keyList
}

// NewClient returns a client that hears nothing until Tracker.Start.
func NewClient(id uint64, conn Conn, mayHearOf func(key string) bool) *Client {
	return &Client{id: id, conn: conn, mayHearOf: mayHearOf}
}

// Options returns the client's options. Only its own goroutine may ask.
func (c *Client) Options() *Options { return &c.options }

// hearsOf reports whether a key is for a broadcast client.
func (c *Client) hearsOf(key string) bool {
	hasPrefix := slices.ContainsFunc(c.options.Prefixes, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
	return hasPrefix && c.mayHearOf(key)
}

// A keyList is the keys that one client has yet to be told of.
type keyList struct {
	keys  []string
	bytes int
	all   bool // everything is invalid, so keys is not kept
}

func (l *keyList) empty() bool { return !l.all && len(l.keys) == 0 }

// add appends a key. A list that would pass limit bytes stands for all keys instead.
func (l *keyList) add(key string, limit int) {
	if l.all {
		return
	}
	l.keys = append(l.keys, key)
	l.bytes += queuedKeyOverhead + len(key)
	if l.bytes > limit {
		*l = keyList{all: true}
	}
}

// A change is a key that broadcast clients have yet to be told of.
type change struct {
	key    string
	author uint64
}

// A Tracker knows which clients may have cached which keys.
type Tracker struct {
	// limit returns how many bytes the notes may take. It also bounds a list of
	// queued keys, and the messages of one delivery.
	limit func() int

	count   atomic.Int64 // of clients, so that a change takes no lock when there are none
	pending atomic.Bool  // something is queued, or is being delivered

	sendMu sync.Mutex
	mu     sync.Mutex

	// These change with both locks held, and may be read with either.
	clients    map[uint64]*Client
	broadcasts []*Client

	// These are guarded by mu.
	readers     map[string][]uint64 // the notes: for each key, the sorted IDs of clients, some of which may have gone
	readerBytes atomic.Int64        // may be read without mu
	waiting     []*Client           // those with something queued
	changes     []change            // one list for all broadcast clients
	changeBytes int
}

// New returns a Tracker whose memory follows limit, which is in bytes and may change at any time.
func New(limit func() int) *Tracker {
	return &Tracker{limit: limit, clients: map[uint64]*Client{}, readers: map[string][]uint64{}}
}

// Clients returns how many clients have tracking on.
func (t *Tracker) Clients() int64 { return t.count.Load() }

// Bytes returns the memory that the notes take.
func (t *Tracker) Bytes() int64 { return t.readerBytes.Load() }

// Keys returns how many keys are noted.
func (t *Tracker) Keys() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.readers)
}

// Start turns a client's tracking on, or changes its options. Broadcast must stay as it was.
func (t *Tracker) Start(c *Client, options Options) {
	t.sendMu.Lock()
	defer t.sendMu.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	c.options = options
	if options.Broadcast && t.clients[c.id] == nil {
		t.broadcasts = append(t.broadcasts, c)
	}
	t.clients[c.id] = c
	t.count.Store(int64(len(t.clients)))
}

// Stop turns a client's tracking off. Once it returns, nothing more is pushed to the client.
func (t *Tracker) Stop(c *Client) {
	t.sendMu.Lock()
	defer t.sendMu.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	isClient := func(other *Client) bool { return other == c }
	t.broadcasts = slices.DeleteFunc(t.broadcasts, isClient)
	t.waiting = slices.DeleteFunc(t.waiting, isClient)
	delete(t.clients, c.id)
	if len(t.clients) == 0 {
		t.forgetReaders()
	}
	t.count.Store(int64(len(t.clients)))
}

func (t *Tracker) forgetReaders() {
	t.readers = map[string][]uint64{}
	t.readerBytes.Store(0)
}

// Remember notes that a client has read a key. The caller holds the key's lock.
func (t *Tracker) Remember(c *Client, key []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	ids := t.readers[string(key)]
	i, found := slices.BinarySearch(ids, c.id)
	if found {
		return
	}
	t.readerBytes.Add(readerOverhead)
	if ids == nil {
		t.readerBytes.Add(int64(notedKeyOverhead + len(key)))
	}
	t.readers[string(key)] = slices.Insert(ids, i, c.id)
	for t.Bytes() > int64(t.limit()) {
		for victim := range t.readers { // a map's order is random
			t.queueForReaders(victim, nobody)
			break
		}
	}
}

// Changed queues the invalidations for a key. The caller holds the key's write
// lock. author is the ID of the client on whose goroutine it runs, or 0.
func (t *Tracker) Changed(key string, author uint64) {
	if t.count.Load() == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queueForReaders(key, author)
	if len(t.broadcasts) > 0 {
		t.queueBroadcast(key, author)
	}
}

// Flushed queues the invalidation of everything, for every client. The caller holds every write lock.
func (t *Tracker) Flushed() {
	if t.count.Load() == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.forgetReaders()
	for _, c := range t.clients {
		*t.queueOf(c) = keyList{all: true}
	}
}

// InvalidateAll queues the invalidation of everything for one client, if it takes broadcasts.
// Any other client hears of every key that it has read, whatever becomes of its rights.
func (t *Tracker) InvalidateAll(id uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.clients[id]; c != nil && c.options.Broadcast {
		*t.queueOf(c) = keyList{all: true}
	}
}

// queueOf returns a client's queue, which the caller must not leave empty. The caller holds mu.
func (t *Tracker) queueOf(c *Client) *keyList {
	if c.queued.empty() {
		t.waiting = append(t.waiting, c)
		t.pending.Store(true)
	}
	return &c.queued
}

// queueForReaders queues a key for the clients that have read it, and forgets that they have. The caller holds mu.
func (t *Tracker) queueForReaders(key string, author uint64) {
	ids := t.readers[key]
	if ids == nil {
		return
	}
	delete(t.readers, key)
	t.readerBytes.Add(-int64(notedKeyOverhead + len(key) + readerOverhead*len(ids)))
	limit := t.limit()
	for _, id := range ids {
		c := t.clients[id]
		switch {
		case c == nil || c.options.Broadcast:
			// It has turned tracking off since it read the key.
		case id != author:
			t.queueOf(c).add(key, limit/len(ids))
		case !c.options.NoLoop:
			c.own.add(key, limit)
		}
	}
}

// queueBroadcast queues a key once, however many broadcast clients will hear of it. The caller holds mu.
func (t *Tracker) queueBroadcast(key string, author uint64) {
	limit := t.limit()
	if c := t.clients[author]; c != nil && !c.options.NoLoop && c.hearsOf(key) {
		c.own.add(key, limit)
	}
	wanted := slices.ContainsFunc(t.broadcasts, func(c *Client) bool { return c.id != author && c.hearsOf(key) })
	if !wanted {
		return
	}
	t.changes = append(t.changes, change{key, author})
	t.changeBytes += queuedKeyOverhead + len(key)
	t.pending.Store(true)
	if t.changeBytes <= limit {
		return
	}
	t.changes = nil
	t.changeBytes = 0
	for _, c := range t.broadcasts {
		*t.queueOf(c) = keyList{all: true}
	}
}
