package sentinel

import (
	"maps"
	"slices"
	"sync"

	"winnow/internal/glob"
	"winnow/internal/resp"
)

// A Hub passes events to subscribers. The zero Hub is ready for use.
//
// A Subscriber belongs to whoever serves its client, who alone changes it and may
// read it without a lock. mu guards those changes and the set of subscribers, and
// Publish holds it throughout. So once a change has returned, no further message
// is queued by the state from before it. Under mu only the client's own locks are
// taken, and nothing waits.
type Hub struct {
	mu          sync.Mutex
	subscribers map[*Subscriber]struct{}
}

// A Client is a subscriber's connection. Its methods never wait.
type Client interface {
	Push(message []byte)
	Flush()
}

// A Kind says whether a subscription is to one channel or to a pattern.
type Kind int

// The kinds of subscription.
const (
	Channel Kind = iota
	Pattern
)

// A Subscriber is the subscriptions of one client.
type Subscriber struct {
	hub    *Hub
	client Client
	v3     bool
	// byKind gives, for each name or pattern, the channels with events that it stands for.
	byKind [2]map[string][]string
	bytes  int64
}

// subscriptionOverhead is about what a subscription takes besides its name.
const subscriptionOverhead = 160

// Join returns a Subscriber with no subscriptions yet. Leave must follow.
func (h *Hub) Join(client Client, v3 bool) *Subscriber {
	s := &Subscriber{hub: h, client: client, v3: v3, byKind: [2]map[string][]string{{}, {}}}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.subscribers == nil {
		h.subscribers = map[*Subscriber]struct{}{}
	}
	h.subscribers[s] = struct{}{}
	return s
}

// Publish sends an event to those who have subscribed to its channel, once for each subscription.
func (h *Hub) Publish(e Event) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for s := range h.subscribers {
		if messages := s.messages(e); len(messages) > 0 {
			s.client.Push(messages)
			s.client.Flush()
		}
	}
}

func (s *Subscriber) messages(e Event) []byte {
	w := resp.Writer{V3: s.v3}
	write := func(parts ...string) {
		BeginMessage(&w, len(parts))
		for _, part := range parts {
			w.String(part)
		}
	}
	if s.Has(Channel, e.Channel) {
		write("message", e.Channel, e.Text)
	}
	for pattern, matched := range s.byKind[Pattern] {
		if slices.Contains(matched, e.Channel) {
			write("pmessage", pattern, e.Channel, e.Text)
		}
	}
	return w.Buf
}

// BeginMessage starts a message to a subscriber: a push in RESP3, and an array in RESP2.
func BeginMessage(w *resp.Writer, parts int) {
	if w.V3 {
		w.Push(parts)
	} else {
		w.Array(parts)
	}
}

// Match returns the channels with events that a pattern stands for.
func Match(pattern string) ([]string, error) {
	compiled, err := glob.Compile(pattern)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(channels), func(channel string) bool { return !compiled.Match(channel) }), nil
}

// Add subscribes to a channel, or to a pattern with what Match gave for it.
func (s *Subscriber) Add(kind Kind, name string, matched []string) {
	if s.Has(kind, name) {
		return
	}
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	s.byKind[kind][name] = matched
	s.bytes += int64(subscriptionOverhead + len(name))
}

// Remove ends a subscription, if there is one.
func (s *Subscriber) Remove(kind Kind, name string) {
	if !s.Has(kind, name) {
		return
	}
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	delete(s.byKind[kind], name)
	s.bytes -= int64(subscriptionOverhead + len(name))
}

// SetV3 chooses the protocol of further messages.
func (s *Subscriber) SetV3(v3 bool) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	s.v3 = v3
}

// Leave ends all the subscriptions.
func (s *Subscriber) Leave() {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	delete(s.hub.subscribers, s)
}

// Has reports whether there is that subscription.
func (s *Subscriber) Has(kind Kind, name string) bool {
	_, has := s.byKind[kind][name]
	return has
}

// Names returns the subscriptions of a kind, in order.
func (s *Subscriber) Names(kind Kind) []string { return slices.Sorted(maps.Keys(s.byKind[kind])) }

// Count returns how many subscriptions of a kind there are.
func (s *Subscriber) Count(kind Kind) int { return len(s.byKind[kind]) }

// Bytes returns about how much memory the subscriptions take.
func (s *Subscriber) Bytes() int64 { return s.bytes }
