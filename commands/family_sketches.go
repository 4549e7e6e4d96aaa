package commands

import (
	"winnow/internal/value"
	"winnow/store"
)

// This file holds what the families of sketches share.

// mergeIntoNewSketch sets a key to an empty value that then takes in the sources, and
// comes to that size. It asks for room first, so that a refusal makes no key.
func mergeIntoNewSketch(c *Runner, key []byte, empty value.Merger, sources []*store.Entry, size int64) error {
	const entrySize = 128 // more than the keyspace charges for a key, apart from its name
	if err := c.tx.Pool().Room(size + entrySize + int64(len(key))); err != nil {
		return err
	}
	dest, err := c.put(key, empty, 0)
	if err != nil {
		return err
	}
	err = c.tx.Merge(dest, nil, sources)
	if err != nil {
		c.tx.Delete(dest) // another client took the room meanwhile
	}
	return err
}
