package commands

import (
	"errors"
	"fmt"

	"winnow/internal/filter"
	"winnow/internal/filter/bloom"
	"winnow/internal/filter/static"
	"winnow/internal/value"
	"winnow/store"
)

func bfMerge(c *Runner, args [][]byte) error {
	dest, target, err := mergeable(c, args[1], nil)
	if err != nil {
		return err
	}
	sources, filters, err := mergeSources(c, args[2:], dest)
	if err != nil {
		return err
	}
	if dest != nil {
		filters = append(filters, target)
	}
	plan, err := bloom.PlanMerge(filters)
	if err != nil {
		return fmt.Errorf("cannot merge: %w", err)
	}
	if dest != nil {
		err = c.tx.Merge(dest, plan, sources)
	} else {
		err = mergeIntoNew(c, args[1], plan, sources)
	}
	if err == nil {
		c.out.OK()
	}
	return err
}

// mergeSources returns each source once, leaving out the destination.
func mergeSources(c *Runner, keys [][]byte, dest *store.Entry) (sources []*store.Entry, filters []bloom.Mergeable, _ error) {
	seen := map[*store.Entry]bool{dest: true}
	for _, key := range keys {
		e, f, err := mergeable(c, key, errNotFound)
		if err != nil {
			return nil, nil, err
		}
		if !seen[e] {
			seen[e] = true
			sources = append(sources, e)
			filters = append(filters, f)
		}
	}
	return sources, filters, nil
}

// mergeable looks up a filter, and refuses the kinds that cannot be merged.
func mergeable(c *Runner, key []byte, ifAbsent error) (*store.Entry, bloom.Mergeable, error) {
	e, f, err := standardFilter(c, key, ifAbsent)
	if e == nil || err != nil {
		return nil, nil, err
	}
	switch f := f.(type) {
	case bloom.Mergeable:
		return e, f, nil
	case *static.Filter:
		return nil, nil, errors.New("cannot merge a packed filter, which is read-only: pack the items of both together")
	case filter.Window:
		return nil, nil, errors.New("cannot merge a window filter: its items are timed by its own clock")
	}
	return nil, nil, errors.New("cannot merge a filter imported from RedisBloom: it has a different shape")
}

// mergeIntoNew creates the destination as an empty filter with the settings of the
// first source, and merges into it. If that fails, it deletes the destination again.
func mergeIntoNew(c *Runner, key, plan []byte, sources []*store.Entry) error {
	var size int64
	for _, e := range sources {
		size = max(size, value.Size(e.Value()))
	}
	if err := c.tx.Pool().Room(size); err != nil {
		return err
	}
	empty, err := sources[0].Value().(bloom.Mergeable).Cleared(c.tx.Pool())
	if err != nil {
		return err
	}
	dest, err := c.put(key, empty, 0)
	if err != nil {
		return err
	}
	if err = c.tx.Merge(dest, plan, sources); err != nil {
		c.tx.Delete(dest)
	}
	return err
}
