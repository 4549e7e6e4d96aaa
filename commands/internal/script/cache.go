package script

import (
	"container/list"
	"fmt"
	"sync"
	"sync/atomic"
)

// A Cache keeps compiled scripts, within a limit on their bytes. Those that were
// loaded stay until Flush. Those that were only run make way, least recently used
// first. Any goroutine may use it, and the zero value is empty.
type Cache struct {
	bytes atomic.Int64 // of all scripts; changed under mu

	mu          sync.Mutex
	loaded      map[Digest]*Script
	loadedBytes int
	run         map[Digest]*list.Element
	byUse       list.List // of the *Script in run, the most recent first
}

// Bytes returns the memory that the scripts take.
func (c *Cache) Bytes() int64 { return c.bytes.Load() }

// Find returns a script, or nil.
func (c *Cache) Find(name Digest) *Script {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.loaded[name]; s != nil {
		return s
	}
	e := c.run[name]
	if e == nil {
		return nil
	}
	c.byUse.MoveToFront(e)
	return scriptOf(e)
}

func scriptOf(e *list.Element) *Script {
	s, _ := e.Value.(*Script)
	return s
}

// Load keeps a script until Flush, or returns an Error if the loaded ones leave no room for it.
func (c *Cache) Load(s *Script, limit int) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.loaded[s.SHA] != nil {
		return nil
	}
	if c.loadedBytes+s.size > limit {
		return Error(fmt.Sprintf("ERR the script cache is full: loaded scripts may take %d bytes. SCRIPT FLUSH empties it", limit))
	}
	if e := c.run[s.SHA]; e != nil {
		c.drop(e)
	}
	if c.loaded == nil {
		c.loaded = map[Digest]*Script{}
	}
	c.loaded[s.SHA] = s
	c.loadedBytes += s.size
	c.account(s, limit)
	return nil
}

// Offer keeps a script for as long as there is room.
func (c *Cache) Offer(s *Script, limit int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.loaded[s.SHA] != nil || c.run[s.SHA] != nil || c.loadedBytes+s.size > limit {
		return
	}
	if c.run == nil {
		c.run = map[Digest]*list.Element{}
	}
	c.run[s.SHA] = c.byUse.PushFront(s)
	c.account(s, limit)
}

// account counts a new script, and drops others to make room for it.
func (c *Cache) account(s *Script, limit int) {
	c.bytes.Add(int64(s.size))
	for c.bytes.Load() > int64(limit) {
		c.drop(c.byUse.Back())
	}
}

func (c *Cache) drop(e *list.Element) {
	s := scriptOf(e)
	c.byUse.Remove(e)
	delete(c.run, s.SHA)
	c.bytes.Add(-int64(s.size))
}

// Flush forgets every script.
func (c *Cache) Flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loaded = nil
	c.loadedBytes = 0
	c.run = nil
	c.byUse.Init()
	c.bytes.Store(0)
}
