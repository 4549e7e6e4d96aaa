package stats

import (
	"slices"
	"sync"
	"time"
)

// A SlowLog keeps the latest slow commands. Any goroutine may use it.
type SlowLog struct {
	mu      sync.Mutex
	nextID  int64
	entries []*SlowEntry // oldest first
}

// A SlowEntry describes one slow command. It does not change once it is in the log.
type SlowEntry struct {
	ID            int64
	At            time.Time
	Took          time.Duration
	Args          []string
	Address, Name string // of the client
}

// Add gives an entry its ID and appends it. It then drops the oldest entries, to leave at most keep.
func (l *SlowLog) Add(entry *SlowEntry, keep int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	entry.ID = l.nextID
	l.nextID++
	l.entries = append(l.entries, entry)
	l.entries = l.entries[max(len(l.entries)-keep, 0):]
}

// Latest returns the last n entries, oldest first, or all of them if n is negative.
func (l *SlowLog) Latest(n int64) []*SlowEntry {
	l.mu.Lock()
	defer l.mu.Unlock()
	if n < 0 || n > int64(len(l.entries)) {
		return slices.Clone(l.entries)
	}
	return slices.Clone(l.entries[len(l.entries)-int(n):])
}

// Len returns the number of entries.
func (l *SlowLog) Len() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.entries)
}

// Reset drops every entry. IDs go on from where they were.
func (l *SlowLog) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = nil
}
