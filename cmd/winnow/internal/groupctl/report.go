package groupctl

import (
	"context"
	"fmt"
	"sync"
	"text/tabwriter"
	"time"

	"winnow/internal/oneline"
	"winnow/internal/replication"
)

// Status prints the group as its leader sees it, or else as the first member
// does. It returns an error if that member knows of no leader.
func (g Group) Status(ctx context.Context) error {
	st, err := askStatus(ctx, g.Member)
	if err != nil {
		return err
	}
	if l, err := g.leaderNamedBy(ctx, st); err == nil {
		st = l.status
	}
	if st.Leader == "" {
		oneline.Print(g.Out, "Group %s has no leader, as %s sees it.", st.Name, st.Address)
	} else {
		oneline.Print(g.Out, "Group %s is led by %s in term %d, as %s sees it.", st.Name, st.Leader, st.Term, st.Address)
	}
	notes := g.notes(ctx, st)
	table := tabwriter.NewWriter(g.Out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nMEMBER\tSTATE\tVOTES\tAPPLIED\tLAG")
	for _, m := range st.Members {
		votes := "yes"
		if m.Learner {
			votes = "no"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%d\t%d\n", oneline.Escape(m.Address), oneline.Escape(stateOf(m)), votes, m.Applied, st.Lag(m))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	for i, note := range notes {
		if note != "" {
			fmt.Fprintln(g.Out)
			oneline.Print(g.Out, "%s %s", st.Members[i].Address, note)
		}
	}
	if st.Leader == "" {
		return errNoLeader(st)
	}
	return nil
}

func stateOf(m replication.Member) string {
	if m.Down {
		return fmt.Sprintf("down for %s", m.Silence.Round(time.Second))
	}
	return string(m.State)
}

// notes returns, for each member, why it waits or has failed. Only the member itself
// knows that, and the group counts such a one as down, so those are asked.
func (g Group) notes(ctx context.Context, st replication.Status) []string {
	notes := make([]string, len(st.Members))
	var asking sync.WaitGroup
	for i, m := range st.Members {
		switch {
		case m.Address == st.Address:
			notes[i] = noteOf(st)
		case m.Down:
			asking.Go(func() {
				if own, err := askStatus(ctx, g.Member.At(m.Address)); err == nil {
					notes[i] = noteOf(own)
				}
			})
		}
	}
	asking.Wait()
	return notes
}

func noteOf(st replication.Status) string {
	switch {
	case st.Problem == "":
		return ""
	case st.State == replication.Failed:
		return "has failed: " + st.Problem
	}
	return "is waiting: " + st.Problem
}
