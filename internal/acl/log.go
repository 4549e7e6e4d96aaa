package acl

import (
	"slices"
	"sync"
	"time"
)

const (
	// maxLogEntries is Redis's default for acllog-max-len.
	maxLogEntries = 128
	// A refusal is counted with one like it, if that is among the latest mergeDepth and no older than mergeWindow.
	mergeDepth  = 10
	mergeWindow = time.Minute
)

// A Refusal is what was refused to whom.
type Refusal struct {
	Reason  string // auth, command or key
	Context string // toplevel, multi or lua
	Object  string // the command or the key
	User    string
}

// A LogEntry counts refusals that are alike.
type LogEntry struct {
	Refusal
	ID, Count        int64
	Client           string // that was refused last, as CLIENT INFO describes it
	Created, Updated time.Time
}

// A Log keeps the latest refusals, for ACL LOG. Its zero value is empty, and any goroutine may use it.
type Log struct {
	mu      sync.Mutex
	entries []LogEntry // the latest first
	nextID  int64
}

// Add records a refusal.
func (l *Log) Add(r Refusal, client string, now time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	entry := LogEntry{Refusal: r, ID: l.nextID, Created: now}
	recent := l.entries[:min(len(l.entries), mergeDepth)]
	i := slices.IndexFunc(recent, func(e LogEntry) bool { return e.Refusal == r && now.Sub(e.Updated) <= mergeWindow })
	if i >= 0 {
		entry = l.entries[i]
		l.entries = slices.Delete(l.entries, i, i+1)
	} else {
		l.nextID++
	}
	entry.Count++
	entry.Client = client
	entry.Updated = now
	l.entries = slices.Insert(l.entries[:min(len(l.entries), maxLogEntries-1)], 0, entry)
}

// Latest returns up to count entries, the latest first.
func (l *Log) Latest(count int64) []LogEntry {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.entries[:min(max(count, 0), int64(len(l.entries)))])
}

// Reset forgets the entries.
func (l *Log) Reset() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.entries = nil
}
