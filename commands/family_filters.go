package commands

import (
	"errors"

	"winnow/internal/config"
	"winnow/internal/filter"
	"winnow/internal/value"
	"winnow/store"
)

// This file holds what the BF and CF commands share.

const (
	maxCapacity  = 1 << 50
	maxExpansion = 32768

	errUnknownArgument replyError = "Unknown argument received"
	errBadCapacity     replyError = "Bad capacity"
	errBadErrorRate    replyError = "Bad error rate"
	errNoAutoCreate    replyError = "ERR not found, and autocreate is off: reserve the filter, give a CAPACITY or add a template"
	errHalfLoaded      replyError = "ERR the filter is not fully loaded: send the rest of its chunks, or DEL it"
)

// lookupFilter finds a filter of the family that TYPE calls name. It is like lookup,
// but has an error of its own for a filter whose chunks are still being loaded.
func lookupFilter[F filter.Filter](c *Runner, key []byte, name string, ifAbsent error) (*store.Entry, F, error) {
	e, f, err := lookup[F](c, key, ifAbsent)
	if err != nil && e != nil {
		if _, draft := e.Value().(value.Draft); draft && e.Value().Type().Name == name {
			err = errHalfLoaded
		}
	}
	return e, f, err
}

// openFilter returns the filter to add to. If the key is absent, and the options and
// the server's settings allow a new filter, it calls create.
func openFilter[F filter.Filter](
	c *Runner, key []byte, name string, o *filterOptions, create func(*Runner, []byte, config.Template) (*store.Entry, F, error),
) (*store.Entry, F, error) {
	e, f, err := lookupFilter[F](c, key, name, nil)
	if e != nil {
		return e, f, err
	}
	t, err := o.template(c, key)
	if err != nil {
		return nil, f, err
	}
	return create(c, key, t)
}

// writeContains answers for each item, after an array's header if asked. An
// absent key, or one of another type, holds nothing.
func writeContains[F filter.Filter](c *Runner, key []byte, name string, items [][]byte, array bool) error {
	_, f, err := lookupFilter[F](c, key, name, errWrongType)
	found := c.results(len(items))
	switch {
	case err == nil:
		f.Contains(items, found, c.tx)
	case errors.Is(err, errWrongType):
		clear(found)
	default:
		return err
	}
	if array {
		c.out.Array(len(items))
	}
	c.out.Bools(found...)
	return nil
}

// addNew adds the items that a filter does not report yet. added tells for each item
// whether it was new. If the filter refuses an item, added ends before that item.
func (c *Runner) addNew(e *store.Entry, f filter.Filter, items [][]byte) (added []bool, err error) {
	added = c.results(len(items))
	c.tx.Update(e, func(edit *value.Edit) {
		var n int
		n, err = f.AddNew(items, added, c.tx.KeyClock(), edit)
		added = added[:n]
	})
	return added, err
}

// clearFilter replaces a filter by an empty one. It works at the memory limit too,
// since the empty one is no larger.
func clearFilter[F filter.Filter](c *Runner, key []byte, name string) error {
	e, f, err := lookupFilter[F](c, key, name, errNotFound)
	if err != nil {
		return err
	}
	pool := c.tx.Pool()
	err = pool.WithoutLimit(func() error {
		empty, err := f.Cleared(pool)
		if err != nil {
			return err
		}
		_, err = c.tx.Put(c.session.db, key, empty, e.Deadline()) // it is no new value, so it keeps its layout
		return err
	})
	if err == nil {
		c.out.OK()
	}
	return err
}

func writeStats[F filter.Filter](c *Runner, key []byte, name string) error {
	_, f, err := lookupFilter[F](c, key, name, errNotFound)
	if err != nil {
		return err
	}
	s := f.Summary(c.tx)
	w := &c.out
	fields := 7
	if s.WindowMs > 0 {
		fields++
	}
	w.Map(fields)
	w.Status("kind")
	w.Status(s.Kind)
	for _, count := range []field{{"items", s.Items}, {"capacity", s.Capacity}, {"layers", uint64(s.Layers)}, {"bytes", uint64(value.Size(f))}} {
		w.Status(count.name)
		w.Uint(count.value)
	}
	w.Status("error-target")
	w.Float(s.ErrorTarget)
	w.Status("error-now")
	w.Float(f.ErrorNow(c.tx))
	if s.WindowMs > 0 {
		w.Status("window")
		w.Int((s.WindowMs + 999) / 1000)
	}
	return nil
}

// requireAbsent refuses to reserve a key that exists.
func requireAbsent(c *Runner, key []byte, name string) error {
	e := c.get(key)
	switch {
	case e == nil:
		return nil
	case e.Value().Type().Name != name:
		return errWrongType
	}
	return errExists
}
