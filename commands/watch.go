package commands

import (
	"sync"
	"sync/atomic"

	"winnow/store"
)

// watchOverhead is about what a watched key costs beside its name.
const watchOverhead = 320

// A watch learns whether any of some keys has changed.
type watch struct {
	tripped atomic.Bool
	keys    []watchedKey
	bytes   int64
}

type watchedKey struct {
	db      int
	key     string
	existed bool
}

// broken needs the keys' locks. A key that has expired has changed, even if it has not been deleted yet.
func (w *watch) broken(tx *store.Tx) bool {
	for _, k := range w.keys {
		if k.existed && tx.Get(k.db, []byte(k.key)) == nil {
			return true
		}
	}
	return w.tripped.Load()
}

// watches are all the watches of an engine.
type watches struct {
	count atomic.Int64 // of keys, so that a change takes no lock when there are none

	mu sync.Mutex
	// byKey tells, for each watch on a key, whether the key existed when it began.
	byKey [store.Databases]map[string]map[*watch]bool
}

// add needs the key's lock.
func (ws *watches) add(w *watch, db int, key []byte, exists bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if _, already := ws.byKey[db][string(key)][w]; already {
		return
	}
	k := watchedKey{db, string(key), exists}
	if ws.byKey[db] == nil {
		ws.byKey[db] = map[string]map[*watch]bool{}
	}
	if ws.byKey[db][k.key] == nil {
		ws.byKey[db][k.key] = map[*watch]bool{}
		ws.count.Add(1)
	}
	ws.byKey[db][k.key][w] = exists
	w.keys, w.bytes = append(w.keys, k), w.bytes+watchOverhead+int64(len(key))
}

// release makes w as good as new.
func (ws *watches) release(w *watch) {
	for _, k := range w.keys {
		ws.remove(w, k)
	}
	w.keys, w.bytes = nil, 0
	w.tripped.Store(false)
}

func (ws *watches) remove(w *watch, k watchedKey) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	delete(ws.byKey[k.db][k.key], w)
	if len(ws.byKey[k.db][k.key]) == 0 {
		delete(ws.byKey[k.db], k.key)
		ws.count.Add(-1)
	}
	if len(ws.byKey[k.db]) == 0 {
		ws.byKey[k.db] = nil // a Go map never shrinks
	}
}

func (ws *watches) changed(db int, key string) {
	if ws.count.Load() == 0 {
		return
	}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for w := range ws.byKey[db][key] {
		w.tripped.Store(true)
	}
}

func (ws *watches) flushed(db int) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, watchers := range ws.byKey[db] {
		for w, existed := range watchers {
			if existed {
				w.tripped.Store(true)
			}
		}
	}
}
