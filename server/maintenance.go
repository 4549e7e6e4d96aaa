package server

import (
	"runtime/debug"
	"sync/atomic"
	"time"

	"winnow/internal/slab"
)

const (
	sweepEvery = 50 * time.Millisecond
	houseEvery = 250 * time.Millisecond
	// worthReturning is how much freed heap is worth a collection.
	worthReturning = 16 << 20
)

// traffic is the server's running totals.
type traffic struct {
	accepted, rejected, evicted atomic.Uint64 // connections
	in, out                     atomic.Uint64 // bytes
	opsPerSecond, peakMemory    atomic.Int64
	clock                       atomic.Int64 // the uptime in nanoseconds, as of the last housekeeping
}

func (s *Server) every(period time.Duration, work func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-s.stopping:
			return
		case <-ticker.C:
			work()
		}
	}
}

func (s *Server) sweep() {
	var committed uint64
	s.every(sweepEvery, func() {
		if position := s.engine.Sweep(); position != committed {
			_ = s.keeper.Commit(position) // the keeper reports a failure, and no client waits for this
			committed = position
		}
	})
}

// A housekeeper does the chores that take no lock of the store.
type housekeeper struct {
	*Server
	calls     uint64
	heapPeak  int64 // since memory was last returned
	lastHeap  int64
	returning atomic.Bool
}

func (s *Server) keepHouse() {
	h := &housekeeper{Server: s}
	s.every(houseEvery, func() {
		now := time.Since(s.started)
		h.measure(now - time.Duration(s.traffic.clock.Swap(int64(now))))
		h.closeIdle(now)
		h.returnMemory()
	})
}

func (h *housekeeper) measure(elapsed time.Duration) {
	calls := h.engine.Calls()
	h.traffic.opsPerSecond.Store(int64(float64(calls-min(h.calls, calls)) / elapsed.Seconds()))
	h.calls = calls
	h.traffic.peakMemory.Store(max(h.traffic.peakMemory.Load(), h.store.Stats().Used))
}

func (h *housekeeper) closeIdle(now time.Duration) {
	timeout := h.config.Load().Timeout
	if timeout == 0 {
		return
	}
	for _, c := range h.clients.list() {
		if c.isHeld() {
			c.touch() // it is waiting for a command of its own
		} else if now-time.Duration(c.lastActive.Load())-houseEvery > timeout {
			c.Kill()
		}
	}
}

// returnMemory collects after much has been freed. A server that allocates
// nothing would otherwise keep deleted keys' memory for minutes.
func (h *housekeeper) returnMemory() {
	keys := max(h.store.Stats().Used-slab.Mapped(), 0)
	heap := keys + h.clients.buffered.Load()
	h.heapPeak = max(h.heapPeak, keys+h.clients.peak.Swap(0))
	falling := h.lastHeap-heap > worthReturning/4 // a flush or a mass expiry is not over yet
	h.lastHeap = heap
	if falling || h.heapPeak-heap < max(worthReturning, heap/8) || h.returning.Swap(true) {
		return
	}
	h.heapPeak = heap
	go func() {
		defer h.returning.Store(false)
		start := time.Now()
		debug.FreeOSMemory()
		time.Sleep(10 * time.Since(start)) // under churn, spend at most a tenth of the time on this
	}()
}
