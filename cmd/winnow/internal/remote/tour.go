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
type Tour struct {
	// Visit works on one node. It is called again after a failure that a failover may mend.
	Visit func(ctx context.Context, node Server) error
	// Covered may be set by a caller that can tell which slots its visits have dealt with. It takes the place of steps 3 and 4.
	Covered func() *slots.Set
	// Again, if it is set, is told why a visit must be repeated.
	Again func(why string)
	// KeyPrefix starts the names of keys that the user may read. It matters if the user may not ask for the map.
	KeyPrefix string
}

// A trip is one run of a Tour.
type trip struct {
	Tour
	counted *slots.Set
	owners  []string // the latest map, or nil
	giveUp  time.Time
	unowned int // how many maps in a row have had no owner for a missing slot
}

// maxUnowned lets news of a new owner get around, yet soon refuses a cluster that lacks slots.
const maxUnowned = 10

// Run tours the cluster of a server that Connect has found to be in one. It lasts as long as slots keep moving.
func (t Tour) Run(ctx context.Context, s Server) error {
	tr := &trip{Tour: t, counted: new(slots.Set)}
	tr.renewPatience()
	for address := s.options.Addr; ; {
		missing := tr.missing()
		if missing.Len() == 0 {
			return nil
		}
		slot := missing.Ranges()[0].First
		if tr.owners != nil && tr.owners[slot] != "" {
			address = tr.owners[slot]
		} else if tr.owners != nil {
			tr.unowned++
		}
		if tr.unowned > maxUnowned && missing.Len() == slots.Count {
			return fmt.Errorf("%s has cluster-enabled, but its cluster has not been created, or it has left", s)
		}
		if tr.unowned > maxUnowned || time.Now().After(tr.giveUp) {
			return fmt.Errorf("%s: no node of the cluster serves slot %d", s, slot)
		}
		first := tr.owners == nil
		err := tr.visit(ctx, s.nodeAt(address), missing)
		if err != nil {
			if !IsBroken(err) && !isPassing(err) || time.Now().Add(clusterPatience/10).After(tr.giveUp) {
				return err
			}
			tr.again(err.Error())
			s.readMap(ctx, "")
			tr.owners = s.knownOwners(tr.owners)
		}
		if *tr.missing() != *missing {
			tr.renewPatience()
		} else if err != nil || !first {
			if err := sleep(ctx, clusterPause); err != nil {
				return err
			}
		}
	}
}

func (tr *trip) renewPatience() {
	tr.giveUp = time.Now().Add(clusterPatience)
	tr.unowned = 0
}

func (tr *trip) missing() *slots.Set {
	if tr.Covered != nil {
		return slots.All.Set().Without(tr.Covered())
	}
	return slots.All.Set().Without(tr.counted)
}

func (tr *trip) again(why string) {
	if tr.Again != nil {
		tr.Again(why)
	}
}

// visit takes the steps for one node, unless it has none of the missing slots.
func (tr *trip) visit(ctx context.Context, node Server, missing *slots.Set) error {
	client := node.Client()
	defer client.Close()
	conn := client.Conn()
	defer conn.Close()
	ask := func() (*standing, error) {
		s, err := askStanding(ctx, conn, node.options.Addr, tr.KeyPrefix)
		if err == nil {
			tr.owners = s.owners
		}
		return s, node.Explain(err)
	}
	before, err := ask()
	if err != nil || *missing.Without(&before.own) == *missing {
		return err
	}
	// A long visit uses up no patience.
	defer func(start time.Time) { tr.giveUp = tr.giveUp.Add(time.Since(start)) }(time.Now())
	if err := tr.Visit(ctx, node); err != nil || tr.Covered != nil {
		return err
	}
	after, err := ask()
	if err == nil && len(after.targets) > 0 && before.sameSlots(after) {
		for _, target := range after.targets {
			if err := tr.Visit(ctx, node.At(target)); err != nil {
				return err
			}
		}
		after, err = ask()
	}
	switch {
	case err != nil:
		return err
	case before.sameSlots(after):
		tr.counted = tr.counted.Union(&after.own)
	default:
		tr.again(fmt.Sprintf("slots are moving to or from %s", node))
		tr.renewPatience()
	}
	return nil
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
