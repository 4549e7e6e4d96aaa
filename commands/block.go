package commands

import "time"

// A presence is a Conn that can tell, while a command runs, that waiting any longer is of no use.
type presence interface {
	// Gone reports whether the client has closed or been killed, or the server is stopping.
	Gone() bool
}

const (
	// blockPause is how often a blocked command looks whether it may go on.
	blockPause = 20 * time.Millisecond
	// blockedBytes is about what a blocked command keeps from other clients: its runner, and the buffer of its input.
	blockedBytes = 80 << 10
)

// block waits until done reports true or the time is up. It reports false if the
// client has gone first. The command must hold no lock.
func (c *Runner) block(limit time.Duration, done func() bool) bool {
	client, canTell := c.session.conn.(presence)
	if !canTell || done() {
		return true // without a way to see the client go, a wait might never end
	}
	if !c.afford(blockedBytes) {
		return false
	}
	c.leaveRun()
	defer c.enterRun()
	start := time.Now()
	defer func() { c.now += time.Since(start) }() // waiting is not work, so it does not make a command slow
	for time.Since(start) < limit && !done() {
		if client.Gone() {
			return false
		}
		time.Sleep(min(blockPause, limit-time.Since(start)))
	}
	return true
}
