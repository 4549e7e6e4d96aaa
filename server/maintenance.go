package server

import (
	"sync/atomic"
	"time"
)

const (
	sweepEvery = 50 * time.Millisecond
	houseEvery = 250 * time.Millisecond
)

// traffic is the server's running totals.
type traffic struct {
	atReset atomic.Pointer[infoCounts] // nil until the first CONFIG RESETSTAT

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
	calls uint64
}

func (s *Server) keepHouse() {
	h := &housekeeper{Server: s}
	s.every(houseEvery, func() {
		now := time.Since(s.started)
		h.measure(now - time.Duration(s.traffic.clock.Swap(int64(now))))
		h.closeIdle(now)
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
