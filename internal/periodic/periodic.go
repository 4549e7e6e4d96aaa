// Package periodic runs background work at intervals.
package periodic

import "time"

// Run calls work once in each period, and also whenever wake receives, until
// stop is closed. wake may be nil. Calls never overlap: ticks that pass during
// a call are dropped.
func Run(stop <-chan struct{}, period time.Duration, wake <-chan struct{}, work func()) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-stop:
			return
		case <-ticker.C:
		case <-wake:
		}
		work()
	}
}

// A Signal wakes one goroutine. Signals that come while it is busy count as one.
type Signal chan struct{}

// NewSignal returns a Signal that has not been raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never waits.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}
