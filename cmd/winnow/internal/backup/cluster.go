package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"winnow/cmd/winnow/internal/remote"
	"winnow/internal/slots"
)

// maxFruitless is how many snapshots in a row may bring no missing slot. One does if it catches them between two groups.
const maxFruitless = 10

// A gathering backs up a cluster, as one directory for each snapshot.
//
// Each snapshot says which slots its group owned at the cut, and has every write that had been
// acknowledged in them. So the backup is whole once each slot is owned in some snapshot, however
// the slots have moved between the cuts. A group that has gained a missing slot is fetched again.
type gathering struct {
	dir       string
	notes     io.Writer
	parts     []fetchedPart
	fetches   int
	fruitless int
}

type fetchedPart struct {
	Part
	Totals
}

// cluster backs up a cluster through any of its nodes, into an empty directory. After a failure that is empty again.
func cluster(ctx context.Context, server remote.Server, dir string, notes io.Writer) (totals Totals, err error) {
	g := gathering{dir: dir, notes: notes}
	again := func(why string) { fmt.Fprintln(notes, "trying again:", why) }
	err = remote.Tour{Visit: g.fetch, Covered: g.covered, Again: again}.Run(ctx, server)
	for i := range g.parts {
		if err == nil {
			err = g.parts[i].rename(filepath.Join(dir, partPrefix+strconv.Itoa(i+1)))
		}
		totals.Keys += g.parts[i].Keys
		totals.Bytes += g.parts[i].Bytes
	}
	if err != nil {
		for _, p := range g.parts {
			err = errors.Join(err, os.RemoveAll(p.Dir))
		}
		return Totals{}, err
	}
	syncDir(dir)
	return totals, nil
}

func (p *Part) rename(to string) error {
	err := os.Rename(p.Dir, to)
	if err == nil {
		p.Dir = to
	}
	return err
}

func (g *gathering) covered() *slots.Set { return ownedBy(g.parts) }

func ownedBy(parts []fetchedPart) *slots.Set {
	all := new(slots.Set)
	for _, p := range parts {
		all = all.Union(p.Slots)
	}
	return all
}

func (g *gathering) fetch(ctx context.Context, node remote.Server) error {
	g.fetches++
	dir := filepath.Join(g.dir, ".fetching-"+strconv.Itoa(g.fetches))
	var p fetchedPart
	var err error
	p.Totals, err = Group(ctx, node, dir, g.notes)
	if err == nil {
		p.Part, err = readPart(dir)
	}
	if err != nil {
		_ = os.RemoveAll(dir) // The first error says more.
		return err
	}
	if p.Slots.Without(g.covered()).Len() > 0 {
		g.fruitless = 0
		g.parts = append(g.parts, p)
		return g.dropOutdated()
	}
	g.fruitless++
	if err := os.RemoveAll(dir); err != nil || g.fruitless < maxFruitless {
		return err
	}
	return fmt.Errorf("%s is said to own slots that its snapshots lack: see winnow cluster status", node)
}

// dropOutdated deletes the snapshots whose slots are all in later ones.
func (g *gathering) dropOutdated() error {
	for i := len(g.parts) - 2; i >= 0; i-- {
		if g.parts[i].Slots.Without(ownedBy(g.parts[i+1:])).Len() > 0 {
			continue
		}
		if err := os.RemoveAll(g.parts[i].Dir); err != nil {
			return err
		}
		g.parts = slices.Delete(g.parts, i, i+1)
	}
	return nil
}
