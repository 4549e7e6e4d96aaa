package store

import (
	"sync/atomic"

	"winnow/internal/value"
)

// typeCounts has the number of keys of each type of value, by ID, in each space.
type typeCounts [Databases][256]atomic.Int32

func (c *typeCounts) flush(sp space) {
	for id := range c[sp] {
		c[sp][id].Store(0)
	}
}

// retyped counts an entry anew if its value, which was of type was, has become another.
func (c *typeCounts) retyped(e *Entry, was *value.Type) {
	if now := e.value.Type(); now != was {
		c[e.space][now.ID].Add(+1)
		c[e.space][was.ID].Add(-1)
	}
}

// Holds reports whether any database has a value of that type, even an expired
// one that is not yet deleted. It takes no lock.
func (s *Store) Holds(t *value.Type) bool {
	for sp := range s.typeCounts {
		if s.typeCounts[sp][t.ID].Load() != 0 {
			return true
		}
	}
	return false
}
