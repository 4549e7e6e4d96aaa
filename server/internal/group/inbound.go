package group

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"go.etcd.io/raft/v3/raftpb"

	"winnow/internal/periodic"
	"winnow/server/internal/peer"
)

const (
	dialTimeout        = time.Second
	maxMessagesPerTurn = 8
)

// dial opens a connection to the member with that ID. It returns the card of
// whoever answered with the secret, even after a refusal.
func (m *Member) dial(ctx context.Context, address string, purpose peer.Purpose, id uint64) (net.Conn, *peer.Card, error) {
	dialing, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := m.Dial(dialing, address)
	if err != nil {
		return nil, nil, err
	}
	if purpose != peer.Probe && purpose != peer.Client {
		dialing = ctx // a newcomer answers only when it has written its first files
	}
	defer context.AfterFunc(dialing, func() { peer.Abort(conn) })()
	reply, err := peer.Open(conn, m.Settings().Group.Secret, peer.Hello{Purpose: purpose, From: m.card(), To: id})
	switch {
	case err != nil:
		peer.Abort(conn)
		return nil, nil, err
	case reply.Refusal != "":
		peer.Abort(conn)
		return nil, &reply.From, errors.New(reply.Refusal)
	}
	return conn, &reply.From, nil
}

// probe asks the process at an address to describe itself.
func (m *Member) probe(address string) (peer.Card, error) {
	conn, card, err := m.dial(m.lifetime, address, peer.Probe, 0)
	if err != nil {
		return peer.Card{}, err
	}
	peer.Abort(conn)
	if card.Address != address {
		return peer.Card{}, fmt.Errorf("it announces itself as %s", card.Address)
	}
	return *card, nil
}

// DialLeader opens a connection on which the leader of a view takes one client's commands.
func (m *Member) DialLeader(v *View) (net.Conn, error) {
	conn, _, err := m.dial(v.lifetime, v.Leader, peer.Client, v.leaderID)
	return conn, err
}

// Accept serves a connection that began with the first byte of peer.Magic. If it
// reports true, the connection carries a client's commands, and the caller must
// serve it. Otherwise it has been closed. admitted is called once the dialer has
// proved that it has the secret.
func (m *Member) Accept(conn net.Conn, admitted func()) (isClient bool) {
	// Until the files are read, the card would be that of an empty directory. The
	// others would then replace this member, or found the group without its data.
	if !m.loaded.Load() {
		peer.Abort(conn)
		return false
	}
	var n *node
	hello, reply, err := peer.Accept(conn, m.Settings().Group.Secret, func(hello peer.Hello) peer.Reply {
		admitted()
		var refusal error
		n, refusal = m.admit(hello)
		if refusal != nil {
			return peer.Reply{From: m.card(), Refusal: refusal.Error()}
		}
		return peer.Reply{From: m.card()}
	})
	switch {
	case errors.Is(err, peer.ErrSecret):
		m.strangers.Warn().Stringer("from", conn.RemoteAddr()).Msg("refused a connection whose group-secret differs")
	case err != nil || reply.Refusal != "" || hello.Purpose == peer.Probe:
	case hello.Purpose == peer.Client:
		return true
	default:
		n.serveInbound(conn, hello)
	}
	peer.Abort(conn)
	return false
}

// admit returns the node that a connection is meant for. A member who calls this
// process by its next ID has put that in the roster, and so takes it into the group.
func (m *Member) admit(hello peer.Hello) (*node, error) {
	own := m.card()
	switch {
	case hello.From.Name != own.Name:
		return nil, fmt.Errorf("its group-name is %q, and not %q", own.Name, hello.From.Name)
	case hello.Purpose == peer.Probe:
		return nil, nil
	case hello.From.ID == 0:
		return nil, errors.New("only a member may send it messages")
	case hello.To == own.NextID:
		if err := m.order(func() error { return m.join(hello.From.Group, hello.To) }); err != nil {
			return nil, err
		}
	}
	n := m.node.Load()
	switch {
	case n != nil && n.group == hello.From.Group && n.id == hello.To:
		return n, nil
	case own.Group.Random != 0 && own.Group.Random != hello.From.Group.Random:
		return nil, errOtherGroup
	case own.ID == hello.To:
		return nil, errors.New("its files cannot be used at present")
	}
	return nil, errors.New("it is no longer the member that it was, and has to be admitted again")
}

// serveInbound reads a member's connection until it fails or the node stops.
func (n *node) serveInbound(conn net.Conn, hello peer.Hello) {
	if !n.adopt() {
		return
	}
	defer n.running.Done()
	ctx, cancel := context.WithCancel(n.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { peer.Abort(conn) })
	patient := peer.Patient{Conn: conn}
	n.running.Go(func() {
		periodic.Run(ctx.Done(), peer.KeepAlive, nil, func() { _, _ = patient.Write([]byte{signOfLife}) }) // reading fails too
	})
	in := peer.NewReader(patient)
	if hello.Purpose == peer.Snapshot {
		n.receiveSnapshot(in, patient, hello.From)
		return
	}
	var messages []*raftpb.Message
	stepAll := func() error {
		for _, m := range messages {
			n.step(m)
		}
		return nil
	}
	for {
		m, report, err := in.Next()
		switch {
		case err != nil:
			return
		case m == nil:
			n.links.noteHeard(n, hello.From, report)
		case m.GetFrom() != hello.From.ID || m.GetTo() != n.id:
			return
		default:
			messages = append(messages, m)
		}
		// Messages that have arrived together share a turn, and so a write and a sync.
		if len(messages) > 0 && (in.Buffered() == 0 || len(messages) >= maxMessagesPerTurn) {
			if n.call(stepAll) != nil {
				return
			}
			clear(messages)
			messages = messages[:0]
		}
	}
}

// The bytes that an acceptor sends.
const (
	signOfLife    = 0
	snapshotTaken = 1
)
