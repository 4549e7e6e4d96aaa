package groupctl

import (
	"context"
	"errors"
	"fmt"
	"time"

	"winnow/internal/oneline"
	"winnow/internal/replication"
)

// Recover founds the group anew on the first member alone. It says what may be
// lost, and goes on only if confirm then returns nil.
func (g Group) Recover(ctx context.Context, confirm func() error) error {
	st, err := askStatus(ctx, g.Member)
	switch {
	case err != nil:
		return err
	case st.Leader != "":
		return fmt.Errorf("the group has a leader, %s, so there is nothing to recover from", st.Leader)
	case st.Last == 0:
		return errors.New(st.Address + " holds none of the group's data: recover on a member that does")
	}
	g.describeLoss(st)
	if err := confirm(); err != nil {
		return err
	}
	if _, err := g.Member.Call(ctx, "GROUP", "RECOVER"); err != nil {
		return err
	}
	if _, err := g.findLeader(ctx); err != nil {
		oneline.Print(g.Out, "%s has founded the group anew, and will lead once it has loaded its data.", st.Address)
	} else {
		oneline.Print(g.Out, "%s has founded the group anew, and leads it.", st.Address)
	}
	oneline.Print(g.Out, "Bring in other members with winnow group add.")
	return nil
}

func (g Group) describeLoss(st replication.Status) {
	oneline.Print(g.Out, "This founds group %s anew with %s as its only member, from its log of %d entries.", st.Name, st.Address, st.Last)
	if !st.LastChange.IsZero() {
		oneline.Print(g.Out, "The last change that it has applied was made at %s.", st.LastChange.UTC().Format(time.RFC3339))
	}
	oneline.Print(g.Out, "Writes that the group acknowledged without this member are lost, and each lost add is a false negative.")
	oneline.Print(g.Out, "If a majority of the old members still runs out of its reach, there will be two groups. Stop them first.")
}
