package server

import (
	"sync/atomic"
	"time"

	"winnow/internal/periodic"
)

const (
	sweepPeriod       = 50 * time.Millisecond
	maintenancePeriod = 250 * time.Millisecond
)

// traffic is the server's running totals.
type traffic struct {
	atReset atomic.Pointer[infoCounts] // nil until the first CONFIG RESETSTAT

	accepted, rejected, evicted atomic.Uint64 // connections
	in, out                     atomic.Uint64 // bytes
	opsPerSecond, peakMemory    atomic.Int64
	clock                       atomic.Int64 // the uptime in nanoseconds, as of the last maintenance
}

// sweep expires keys and advances windows until the server stops.
func (s *Server) sweep() {
	if s.member != nil {
		periodic.Run(s.stopping, sweepPeriod, nil, s.sweepAsLeader)
		return
	}
	var committed uint64
	periodic.Run(s.stopping, sweepPeriod, nil, func() {
		if position := s.engine.Sweep(); position != committed {
			_ = s.keeper.Commit(position) // the keeper reports a failure, and no client waits for this
			committed = position
		}
	})
}

// runMaintenance does the periodic work that takes no lock of the store, until the server stops.
func (s *Server) runMaintenance() {
	var lastCalls uint64
	periodic.Run(s.stopping, maintenancePeriod, nil, func() {
		now := time.Since(s.started)
		elapsed := now - time.Duration(s.traffic.clock.Swap(int64(now)))
		calls := s.engine.Calls()
		newCalls := calls - min(lastCalls, calls) // CONFIG RESETSTAT lowers the total
		lastCalls = calls
		s.traffic.opsPerSecond.Store(int64(float64(newCalls) / elapsed.Seconds()))
		s.traffic.peakMemory.Store(max(s.traffic.peakMemory.Load(), s.store.Stats().Used))
		s.closeIdle(now)
	})
}

func (s *Server) closeIdle(now time.Duration) {
	timeout := s.config.Load().Timeout
	if timeout == 0 {
		return
	}
	for _, c := range s.clients.list() {
		if c.isHeld() || c.subscribed.Load() || c.monitoring.Load() {
			c.touch() // it is waiting for a command of its own, or for an event
		} else if now-time.Duration(c.lastActive.Load())-maintenancePeriod > timeout {
			c.Kill()
		}
	}
}
