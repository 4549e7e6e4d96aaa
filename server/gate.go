package server

import "sync"

// A gate counts the goroutines that are running commands or taking on a client,
// outside the event loops, so that stopping can wait for them.
type gate struct {
	mu     sync.RWMutex // read-locked only for a moment, to enter
	closed bool
	inside sync.WaitGroup
}

// enter reports false once the gate is closed. Otherwise leave must follow.
func (g *gate) enter() bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if !g.closed {
		g.inside.Add(1)
	}
	return !g.closed
}

func (g *gate) leave() { g.inside.Done() }

// close returns when all who entered have left.
func (g *gate) close() {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.inside.Wait()
}
