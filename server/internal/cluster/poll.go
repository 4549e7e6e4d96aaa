package cluster

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"winnow/internal/periodic"
	"winnow/internal/slots"
)

// keepPolling keeps one poller running for each other group.
func (n *Node) keepPolling() {
	pollers := map[string]context.CancelFunc{}
	periodic.Run(n.lifetime.Done(), tendPeriod, nil, func() {
		state, known := n.state.Load(), n.routes.known.Load()
		if state == nil || state.Standing == slots.Joining {
			return
		}
		for group, stop := range pollers {
			if known.groups[group] == nil {
				stop()
				delete(pollers, group)
			}
		}
		for group := range known.groups {
			if group != state.Group && pollers[group] == nil {
				ctx, stop := context.WithCancel(n.lifetime)
				pollers[group] = stop
				n.running.Go(func() { n.poll(ctx, group) })
			}
		}
	})
}

// poll stays with one member of a group for as long as that answers, and is believed. A follower
// starts with any, so that the polls of a large cluster are spread over all the members. A leader
// keeps to the other leader, which thereby hears of a new group, and tells its followers through its log.
func (n *Node) poll(ctx context.Context, group string) {
	for turn, failures := rand.IntN(1<<10), 0; ctx.Err() == nil; turn++ {
		addresses := n.routes.known.Load().Addresses[group]
		if len(addresses) > 0 && n.pollMember(ctx, group, addresses[turn%len(addresses)]) {
			failures = 0
			if leader := n.preferredMember(group); leader != "" && !n.pollMember(ctx, group, leader) {
				sleep(ctx, pollPeriod)
			}
		}
		failures++
		if failures >= len(addresses) {
			failures = 0
			sleep(ctx, pollPeriod)
		}
	}
}

// preferredMember returns the group's leader if this server leads too, and else "".
func (n *Node) preferredMember(group string) string {
	s := n.routes.known.Load().sightingOf(group)
	if _, leads := n.host.Leader(); !leads || s == nil {
		return ""
	}
	return s.Leader
}

// pollMember reports whether the member was believed at least once.
func (n *Node) pollMember(ctx context.Context, group, address string) (believed bool) {
	state := n.state.Load()
	if state == nil {
		return false
	}
	l, err := n.dial(ctx, state, group, address)
	if err != nil {
		return false
	}
	defer l.close()
	l.patience = silence / 2
	var revision uint64
	for n.exchangeNews(l, &revision) == nil {
		believed = true
		if preferred := n.preferredMember(group); preferred != "" && preferred != address {
			break
		}
		if !sleep(ctx, pollPeriod) || n.routes.known.Load().isLeaderless(group) {
			break
		}
	}
	return believed
}

func (k *knowledge) isLeaderless(group string) bool {
	s := k.sightingOf(group)
	return s == nil || s.Leader == ""
}

var errNotBelieved = errors.New("the member knows less of its group than another does")

// exchangeNews tells a member of this process's group, and learns what it knows. revision is that of its last directory.
func (n *Node) exchangeNews(l *link, revision *uint64) error {
	state := n.state.Load()
	if state == nil {
		return errNoCluster
	}
	answer, err := l.ask(message{Verb: verbNews, Group: n.introduce(state), Revision: *revision})
	if err != nil {
		return err
	}
	*revision = answer.Revision
	if answer.Directory != nil {
		n.routes.learn(state.Cluster, *answer.Directory)
	}
	if answer.Group == nil || !n.routes.sight(state.Cluster, *answer.Group) {
		return errNotBelieved
	}
	return nil
}

// introduce returns this process's group, or nil if the others are not to list it.
func (n *Node) introduce(state *slots.State) *slots.Group {
	if state.Standing == slots.Joining || state.Standing == slots.Left {
		return nil
	}
	_, own := n.describe(state)
	return &own
}

// answerNews also learns of the asker's group. That is how the others hear of a new one, or of a new address.
func (n *Node) answerNews(request message) message {
	state := n.state.Load()
	if state == nil {
		return message{Refusal: "it is loading its data"}
	}
	if request.Group != nil && request.Group.ID != state.Group {
		n.routes.sight(state.Cluster, *request.Group)
	}
	known := n.routes.known.Load()
	answer := message{Group: n.introduce(state), Revision: known.revision}
	if request.Revision != known.revision {
		answer.Directory = &known.Directory
	}
	return answer
}

// pollOnce learns what a group's leader knows now.
func (n *Node) pollOnce(state *slots.State, group string) error {
	ctx, cancel := context.WithTimeout(n.lifetime, 2*time.Second)
	defer cancel()
	l, err := n.dialLeader(ctx, state, group)
	if err != nil {
		return err
	}
	defer l.close()
	return n.exchangeNews(l, new(uint64))
}
