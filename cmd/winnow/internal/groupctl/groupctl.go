// Package groupctl does the work of "winnow group": it inspects and changes a
// replicated group through the GROUP commands, starting from any one member.
package groupctl

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/oneline"
	"winnow/internal/replication"
)

const (
	// electionWait is how long a change waits for the group to have a leader.
	electionWait = 5 * time.Second
	pollPause    = 100 * time.Millisecond
)

// A Group is reached through one of its members. The others are reached at the
// addresses that they announce, with the same password and TLS settings.
type Group struct {
	Member   remote.Server
	Out      io.Writer // for results
	Progress io.Writer // for news of long work
}

// A leader is a member that has said that it leads.
type leader struct {
	server remote.Server
	status replication.Status
}

func pause(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(pollPause):
		return nil
	}
}

// findLeader waits out an election, but not a first member that does not answer.
func (g Group) findLeader(ctx context.Context) (leader, error) {
	deadline := time.Now().Add(electionWait)
	for {
		st, err := askStatus(ctx, g.Member)
		if err != nil {
			return leader{}, err
		}
		found, err := g.leaderNamedBy(ctx, st)
		if err == nil || time.Now().After(deadline) {
			return found, err
		}
		if err := pause(ctx); err != nil {
			return leader{}, err
		}
	}
}

// leaderNamedBy takes the status of the first member.
func (g Group) leaderNamedBy(ctx context.Context, st replication.Status) (leader, error) {
	switch {
	case st.Leads():
		return leader{g.Member, st}, nil
	case st.Leader == "":
		return leader{}, errNoLeader(st)
	}
	server := g.Member.At(st.Leader)
	own, err := askStatus(ctx, server)
	switch {
	case err != nil:
		return leader{}, fmt.Errorf("cannot ask the leader: %w", err)
	case !own.Leads():
		return leader{}, fmt.Errorf("%s no longer leads", st.Leader)
	}
	return leader{server, own}, nil
}

func errNoLeader(st replication.Status) error {
	if st.Problem != "" {
		return fmt.Errorf("%s knows of no leader: %s", st.Address, st.Problem)
	}
	return fmt.Errorf("%s knows of no leader", st.Address)
}

// change has the leader run a subcommand of GROUP. It follows a change of leader,
// since a member that says that it does not lead has done nothing.
func (g Group) change(ctx context.Context, args ...any) (leader, error) {
	const tries = 3
	for try := 1; ; try++ {
		l, err := g.findLeader(ctx)
		if err != nil {
			return l, err
		}
		_, err = l.server.Call(ctx, append([]any{"GROUP"}, args...)...)
		if err == nil || try == tries || !strings.Contains(err.Error(), replication.ErrNotLeader.Error()) {
			return l, err
		}
	}
}

// HandOver makes the member at address lead, or with "" the best placed one.
func (g Group) HandOver(ctx context.Context, address string) error {
	l, err := g.findLeader(ctx)
	if err != nil {
		return err
	}
	if l.status.Address == address {
		oneline.Print(g.Out, "%s leads already.", address)
		return nil
	}
	args := []any{"HANDOVER"}
	if address != "" {
		args = append(args, address)
	}
	old, err := g.change(ctx, args...)
	if err != nil {
		return err
	}
	g.Member = old.server // it is the one member that is sure to know of its successor
	l, err = g.findLeader(ctx)
	if err != nil {
		return fmt.Errorf("%s has handed over, but %w", old.status.Address, err)
	}
	oneline.Print(g.Out, "%s has handed over to %s.", old.status.Address, l.status.Address)
	return nil
}

// Remove takes a member out of the group. If it leads, it hands over first.
func (g Group) Remove(ctx context.Context, address string) error {
	l, err := g.findLeader(ctx)
	if err != nil {
		return err
	}
	if l.status.Address == address {
		if err := g.HandOver(ctx, ""); err != nil {
			return fmt.Errorf("%s leads, and could not hand over: %w", address, err)
		}
		g.Member = l.server
	}
	if _, err := g.change(ctx, "REMOVE", address); err != nil {
		return err
	}
	oneline.Print(g.Out, "%s is no longer a member. Stop it if it still runs.", address)
	return nil
}

// Add takes a waiting process into the group, and returns once it votes.
func (g Group) Add(ctx context.Context, address string) error {
	if _, err := g.change(ctx, "ADD", address); err != nil {
		return err
	}
	oneline.Print(g.Progress, "%s has joined, and gets its vote when it has caught up.", address)
	st, err := g.awaitVote(ctx, address)
	if err != nil {
		return fmt.Errorf("stopped waiting for %s to vote: %w (see winnow group status)", address, err)
	}
	oneline.Print(g.Out, "%s votes. The group has %d members.", address, len(st.Members))
	return nil
}

const (
	// newsPeriod is the least time between two lines of progress.
	newsPeriod = 2 * time.Second
	// giveUpAfter is the silence after which a newcomer is no longer waited for.
	giveUpAfter = 30 * time.Second
)

// awaitVote follows a newcomer, through any change of leader.
func (g Group) awaitVote(ctx context.Context, address string) (replication.Status, error) {
	lastNews := time.Now()
	for {
		l, err := g.findLeader(ctx)
		if err != nil {
			return l.status, err
		}
		m, found := l.status.Find(address)
		switch {
		case !found:
			return l.status, errors.New("it has been removed")
		case !m.Learner:
			return l.status, nil
		case m.Down && m.Silence > giveUpAfter:
			return l.status, fmt.Errorf("the leader has not heard from it for %s", m.Silence.Round(time.Second))
		case time.Since(lastNews) >= newsPeriod:
			lastNews = time.Now()
			oneline.Print(g.Progress, "%s: %s, has applied %d of %d entries", address, stateOf(m), m.Applied, l.status.Commit)
		}
		if err := pause(ctx); err != nil {
			return l.status, err
		}
	}
}
