package server

import (
	"net"
	"sync/atomic"
	"time"

	"winnow/commands"
	"winnow/internal/config"
	"winnow/internal/resp"
	"winnow/internal/spare"
)

const (
	// linger is how long a client that has been hung up on may go on sending,
	// once it has all its replies. Closing at once could reset the connection
	// before the client, still writing, reads why.
	linger = 5 * time.Second

	errClientMemory = "-OOM client buffers are full: together they may take at most 'maxmemory-clients'\r\n"
)

// A worker is the memory that serving a connection takes. Connections borrow one
// while they have input, so an idle one holds no buffer.
type worker struct {
	runner *commands.Runner
	buf    [readSize]byte
}

// A conn is a client's connection, whatever carries it. It implements commands.Conn.
type conn struct {
	server        *Server
	session       *commands.Session
	router        *router // nil on a lone server
	remote, local string
	outbox

	// These belong to whichever goroutine is serving the connection.
	input    *spare.Buffer // what has not been run, such as the start of a command; or nil
	expected int           // the size of input that the last commands needed, if they were large
	working  int           // bytes that the running commands hold
	reading  int           // bytes of a stream's own read buffer
	hungUp   bool          // further input is thrown away
	slotWait slotWait

	inBytes    atomic.Int64 // charged for those and for the session
	lastActive atomic.Int64 // as traffic.clock
	monitoring atomic.Bool  // it has sent MONITOR
	evicted    atomic.Bool  // it has been counted in evicted_clients
	subscribed atomic.Bool  // it waits for Sentinel's events
}

// newConn takes the place that clients.reserve kept.
func (s *Server) newConn(remote, local net.Addr, t transport, from origin) *conn {
	c := &conn{server: s, remote: remote.String(), local: local.String()}
	if local.Network() == "unix" {
		c.remote, c.local = c.local+":0", c.local+":0"
	}
	c.transport = t
	c.clients = &s.clients
	c.touch()
	if len(from.firstBytes) > 0 {
		c.moveInput(spare.Get(len(from.firstBytes)), from.firstBytes)
	}
	s.traffic.in.Add(uint64(len(from.firstBytes)))
	if s.member == nil {
		c.session = s.engine.Open(c)
	} else {
		c.router = &router{conn: c, member: s.member, fromMember: from.fromMember, hasLed: s.member.View().Reign != nil}
		c.session = s.engine.Open(routedConn{c, c.router})
	}
	s.clients.add(c)
	return c
}

// touch notes that the connection is not idle.
func (c *conn) touch() { c.lastActive.Store(c.server.traffic.clock.Load()) }

// Addrs implements commands.Conn.
func (c *conn) Addrs() (remote, local string) { return c.remote, c.local }

// Buffered implements commands.Conn.
func (c *conn) Buffered() (in, out int64) {
	out = c.outBytes.Load()
	if c.router != nil {
		out += c.router.relayBytes.Load()
	}
	return c.inBytes.Load(), out
}

// Afford implements commands.Conn.
func (c *conn) Afford(bytes int) bool {
	c.working += bytes
	c.charge(cap(c.pending()))
	return c.server.makeRoom(c) && !c.killed.Load()
}

// Flush implements commands.Conn.
func (c *conn) Flush() {
	c.sendPushes()
	c.enforceLimits(resp.MaxReplies)
}

// run runs the commands in the input, whose last fresh bytes have just been read.
// The outcome must be given to answer, and resume called, before the connection is read again.
func (c *conn) run(w *worker, in []byte, fresh int) commands.Outcome {
	c.touch()
	c.server.traffic.in.Add(uint64(fresh))
	size := len(in)
	for !c.hungUp && !c.killed.Load() {
		c.hold()
		if c.router != nil {
			c.router.beginRun()
		}
		o := w.runner.Run(c.session, in)
		if o.Consumed > 0 {
			c.expectLike(size)
		}
		in = in[o.Consumed:]
		suspended := c.router != nil && c.router.suspends(o)
		if suspended || c.slotWait.released != nil || !o.More || o.HangUp {
			c.keep(in)
			return o
		}
		c.answer(o)
	}
	c.keep(nil)
	return commands.Outcome{}
}

// isSuspended reports whether the last run left work for resume: see router and slotWait.
func (c *conn) isSuspended() bool {
	return c.router != nil && c.router.suspended || c.slotWait.released != nil
}

// resume goes on with a suspended connection until it has no whole command left. It may wait long.
func (c *conn) resume() {
	for c.isSuspended() {
		if c.router != nil {
			c.router.proceed()
		}
		c.awaitSlots()
		w := c.server.workers.Get().(*worker)
		c.answer(c.run(w, c.pending(), 0))
		c.server.workers.Put(w)
	}
}

// mustWait reports whether the replies of the last run, which had that outcome, wait for the log or the group.
func (c *conn) mustWait(o commands.Outcome) bool {
	if c.router != nil {
		return !c.router.ticket.Ready()
	}
	return o.Position != 0
}

// commit waits for that, and reports whether the replies may be sent.
func (c *conn) commit(o commands.Outcome) bool {
	if c.router != nil {
		return c.router.commit()
	}
	return c.server.keeper.Commit(o.Position) == nil
}

// charge brings up to date what the connection counts against maxmemory-clients, given the size of its input buffer.
func (c *conn) charge(input int) {
	if total := int64(input+c.working+c.reading) + c.session.Held(); total != c.inBytes.Load() {
		c.server.clients.charge(total - c.inBytes.Swap(total))
	}
}

// answer sends replies once the log holds the changes that they tell of. If it
// cannot, it closes the connection unanswered: the outcome is unknown, and an
// error would invite the client to repeat a change that may have been made.
func (c *conn) answer(o commands.Outcome) {
	if c.working > 0 {
		c.working = 0
		c.charge(cap(c.pending()))
	}
	if o.Overflowed {
		c.evict("a reply would pass 256 MiB, or a command maxmemory-clients")
		return
	}
	if !c.commit(o) {
		c.Kill()
		return
	}
	c.server.traffic.out.Add(uint64(len(o.Replies)))
	c.send(o.Replies)
	c.enforceLimits(c.session.MaxReplies())
	if o.HangUp && !c.hungUp {
		c.hungUp = true
		c.keep(nil)
		if !c.server.isStopping() {
			c.finish(linger)
		}
	}
}

// commitsAreSlow reports whether answer must expect to wait for more than a write to the log.
func (s *Server) commitsAreSlow() bool {
	return s.member != nil || s.config.Load().AppendFsync == config.FsyncAlways
}

func (c *conn) enforceLimits(maxReplies int64) {
	if c.outBytes.Load() > maxReplies {
		c.evict("it leaves too many replies unread")
	} else if !c.server.makeRoom(c) {
		c.evict(overBudget)
	}
}

func (c *conn) evict(why string) {
	c.noteEviction(why)
	c.Kill()
}

// noteEviction counts a connection once, though it may be found over a limit several times before it is gone.
func (c *conn) noteEviction(why string) {
	if !c.killed.Load() && c.evicted.CompareAndSwap(false, true) {
		c.server.traffic.evicted.Add(1)
		c.server.logger.Warn().Str("client", c.remote).Msg("closing a connection: " + why)
	}
}

// close is called once, by the goroutine that is serving the connection.
func (c *conn) close() {
	if c.router != nil {
		c.router.dropUpstream()
	}
	c.session.Close()
	c.working, c.reading = 0, 0
	c.keep(nil)
	c.server.clients.remove(c)
	c.outbox.close()
}
