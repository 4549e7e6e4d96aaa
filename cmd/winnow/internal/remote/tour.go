package remote

import (
	"context"
	"fmt"
	"slices"
	"time"

	"winnow/internal/slots"
)

// A Tour visits every part of a cluster, for work that must miss no key, such as listing or saving them all.
//
// Keys move, so visiting each node once is not enough: a key can leave one that comes later for
// one that came earlier. So a visit counts only for the slots that its node held throughout.
//
//  1. Take a slot that no visit counts for, and ask its owner which slots it has, at which epoch.
//  2. Visit that node.
//  3. Redis moves a slot key by key, and only one way. So visit also, after it, each node that its keys are going to.
//  4. Ask again, on the connection of step 1, which a restart would have broken. If anything differs, the visit counts for nothing.
//
// A group's latest visit takes the place of its earlier ones, so what Visit keeps for a group may be overwritten.
type Tour struct {
	// Visit works on one node. group names the node's group, and is the same for all of its members.
	Visit func(ctx context.Context, node Server, group string) error
	// Again, if it is set, is told why a visit must be repeated.
	Again func(why string)
	// KeyPrefix starts the names of keys that the user may read. It matters if the user may not ask for the map.
	KeyPrefix string
}

// Run tours the cluster of a server that Connect has found to be in one. It lasts as long as slots keep moving.
func (t Tour) Run(ctx context.Context, s Server) error {
	visited := map[string]*standing{}
	address := s.options.Addr
	giveUp := time.Now().Add(clusterPatience)
	var owners []string
	for {
		before, after, err := t.visit(ctx, s.nodeAt(address), visited)
		switch {
		case err != nil && (!IsBroken(err) && !isPassing(err) || time.Now().After(giveUp)):
			return err
		case err != nil:
			t.again(err.Error())
			s.readMap(ctx, "")
			owners = s.knownOwners(owners)
		case !before.sameSlots(after):
			t.again("slots are moving to or from " + address)
			giveUp = time.Now().Add(clusterPatience)
			owners = after.owners
		default:
			owners = after.owners
		}
		slot := firstUnvisited(visited)
		if slot < 0 {
			return nil
		}
		if err == nil && visited[after.group] == after {
			giveUp = time.Now().Add(clusterPatience)
		} else if err := sleep(ctx, clusterPause); err != nil {
			return err
		}
		switch {
		case owners == nil:
		case owners[slot] == "" || time.Now().After(giveUp):
			return fmt.Errorf("%s: no node of the cluster serves slot %d", s, slot)
		default:
			address = owners[slot]
		}
	}
}

func (t Tour) again(why string) {
	if t.Again != nil {
		t.Again(why)
	}
}

// visit takes the steps for one node, unless it has no slot that still needs a visit. It notes a visit that counts.
func (t Tour) visit(ctx context.Context, node Server, visited map[string]*standing) (before, after *standing, err error) {
	client := node.Client()
	defer client.Close()
	conn := client.Conn()
	defer conn.Close()
	ask := func() (*standing, error) {
		s, err := askStanding(ctx, conn, node.options.Addr, t.KeyPrefix)
		return s, node.Explain(err)
	}
	before, err = ask()
	if err != nil || !addsSlots(before, visited) {
		return before, before, err
	}
	delete(visited, before.group)
	if err := t.Visit(ctx, node, before.group); err != nil {
		return nil, nil, err
	}
	after, err = ask()
	if err == nil && len(after.targets) > 0 && before.sameSlots(after) {
		for _, target := range after.targets {
			if err := t.Visit(ctx, node.At(target), before.group+" to "+target); err != nil {
				return nil, nil, err
			}
		}
		after, err = ask()
	}
	if err == nil && before.sameSlots(after) {
		visited[after.group] = after
	}
	return before, after, err
}

func isVisited(slot int, visited map[string]*standing) bool {
	for _, s := range visited {
		if s.own[slot] {
			return true
		}
	}
	return false
}

func addsSlots(s *standing, visited map[string]*standing) bool {
	for slot, own := range &s.own {
		if own && !isVisited(slot, visited) {
			return true
		}
	}
	return false
}

// firstUnvisited returns a slot that no visit counts for, or -1.
func firstUnvisited(visited map[string]*standing) int {
	for slot := range slots.Count {
		if !isVisited(slot, visited) {
			return slot
		}
	}
	return -1
}

// nodeAt is node, but keeps the URL's own way of reaching its address, which may be a Unix socket.
func (s Server) nodeAt(address string) Server {
	if address == s.options.Addr {
		address = ""
	}
	return s.node(address)
}

// knownOwners returns a copy of the map, or fallback if none has been read.
func (s Server) knownOwners(fallback []string) []string {
	s.routes.mu.Lock()
	defer s.routes.mu.Unlock()
	if s.routes.nodes == nil {
		return fallback
	}
	return slices.Clone(s.routes.owners)
}
