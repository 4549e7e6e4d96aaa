// Package heaplimit keeps the garbage in a winnow process within the documented
// bounds on resident memory, by moving Go's memory limit as the data changes.
//
// Left alone, Go lets the heap reach twice what is live. A low GOGC would prevent
// that, but would also collect over and over while keys are only being added. A
// limit that follows the data costs nothing until there is garbage.
package heaplimit

import (
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
)

var allowed atomic.Bool

// Allow says that the process runs one server and nothing else, so that the
// server may set Go's memory limit. A program that embeds winnow never calls it.
func Allow() { allowed.Store(true) }

// Allowed reports whether Allow has been called.
func Allowed() bool { return allowed.Load() }

// Usage is what the server knows of its memory, in bytes.
type Usage struct {
	Used      int64 // by keys and values
	MaxMemory int64 // 0 for no limit
	Mapped    int64 // outside the heap
	Clients   int64 // in their buffers
}

const (
	// base is the part of the bounds' 50 MB that goes to the runtime and to garbage.
	// The rest is for the program's code, and for overshoot.
	base = 24 << 20
	// leastGarbage is always allowed, or a heap that is all live would be collected without pause.
	leastGarbage = 10 << 20
	// worthCollecting is how much garbage is worth making a client wait for a collection.
	worthCollecting = 16 << 20
)

// ceiling returns the most memory that the heap and the mappings should have together.
func (u Usage) ceiling() int64 {
	data := max(u.MaxMemory, u.Used)
	return data + data/8 + u.Clients + base
}

// limitFor returns the limit for the Go runtime. growth is how much the data has
// grown lately, and needed is the runtime's memory less its garbage.
func limitFor(u Usage, growth, needed int64) int64 {
	total := u.Used + u.Used/5 + u.Clients + base + 2*growth
	if u.MaxMemory > 0 {
		total = min(total, u.ceiling())
	}
	return max(total-u.Mapped, needed+needed/14+leastGarbage)
}

// A Governor sets the limit.
type Governor struct {
	usage func() Usage

	// Only Adjust uses these.
	lastUsed int64
	limit    int64

	mu        sync.Mutex // held by MakeRoom
	lastWaste int64      // what the last collection could not return
}

// New returns a Governor of the memory that usage reports.
func New(usage func() Usage) *Governor { return &Governor{usage: usage} }

// Adjust brings the limit up to date. One goroutine should call it many times a second.
func (g *Governor) Adjust() {
	u := g.usage()
	growth := max(u.Used-g.lastUsed, 0)
	g.lastUsed = u.Used
	_, needed := readRuntime()
	limit := limitFor(u, growth, needed)
	// Setting the limit stops every goroutine for a moment, so small changes are left out.
	if change := max(limit-g.limit, g.limit-limit); change > max(2<<20, limit/128) {
		g.limit = limit
		debug.SetMemoryLimit(limit)
	}
}

// MakeRoom returns the heap's garbage to the system, if with it the mappings would
// pass the ceiling. The limit cannot do that, since Go applies it only as it allocates.
func (g *Governor) MakeRoom() {
	g.mu.Lock()
	defer g.mu.Unlock()
	u := g.usage()
	accounted := max(u.Used-u.Mapped, 0) + u.Clients
	held, _ := readRuntime()
	g.lastWaste = min(g.lastWaste, held-accounted)
	if u.MaxMemory == 0 || held+u.Mapped <= u.ceiling() || held-accounted < g.lastWaste+worthCollecting {
		return
	}
	debug.FreeOSMemory()
	held, _ = readRuntime()
	g.lastWaste = held - accounted
}

// readRuntime returns the memory that the Go runtime holds, and how much of that
// it needed at the last collection.
func readRuntime() (held, needed int64) {
	samples := [...]metrics.Sample{
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/gc/heap/live:bytes"},
	}
	metrics.Read(samples[:])
	read := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	held = read(0) - read(1)
	free, objects, live := read(2), read(3), read(4)
	return held, held - free - objects + live
}
