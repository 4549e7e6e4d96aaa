package clusterctl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/slots"
)

const (
	// patience is how long a step is tried again. It outlasts an election, and the restart of a small server.
	patience  = 30 * time.Second
	pollPause = 20 * time.Millisecond
)

// A permanent error is not worth another try.
type permanent struct{ error }

func isPermanent(err error) bool {
	_, is := errors.AsType[permanent](err)
	return is || slices.ContainsFunc([]string{"NOAUTH", "WRONGPASS", "NOPERM", "DENIED", "unknown subcommand"}, func(text string) bool {
		return strings.Contains(err.Error(), text)
	})
}

var errInterrupted = errors.New("interrupted: the cluster goes on working, and running the command again finishes it")

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return errInterrupted
	case <-time.After(d):
		return nil
	}
}

// persist repeats try until it works, or has failed for too long.
func persist(ctx context.Context, limit time.Duration, try func() error) error {
	deadline := time.Now().Add(limit)
	for {
		err := try()
		if err == nil || ctx.Err() == nil && (isPermanent(err) || time.Now().After(deadline)) {
			return err
		}
		if err := pause(ctx, 2*pollPause); err != nil {
			return err
		}
	}
}

// askLeader returns the view of a group's leader. It asks all the members at once, since one may be frozen.
func askLeader(ctx context.Context, through remote.Server, g group) (*view, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		*view
		err error
	}
	answers := make(chan answer, len(g.members))
	for _, address := range g.members {
		go func() {
			v, err := ask(ctx, through.At(address))
			answers <- answer{v, err}
		}()
	}
	cause := errors.New("no member leads")
	for range g.members {
		a := <-answers
		switch {
		case a.err != nil:
			cause = a.err
		case g.id != "" && a.own().id != g.id:
			cause = fmt.Errorf("%s is no longer in it", a.address)
		case a.leads():
			return a.view, nil
		}
	}
	return nil, fmt.Errorf("cannot reach the leader of %s: %w", g, cause)
}

// askOwnLeader returns the view of the leader of the group of a server that has given v.
func askOwnLeader(ctx context.Context, v *view) (leader *view, err error) {
	if len(v.own().members) == 1 {
		leader, err = ask(ctx, v.server) // a lone server may be known only by its URL so far
	} else {
		leader, err = askLeader(ctx, v.server, group{members: v.own().members})
	}
	if err == nil && !leader.leads() {
		err = fmt.Errorf("%s knows of no leader", leader.address)
	}
	return leader, err
}

// overview returns the view of the server that the operator named, or if that has stopped answering, of another.
func (o *Operator) overview(ctx context.Context) (*view, error) {
	v, err := ask(ctx, o.entry)
	for _, address := range o.known {
		if err == nil && v.isInCluster() {
			break
		}
		if other, otherErr := ask(ctx, o.entry.At(address)); otherErr == nil && other.isInCluster() {
			o.entry = other.server
			v, err = other, nil
		}
	}
	switch {
	case err != nil && o.known == nil:
		return nil, permanent{err}
	case err != nil:
		return nil, err
	case !v.isInCluster() && o.known == nil:
		return nil, permanent{fmt.Errorf("%s is in no cluster: see winnow cluster create", o.entry)}
	case !v.isInCluster():
		return nil, fmt.Errorf("%s is in no cluster", o.entry)
	}
	o.known = nil
	for _, g := range v.groups {
		o.known = append(o.known, g.members...)
	}
	return v, nil
}

// askLeaders returns each group's view of itself, or nil and the reason.
func (o *Operator) askLeaders(ctx context.Context, groups []group) ([]*view, []error) {
	views := make([]*view, len(groups))
	failures := make([]error, len(groups))
	var asking sync.WaitGroup
	for i, g := range groups {
		asking.Go(func() { views[i], failures[i] = askLeader(ctx, o.entry, g) })
	}
	asking.Wait()
	return views, failures
}

// survey returns the views of all the leaders, in the order of their groups' addresses. Unless one shows a move, they own each slot once.
func (o *Operator) survey(ctx context.Context) (leaders []*view, _ error) {
	err := persist(ctx, patience, func() error {
		overview, err := o.overview(ctx)
		if err != nil {
			return err
		}
		views, failures := o.askLeaders(ctx, overview.groups)
		leaders = views
		if err := cmp.Or(failures...); err != nil {
			return err
		}
		return checkOwners(leaders)
	})
	if err != nil {
		return nil, err
	}
	leaders = slices.DeleteFunc(leaders, func(v *view) bool { return !v.isInCluster() })
	slices.SortFunc(leaders, func(a, b *view) int { return strings.Compare(a.own().String(), b.own().String()) })
	return leaders, nil
}

// checkOwners notices views that were taken on either side of a move.
func checkOwners(leaders []*view) error {
	owned, claims := new(slots.Set), 0
	for _, v := range leaders {
		if v.move != nil {
			return nil
		}
		owned = owned.Union(v.own().slots)
		claims += v.own().slots.Len()
	}
	switch {
	case owned.Len() < slots.Count:
		return fmt.Errorf("%d slots have no owner: see winnow cluster status", slots.Count-owned.Len())
	case claims > slots.Count:
		return errors.New("the groups do not agree on who owns the slots")
	}
	return nil
}

// awaitAgreement gives every member that answers a moment to hear how the slots lie, so that no client is sent astray.
func (o *Operator) awaitAgreement(ctx context.Context, leaders []*view) {
	const moment = 3 * time.Second
	var asking sync.WaitGroup
	for _, leader := range leaders {
		for _, address := range leader.own().members {
			asking.Go(func() {
				_ = persist(ctx, moment, func() error { // it hears by itself in the end
					if v, err := ask(ctx, o.entry.At(address)); err == nil && !v.agreesWith(leaders) {
						return errors.New("it has not heard yet")
					}
					return nil
				})
			})
		}
	}
	asking.Wait()
}

func (v *view) agreesWith(leaders []*view) bool {
	return len(v.groups) == len(leaders) && !slices.ContainsFunc(leaders, func(leader *view) bool {
		g, found := v.find(leader.own().id)
		return !found || *g.slots != *leader.own().slots || g.leader != leader.address
	})
}
