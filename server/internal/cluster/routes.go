package cluster

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"winnow/internal/slots"
)

// routes is all that a process has heard of its cluster, from its own log and from the
// other groups. It only grows more recent, also while the store is loaded again.
//
// mu is held while known is replaced. It may be taken under the store's locks, and nothing is taken under it.
type routes struct {
	mu    sync.Mutex
	known atomic.Pointer[knowledge]
}

// knowledge is never changed in place.
type knowledge struct {
	cluster string
	slots.Directory
	// revision rises with each change of the directory.
	revision uint64
	groups   map[string]*atomic.Pointer[sighting] // for each group of the directory
}

// A sighting is the last description of a group that was believed.
type sighting struct {
	slots.Group
	at time.Time // zero if it is only from the directory
}

func (s *sighting) isStale() bool { return time.Since(s.at) > silence }

func (r *routes) reset(cluster string) {
	var revision uint64
	if old := r.known.Load(); old != nil {
		revision = old.revision + 1
	}
	r.known.Store(&knowledge{cluster: cluster, revision: revision})
}

func (r *routes) learnFromLog(state *slots.State) {
	r.mu.Lock()
	if r.known.Load().cluster != state.Cluster {
		r.reset(state.Cluster)
	}
	r.mu.Unlock()
	r.learn(state.Cluster, state.Directory)
}

// learn takes in a directory. A group's addresses are taken from it only if the group is new.
func (r *routes) learn(cluster string, heard slots.Directory) {
	r.update(cluster, func(d *slots.Directory) {
		d.Map = d.Map.Merge(heard.Map)
		for group, addresses := range heard.Addresses {
			if d.Addresses[group] == nil {
				d.Addresses[group] = addresses
			}
		}
		d.Drop(heard.Gone...)
	})
}

func (r *routes) update(cluster string, edit func(*slots.Directory)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.known.Load()
	next := &knowledge{cluster: cluster, Directory: old.Clone(), revision: old.revision + 1, groups: map[string]*atomic.Pointer[sighting]{}}
	edit(&next.Directory)
	if cluster != old.cluster || sameDirectory(next.Directory, old.Directory) {
		return
	}
	for id, addresses := range next.Addresses {
		if next.groups[id] = old.groups[id]; next.groups[id] != nil {
			continue
		}
		unseen := &sighting{Group: slots.Group{ID: id}}
		for _, address := range addresses {
			unseen.Members = append(unseen.Members, slots.Node{Address: address})
		}
		next.groups[id] = new(atomic.Pointer[sighting])
		next.groups[id].Store(unseen)
	}
	r.known.Store(next)
}

func sameDirectory(a, b slots.Directory) bool {
	return slices.Equal(a.Map, b.Map) && slices.Equal(a.Gone, b.Gone) && maps.EqualFunc(a.Addresses, b.Addresses, slices.Equal)
}

// sight takes in what a member says of its own group, and reports whether that is believed. A
// member that is cut off knows no leader, or an old one, so it is believed only if no other is heard.
func (r *routes) sight(cluster string, g slots.Group) bool {
	known := r.known.Load()
	if known.IsGone(g.ID) || len(g.Members) == 0 {
		return false
	}
	if last := known.sightingOf(g.ID); last != nil && !last.isStale() && (g.Term < last.Term || g.Leader == "" && last.Leader != "") {
		return false
	}
	if listed := known.Addresses[g.ID]; listed == nil || g.Leader != "" && !slices.Equal(listed, g.Addresses()) {
		r.update(cluster, func(d *slots.Directory) {
			d.Addresses[g.ID] = g.Addresses()
			d.Drop()
		})
	}
	if place := r.known.Load().groups[g.ID]; place != nil {
		place.Store(&sighting{g, time.Now()})
	}
	return true
}

// sightingOf returns nil for a group that is not in the directory.
func (k *knowledge) sightingOf(group string) *sighting {
	if place := k.groups[group]; place != nil {
		return place.Load()
	}
	return nil
}

// Owner implements slots.Cluster.
func (n *Node) Owner(slot uint16) string {
	known := n.routes.known.Load()
	owner := known.Map.At(slot).Group
	if state := n.state.Load(); state == nil || owner == state.Group {
		return ""
	}
	if s := known.sightingOf(owner); s != nil {
		return s.Head().Address
	}
	return ""
}

// describe returns this server's address and its own group. state may be nil.
func (n *Node) describe(state *slots.State) (address string, g slots.Group) {
	address, g = n.host.Describe()
	if len(g.Members) == 0 {
		address, _ = n.host.Leader()
		if address == "" && state != nil && len(state.Addresses[state.Group]) > 0 {
			address = state.Addresses[state.Group][0]
		}
		g = slots.Group{Leader: address, Members: []slots.Node{{Address: address}}}
	}
	if state != nil {
		g.ID = state.Group
	}
	return address, g
}

// Status implements slots.Cluster.
func (n *Node) Status() slots.Status {
	state, known := n.state.Load(), n.routes.known.Load()
	address, own := n.describe(state)
	st := slots.Status{
		Address: address, Groups: []slots.Group{own}, Unserved: slots.Count,
		Given: n.given.Load(), Taken: n.taken.Load(), Fails: n.fails.Load(),
	}
	if state == nil {
		return st
	}
	st.Cluster, st.Standing, st.Epoch, st.Map = state.Cluster, state.Standing, state.Epoch, known.Map
	served := new(slots.Set)
	for _, id := range slices.Sorted(maps.Keys(known.groups)) {
		if id != state.Group {
			st.Groups = append(st.Groups, known.sightingOf(id).present())
			served = served.Union(known.Map.SlotsOf(id))
		}
	}
	st.Unserved -= served.Union(state.Owned()).Union(state.InGap()).Len()
	for _, claim := range known.Map {
		if known.IsGone(claim.Group) {
			st.Abandoned = claim.Group
		}
	}
	if failure := n.lastFailure.Load(); failure != nil {
		st.LastFailure = *failure
	}
	st.Move = n.describeMove(state)
	return st
}

// present returns the group as it should be shown now.
func (s *sighting) present() slots.Group {
	g := s.Group
	if !s.isStale() {
		return g
	}
	g.Members = slices.Clone(g.Members)
	for i := range g.Members {
		g.Members[i].Down = true
	}
	return g
}

func (n *Node) describeMove(state *slots.State) *slots.Progress {
	var move slots.Progress
	switch {
	case state.Outgoing != nil:
		move = slots.Progress{Move: *state.Outgoing, Outgoing: true}
	case state.Incoming != nil:
		move = slots.Progress{Move: *state.Incoming}
	default:
		return nil
	}
	if p := n.progress.Load(); p != nil {
		move.Bytes, move.Total = p.bytes.Load(), p.total
	}
	return &move
}
