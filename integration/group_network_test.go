package integration

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"io"
	"net"
	"sync"
	"testing"
)

// A memberNetwork stands between the members of a group, and can cut the links between them.
//
// Each member announces the address of a proxy. The proxy learns who is dialling
// from the handshake, whose first text names the dialer. A member sends its
// messages only on connections that it has dialled, so stalling those cuts one
// direction. As on a real network, a cut closes nothing, and the bytes that were
// on their way arrive late when it heals.
//
// mu guards cuts, and healed wakes the connections that are stalled.
type memberNetwork struct {
	t testing.TB

	mu     sync.Mutex
	healed sync.Cond
	cuts   map[directedLink]bool
}

// A directedLink is named by the addresses that its members announce.
type directedLink struct{ from, to string }

// behindProxies makes each member announce a proxy. None may have started yet.
func behindProxies(t testing.TB, members ...*member) *memberNetwork {
	n := &memberNetwork{t: t, cuts: map[directedLink]bool{}}
	n.healed.L = &n.mu
	t.Cleanup(n.Heal)
	for _, m := range members {
		m.Announce = "127.0.0.1:" + lastingPort(t)
		listener, err := net.Listen("tcp", m.Announce)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = listener.Close() })
		go n.serve(listener, m.Addr)
	}
	return n
}

// Cut stalls what one member sends to another.
func (n *memberNetwork) Cut(from, to *member) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cuts[directedLink{from.Announce, to.Announce}] = true
}

// Isolate cuts a member off from the others, in both directions. Clients still reach it.
func (n *memberNetwork) Isolate(m *member) {
	for _, other := range m.group.Members {
		n.Cut(m, other)
		n.Cut(other, m)
	}
}

// otherGroups stands for any dialer from another group of a cluster.
const otherGroups = "other groups"

// Part stalls the connections that other groups have made to these members, in both directions.
func (n *memberNetwork) Part(members ...*member) {
	for _, m := range members {
		n.Cut(&member{Announce: otherGroups}, m)
	}
}

func (n *memberNetwork) Heal() {
	n.mu.Lock()
	clear(n.cuts)
	n.mu.Unlock()
	n.healed.Broadcast()
}

func (n *memberNetwork) awaitOpen(l directedLink) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for n.cuts[l] {
		n.healed.Wait()
	}
}

func (n *memberNetwork) serve(listener net.Listener, target string) {
	for {
		dialer, err := listener.Accept()
		if err != nil {
			return
		}
		go n.relay(dialer, listener.Addr().String(), target)
	}
}

func (n *memberNetwork) relay(dialer net.Conn, announced, target string) {
	defer dialer.Close()
	acceptor, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer acceptor.Close()
	defer context.AfterFunc(n.t.Context(), func() { _ = acceptor.Close() })()
	in := bufio.NewReader(dialer)
	from, err := learnDialer(in, dialer, acceptor)
	if err != nil {
		return
	}
	l := directedLink{from, announced}
	go n.pass(l, acceptor, in)
	n.pass(l, dialer, acceptor)
}

// pass copies one direction of a connection, and then closes it. A cut holds back the close too.
func (n *memberNetwork) pass(l directedLink, to net.Conn, from io.Reader) {
	defer to.Close()
	buffer := make([]byte, 16<<10)
	for {
		size, readErr := from.Read(buffer)
		n.awaitOpen(l)
		_, writeErr := to.Write(buffer[:size])
		if readErr != nil || writeErr != nil {
			return
		}
	}
}

// learnDialer relays the nonces of a handshake, and returns the address in the
// text that follows, which it leaves unread. For a client it returns "".
func learnDialer(in *bufio.Reader, dialer, acceptor net.Conn) (string, error) {
	const magicSize, nonceSize, lengthSize = 8, 32, 4
	first, err := in.Peek(1)
	if err == nil && first[0] == 1 {
		return otherGroups, nil
	}
	if err != nil || first[0] != 0 {
		return "", err
	}
	if _, err := io.CopyN(acceptor, in, magicSize+nonceSize); err != nil {
		return "", err
	}
	if _, err := io.CopyN(dialer, acceptor, nonceSize); err != nil {
		return "", err
	}
	length, err := in.Peek(lengthSize)
	if err != nil {
		return "", err
	}
	text, err := in.Peek(lengthSize + int(binary.LittleEndian.Uint32(length)))
	if err != nil {
		return "", err
	}
	var hello struct{ From struct{ Address string } }
	err = json.Unmarshal(text[lengthSize:], &hello)
	return hello.From.Address, err
}
