package cluster

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"winnow/internal/slots"
	"winnow/server/internal/peer"
)

// Groups talk on the clients' port. After package peer's handshake, with a magic of
// its own and the cluster's secret, the dialer sends frames, and the acceptor answers each message.
//
//	frame | kind 1 | length 4 | a message as JSON, or records |

// Magic begins a connection from another group.
const Magic = "\x01WINNOW\n"

const (
	frameMessage = 1
	frameRecords = 2

	maxFrame    = 1 << 30
	dialTimeout = time.Second
)

// A greeting is the dialer's part of the handshake.
type greeting struct {
	From, To string // the IDs of the groups
}

// A welcome answers a greeting. After a refusal the connection is closed.
type welcome struct{ Refusal string }

// A verb says what a request is for.
type verb string

const (
	verbNews    verb = "news"    // an exchange of what each knows
	verbBegin   verb = "begin"   // step 1 of a move; records and the next two verbs follow
	verbSync    verb = "sync"    // answered once the records so far are applied
	verbReady   verb = "ready"   // step 3
	verbGiven   verb = "given"   // step 5
	verbAbandon verb = "abandon" // in its place
	verbOutcome verb = "outcome" // from a target that has waited long for either
)

// A message is a request, or the answer to one.
type message struct {
	Verb verb `json:",omitempty"`
	// Refusal, in an answer, says why the request was not done.
	Refusal string `json:",omitempty"`

	// These are for news. The directory is left out if it has the revision that the request names.
	Group     *slots.Group     `json:",omitempty"`
	Revision  uint64           `json:",omitempty"`
	Directory *slots.Directory `json:",omitempty"`

	// These are for a move.
	Move  *slots.Move `json:",omitempty"`
	Bytes int64       `json:",omitempty"` // of memory that its keys take
	// Missing answers given: the target has neither the slots nor their keys, and never will.
	Missing bool `json:",omitempty"`
}

// A link is a connection between two groups, for one goroutine. It is closed when its context ends.
type link struct {
	address string // that was dialled, if this side did
	conn    net.Conn
	in      *bufio.Reader
	frame   []byte
	// patience is how long one read or write may make no progress.
	patience time.Duration
	release  func() bool
}

func newLink(ctx context.Context, conn net.Conn) *link {
	l := &link{conn: conn, patience: silence, release: context.AfterFunc(ctx, func() { peer.Abort(conn) })}
	l.in = bufio.NewReaderSize(l, 1<<10)
	return l
}

func (l *link) close() {
	l.release()
	peer.Abort(l.conn)
}

// dial opens a link to one member of a group.
func (n *Node) dial(ctx context.Context, state *slots.State, group, address string) (*link, error) {
	dialing, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := n.host.Dial(dialing, address)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(dialing, func() { peer.Abort(conn) })()
	w, err := peer.Greet[greeting, welcome](conn, Magic, state.Secret, greeting{From: state.Group, To: group})
	switch {
	case errors.Is(err, peer.ErrSecret):
		err = errors.New("it is not in this cluster")
	case errors.Is(err, peer.ErrStranger):
		err = errors.New("it has not the setting cluster-enabled")
	case err == nil && w.Refusal != "":
		err = errors.New(w.Refusal)
	}
	if err != nil {
		peer.Abort(conn)
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	l := newLink(ctx, conn)
	l.address = address
	return l, nil
}

// dialLeader opens a link to the member that was last said to lead a group.
func (n *Node) dialLeader(ctx context.Context, state *slots.State, group string) (*link, error) {
	s := n.routes.known.Load().sightingOf(group)
	if s == nil {
		return nil, errUnknownGroup
	}
	return n.dial(ctx, state, group, s.Head().Address)
}

var errUnknownGroup = errors.New("this group knows no other with that ID")

// Accept serves a connection that began with the first byte of Magic, until it
// ends. admitted is called once the dialer has proved that it has the secret.
func (n *Node) Accept(conn net.Conn, admitted func()) {
	if !n.enterWork() {
		peer.Abort(conn)
		return
	}
	defer n.running.Done()
	state := n.state.Load()
	if state == nil {
		state = &slots.State{Secret: randomID() + randomID()} // so that the dialer learns that it is not in the cluster
	}
	l := newLink(n.lifetime, conn)
	defer l.close()
	hello, w, err := peer.Welcome(conn, Magic, state.Secret, func(g greeting) welcome {
		admitted()
		if g.To != state.Group {
			return welcome{Refusal: "it is in another group now"}
		}
		return welcome{}
	})
	if err != nil || w.Refusal != "" {
		return
	}
	l.patience = 5 * silence
	for err == nil {
		var request message
		if request, err = l.receive(); err == nil {
			err = n.serve(l, hello.From, request)
		}
	}
}

// serve answers one request. An error ends the link.
func (n *Node) serve(l *link, from string, request message) error {
	if request.Verb == verbNews {
		return l.send(n.answerNews(request))
	}
	t := n.host.Lead()
	switch {
	case t == nil:
		return l.refuse(errors.New("it is not the leader"))
	case request.Move == nil || !request.Move.Slots.Valid():
		return l.refuse(errors.New("it does not understand the request"))
	}
	move := *request.Move
	move.Other = from
	switch request.Verb {
	case verbBegin:
		return l.refuse(n.receive(t, l, move, request.Bytes))
	case verbGiven:
		missing, err := n.claim(t, move)
		if err != nil {
			return l.refuse(err)
		}
		return l.send(message{Missing: missing})
	case verbAbandon:
		if err := n.forget(t, move); err != nil {
			return l.refuse(err)
		}
		return l.send(message{})
	case verbOutcome:
		answer, err := n.answerOutcome(t, move)
		if err != nil {
			return l.refuse(err)
		}
		return l.send(answer)
	}
	return l.refuse(errors.New("it does not understand the request"))
}

// refuse tells the dialer why, unless cause is nil, and returns it.
func (l *link) refuse(cause error) error {
	if cause == nil {
		return nil
	}
	_ = l.send(message{Refusal: cause.Error()}) // the link ends either way
	// Closing with unread records would reset the connection, and the reason might be lost.
	_ = l.conn.SetReadDeadline(time.Now().Add(time.Second))
	_, _ = io.Copy(io.Discard, l.conn)
	return cause
}

// Read implements io.Reader.
func (l *link) Read(b []byte) (int, error) {
	_ = l.conn.SetReadDeadline(time.Now().Add(l.patience))
	return l.conn.Read(b)
}

func (l *link) writeFrame(kind byte, payload []byte) error {
	const step = 256 << 10
	head := binary.LittleEndian.AppendUint32([]byte{kind}, uint32(len(payload)))
	first := min(len(payload), 4<<10)
	parts := slices.AppendSeq([][]byte{append(head, payload[:first]...)}, slices.Chunk(payload[first:], step))
	for _, part := range parts {
		_ = l.conn.SetWriteDeadline(time.Now().Add(l.patience))
		if _, err := l.conn.Write(part); err != nil {
			return err
		}
	}
	return nil
}

var errMalformed = errors.New("another group sent a malformed frame")

// readFrame returns a payload that is good until its next call.
func (l *link) readFrame() (kind byte, payload []byte, _ error) {
	var head [5]byte
	if _, err := io.ReadFull(l.in, head[:]); err != nil {
		return 0, nil, err
	}
	size := int(binary.LittleEndian.Uint32(head[1:]))
	if size > maxFrame || head[0] != frameMessage && head[0] != frameRecords {
		return 0, nil, errMalformed
	}
	// Memory is taken as the bytes arrive, so that a wrong length costs little.
	for l.frame = l.frame[:0]; len(l.frame) < size; {
		have := len(l.frame)
		more := min(size-have, max(1<<20, have))
		l.frame = slices.Grow(l.frame, more)[:have+more]
		if _, err := io.ReadFull(l.in, l.frame[have:]); err != nil {
			return 0, nil, err
		}
	}
	return head[0], l.frame, nil
}

func (l *link) send(m message) error {
	text, _ := json.Marshal(m) // it holds nothing that can fail
	return l.writeFrame(frameMessage, text)
}

func parseMessage(kind byte, payload []byte) (m message, _ error) {
	if kind != frameMessage || json.Unmarshal(payload, &m) != nil || m.Directory != nil && !m.Directory.Map.Valid() {
		return message{}, errMalformed
	}
	return m, nil
}

func (l *link) receive() (message, error) {
	kind, payload, err := l.readFrame()
	if err != nil {
		return message{}, err
	}
	return parseMessage(kind, payload)
}

// A refusal is what the other group answered.
type refusal string

func (r refusal) Error() string { return "the other group refuses: " + string(r) }

// ask sends a request, and returns its answer.
func (l *link) ask(request message) (message, error) {
	if err := l.send(request); err != nil {
		return message{}, l.explain(err)
	}
	answer, err := l.receive()
	if err == nil && answer.Refusal != "" {
		err = refusal(answer.Refusal)
	}
	return answer, err
}

// explain returns the refusal that lies behind a failed write, if one has arrived, and else the failure.
func (l *link) explain(failure error) error {
	l.patience = 10 * time.Millisecond
	if answer, err := l.receive(); err == nil && answer.Refusal != "" {
		return refusal(answer.Refusal)
	}
	return failure
}
