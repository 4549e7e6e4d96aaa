// Package watch tells whether keys have changed since some moment. WATCH and SCANDUMP use it.
//
// # Protocol
//
//  1. The owner of a Watch holds a key's lock in the store, sees whether the key
//     exists, and calls Registry.Add.
//  2. Whoever changes a key calls Registry.Changed under the key's write lock,
//     which marks every Watch on that key. A flush marks only the watches on keys
//     that existed, since it does not change the others.
//  3. The owner takes the locks of all its keys and calls Watch.Broken. The
//     answer holds for as long as it keeps those locks.
//  4. The owner calls Registry.Release, and may then use the Watch again.
//
// All of the first three steps hold the key's lock, so every change falls either
// before Add or after it, and none is missed. For the same reason Changed may
// read the count of keys without the registry's mutex.
//
// The registry's mutex guards its maps. It is taken after the store's locks, and
// nothing is locked under it. Of a Watch, other goroutines touch only the mark.
package watch

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"winnow/store"
)

// keyOverhead is about what a watched key costs beside its name.
const keyOverhead = 320

// A Watch learns whether any of some keys has changed. The zero value watches none.
type Watch struct {
	changed atomic.Bool
	keys    []watchedKey
	bytes   int64
}

type watchedKey struct {
	db      int
	name    string
	existed bool
}

// Len returns the number of keys that are watched.
func (w *Watch) Len() int { return len(w.keys) }

// Bytes returns about how much memory the watch takes.
func (w *Watch) Bytes() int64 { return w.bytes }

// MarkChanged makes the watch behave as if one of its keys had changed.
func (w *Watch) MarkChanged() { w.changed.Store(true) }

// Changed reports whether a change has been announced. Unlike Broken, it misses
// a key that has expired and has not been deleted yet.
func (w *Watch) Changed() bool { return w.changed.Load() }

// Cover adds the locks of the watched keys to locks.
func (w *Watch) Cover(s *store.Store, locks *store.Locks) {
	for _, k := range w.keys {
		s.Cover(locks, []byte(k.name))
	}
}

// Broken reports whether a key has changed or expired. tx holds the keys' locks.
func (w *Watch) Broken(tx *store.Tx) bool {
	for _, k := range w.keys {
		if k.existed && tx.Get(k.db, []byte(k.name)) == nil {
			return true
		}
	}
	return w.Changed()
}

// A Registry finds the watches on a key.
type Registry struct {
	count atomic.Int64 // of watched keys, so that a change takes no lock when there are none

	mu sync.Mutex
	// byKey tells, for each watch on a key, whether the key existed when the watch began.
	byKey [store.Databases]map[string]map[*Watch]bool
}

// Keys returns how many different keys are watched.
func (r *Registry) Keys() int64 { return r.count.Load() }

// Add makes w watch a key. The caller holds the key's lock.
func (r *Registry) Add(w *Watch, db int, key []byte, exists bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, already := r.byKey[db][string(key)][w]; already {
		return
	}
	name := string(key)
	if r.byKey[db] == nil {
		r.byKey[db] = map[string]map[*Watch]bool{}
	}
	if r.byKey[db][name] == nil {
		r.byKey[db][name] = map[*Watch]bool{}
		r.count.Add(1)
	}
	r.byKey[db][name][w] = exists
	w.keys = append(w.keys, watchedKey{db, name, exists})
	w.bytes += keyOverhead + int64(len(key))
}

// Release stops w and makes it as good as new.
func (r *Registry) Release(w *Watch) {
	for _, k := range w.keys {
		r.remove(w, k)
	}
	w.keys = nil
	w.bytes = 0
	w.changed.Store(false)
}

// Abandon stops w for good, and leaves it marked as changed. Unlike Release, it
// may be called while another goroutine is still asking w.Changed.
func (r *Registry) Abandon(w *Watch) {
	w.MarkChanged()
	for _, k := range w.keys {
		r.remove(w, k)
	}
}

func (r *Registry) remove(w *Watch, k watchedKey) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.byKey[k.db][k.name], w)
	if len(r.byKey[k.db][k.name]) == 0 {
		delete(r.byKey[k.db], k.name)
		r.count.Add(-1)
	}
	if len(r.byKey[k.db]) == 0 {
		r.byKey[k.db] = nil // a Go map never shrinks
	}
}

// Changed marks the watches on a key. The caller holds the key's write lock.
func (r *Registry) Changed(db int, key string) {
	if r.count.Load() == 0 {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for w := range r.byKey[db][key] {
		w.MarkChanged()
	}
}

// ChangedWhere marks the watches on the keys of database 0 that fit. The caller sees to it that no such key is watched afterwards.
func (r *Registry) ChangedWhere(fits func(key string) bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for key, watches := range r.byKey[0] {
		if !fits(key) {
			continue
		}
		for w := range watches {
			w.MarkChanged()
		}
	}
}

// Filled marks the watches on those keys of a database that exist, after it has been given
// another's keys. tx holds every write lock.
func (r *Registry) Filled(tx *store.Tx, db int) {
	r.mu.Lock()
	names := slices.Collect(maps.Keys(r.byKey[db]))
	r.mu.Unlock() // a lookup may delete an expired key, which comes back to Changed
	for _, name := range names {
		if tx.Get(db, []byte(name)) != nil {
			r.Changed(db, name)
		}
	}
}

// Flushed marks the watches on those keys of a database that existed. The caller holds every write lock.
func (r *Registry) Flushed(db int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, watches := range r.byKey[db] {
		for w, existed := range watches {
			if existed {
				w.MarkChanged()
			}
		}
	}
}
