package server

import (
	"bufio"
	"bytes"
	"context"
	"net"
	"strconv"
	"sync/atomic"
	"time"

	"winnow/internal/replication"
	"winnow/internal/resp"
	"winnow/server/internal/group"
	"winnow/server/internal/peer"
)

const (
	// handoverGrace is how long replies are still awaited from a leader that has been
	// replaced. One that handed over answers all it has run, and says what it has not.
	handoverGrace = 300 * time.Millisecond
	// redialLeaderPause is the wait before a leader that could not be reached is dialled again.
	redialLeaderPause = 50 * time.Millisecond
	// upstreamBuffer is small because every client of a follower has one.
	upstreamBuffer = 4 << 10
)

// A forwardBatch is the commands that one run has forwarded.
type forwardBatch struct {
	settings replication.Settings
	requests []byte
	commands []forwardedCommand
	// gone, if a command may wait without end, reports whether to give up.
	gone func() bool
}

type forwardedCommand struct {
	start int // in requests
	keep  bool
}

func (b *forwardBatch) empty() bool { return len(b.commands) == 0 }

func (b *forwardBatch) add(settings *replication.Settings, request []byte, keep bool) {
	if b.empty() {
		b.settings = *settings
	}
	b.commands = append(b.commands, forwardedCommand{len(b.requests), keep})
	b.requests = append(b.requests, request...)
}

// reset keeps only a small buffer, since the connection may now stay idle.
func (b *forwardBatch) reset() {
	if cap(b.requests) > upstreamBuffer {
		*b = forwardBatch{}
	}
	b.requests = b.requests[:0]
	b.commands = b.commands[:0]
	b.gone = nil
}

// An upstream is a follower's connection to the leader, for one client.
//
// Whoever serves the client sends an exchange to the upstream's reader, writes the
// requests, and waits. The reader passes the replies to the client's outbox in
// order, and the leader's pushes whenever they come.
//
// A command is never sent twice unless the leader has said that it did not run it
// (errNotLeader). If the connection breaks with replies outstanding, the outcome is
// unknown, and the client's connection is closed unanswered, as the leader's own would be.
type upstream struct {
	nc        net.Conn
	view      *group.View
	settings  replication.Settings // as the leader has them
	exchanges chan *exchange
	closed    chan struct{} // by the reader, when it ends
	dropped   atomic.Bool   // the router has no more use for it
}

// An exchange is the replies that are expected for one write. The reader owns it until it closes done, or ends.
type exchange struct {
	preamble int // replies to drop first, to the commands that bring the settings over
	commands []forwardedCommand
	muted    bool // their replies are dropped
	done     chan struct{}

	replies      int  // to commands, so far
	answered     int  // the commands up to the last reply that was kept
	lastWasArray bool // that reply
	notRun       bool // the leader has refused the rest
}

// relay has the leader run the batch, and passes its replies on. Otherwise it ends the connection.
func (r *router) relay() {
	c := r.conn
	if len(r.batch.requests) > readSize && !c.Afford(len(r.batch.requests)) {
		c.evict(overBudget)
		return
	}
	var past *group.View
	for commands := r.batch.commands; len(commands) > 0; {
		up := r.connect(past)
		if up == nil {
			r.refuseForNoLeader()
			return
		}
		x := up.exchange(&r.batch, commands)
		r.lastWasArray = x.lastWasArray
		commands = commands[x.answered:]
		if len(commands) > 0 && !x.notRun {
			c.Kill()
			return
		}
		past = up.view
	}
}

// connect returns an upstream to the leader of a view other than past, or nil if there is none in time.
func (r *router) connect(past *group.View) *upstream {
	deadline := time.Now().Add(group.HoldLimit)
	for !r.conn.killed.Load() && time.Now().Before(deadline) {
		v := r.awaitLeader(past, deadline)
		pinned := r.pinnedTo.Load()
		switch {
		case v == nil || pinned != nil && pinned != v:
			return nil
		case r.upstream != nil && r.upstream.view == v && !r.upstream.isClosed():
			return r.upstream
		case r.upstream != nil && r.upstream.view == v && pinned != nil:
			return nil // the session's state has gone with the connection
		}
		r.dropUpstream()
		if nc, err := r.member.DialLeader(v); err == nil {
			r.upstream = &upstream{nc: nc, view: v, exchanges: make(chan *exchange, 1), closed: make(chan struct{})}
			go r.upstream.read(r)
			return r.upstream
		}
		select {
		case <-v.Context().Done():
		case <-time.After(redialLeaderPause):
		}
	}
	return nil
}

func (r *router) dropUpstream() {
	if up := r.upstream; up != nil {
		up.dropped.Store(true)
		peer.Abort(up.nc)
		<-up.closed
		r.upstream = nil
	}
}

func (up *upstream) isClosed() bool {
	select {
	case <-up.closed:
		return true
	default:
		return false
	}
}

// exchange sends some of a batch's commands, and returns when they are answered or the connection has ended.
func (up *upstream) exchange(b *forwardBatch, commands []forwardedCommand) *exchange {
	preamble, count := up.bringOver(b.settings)
	x := &exchange{preamble: count, commands: commands, muted: b.settings.Muted, done: make(chan struct{})}
	up.exchanges <- x
	var err error
	if count > 0 {
		_, err = up.nc.Write(preamble)
	}
	if err == nil {
		_, _ = up.nc.Write(b.requests[commands[0].start:]) // the reader meets the same failure, after any replies
	}
	if b.gone != nil {
		up.abortWhenGone(x, b.gone)
	}
	select {
	case <-x.done:
	case <-up.closed:
	}
	return x
}

// bringOver returns the commands that give the leader these settings, and their number.
func (up *upstream) bringOver(want replication.Settings) (requests []byte, count int) {
	want.Muted = false
	have := up.settings
	up.settings = want
	if have == want {
		return nil, 0
	}
	add := func(args ...string) {
		requests = resp.AppendCommand(requests, args...)
		count++
	}
	if have.Unwatches != want.Unwatches {
		add("UNWATCH")
	}
	if have.Untracks != want.Untracks {
		add("CLIENT", "TRACKING", "OFF")
	}
	protocol := "2"
	if want.V3 {
		protocol = "3"
	}
	add("HELLO", protocol, "SETNAME", want.Name, replication.ForwardingOption, want.Login, want.Address)
	add("SELECT", strconv.Itoa(want.DB))
	if want.Tracking != "" {
		requests = append(requests, want.Tracking...)
		count++
	}
	return requests, count
}

// read is the upstream's reader.
func (up *upstream) read(r *router) {
	c := r.conn
	stopWatching := context.AfterFunc(up.view.Context(), func() { time.AfterFunc(handoverGrace, func() { peer.Abort(up.nc) }) })
	defer func() {
		stopWatching()
		peer.Abort(up.nc)
		r.chargeRelay(0)
		if !up.dropped.Load() && r.pinnedTo.Load() == up.view {
			c.Kill() // its invalidations would stop without a word
		}
		close(up.closed)
	}()
	in := bufio.NewReaderSize(up.nc, upstreamBuffer)
	afford := r.chargeRelay
	var out []byte // whole replies that have yet to be passed on
	var x *exchange
	for !c.killed.Load() {
		start := len(out)
		var err error
		out, err = resp.CopyReply(out, in, afford)
		if err == nil && x == nil && out[start] != '>' {
			x = up.nextExchange()
		}
		if err != nil || out[start] != '>' && (x == nil || x.isRefusedBy(out[start:])) {
			c.passOn(out[:start])
			return
		}
		if revision, isMark := replication.ParseUsersMark(out[start:]); isMark {
			c.server.users.AwaitRevision(revision)
			out = out[:start]
		} else if out[start] != '>' && !x.takes(out[start:]) {
			out = out[:start]
		}
		complete := x != nil && x.replies == len(x.commands)
		if complete || in.Buffered() == 0 || len(out) >= readSize {
			c.passOn(out)
			out = out[:0]
		}
		if len(out) == 0 && cap(out) > 2*upstreamBuffer && (x == nil || complete) {
			out = nil
			r.chargeRelay(0)
		}
		if complete {
			close(x.done)
			x = nil
		}
	}
}

// nextExchange returns nil if no reply is expected.
func (up *upstream) nextExchange() *exchange {
	select {
	case x := <-up.exchanges:
		return x
	default:
		return nil
	}
}

// isRefusedBy reports whether a reply is the leader's last word, and notes that the rest was not run.
// A leader with too many clients says so before it reads any command.
func (x *exchange) isRefusedBy(reply []byte) bool {
	x.notRun = reply[0] == '-' && (string(reply) == errNotLeader || bytes.HasPrefix(reply[1:], []byte(errMaxClients)))
	return x.notRun
}

// takes counts a reply, and reports whether it is for the client.
func (x *exchange) takes(reply []byte) bool {
	if x.preamble > 0 {
		x.preamble--
		return false
	}
	keep := x.commands[x.replies].keep
	x.replies++
	if keep {
		x.answered = x.replies
		x.lastWasArray = reply[0] == '*' && reply[1] != '-'
	}
	return keep && !x.muted
}

// chargeRelay counts the reader's buffer against maxmemory-clients, and reports whether it may have that size.
func (r *router) chargeRelay(size int) bool {
	c := r.conn
	c.server.clients.charge(int64(size) - r.relayBytes.Swap(int64(size)))
	if size > 0 && !c.server.makeRoom(c) {
		c.evict(overBudget)
		return false
	}
	return true
}

// passOn sends the leader's replies and pushes. They are in the leader's order, so none need be held back.
func (c *conn) passOn(replies []byte) {
	if len(replies) == 0 {
		return
	}
	c.server.traffic.out.Add(uint64(len(replies)))
	c.sendNow(replies)
	c.enforceLimits(resp.MaxReplies)
}
