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

// limitFor returns the limit for the Go runtime. growth is how much the data has grown lately.
func limitFor(u Usage, growth int64, h heapState) int64 {
	total := u.Used + u.Used/5 + u.Clients + base + 2*growth
	// A collection costs as much as what is live, so the garbage between two must be a part of that.
	garbage := h.live / 14
	if u.MaxMemory > 0 {
		total = min(total, u.ceiling())
		garbage = max(min(garbage, u.ceiling()-u.Mapped-h.needed), h.live/40)
	}
	return max(total-u.Mapped, h.needed+garbage+leastGarbage)
}

// A Governor sets the limit. It is also the process's slab.Heap.
type Governor struct {
	usage func() Usage

	// Only Adjust uses these.
	lastUsed   int64
	limit      int64
	limitAlone bool // see leaveToLimit
	percent    int  // what GOGC was before that

	mu            sync.Mutex // held by MakeRoom
	lastWaste     int64      // what its last collection could not return
	lastAccounted int64      // the heap's keys and clients' buffers then
}

// New returns a Governor of the memory that usage reports.
func New(usage func() Usage) *Governor { return &Governor{usage: usage} }

// Adjust brings the limit up to date. One goroutine should call it many times a second.
func (g *Governor) Adjust() {
	u := g.usage()
	growth := max(u.Used-g.lastUsed, 0)
	g.lastUsed = u.Used
	h := readRuntime()
	limit := limitFor(u, growth, h)
	if g.leaveToLimit(u) {
		limit = min(limit, 2*max(h.needed, u.Used-u.Mapped)+2*growth) // mapped tables are no reason for more garbage
	}
	// Setting the limit stops every goroutine for a moment, so small changes are left out.
	if change := max(limit-g.limit, g.limit-limit); change > max(2<<20, limit/128) {
		g.limit = limit
		debug.SetMemoryLimit(limit)
	}
}

// manyKeys is the size of the keys on the heap from which a collection takes long enough for clients to notice.
const manyKeys = 32 << 20

// leaveToLimit reports whether the limit alone now starts collections. Otherwise Go also
// collects each time that the heap has doubled, and every two minutes. With millions of
// keys each of those takes seconds, and finds nothing while keys are only loaded or added.
func (g *Governor) leaveToLimit(u Usage) bool {
	leave := u.Used-u.Mapped > manyKeys
	switch {
	case leave && !g.limitAlone:
		g.percent = debug.SetGCPercent(-1)
	case !leave && g.limitAlone:
		debug.SetGCPercent(g.percent)
	}
	g.limitAlone = leave
	return leave
}

// MakeRoom returns the heap's garbage to the system, if with it the mappings and
// coming more bytes would pass the ceiling. The limit cannot do that, since Go
// applies it only as it allocates.
func (g *Governor) MakeRoom(coming int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	u := g.usage()
	accounted := max(u.Used-u.Mapped, 0) + u.Clients
	held := readRuntime().held
	waste := held - accounted
	g.lastWaste = min(g.lastWaste, waste)
	if accounted < g.lastAccounted/2 {
		g.lastWaste = 0 // the keys that kept it from the system may be gone
	}
	if u.MaxMemory == 0 || held+u.Mapped+coming <= u.ceiling() || waste < g.lastWaste+max(worthCollecting, u.MaxMemory/64) {
		return
	}
	debug.FreeOSMemory()
	g.lastWaste = readRuntime().held - accounted
	g.lastAccounted = accounted
}

// Gaps returns the unused bytes in the heap's pages that are partly in use.
func (g *Governor) Gaps() int64 { return readRuntime().gaps }

// A heapState is the Go runtime's memory, in bytes.
type heapState struct {
	held   int64 // all that it has not returned to the system
	needed int64 // held, less free pages and garbage
	live   int64 // objects, at the last collection
	gaps   int64
}

func readRuntime() heapState {
	samples := [...]metrics.Sample{
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/heap/unused:bytes"},
	}
	metrics.Read(samples[:])
	read := func(i int) int64 { return int64(samples[i].Value.Uint64()) }
	held := read(0) - read(1)
	free, objects, live := read(2), read(3), read(4)
	return heapState{held: held, needed: held - free - objects + live, live: live, gaps: read(5)}
}
