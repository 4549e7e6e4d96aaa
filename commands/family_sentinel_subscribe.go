package commands

import (
	"fmt"
	"slices"

	"winnow/internal/sentinel"
)

// A publisher is the Host of a member, which publishes Sentinel's events.
type publisher interface{ Events() *sentinel.Hub }

// A subscriberConn is what subscriptions need of a Conn.
type subscriberConn interface {
	// SetSubscribed says whether the client waits for messages, and so is not idle.
	SetSubscribed(subscribed bool)
	// TakePushes returns and forgets what Push has queued behind the running commands.
	TakePushes() []byte
}

// These limits bound what one event queues for one client.
const (
	maxSubscriptions = 1024
	maxChannelLength = 256
)

// A subscriptionKind is channels or patterns, with the prefix of its commands' names.
type subscriptionKind struct {
	kind   sentinel.Kind
	prefix string
}

var (
	byChannel = subscriptionKind{sentinel.Channel, ""}
	byPattern = subscriptionKind{sentinel.Pattern, "p"}
)

// admitWhileSubscribed refuses most commands in RESP2, where a reply could not be told from a message.
func admitWhileSubscribed(cmd *command) error {
	allowed := []string{"subscribe", "psubscribe", "unsubscribe", "punsubscribe", "ping", "quit", "reset"}
	if slices.Contains(allowed, cmd.name) {
		return nil
	}
	return fmt.Errorf("Can't execute '%s': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context", cmd.name)
}

func (k subscriptionKind) subscribe(c *Runner, args [][]byte) error {
	s, names := c.session, args[1:]
	matches, err := k.check(s, names)
	if err != nil {
		return err
	}
	if s.subscriber == nil {
		s.subscriber = c.engine.host.(publisher).Events().Join(s.conn, s.v3)
	}
	for i, name := range names {
		s.subscriber.Add(k.kind, string(name), matches[i])
		s.noteSubscriptions()
		c.confirmSubscription(k.prefix+"subscribe", name)
	}
	c.afford(0) // the session holds the subscriptions, so there is nothing more to charge
	return nil
}

// check refuses a command before any of its names is subscribed to. It returns what each pattern matches.
func (k subscriptionKind) check(s *Session, names [][]byte) (matches [][]string, _ error) {
	errTooMany := fmt.Errorf("a client may have at most %d subscriptions", maxSubscriptions)
	if len(names) > maxSubscriptions {
		return nil, errTooMany
	}
	total := s.channels + s.patterns
	matches = make([][]string, len(names))
	for i, name := range names {
		if len(name) > maxChannelLength {
			return nil, fmt.Errorf("a channel or pattern may be at most %d bytes", maxChannelLength)
		}
		if s.subscriber == nil || !s.subscriber.Has(k.kind, string(name)) {
			total++
		}
		if k.kind == sentinel.Channel {
			continue
		}
		matched, err := sentinel.Match(string(name))
		if err != nil {
			return nil, err
		}
		matches[i] = matched
	}
	if total > maxSubscriptions {
		return nil, errTooMany
	}
	return matches, nil
}

func (k subscriptionKind) unsubscribe(c *Runner, args [][]byte) error {
	s, names := c.session, args[1:]
	if len(names) == 0 && s.subscriber != nil {
		for _, name := range s.subscriber.Names(k.kind) {
			names = append(slices.Clip(names), []byte(name))
		}
	}
	if len(names) == 0 {
		c.confirmSubscription(k.prefix+"unsubscribe", nil)
	}
	for _, name := range names {
		if s.subscriber != nil {
			s.subscriber.Remove(k.kind, string(name))
			s.noteSubscriptions()
			c.writeQueuedMessages()
		}
		c.confirmSubscription(k.prefix+"unsubscribe", name)
	}
	return nil
}

// confirmSubscription writes the reply for one name, or for none if it is nil.
func (c *Runner) confirmSubscription(verb string, name []byte) {
	sentinel.BeginMessage(&c.out, 3)
	c.out.String(verb)
	if name == nil {
		c.out.Null()
	} else {
		c.out.Bulk(name)
	}
	c.out.Int(int64(c.session.channels + c.session.patterns))
}

// writeQueuedMessages puts the messages that have come during this run before the
// next reply. After a reply that ends a subscription or changes the protocol, the
// client would take them for the reply to something else.
func (c *Runner) writeQueuedMessages() {
	if c.inExec {
		return // they would land inside its reply
	}
	if conn, ok := c.session.conn.(subscriberConn); ok {
		c.out.Insert(len(c.out.Buf), conn.TakePushes())
	}
}

// noteSubscriptions brings the session up to date after its subscriber has changed.
func (s *Session) noteSubscriptions() {
	s.channels = s.subscriber.Count(sentinel.Channel)
	s.patterns = s.subscriber.Count(sentinel.Pattern)
	if s.channels+s.patterns == 0 {
		s.endSubscriptions()
	} else {
		s.tellSubscribed(true)
	}
}

func (s *Session) endSubscriptions() {
	if s.subscriber == nil {
		return
	}
	s.subscriber.Leave()
	s.subscriber = nil
	s.channels = 0
	s.patterns = 0
	s.tellSubscribed(false)
}

func (s *Session) tellSubscribed(subscribed bool) {
	if conn, ok := s.conn.(subscriberConn); ok {
		conn.SetSubscribed(subscribed)
	}
}

func (v clientView) isSubscribed() bool { return v.channels+v.patterns > 0 }

// pingWhileSubscribed answers in the shape of a message, as Redis does in RESP2.
func pingWhileSubscribed(c *Runner, args [][]byte) {
	c.out.Array(2)
	c.out.String("pong")
	if len(args) == 1 {
		c.out.String("")
	} else {
		c.out.Bulk(args[1])
	}
}
