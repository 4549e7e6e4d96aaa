package server

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"winnow/server/internal/peer"
)

// A simNet is a network in memory, for a synctest bubble. Like TCP it never drops
// or reorders the bytes of a connection: a cut holds them back, and they arrive
// late if it heals before either side gives up.
//
// mu guards the network and all its connections. Nothing waits under it.
type simNet struct {
	mu        sync.Mutex
	rng       *rand.Rand
	maxDelay  time.Duration
	listeners map[string]*simHost
	conns     map[*simConn]struct{}
	cuts      map[*simCut]struct{}

	// atMoveMessage, if set, runs just before and just after each write that belongs to a move of slots.
	atMoveMessage atomic.Pointer[func(sender string)]
}

// A flow is one direction of a connection.
type flow struct {
	from, to string
	dialer   string
	purpose  peer.Purpose // empty for a client's connection, and until a member has said
}

// A simCut holds back the flows for which it reports true.
type simCut func(flow) bool

func newSimNet(rng *rand.Rand) *simNet {
	return &simNet{
		rng: rng, maxDelay: time.Millisecond,
		listeners: map[string]*simHost{}, conns: map[*simConn]struct{}{}, cuts: map[*simCut]struct{}{},
	}
}

// change runs f under the lock, and has every reader look again.
func (n *simNet) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
	for c := range n.conns {
		c.wake()
	}
}

// cut holds flows back until heal is called.
func (n *simNet) cut(holds simCut) (heal func()) {
	n.change(func() { n.cuts[&holds] = struct{}{} })
	return func() { n.change(func() { delete(n.cuts, &holds) }) }
}

func (n *simNet) holds(f flow) bool {
	for holds := range n.cuts {
		if (*holds)(f) {
			return true
		}
	}
	return false
}

// reset breaks the connections for which breaks reports true, and loses the bytes that are on their way.
func (n *simNet) reset(breaks func(flow) bool) {
	n.change(func() {
		for c := range n.conns {
			if breaks(c.inbound) {
				c.failure = syscall.ECONNRESET
				c.other.failure = syscall.ECONNRESET
			}
		}
	})
}

// A simHost is one process's place on the network, and its net.Listener.
type simHost struct {
	net      *simNet
	address  string
	arrivals chan *simConn
	closed   chan struct{}
	severed  bool
}

func (n *simNet) listen(address string) *simHost {
	h := &simHost{net: n, address: address, arrivals: make(chan *simConn, 1024), closed: make(chan struct{})}
	n.change(func() { n.listeners[address] = h })
	return h
}

// sever ends the process as the others see it. They are told only if its system lives on.
func (h *simHost) sever(tell bool) {
	h.net.change(func() {
		h.severed = true
		for c := range h.net.conns {
			if c.host != h {
				continue
			}
			if tell {
				c.send(nil)
			}
			c.failure = syscall.ECONNRESET
		}
	})
}

func (h *simHost) Accept() (net.Conn, error) {
	select {
	case c := <-h.arrivals:
		return c, nil
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *simHost) Close() error {
	h.net.change(func() { close(h.closed) })
	for range len(h.arrivals) {
		select {
		case c := <-h.arrivals:
			_ = c.Close()
		default:
		}
	}
	return nil
}

func (h *simHost) Addr() net.Addr { return simAddr(h.address) }

func (h *simHost) isListening() bool {
	select {
	case <-h.closed:
		return false
	default:
		return !h.severed
	}
}

func (h *simHost) dial(ctx context.Context, address string) (net.Conn, error) {
	out := flow{from: h.address, to: address, dialer: h.address}
	back := flow{from: address, to: h.address, dialer: h.address}
	for {
		h.net.mu.Lock()
		if !h.net.holds(out) && !h.net.holds(back) {
			defer h.net.mu.Unlock()
			return h.connect(out, back)
		}
		h.net.mu.Unlock()
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(200 * time.Millisecond):
		}
	}
}

// connect needs the network's lock.
func (h *simHost) connect(out, back flow) (net.Conn, error) {
	target := h.net.listeners[out.to]
	if h.severed || target == nil || !target.isListening() {
		return nil, syscall.ECONNREFUSED
	}
	near := &simConn{host: h, inbound: back, woken: make(chan struct{}, 1)}
	far := &simConn{host: target, inbound: out, woken: make(chan struct{}, 1), other: near}
	near.other = far
	h.net.conns[near] = struct{}{}
	h.net.conns[far] = struct{}{}
	target.arrivals <- far
	return near, nil
}

type simAddr string

func (simAddr) Network() string  { return "sim" }
func (a simAddr) String() string { return string(a) }

// A simConn is one end of a connection. Its writes never wait.
type simConn struct {
	host     *simHost
	other    *simConn
	inbound  flow
	packets  []packet // on their way to this end
	deadline time.Time
	failure  error
	woken    chan struct{}

	carriesMove atomic.Bool
}

// A packet without data ends its flow.
type packet struct {
	data []byte
	due  time.Time
}

func (c *simConn) wake() {
	select {
	case c.woken <- struct{}{}:
	default:
	}
}

// send needs the network's lock.
func (c *simConn) send(data []byte) {
	if c.failure != nil {
		return
	}
	n := c.host.net
	delay := time.Duration(1+n.rng.Int64N(int64(n.maxDelay/(100*time.Microsecond)))) * 100 * time.Microsecond
	c.other.packets = append(c.other.packets, packet{data, time.Now().Add(delay)})
	c.other.wake()
}

var purposeInHello = regexp.MustCompile(`^\{"Purpose":"(\w+)"`)

var verbOfMove = regexp.MustCompile(`^\{"Verb":"(begin|given|abandon)"`)

func (c *simConn) Write(b []byte) (int, error) {
	if hook := c.host.net.atMoveMessage.Load(); hook != nil {
		if len(b) > 5 && verbOfMove.Match(b[5:]) {
			c.carriesMove.Store(true)
			c.other.carriesMove.Store(true)
		}
		if c.carriesMove.Load() {
			(*hook)(c.host.address)
			defer (*hook)(c.host.address)
		}
	}
	return c.write(b)
}

func (c *simConn) write(b []byte) (int, error) {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	if c.failure != nil || len(b) == 0 {
		return 0, c.failure
	}
	if c.inbound.purpose == "" && len(b) > 4 && b[4] == '{' {
		if match := purposeInHello.FindSubmatch(b[4:]); match != nil {
			c.inbound.purpose = peer.Purpose(match[1])
			c.other.inbound.purpose = c.inbound.purpose
		}
	}
	c.send(bytes.Clone(b))
	return len(b), nil
}

func (c *simConn) Read(b []byte) (int, error) {
	for {
		n, retryAt, err := c.tryRead(b)
		if n > 0 || err != nil {
			return n, err
		}
		if retryAt.IsZero() {
			<-c.woken
			continue
		}
		timer := time.NewTimer(time.Until(retryAt))
		select {
		case <-c.woken:
		case <-timer.C:
		}
		timer.Stop()
	}
}

// tryRead returns a zero retryAt if only a wake can change its outcome.
func (c *simConn) tryRead(b []byte) (n int, retryAt time.Time, _ error) {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	now := time.Now()
	switch {
	case c.failure != nil:
		return 0, now, c.failure
	case !c.deadline.IsZero() && !now.Before(c.deadline):
		return 0, now, os.ErrDeadlineExceeded
	case len(c.packets) == 0 || c.host.net.holds(c.inbound):
		return 0, c.deadline, nil
	}
	first := &c.packets[0]
	switch {
	case first.due.After(now):
		return 0, first.due, nil
	case first.data == nil:
		return 0, now, io.EOF
	}
	n = copy(b, first.data)
	first.data = first.data[n:]
	if len(first.data) == 0 {
		c.packets = c.packets[1:]
	}
	return n, now, nil
}

func (c *simConn) CloseWrite() error {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	c.send(nil)
	return nil
}

func (c *simConn) Close() error {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	c.send(nil)
	c.failure = net.ErrClosed
	delete(c.host.net.conns, c)
	c.wake()
	return nil
}

func (c *simConn) SetReadDeadline(t time.Time) error {
	c.host.net.mu.Lock()
	defer c.host.net.mu.Unlock()
	c.deadline = t
	c.wake()
	return nil
}

func (c *simConn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }
func (c *simConn) SetWriteDeadline(time.Time) error { return nil }
func (c *simConn) LocalAddr() net.Addr              { return simAddr(c.inbound.to) }
func (c *simConn) RemoteAddr() net.Addr             { return simAddr(c.inbound.from) }
