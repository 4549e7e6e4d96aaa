package server

import (
	"bufio"
	"net"
	"strings"
	"testing"

	"winnow/server/internal/peer"
)

func TestProtectedModeShutsOutClientsButNotMembers(t *testing.T) {
	t.Parallel()
	// A group of one never dials its own address.
	const address = "127.0.0.1:1"
	r := newRig(t, "loop", "group-members", address, "announce", address, "group-secret", "sesame")
	waitUntil(t, "the member to lead", func() bool { return r.member.View().Reign != nil })
	r.callAsAnotherHost().send("PING\r\n").expect("-DENIED ")

	own := r.member.GroupStatus()
	far := func() net.Conn { return r.callAsAnotherHost().Conn }
	reply, err := peer.Open(far(), "sesame", peer.Hello{Purpose: peer.Probe, From: peer.Card{Name: own.Name}})
	if err != nil || reply.From.Address != address {
		t.Fatalf("a member on another host gets %+v, error %v", reply, err)
	}

	// A follower forwards a client that it has admitted itself.
	forwarded := far()
	follower := reply.From
	follower.ID++
	if reply, err = peer.Open(forwarded, "sesame", peer.Hello{Purpose: peer.Client, From: follower, To: reply.From.ID}); err != nil || reply.Refusal != "" {
		t.Fatalf("a follower on another host gets %+v, error %v", reply, err)
	}
	if _, err := forwarded.Write([]byte("BF.ADD k x\r\n")); err != nil {
		t.Fatal(err)
	}
	if line, err := bufio.NewReader(forwarded).ReadString('\n'); !strings.HasPrefix(line, ":1") {
		t.Errorf("a forwarded command gets %q, error %v", line, err)
	}
}
