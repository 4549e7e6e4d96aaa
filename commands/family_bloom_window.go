package commands

import (
	"winnow/internal/filter"
	"winnow/internal/filter/bloom"
	"winnow/internal/filter/window"
	"winnow/internal/slab"
	"winnow/internal/value"
	"winnow/store"
)

// This file holds what the BF commands do for window filters alone.

// newWindow returns an empty window filter, in the layout that suits its settings.
//
// A NONSCALING filter keeps the layout of generations, because programs may rely on
// how much that takes: the whole capacity in each half window. So does one whose
// rate is too tight for fingerprints. That layout cannot expire when idle, though.
func newWindow(s bloom.Settings, windowMs int64, expireIdle bool, pool *slab.Pool) (filter.Standard, error) {
	settings := window.Settings{
		Capacity: s.Capacity, Error: s.Error, Expansion: s.Expansion, Seed: s.Seed, WindowMs: windowMs, ExpireIdle: expireIdle,
	}
	if settings.CanGrow() || expireIdle {
		return window.New(settings, pool)
	}
	return bloom.NewWindow(s, windowMs, pool)
}

// parseInsertFlag reads a keyword of BF.INSERT that has no value.
func (o *bloomOptions) parseInsertFlag(name []byte) (known bool) {
	if !is(name, "KEEP") {
		return o.parseFlag(name)
	}
	o.keep = true
	return true
}

// add is Runner.addNew, but with KEEP it does not renew the items of a window filter.
// Other filters have nothing to renew.
func (o *bloomOptions) add(c *Runner, e *store.Entry, f filter.Standard, items [][]byte) (added []bool, err error) {
	if !o.keep {
		return c.addNew(e, f, items)
	}
	w, ok := f.(filter.Window)
	if !ok {
		return c.addNew(e, f, items)
	}
	added = c.results(len(items))
	c.tx.Update(e, func(edit *value.Edit) {
		var n int
		n, err = w.AddAbsent(items, added, c.tx.KeyClock(), edit)
		added = added[:n]
	})
	return added, err
}
