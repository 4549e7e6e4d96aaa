package group

import "sync/atomic"

// A Clock tells the group's time, which never runs backwards: a new leader whose
// own clock is behind its predecessor's waits for it to catch up. A window
// therefore never forgets early because of a failover.
//
// The successor knows only the time of the last entry. A handover logs one for that
// purpose. After a crash, what had just been read as expired can show again, if the
// successor's clock is behind by more than the time that the group had no leader.
type Clock struct {
	wall  func() int64
	floor atomic.Int64
}

// NewClock returns a Clock that follows wall, which tells Unix milliseconds.
func NewClock(wall func() int64) *Clock { return &Clock{wall: wall} }

// Now returns Unix milliseconds.
func (c *Clock) Now() int64 { return max(c.wall(), c.floor.Load()) }

// advanceTo makes sure that the clock never again tells an earlier time. The ledger's lock orders its calls.
func (c *Clock) advanceTo(now int64) { c.floor.Store(max(now, c.floor.Load())) }
