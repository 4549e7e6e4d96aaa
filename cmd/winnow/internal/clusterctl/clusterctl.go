// Package clusterctl does the work of "winnow cluster", through the CLUSTER commands of the groups' leaders.
//
// The servers see each move through by themselves. This package only decides which
// comes next, from what the leaders say. So it may be stopped at any moment, and run again.
package clusterctl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/config"
	"winnow/internal/oneline"
	"winnow/internal/replication"
	"winnow/internal/slots"
)

// An Operator changes one cluster. It reaches every server at the address
// that the cluster knows, with the password and TLS settings of the first.
type Operator struct {
	entry         remote.Server
	known         []string // the addresses of all the members, should entry fail
	out, progress io.Writer
}

// New returns an Operator for the cluster that entry is in. Results go to out, and news of long work to progress.
func New(entry remote.Server, out, progress io.Writer) *Operator {
	return &Operator{entry: entry.Alone(), out: out, progress: progress}
}

// onLeader has the leader of a server's group do something. It follows a change of leader, so do must be safe to repeat.
func onLeader(ctx context.Context, member *view, do func(leader *view) error) error {
	return persist(ctx, patience, func() error {
		leader, err := askOwnLeader(ctx, member)
		if err != nil {
			return err
		}
		return do(leader)
	})
}

// command sends a subcommand of CLUSTER. A refusal is permanent, unless it comes of a change of leader or a move.
func (v *view) command(ctx context.Context, args ...any) error {
	_, err := v.server.Call(ctx, append([]any{"CLUSTER"}, args...)...)
	if err == nil || !strings.Contains(err.Error(), ": ERR ") {
		return err
	}
	for _, passing := range []string{replication.ErrNotLeader.Error(), replication.ErrOutcomeUnknown.Error(), "in another move"} {
		if strings.Contains(err.Error(), passing) {
			return err
		}
	}
	return permanent{err}
}

// ownAddress is what a lone server without announce goes by: the address in its URL.
func (v *view) ownAddress() string {
	if address, err := config.ParseAddress(v.server.WithDatabase(0).String()); err == nil {
		return address
	}
	return v.address
}

// inspect returns the view of the leader of a member's group.
func inspect(ctx context.Context, member remote.Server) (leader *view, _ error) {
	v, err := ask(ctx, member.Alone())
	if err != nil {
		return nil, err
	}
	err = onLeader(ctx, v, func(found *view) error {
		leader = found
		return nil
	})
	return leader, err
}

// Create makes a cluster of the members' groups. It checks them all before it changes any.
func (o *Operator) Create(ctx context.Context, members []remote.Server) error {
	var groups []*view
	for _, member := range members {
		v, err := inspect(ctx, member)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(groups, func(other *view) bool { return other.own().String() == v.own().String() }) {
			groups = append(groups, v)
		}
	}
	first, err := chooseFirst(groups)
	if err != nil {
		return err
	}
	o.entry = first.server
	o.known = first.own().members
	err = onLeader(ctx, first, func(leader *view) (err error) {
		if !leader.isInCluster() {
			err = leader.command(ctx, "FOUND", leader.ownAddress())
		}
		return err
	})
	if err != nil {
		return err
	}
	return o.takeIn(ctx, groups)
}

// chooseFirst returns the group that the others join: one that is in a cluster already, or else the one with keys.
func chooseFirst(groups []*view) (*view, error) {
	first := groups[0]
	if i := slices.IndexFunc(groups, (*view).isInCluster); i >= 0 {
		first = groups[i]
	} else if i := slices.IndexFunc(groups, func(v *view) bool { return v.keys > 0 }); i >= 0 {
		first = groups[i]
	}
	for _, v := range groups {
		if v == first {
			continue
		}
		if err := v.mayJoin(first.cluster); err != nil {
			return nil, err
		}
	}
	return first, nil
}

func (v *view) mayJoin(cluster string) error {
	switch {
	case v.isInCluster() && v.cluster != cluster:
		return permanent{fmt.Errorf("%s is in another cluster", v.own())}
	case !v.isInCluster() && v.keys > 0:
		return permanent{fmt.Errorf("%s holds keys, and only the first group of a cluster may: winnow migrate copies them in", v.own())}
	}
	return nil
}

// Add takes a member's group into the cluster, and gives it its share of the slots.
func (o *Operator) Add(ctx context.Context, member remote.Server) error {
	if _, err := o.overview(ctx); err != nil {
		return err
	}
	v, err := inspect(ctx, member)
	if err != nil {
		return err
	}
	return o.takeIn(ctx, []*view{v})
}

func (o *Operator) takeIn(ctx context.Context, groups []*view) error {
	for _, v := range groups {
		if err := onLeader(ctx, v, func(leader *view) error { return o.join(ctx, leader) }); err != nil {
			return err
		}
	}
	leaders, err := o.balance(ctx, "")
	if err != nil {
		return err
	}
	return o.finish(ctx, leaders)
}

// join returns nil once the cluster lists the leader's group.
func (o *Operator) join(ctx context.Context, leader *view) error {
	overview, err := o.overview(ctx)
	if err != nil {
		return err
	}
	if err := leader.mayJoin(overview.cluster); err != nil {
		return err
	}
	if _, listed := overview.find(leader.own().id); listed && leader.standing == slots.Member {
		return nil
	}
	if !leader.isInCluster() {
		if _, err := ask(ctx, o.entry.At(leader.ownAddress())); err != nil {
			return fmt.Errorf("every server of a cluster must take the same password and TLS settings: %w", err)
		}
		invitation, err := overview.server.Call(ctx, "CLUSTER", "INVITE")
		if err != nil {
			return err
		}
		if err := leader.command(ctx, "JOIN", invitation, leader.ownAddress()); err != nil {
			return err
		}
	}
	return fmt.Errorf("the cluster has not heard from %s: can that reach %s?", leader.own(), overview.own())
}

// finish prints the outcome.
func (o *Operator) finish(ctx context.Context, leaders []*view) error {
	o.awaitAgreement(ctx, leaders)
	groups := make([]group, len(leaders))
	for i, v := range leaders {
		groups[i] = v.own()
	}
	return o.printTable(groups, leaders)
}

// Remove drains a member's group, and takes it out of the cluster.
func (o *Operator) Remove(ctx context.Context, member remote.Server) error {
	v, err := inspect(ctx, member)
	if err != nil {
		return fmt.Errorf("%w (if the group is gone for good, see --lost)", err)
	}
	if v.standing == slots.Left {
		for _, g := range v.groups[1:] {
			o.known = append(o.known, g.members...)
		}
	}
	overview, err := o.overview(ctx)
	switch {
	case err != nil:
		return err
	case v.cluster != overview.cluster:
		return fmt.Errorf("%s is not in that cluster", v.own())
	case v.isInCluster() && len(v.groups) == 1:
		return errors.New("that is the cluster's last group: it has every key, and serves them all when it is started without cluster-enabled")
	}
	if _, err := o.balance(ctx, v.own().id); err != nil {
		return err
	}
	err = onLeader(ctx, v, func(leader *view) error {
		return leader.command(ctx, "LEAVE")
	})
	if err != nil {
		return err
	}
	leaders, err := o.awaitDeparture(ctx, v.own())
	if err != nil {
		return err
	}
	oneline.Print(o.out, "%s has left the cluster, and may be stopped.", v.own())
	return o.finish(ctx, leaders)
}

// awaitDeparture returns a survey in which no leader lists a group any longer.
func (o *Operator) awaitDeparture(ctx context.Context, gone group) (leaders []*view, _ error) {
	err := persist(ctx, patience, func() (err error) {
		leaders, err = o.survey(ctx)
		for _, v := range leaders {
			if _, listed := v.find(gone.id); listed {
				return fmt.Errorf("%s has not heard that %s has left", v.own(), gone)
			}
		}
		return err
	})
	return leaders, err
}

// GiveUp has the other groups take over the slots of one that is lost for good, once confirm has agreed.
func (o *Operator) GiveUp(ctx context.Context, member remote.Server, confirm func() error) error {
	overview, err := o.overview(ctx)
	if err != nil {
		return err
	}
	address, _ := config.ParseAddress(member.WithDatabase(0).String()) // no group has an empty one
	i := slices.IndexFunc(overview.groups, func(g group) bool { return slices.Contains(g.members, address) })
	switch {
	case i < 0 && overview.abandoned == "":
		return fmt.Errorf("the cluster has no member %s: see winnow cluster status", member)
	case i == 0:
		return errors.New("--url must name a server of another group than the lost one")
	}
	lost := group{id: overview.abandoned, members: []string{address}} // if it is not listed, an earlier run has got halfway
	if i > 0 {
		lost = overview.groups[i]
		oneline.Print(o.progress, "This gives up %s, and all the keys in its %d slots.", lost, lost.slots.Len())
	}
	if err := confirm(); err != nil {
		return err
	}
	err = onLeader(ctx, overview, func(leader *view) error {
		return leader.command(ctx, "TAKEOVER", lost.id)
	})
	if err == nil {
		_, err = o.awaitDeparture(ctx, lost)
	}
	if err != nil {
		return err
	}
	oneline.Print(o.out, "%s is no longer in the cluster. Its slots are served again, without their keys.", lost)
	return o.takeIn(ctx, nil)
}
