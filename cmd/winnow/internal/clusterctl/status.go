package clusterctl

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"

	"winnow/internal/oneline"
)

// Status prints each group as its leader describes it. It returns an error if some slots are not served.
func (o *Operator) Status(ctx context.Context) error {
	overview, err := o.overview(ctx)
	if err != nil {
		return err
	}
	groups := slices.SortedFunc(slices.Values(overview.groups), func(a, b group) int { return strings.Compare(a.String(), b.String()) })
	leaders, failures := o.askLeaders(ctx, groups)
	if err := o.printTable(groups, leaders); err != nil {
		return err
	}
	unserved := overview.unserved
	for _, v := range leaders {
		if v == nil {
			continue
		}
		unserved = max(unserved, v.unserved)
		if v.lacksSlots() {
			oneline.Print(o.out, "%s has lost the keys of %d slots that it was given: see winnow cluster reclaim --help.", v.own(), v.unserved)
		}
		if v.move != nil && v.move.outgoing {
			oneline.Print(o.out, "%s", v.describeMove())
		} else if v.lastFailure != "" {
			oneline.Print(o.out, "The last move from %s was interrupted: %s.", v.own(), v.lastFailure)
		}
	}
	if unserved > 0 {
		return fmt.Errorf("%d slots are served by no group", unserved)
	}
	return cmp.Or(failures...)
}

// printTable takes, for each group, its leader's view or nil.
func (o *Operator) printTable(groups []group, leaders []*view) error {
	table := tabwriter.NewWriter(o.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "GROUP\tLEADER\tFOLLOWERS\tSLOTS\tKEYS\tMEMORY")
	for i, g := range groups {
		keys, memory := "-", "-"
		g.leader = ""
		if v := leaders[i]; v != nil {
			g = v.own()
			keys = fmt.Sprint(v.keys)
			memory = v.describeMemory()
		}
		cells := []string{g.id, cmp.Or(g.leader, "none"), g.describeFollowers(), fmt.Sprint(g.slots.Len()), keys, memory}
		for i := range cells {
			cells[i] = oneline.Escape(cells[i])
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}

func (v *view) describeMemory() string {
	if v.maxMemory == 0 {
		return size(v.used)
	}
	return size(v.used) + " of " + size(v.maxMemory)
}

func (g group) describeFollowers() string {
	var followers []string
	for _, address := range g.members {
		if slices.Contains(g.down, address) {
			followers = append(followers, address+" (down)")
		} else if address != g.leader {
			followers = append(followers, address)
		}
	}
	return cmp.Or(strings.Join(followers, ", "), "-")
}
