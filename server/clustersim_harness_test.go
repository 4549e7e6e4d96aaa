package server

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"winnow/internal/slots"
)

// A simCluster is two groups, or two lone servers. The first owns every slot until some are moved.
type simCluster struct {
	*simWorld
	ids map[*simGroup]string
}

func simulateCluster(t *testing.T, seed uint64, size int, settings map[string]string, script func(*simCluster)) {
	all := map[string]string{"cluster-enabled": "yes"}
	if size == 1 {
		all["group-members"] = ""
		all["group-secret"] = ""
	}
	maps.Copy(all, settings)
	simulate(t, seed, func(w *simWorld) {
		c := &simCluster{simWorld: w, ids: map[*simGroup]string{}}
		for i, name := range []string{"a", "b"} {
			w.addGroup(name, 2*seed+uint64(i), size, all).startAll()
		}
		first, second := c.awaitHead(w.groups[0]), c.awaitHead(w.groups[1])
		first.expect("CLUSTER FOUND "+first.address, "+OK")
		_, invitation, _ := strings.Cut(first.ask("CLUSTER INVITE"), " ")
		second.expect("CLUSTER JOIN "+invitation+" "+second.address, "+OK")
		c.awaitRest()
		for _, g := range w.groups {
			c.ids[g] = g.head().state().Group
		}
		script(c)
	})
}

// head returns the leader, or a lone server that has loaded its data; or nil.
func (g *simGroup) head() *simMember {
	if g.settings["group-members"] != "" {
		return leaderAmong(g.machines)
	}
	if p := g.machines[0].current(); p != nil && !p.loading.Load() {
		return g.machines[0]
	}
	return nil
}

func (c *simCluster) awaitHead(g *simGroup) *simMember {
	c.await("a leader", func() bool { return g.head() != nil })
	return g.head()
}

// state is nil unless the machine runs, and has a state. m may be nil.
func (m *simMember) state() *slots.State {
	if m == nil {
		return nil
	}
	p := m.current()
	if p == nil {
		return nil
	}
	state, _ := slots.ParseState(p.store.Note(slots.NoteName))
	return state
}

// awaitRest waits until each group has a leader that knows of the other's, and is in no
// move. It then requires one owner for each slot, and that a group has no keys of any other.
func (c *simCluster) awaitRest() {
	c.t.Helper()
	c.await("the cluster to be at rest", func() bool { return c.isAtRest(c.groups[0], c.groups[1]) && c.isAtRest(c.groups[1], c.groups[0]) })
	a, b := c.groups[0].head().state().Owned(), c.groups[1].head().state().Owned()
	if a.Len()+b.Len() != slots.Count || a.Union(b).Len() != slots.Count {
		c.t.Fatalf("one group owns %v, and the other %v", a.Ranges(), b.Ranges())
	}
}

func (c *simCluster) isAtRest(g, other *simGroup) bool {
	head, otherHead := g.head(), other.head()
	state := head.state()
	if state == nil || otherHead == nil || state.Outgoing != nil || state.Incoming != nil {
		return false
	}
	p := head.current()
	groups := p.cluster.Status().Groups
	return len(groups) == 2 && groups[1].Leader == otherHead.address && !groups[1].Head().Down &&
		p.store.CountKeys(slots.All.Set().Without(state.Owned())) == 0
}

// sides returns the group whose leader says that it owns a slot, if either does, and the other.
func (c *simCluster) sides(slot uint16) (owner, other *simGroup) {
	if c.groups[0].head().state().Owned().Has(slot) {
		return c.groups[0], c.groups[1]
	}
	return c.groups[1], c.groups[0]
}

// give asks for a move of the slots around a hash tag's to the group that lacks them, and returns the answer.
func (c *simCluster) give(tag string) string {
	slot := slots.Of([]byte(tag))
	from, to := c.sides(slot)
	head := from.head()
	if head == nil {
		return unanswered
	}
	return head.ask(fmt.Sprintf("CLUSTER GIVE %s %d %d", c.ids[to], slot&^127, slot|127))
}

// A routedClient follows redirects. It has a connection to each machine that it has used.
type routedClient struct {
	machines []*simMember
	clients  map[*simMember]*simClient
	at       int // the machine that it asks first
}

func (c *simCluster) newClient() *routedClient {
	return &routedClient{machines: c.allMachines(), clients: map[*simMember]*simClient{}}
}

func (r *routedClient) close() {
	for _, client := range r.clients {
		client.close()
	}
}

// follow repeats try while it is redirected, and reports whether it worked. After a failure it turns to another machine.
func (r *routedClient) follow(try func(*simClient) bool) bool {
	for range 4 {
		m := r.machines[r.at]
		if r.clients[m] == nil {
			r.clients[m] = &simClient{member: m}
		}
		client := r.clients[m]
		client.movedTo = ""
		if try(client) {
			return true
		}
		if client.movedTo == "" {
			r.at = (r.at + 1) % len(r.machines)
			return false
		}
		r.at = slices.IndexFunc(r.machines, func(m *simMember) bool { return m.address == client.movedTo })
	}
	return false
}

// insist is follow for a cluster in which nothing is wrong.
func (c *simCluster) insist(r *routedClient, try func(*simClient) bool) {
	c.t.Helper()
	for start := time.Now(); !r.follow(try); time.Sleep(20 * time.Millisecond) {
		if time.Since(start) > healingTime {
			c.t.Fatal("the cluster does not answer")
		}
	}
}

// checkHistory reads every subject a last time, and fails the test unless each one's calls fit a single order.
func (c *simCluster) checkHistory(h *callHistory) {
	c.t.Helper()
	r := c.newClient()
	defer r.close()
	for _, tag := range h.tags {
		var lastReads []call
		for _, s := range h.subjects {
			if s.tag == tag {
				lastReads = append(lastReads, call{move: s.moves[0], subject: s})
			}
		}
		c.insist(r, func(client *simClient) bool { return h.perform(client, lastReads...) })
	}
	h.requireOneOrder()
}
