package server

import (
	"runtime/debug"
	"sync/atomic"
	"time"

	"winnow/internal/heaplimit"
	"winnow/internal/periodic"
	"winnow/internal/slab"
)

const (
	adjustEvery = 50 * time.Millisecond
	returnEvery = 250 * time.Millisecond
	// worthReturning is how much freed heap is worth a collection.
	worthReturning = 16 << 20
)

// manageMemory gives freed memory back to the system, until the server stops.
// In a process of its own, it also keeps the garbage within bounds.
func (s *Server) manageMemory() {
	if heaplimit.Allowed() {
		governor := heaplimit.New(s.memoryUsage)
		slab.SetHeap(governor)
		s.background.Go(func() { periodic.Run(s.stopping, adjustEvery, nil, governor.Adjust) })
	}
	r := &memoryReturner{server: s}
	periodic.Run(s.stopping, returnEvery, nil, r.returnMemory)
}

func (s *Server) memoryUsage() heaplimit.Usage {
	return heaplimit.Usage{
		Used:      s.store.Stats().Used,
		MaxMemory: s.config.Load().MaxMemory,
		Mapped:    slab.Mapped(),
		Clients:   s.clients.buffered.Load() + s.engine.SharedBytes(),
	}
}

// A memoryReturner collects after much has been freed. A server that allocates
// nothing would otherwise keep deleted keys' memory for minutes.
type memoryReturner struct {
	server    *Server
	heapPeak  int64 // since memory was last returned
	lastHeap  int64
	returning atomic.Bool
}

func (r *memoryReturner) returnMemory() {
	s := r.server
	keys := max(s.store.Stats().Used-slab.Mapped(), 0)
	heap := keys + s.clients.buffered.Load()
	r.heapPeak = max(r.heapPeak, keys+s.clients.peak.Swap(0))
	falling := r.lastHeap-heap > worthReturning/4 // a flush or a mass expiry is not over yet
	r.lastHeap = heap
	if falling || r.heapPeak-heap < max(worthReturning, heap/8) || r.returning.Load() {
		return
	}
	r.returning.Store(true)
	r.heapPeak = heap
	go func() {
		defer r.returning.Store(false)
		start := time.Now()
		debug.FreeOSMemory()
		time.Sleep(10 * time.Since(start)) // under churn, spend at most a tenth of the time on this
	}()
}
