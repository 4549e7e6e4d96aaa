package clusterctl

import (
	"context"
	"slices"

	"winnow/internal/oneline"
)

// lacksSlots reports whether a leader is said to own slots that its own data has no record of.
func (v *view) lacksSlots() bool { return v.unserved > 0 && v.abandoned == "" && v.move == nil }

// Reclaim has each group serve the slots that it was given and has lost, once confirm has agreed.
func (o *Operator) Reclaim(ctx context.Context, confirm func() error) error {
	leaders, err := o.awaitRest(ctx) // a source that still has the keys takes its slots back
	if err != nil {
		return err
	}
	lacking := slices.DeleteFunc(leaders, func(v *view) bool { return !v.lacksSlots() })
	if len(lacking) == 0 {
		oneline.Print(o.out, "Every slot is served, so nothing was changed.")
		return nil
	}
	for _, v := range lacking {
		oneline.Print(o.progress, "This has %s serve %d slots without the keys that they had.", v.own(), v.unserved)
	}
	if err := confirm(); err != nil {
		return err
	}
	for _, v := range lacking {
		err := onLeader(ctx, v, func(leader *view) error {
			return leader.command(ctx, "TAKEOVER", leader.own().id)
		})
		if err != nil {
			return err
		}
	}
	leaders, err = o.survey(ctx)
	if err != nil {
		return err
	}
	return o.finish(ctx, leaders)
}
