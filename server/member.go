package server

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"time"

	"winnow/internal/config"
	"winnow/internal/replication"
	"winnow/internal/vfs"
	"winnow/persistence"
	"winnow/server/internal/cluster"
	"winnow/server/internal/group"
	"winnow/server/internal/peer"
)

// This file holds what a server does differently as a member of a group.

// dataFiles are a server's files: a persistence.Keeper, or a member's.
type dataFiles interface {
	Load() error
	Start()
	Save() error
	BackgroundSave() bool
	Status() persistence.Status
	WriteError() error
	Close(save bool) error
}

type memberFiles struct{ *group.Member }

func (f memberFiles) Status() persistence.Status { return persistence.Status(f.SaveStatus()) }

// WriteError is nil on a follower, whose clients' writes go to the leader's disk.
func (f memberFiles) WriteError() error {
	if f.View().Reign == nil {
		return nil
	}
	return f.Member.WriteError()
}

// memberHost is a member's commands.Host. It implements replication.Group too.
type memberHost struct{ host }

var _ replication.Group = memberHost{}

func (h memberHost) GroupStatus() replication.Status      { return h.member.GroupStatus() }
func (h memberHost) AddMember(address string) error       { return h.member.AddMember(address) }
func (h memberHost) RemoveMember(address string) error    { return h.member.RemoveMember(address) }
func (h memberHost) HandOver(address string) error        { return h.member.HandOver(address) }
func (h memberHost) ShareUsers(text string) error         { return h.member.ShareUsers(text) }
func (h memberHost) Users() *replication.Users            { return h.member.Users() }
func (h memberHost) Recover() (replication.Status, error) { return h.member.Recover() }

func (s *Server) newMember(dir vfs.Dir) *group.Member {
	return group.New(s.store, s.logger, group.Options{
		Dir: dir, Settings: s.config.Load, Clock: s.groupClock, Dial: s.dialMember,
		LoadLone: func() error {
			withoutLog := *s.config.Load()
			withoutLog.AppendOnly = false
			k := persistence.New(borrowedDir{dir}, s.store, func() *config.Config { return &withoutLog }, s.logger)
			k.Seed = s.importRedis
			return errors.Join(k.Load(), k.Close(false))
		},
	})
}

// A borrowedDir stays open when its borrower is done with it.
type borrowedDir struct{ vfs.Dir }

func (borrowedDir) Close() error { return nil }

// dialMember resolves the host name anew each time.
func (s *Server) dialMember(ctx context.Context, address string) (net.Conn, error) {
	nc, err := s.dial(ctx, address)
	certs := s.certificates.Load()
	if err != nil || certs == nil {
		return nc, err
	}
	// The handshake that follows proves the secret over this very session, which
	// says more than a certificate could. So any certificate will do, whatever names it has.
	secure := tls.Client(nc, &tls.Config{Certificates: certs.config.Certificates, InsecureSkipVerify: true, MinVersion: tls.VersionTLS13})
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = nc.Close()
		return nil, err
	}
	return secure, nil
}

const (
	// firstByteWait is how long a new connection may stay silent before it is taken for a client's.
	firstByteWait = 500 * time.Millisecond
	// maxUnsorted is how many connections beyond maxclients may be waiting to show whether they are a member's.
	maxUnsorted = 16
	// memberFileCount is the descriptors that a member needs for its group: four
	// connections with each other member, snapshots, probes, and the unsorted.
	memberFileCount = 4*group.MaxMembers + 16 + maxUnsorted
)

// sortConnection waits for a new connection's first byte, which tells another
// member, or another group, from a client. Those are exempt from protected-mode and maxclients.
func (s *Server) sortConnection(nc net.Conn) {
	// Until then it takes a client's place if there is one, so that descriptors stay bounded.
	release := s.clients.unreserve
	if !s.clients.reserve(s.maxClients()) {
		release = func() { s.clients.unsorted.Add(-1) }
		if s.clients.unsorted.Add(1) > maxUnsorted {
			release()
			s.turnAway(nc, errMaxClients)
			return
		}
	}
	s.sorting.Go(func() {
		sorted := s.closeOnStop(nc, release)
		defer sorted()
		first, err := readFirstByte(nc)
		switch {
		case err != nil:
			peer.Abort(nc)
		case s.cluster != nil && len(first) > 0 && first[0] == cluster.Magic[0]:
			s.cluster.Accept(nc, sorted)
		case s.member == nil || len(first) == 0 || first[0] != peer.Magic[0]:
			sorted()
			s.admitSorted(nc, origin{firstBytes: first})
		case s.member.Accept(nc, sorted):
			s.admitSorted(nc, origin{fromMember: true})
		}
	})
}

// closeOnStop closes a connection when the server stops, until the function that
// it returns is called. The first call of that function also calls release.
func (s *Server) closeOnStop(nc net.Conn, release func()) func() {
	keepOpen := context.AfterFunc(s.lifetime, func() { peer.Abort(nc) })
	released := false
	return func() {
		if !released {
			released = true
			keepOpen()
			release()
		}
	}
}

// readFirstByte returns nothing if the other side is silent.
func readFirstByte(nc net.Conn) ([]byte, error) {
	if err := handshake(nc); err != nil {
		return nil, err
	}
	first := make([]byte, 1)
	_ = nc.SetReadDeadline(time.Now().Add(firstByteWait))
	n, err := nc.Read(first)
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		err = nil
	}
	return first[:n], errors.Join(err, nc.SetReadDeadline(time.Time{}))
}

func (s *Server) admitSorted(nc net.Conn, from origin) {
	if !s.gate.enter() {
		peer.Abort(nc)
		return
	}
	defer s.gate.leave()
	s.admitClient(nc, from)
}

// forwardersGrace is how long the other members get to hear of a new leader, before the old one stops.
const forwardersGrace = 500 * time.Millisecond

// awaitForwarders lets the commands that other members have forwarded be refused, so that they go to the
// new leader. A connection that just closed would leave their outcome unknown. One that is idle stays open.
func (s *Server) awaitForwarders() {
	isForwarder := func(c *conn) bool { return c.router.fromMember }
	for end := time.Now().Add(forwardersGrace); time.Now().Before(end) && slices.ContainsFunc(s.clients.list(), isForwarder); {
		time.Sleep(holdPause)
	}
}

// sweepAsLeader is one sweep. Only the leader expires keys and advances windows: the others apply its records.
func (s *Server) sweepAsLeader() {
	if reign := s.member.View().Reign; reign != nil && reign.Enter(true) {
		reign.Leave(s.engine.Sweep()).Await()
	}
}

// closePinnedClients ends, after each change of leader, the connections whose watched
// or tracked keys were with the old one. Their clients would miss changes otherwise.
func (s *Server) closePinnedClients() {
	for !s.isStopping() {
		old := s.member.View()
		s.closeClientsPinnedElsewhere(old)
		select {
		case <-old.Context().Done():
		case <-s.stopping:
		}
	}
}

func (s *Server) closeClientsPinnedElsewhere(present *group.View) {
	for _, c := range s.clients.list() {
		if pinned := c.router.pinnedTo.Load(); pinned != nil && pinned != present && pinned != s.member.View() {
			c.Kill()
		}
	}
}
