package tracking

import (
	"slices"
	"strings"

	"winnow/internal/resp"
)

// leastAllowance is the size of messages that a client gets however far behind
// it is. Invalidating everything in their place would save next to nothing.
const leastAllowance = 256

// invalidateAll is the message that empties a client's cache.
const invalidateAll = ">2\r\n$10\r\ninvalidate\r\n_\r\n"

// A delivery is what one client is about to be told.
type delivery struct {
	client *Client
	list   keyList
}

// Deliver starts to send all that is queued. The caller holds no lock of the store.
func (t *Tracker) Deliver() {
	if t.pending.Load() {
		t.deliver()
	}
}

func (t *Tracker) deliver() {
	t.sendMu.Lock()
	defer t.sendMu.Unlock()
	deliveries, changes := t.takeQueued()
	slices.SortFunc(changes, func(a, b change) int { return strings.Compare(a.key, b.key) })

	// The recipients share the limit evenly, and what one has left unread counts
	// against its share. So one write cannot fill the memory for clients with
	// copies of its keys, which would get the writer or others disconnected.
	share := t.limit() / max(len(deliveries), 1)
	for _, d := range deliveries {
		_, unread := d.client.conn.Buffered()
		allowance := max(share-int(unread), leastAllowance)
		if d.client.options.Broadcast && !d.list.all {
			d.list = d.client.pick(changes, allowance)
		}
		if !d.list.empty() {
			d.client.conn.Push(d.client.encode(d.list, allowance))
			d.client.conn.Flush()
		}
	}

	// Only now may other writers skip Deliver: until here, they had to wait for this one.
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pending.Store(len(t.waiting) > 0 || len(t.changes) > 0)
}

// takeQueued empties the queues. It returns a delivery for each client that may
// have something to hear, and the changes for the broadcast clients to pick from.
func (t *Tracker) takeQueued() (deliveries []delivery, changes []change) {
	t.mu.Lock()
	defer t.mu.Unlock()
	changes = t.changes
	t.changes = nil
	t.changeBytes = 0
	if len(changes) > 0 {
		for _, c := range t.broadcasts {
			if c.queued.empty() {
				deliveries = append(deliveries, delivery{client: c})
			}
		}
	}
	for _, c := range t.waiting {
		deliveries = append(deliveries, delivery{c, c.queued})
		c.queued = keyList{}
	}
	t.waiting = nil
	return deliveries, changes
}

// pick returns the keys that a broadcast client must hear of, once each. changes
// are sorted by key. The client has already heard of its own, through TakeOwn.
func (c *Client) pick(changes []change, allowance int) (list keyList) {
	for _, ch := range changes {
		repeated := len(list.keys) > 0 && list.keys[len(list.keys)-1] == ch.key
		if ch.author != c.id && !repeated && c.hearsOf(ch.key) {
			list.add(ch.key, allowance)
		}
		if list.all {
			break
		}
	}
	return list
}

// TakeOwn returns the messages for what the client's last command has changed, or nil.
// Only the client's goroutine may call it.
func (t *Tracker) TakeOwn(c *Client) []byte {
	if c.own.empty() {
		return nil
	}
	list := c.own
	c.own = keyList{}
	if c.options.Broadcast {
		slices.Sort(list.keys)
		list.keys = slices.Compact(list.keys)
	}
	return c.encode(list, t.limit())
}

// encode returns the messages for a list that is not empty. As in Redis, a
// broadcast client gets one for all the keys, and any other client one for each.
// If they would pass allowance bytes, it returns the message that invalidates everything.
func (c *Client) encode(list keyList, allowance int) []byte {
	keysInMessage := 1
	if c.options.Broadcast {
		keysInMessage = max(len(list.keys), 1)
	}
	w := resp.Writer{V3: true}
	for keys := range slices.Chunk(list.keys, keysInMessage) {
		w.Push(2)
		w.String("invalidate")
		w.Array(len(keys))
		for _, key := range keys {
			w.String(key)
		}
		if len(w.Buf) > allowance {
			return []byte(invalidateAll)
		}
	}
	if list.all {
		return []byte(invalidateAll)
	}
	return w.Buf
}
